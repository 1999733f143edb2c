//! Compiles the switch program, holds the generated scripts against it, and runs it on BMv2.

mod bmv2;
mod context;
mod resources;
mod schema;
mod script;
mod tofino;

use std::path::PathBuf;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};
use clap::{Parser, Subcommand};

const ARITHMETICS: [&str; 2] = ["exact", "pow2"];

#[derive(Parser)]
struct Places {
    p4c: PathBuf,
    rifo: PathBuf,
    workspace: PathBuf,
    out: PathBuf,
    #[command(subcommand)]
    job: Job,
}

#[derive(Subcommand)]
enum Job {
    Tofino,
    CompileBmv2,
    RunBmv2 { switch: PathBuf, shell: PathBuf },
}

/// What a command prints, if it succeeds.
fn output(command: &mut Command) -> Result<String> {
    let ran = command
        .output()
        .with_context(|| format!("cannot run {command:?}"))?;
    let [out, err] = [&ran.stdout, &ran.stderr].map(|it| String::from_utf8_lossy(it));
    ensure!(ran.status.success(), "{command:?} failed:\n{out}{err}");
    Ok(out.into_owned())
}

impl Places {
    /// Returns the folder of the compiler's output.
    fn compile(
        &self,
        file: &str,
        target: &str,
        architecture: &str,
        arithmetic: &str,
        more: &[&str],
    ) -> Result<PathBuf> {
        eprintln!("Compiling {arithmetic} for {target}");
        let folder = self.folder(target, arithmetic);
        if folder.exists() {
            std::fs::remove_dir_all(&folder)?;
        }
        let mut command = Command::new(&self.p4c);
        command
            .args(["--target", target, "--arch", architecture, "-o"])
            .arg(&folder)
            .args((arithmetic == "pow2").then_some("-DRIFO_POW2"))
            .args(more)
            .arg(self.workspace.join("p4").join(file));
        output(&mut command).map(|_| folder)
    }

    fn folder(&self, target: &str, arithmetic: &str) -> PathBuf {
        self.out.join(format!("{target}-{arithmetic}"))
    }

    /// What `rifo-user tofino` prints.
    fn script(&self, arguments: &str) -> Result<String> {
        output(
            Command::new(&self.rifo)
                .arg("tofino")
                .args(arguments.split_whitespace()),
        )
    }

    fn perform(&self) -> Result<()> {
        match &self.job {
            Job::Tofino => tofino::check(self),
            Job::CompileBmv2 => ARITHMETICS.iter().try_for_each(|it| {
                self.compile("bmv2.p4", "bmv2", "v1model", it, &[])
                    .map(drop)
            }),
            Job::RunBmv2 { switch, shell } => ARITHMETICS
                .iter()
                .try_for_each(|it| bmv2::check(self, switch, shell, it)),
        }
    }
}

fn main() -> ExitCode {
    match Places::parse().perform() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
