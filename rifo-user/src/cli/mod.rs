//! The command line. Its modules parse and print; the library does the work.

mod change;
mod demo;
mod output;
mod replay;
mod signals;
mod stats;
mod status;
mod tofino;
mod trace;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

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
    /// Print decisions as they happen, as CSV that replay reads
    Trace(trace::Trace),
    /// Run a CSV trace of ranks and queue lengths through the rule
    Replay(replay::Replay),
    /// Show four flows sharing a link, without and with RIFO, in throwaway namespaces
    Demo,
    /// Write the scripts that set up, retune and read the switch program
    #[command(subcommand)]
    Tofino(tofino::Tofino),
}

impl Cli {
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
            Command::Demo => return demo::run(),
        }
        .map(|()| ExitCode::SUCCESS)
    }
}
