//! Running other programs.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

pub const AS_JSON: &str = "--message-format=json-render-diagnostics";

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("xtask is inside the workspace")
}

/// A folder of ours beside cargo's output.
pub fn scratch(name: &str) -> Result<PathBuf> {
    // This program is TARGET/debug/xtask.
    let target = env::current_exe()?.ancestors().nth(2).map(Path::to_owned);
    let path = target
        .context("cannot find the target directory")?
        .join(name);
    fs::create_dir_all(&path)?;
    Ok(path)
}

/// Makes the folder anew.
pub fn emptied(folder: &Path) -> Result<PathBuf> {
    if folder.exists() {
        fs::remove_dir_all(folder)?;
    }
    fs::create_dir_all(folder)?;
    Ok(folder.into())
}

pub fn cargo() -> Command {
    cargo_under(&[])
}

/// cargo as the last argument of another command.
fn cargo_under(wrapper: &[&str]) -> Command {
    let cargo = env::var_os("CARGO").unwrap_or_else(|| "cargo".into());
    let mut words = wrapper.iter().map(Into::into).chain([cargo]);
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words);
    command.current_dir(workspace());
    // `cargo run` describes xtask in these. Build scripts that watch them would start again.
    for (name, _) in env::vars_os() {
        if name
            .to_str()
            .is_some_and(|it| it.starts_with("CARGO_PKG_") || it.starts_with("CARGO_MANIFEST_"))
        {
            command.env_remove(name);
        }
    }
    command
}

/// Through sudo, unless we are root already.
pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0) {
        return Command::new(program);
    }
    let mut command = Command::new("sudo");
    command.arg(program);
    command
}

/// Runs a cargo build, and returns its report of each executable.
pub fn executables(command: &mut Command) -> Result<Vec<Value>> {
    // It must come before `--`, so a caller that has one gives it itself.
    let given = command.get_args().any(|it| it == AS_JSON);
    let reports = command.args((!given).then_some(AS_JSON)).read()?;
    let reports = reports
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line).ok());
    Ok(reports
        .filter(|report| report["executable"].is_string())
        .collect())
}

/// As [`executables`], for the one that was asked for.
pub fn executable(command: &mut Command) -> Result<PathBuf> {
    let built = executables(command)?;
    let path = built
        .last()
        .and_then(|report| report["executable"].as_str());
    Ok(path.context("cargo built no program")?.into())
}

/// Builds a package's program for release.
pub fn build(package: &str) -> Result<PathBuf> {
    executable(cargo().args(["build", "--release", "--package", package]))
}

pub trait Run {
    /// Fails unless the command succeeds.
    fn run(&mut self) -> Result<()>;
    /// As [`Run::run`], and returns its standard output.
    fn read(&mut self) -> Result<String>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        self.stdout(Stdio::inherit()).read().map(drop)
    }

    fn read(&mut self) -> Result<String> {
        let program = self.get_program().display().to_string();
        let output = self
            .stdin(Stdio::inherit())
            .stderr(Stdio::inherit())
            .output()
            .with_context(|| format!("cannot run {program}; install it, or put it on PATH"))?;
        let first = self.get_args().next().unwrap_or_default().display();
        ensure!(
            output.status.success(),
            "`{program} {first}` failed ({})",
            output.status
        );
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }
}

/// It takes only the time that nothing else wants, so it can run beside the tests.
pub fn modest_cargo() -> Command {
    let mut cargo = cargo_under(&["chrt", "--idle", "0"]);
    cargo.arg("--quiet");
    cargo
}
