//! `cargo xtask p4`: finds the user's P4 tools, and has `xtask/p4` do what they allow.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::run::{self, Run};
use crate::setup;
use crate::toolchain::{find_program, line};

/// The program that `variable` names, or else the one on `PATH`.
fn tool(variable: &str, name: &str) -> Result<Option<PathBuf>> {
    let Some(chosen) = env::var_os(variable) else {
        return Ok(find_program(name));
    };
    let path = std::path::absolute(chosen)?;
    ensure!(
        path.is_file(),
        "{variable} names {}, which is no file; set it to the path of {name}",
        path.display()
    );
    Ok(Some(path))
}

pub fn run() -> Result<()> {
    let compiler = tool("RIFO_P4C", "p4c")?;
    let switch = tool("RIFO_SIMPLE_SWITCH", "simple_switch")?;
    let shell = tool("RIFO_SIMPLE_SWITCH_CLI", "simple_switch_CLI")?;
    let Some(compiler) = compiler else {
        eprintln!("SKIPPED: everything, for want of p4c; put it on PATH, or set RIFO_P4C");
        return Ok(());
    };
    setup::toolchain()?;
    let (rifo, checker) = (run::build("rifo-user")?, run::build("rifo-p4")?);
    let targets = line(Command::new(&compiler).arg("--target-help")).unwrap_or_default();
    let places = [&compiler, &rifo, run::workspace(), &run::scratch("p4")?];

    if targets.contains("tofino") {
        Command::new(&checker).args(places).arg("tofino").run()?;
    } else {
        eprintln!("SKIPPED: Tofino, because this p4c was built without that back end");
    }
    if !targets.contains("bmv2") {
        eprintln!("SKIPPED: BMv2, because this p4c was built without that back end");
        return Ok(());
    }
    Command::new(&checker)
        .args(places)
        .arg("compile-bmv2")
        .run()?;
    let (Some(switch), Some(shell)) = (switch, shell) else {
        eprintln!(
            "SKIPPED: running on BMv2; put simple_switch and simple_switch_CLI on PATH, or set \
             RIFO_SIMPLE_SWITCH and RIFO_SIMPLE_SWITCH_CLI"
        );
        return Ok(());
    };
    run::as_root(&checker)
        .args(places)
        .arg("run-bmv2")
        .args([switch, shell])
        .run()
}
