//! The command line. Its modules parse and print; the library does the work.

mod adapt;
mod apply;
mod change;
mod demo;
mod doctor;
mod export;
mod input;
mod janitor;
mod journal;
mod manual;
mod output;
mod overview;
mod replay;
mod rule;
mod run;
mod signals;
mod stats;
mod status;
mod tofino;
mod top;
mod trace;
mod watched;

use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum};
use rifo_user::settings::{Setting, Spelt, accept_auto, accept_shares};

/// A rank-based packet scheduler: urgent traffic wins when the link is congested
#[derive(Parser)]
#[command(name = "rifo-user", version, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    /// For a kernel without BTF of its own, a file that has it; after an attach, later commands remember it
    #[arg(long, global = true, value_name = "FILE", hide_short_help = true)]
    btf: Option<std::path::PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Put RIFO on an interface, where it stays until detach
    Attach(change::Attach),
    /// Attach, and find and follow the line's rates until stopped
    Adapt(adapt::Adapt),
    /// Change some settings, with no gap in traffic
    Set(change::Set),
    /// Show where RIFO is attached, how, and whether it is at work
    Status(status::Status),
    /// Show counters, registers and the queue
    Stats(stats::Stats),
    /// Remove RIFO and put back what it displaced
    Detach(change::Detach),
    /// Say what matters: give devices, ports or services a class or a limit
    #[command(subcommand)]
    Rule(rule::Rules),
    /// Run a command whose traffic is urgent or background, as nice does for the CPU
    Run(run::Run),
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
    /// Wait for the end of a process that follows a line, and clean up after it
    #[command(hide = true)]
    Janitor { parent: u32 },
}

/// For those who give a setting the value `default`.
fn with_tip(mut error: clap::Error) -> clap::Error {
    let [flag, value] = [ContextKind::InvalidArg, ContextKind::InvalidValue]
        .map(|it| error.get(it).map(ToString::to_string).unwrap_or_default());
    let key = flag
        .trim_start_matches('-')
        .split(' ')
        .next()
        .unwrap_or_default();
    if ["default", "unset"].contains(&&*value) && Setting::from_str(key, false).is_ok() {
        let tip = format!("`rifo-user set IFACE --unset {key}` puts it back to its default");
        error.insert(
            ContextKind::Suggested,
            ContextValue::StyledStrs(vec![tip.into()]),
        );
    }
    if error.kind() == clap::error::ErrorKind::InvalidUtf8 {
        let tip = r"in an interface's name, write each such byte as in \xff";
        error.insert(
            ContextKind::Suggested,
            ContextValue::StyledStrs(vec![tip.into()]),
        );
    }
    error
}

impl Cli {
    /// Parses the process's arguments. How a rate was spelled is known only here.
    pub fn read() -> Self {
        let command = <Self as CommandFactory>::command();
        let command = command
            .mut_subcommand("attach", accept_shares)
            .mut_subcommand("set", accept_shares)
            .mut_subcommand("adapt", accept_auto);
        let matches = command
            .try_get_matches()
            .unwrap_or_else(|it| with_tip(it).exit());
        let spelt = matches
            .subcommand()
            .map(|it| Spelt::of(it.1))
            .unwrap_or_default();
        output::warn(&spelt.doubts().collect::<Vec<_>>());
        let mut cli = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        if let Command::Attach(change::Attach { options, .. })
        | Command::Adapt(adapt::Adapt { options, .. })
        | Command::Set(change::Set { options, .. }) = &mut cli.command
        {
            *options = spelt.note_in(*options);
        }
        if let Command::Adapt(command) = &mut cli.command
            && let Err(why) = command.complete()
        {
            clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, why + "\n").exit();
        }
        cli
    }

    pub fn run(self) -> ExitCode {
        let code = match self.perform() {
            Ok(code) => code,
            Err(error) if output::is_unread(&error) => ExitCode::SUCCESS,
            Err(error) => {
                output::tell(format_args!("error: {error:#}"));
                ExitCode::FAILURE
            }
        };
        journal::flush();
        code
    }

    fn perform(self) -> anyhow::Result<ExitCode> {
        self.btf.as_deref().map_or(Ok(()), rifo_user::use_btf)?;
        match self.command {
            Command::Attach(command) => command.run(),
            Command::Adapt(command) => command.run(),
            Command::Janitor { parent } => janitor::serve(parent),
            Command::Set(command) => command.run(),
            Command::Status(command) => command.run(),
            Command::Stats(command) => command.run(),
            Command::Detach(command) => command.run(),
            Command::Rule(command) => command.run(),
            Command::Run(command) => return command.run(),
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
