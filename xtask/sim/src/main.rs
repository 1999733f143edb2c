//! A deterministic packet-level simulator of a leaf-spine fabric. `docs/simulation.md` says what is
//! modelled. Start at `network.rs`.

#![expect(
    clippy::cast_possible_truncation,
    clippy::cast_precision_loss,
    clippy::cast_sign_loss,
    reason = "times and sizes pass through statistics"
)]

mod agenda;
mod fabric;
mod network;
mod packet;
mod paper;
mod report;
mod scenario;
mod scheduler;
mod transport;
mod workload;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::scenario::Scenario;

/// Simulates flows in a leaf-spine fabric, packet by packet
#[derive(Parser)]
#[command(bin_name = "cargo xtask sim", args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    sweep: Option<Sweep>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    scenario: Scenario,
}

#[derive(Subcommand)]
enum Sweep {
    /// Run the paper's sweeps on every core, print their tables and draw their charts
    Paper(paper::Options),
}

fn run(cli: &Cli) -> Result<()> {
    let text = if let Some(Sweep::Paper(options)) = &cli.sweep {
        paper::run(options)?
    } else if cli.json {
        format!("{:#}", serde_json::to_value(cli.scenario.run()?)?)
    } else {
        cli.scenario.run()?.to_string()
    };
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

fn main() -> ExitCode {
    match run(&Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
