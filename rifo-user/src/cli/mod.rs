//! The command line. Its modules parse and print; the library does the work.

mod apply;
mod change;
mod demo;
mod doctor;
mod export;
mod input;
mod manual;
mod output;
mod overview;
mod replay;
mod signals;
mod stats;
mod status;
mod tofino;
mod top;
mod trace;
mod watched;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use rifo_user::settings::Rate;

/// A rank-based packet scheduler: urgent traffic wins when the link is congested
#[derive(Parser)]
#[command(name = "rifo-user", version, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Put RIFO on an interface, where it stays until detach
    Attach(change::Attach),
    /// Change some settings, with no gap in traffic
    Set(change::Set),
    /// Show where RIFO is attached, how, and whether it is at work
    Status(status::Status),
    /// Show counters, registers and the queue
    Stats(stats::Stats),
    /// Remove RIFO and put back what it displaced
    Detach(change::Detach),
    /// Bring many interfaces and a switch to the settings in a TOML file
    Apply(apply::Apply),
    /// Watch how full the link is, how long packets wait, and the heaviest flows
    Top(top::Top),
    /// Check that RIFO can work here, and that it has a queue to work on
    Doctor(doctor::Doctor),
    /// Serve every interface's statistics to Prometheus
    Export(export::Export),
    /// Print decisions as they happen, as CSV that replay reads
    Trace(trace::Trace),
    /// Run a CSV trace of ranks and queue lengths through the rule
    Replay(replay::Replay),
    /// Show a congested link without and with RIFO, in throwaway namespaces
    Demo,
    /// Set up, retune and read a Tofino switch, directly or by a script
    #[command(subcommand)]
    Tofino(tofino::Tofino),
    /// Print a shell's script for completing commands
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Manual { folder: std::path::PathBuf },
}

impl Cli {
    /// Parses the process's arguments. How a rate was spelled is known only here.
    pub fn read() -> Self {
        let matches = <Self as CommandFactory>::command().get_matches();
        for flag in ["rate", "download"] {
            let typed = matches.subcommand().map(|(_, it)| it.try_get_raw(flag));
            let typed = typed.and_then(|it| it.ok()??.next()?.to_str());
            output::warn(typed.and_then(Rate::doubt).as_slice());
        }
        Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
    }

    pub fn run(self) -> anyhow::Result<ExitCode> {
        match self.command {
            Command::Attach(command) => command.run(),
            Command::Set(command) => command.run(),
            Command::Status(command) => command.run(),
            Command::Stats(command) => command.run(),
            Command::Detach(command) => command.run(),
            Command::Trace(command) => command.run(),
            Command::Replay(command) => command.run(),
            Command::Tofino(command) => command.run(),
            Command::Apply(command) => command.run(),
            Command::Top(command) => command.run(),
            Command::Export(command) => command.run(),
            Command::Completions { shell } => manual::completions(shell),
            Command::Manual { folder } => manual::pages(&folder),
            Command::Doctor(command) => return command.run(),
            Command::Demo => return demo::run(),
        }
        .map(|()| ExitCode::SUCCESS)
    }
}
