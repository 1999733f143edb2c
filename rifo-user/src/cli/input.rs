//! The files that commands read.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::Context;
use rifo_user::text::Plain;

/// Opens a file, or standard input for `-`. Returns its name for messages too.
pub fn open(path: &Path) -> anyhow::Result<(String, Box<dyn Read>)> {
    if path.as_os_str() == "-" {
        return Ok(("standard input".into(), Box::new(io::stdin())));
    }
    let name = Plain(&path.to_string_lossy()).to_string();
    let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
    Ok((name, Box::new(file)))
}
