//! `run`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use clap::{Args, ValueEnum};
use rifo_user::control;
use rifo_user::settings::Class;
use rifo_user::text::Plain;

use super::output;

#[derive(Clone, Copy, ValueEnum)]
enum Chosen {
    /// It wins, and leaves others a share
    Urgent,
    /// It gets what others leave
    Background,
}

#[derive(Args)]
pub struct Run {
    /// How the command's traffic fares on a full link, in both directions
    #[arg(long, ignore_case = true)]
    class: Chosen,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

impl Run {
    /// The command takes this process's place, and so has its streams, its signals and its exit status.
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let class = match self.class {
            Chosen::Urgent => Class::Urgent,
            Chosen::Background => Class::Background,
        };
        // SAFETY: nothing has started a thread so far.
        unsafe { control::join_class(class) }?;
        // In a script, the stream is the command's own.
        if io::stderr().is_terminal() && !control::has_lanes_anywhere() {
            output::warn(&[
                "no interface has RIFO's lanes, so the class has no effect until one does",
            ]);
        }
        let error = Command::new(&self.command[0])
            .args(&self.command[1..])
            .exec();
        let name = self.command[0].to_string_lossy();
        output::tell(format_args!("error: cannot run {}: {error}", Plain(&name)));
        // As shells have it.
        Ok(ExitCode::from(if error.kind() == io::ErrorKind::NotFound {
            127
        } else {
            126
        }))
    }
}
