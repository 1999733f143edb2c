//! `cargo xtask fuzz`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::run::{self, Run};
use crate::setup;

const SAMPLES: &str = "rifo-user/tests/samples";

/// Has the compiler count edges and trace comparisons in our own crates, and check their arithmetic.
/// The other crates are shared with the usual build.
const WRAPPER: &str = r#"#!/bin/sh
case "$*" in
*"--crate-name rifo_"*) exec "$@" -Coverflow-checks -Cpasses=sancov-module \
    -Cllvm-args=-sanitizer-coverage-level=4 -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
    -Cllvm-args=-sanitizer-coverage-pc-table -Cllvm-args=-sanitizer-coverage-trace-compares;;
esac
exec "$@"
"#;

#[derive(clap::Args)]
pub struct Options {
    /// One of the folders in rifo-user/tests/samples (default: each in turn)
    parser: Option<String>,
    /// For how long each one runs
    #[arg(long, default_value = "180")]
    seconds: std::num::NonZeroU32,
}

pub fn run(options: &Options) -> Result<()> {
    let mut folders =
        fs::read_dir(run::workspace().join(SAMPLES))?.collect::<Result<Vec<_>, _>>()?;
    folders.retain(|it| (options.parser.as_ref()).is_none_or(|name| it.file_name() == **name));
    ensure!(
        !folders.is_empty(),
        "there is no such parser; {SAMPLES} has a folder for each"
    );
    setup::toolchain()?;
    setup::programs("a compiler for libFuzzer", &[("g++", "g++")])?;
    let wrapper = run::scratch("fuzz")?.join("rustc");
    fs::write(&wrapper, WRAPPER)?;
    fs::set_permissions(&wrapper, fs::Permissions::from_mode(0o755))?;
    let mut cargo = run::cargo();
    cargo.args([
        "build",
        "--release",
        "--package=rifo-fuzz",
        "--features=link",
    ]);
    let program = run::executable(cargo.env("RUSTC_WORKSPACE_WRAPPER", wrapper))?;
    for folder in folders {
        let name = folder.file_name().display().to_string();
        eprintln!("\nFuzzing {name}");
        Command::new(&program)
            .env("RIFO_PARSER", &name)
            .arg(format!("-max_total_time={}", options.seconds))
            .args([
                "-timeout=5",
                "-verbosity=0",
                "-print_funcs=0",
                "-print_final_stats=1",
            ])
            // What fails joins the samples, and so becomes a test.
            .arg(format!("-artifact_prefix={}/", folder.path().display()))
            .args([run::scratch(&format!("fuzz/{name}"))?, folder.path()])
            .run()
            .with_context(|| format!("{name} has a fault; the input is now in {SAMPLES}/{name}"))?;
    }
    Ok(())
}
