//! Runs the parser that `RIFO_PARSER` names under libFuzzer. `cargo xtask fuzz` builds and starts it.

#![no_main]

use std::sync::LazyLock;

use rifo_user::lab::parsers::{self, Parser};

static PARSER: LazyLock<Parser> = LazyLock::new(|| {
    let name = std::env::var("RIFO_PARSER").unwrap_or_default();
    let found = parsers::ALL.iter().find(|it| it.0 == name);
    found.expect("RIFO_PARSER must name a parser").1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| PARSER(bytes));
