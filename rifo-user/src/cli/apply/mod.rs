//! `apply`.

mod follow;
mod pods;
mod switch;
mod systemd;
mod worker;

use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use clap::Args;
use rifo_user::config::Config;
use rifo_user::control::{Change, Effect, Mode};
use rifo_user::text::Plain;

use super::tofino::running;
use super::{export, input, output, signals};

#[derive(Args)]
pub struct Apply {
    /// The TOML file, such as /etc/rifo/rifo.toml, or - for standard input
    file: PathBuf,
    /// Check everything and say what would change, but change nothing
    #[arg(long)]
    dry_run: bool,
    /// Keep running, and set up each interface when it appears, and the switch when it answers
    #[arg(long)]
    follow: bool,
    /// With --follow: take up the file when it changes; a bad one is reported and left aside
    #[arg(long, requires = "follow")]
    reload: bool,
    /// With --follow: serve /metrics as export does, /readyz and /healthz on this address
    #[arg(long, value_name = "ADDR", requires = "follow", value_parser = export::address)]
    listen: Option<SocketAddr>,
}

/// Reads a file that is valid as a whole, or reports all that is wrong with it.
pub fn read(path: &Path) -> anyhow::Result<Config> {
    let (name, input) = input::open(path)?;
    parse(&name, input)
}

pub fn parse(name: &str, input: impl Read) -> anyhow::Result<Config> {
    Config::read(input).or_else(|error| {
        let lines: Vec<_> = error
            .problems()
            .iter()
            .map(|it| format!("{name}: {it}"))
            .collect();
        bail!(lines.join("\n       "))
    })
}

/// A file whose BTF does not fit is as bad as one with any other mistake.
fn with_btf(config: anyhow::Result<Config>) -> anyhow::Result<Config> {
    config.and_then(|it| Ok(it.use_btf().map(|()| it)?))
}

fn comment(config: &Config) {
    output::warn(&config.warnings);
    if config.switch.is_some() && config.remote().is_none() {
        output::tell(
            "[switch] is valid, and has no address; `rifo-user tofino setup --config FILE` writes \
             its script",
        );
    } else if config.switch.is_none() && config.roster().is_empty() {
        output::tell(
            "the file names no interface of this host; add a section such as [interfaces.eth0]",
        );
    }
}

impl Apply {
    pub fn run(self) -> anyhow::Result<()> {
        let mode = if self.dry_run {
            Mode::DryRun
        } else {
            Mode::Change
        };
        if self.follow && !self.dry_run {
            return signals::run(async |stop| follow::run(&self, stop).await);
        }
        let config = with_btf(read(&self.file))?;
        comment(&config);
        if self.follow {
            // The service is checked with this, and so it must not wait for a switch.
            return worker::rehearse(&config);
        }
        if config.adapts() {
            output::warn(&[
                "a rate that is \"auto\" is followed only under --follow, as by the service",
            ]);
        }
        if config.pods().is_some() {
            output::warn(&["pods are watched only under --follow, as by the service"]);
        }
        // The hosts first, so that a switch that is down does not delay them.
        let selection = config.roster().select()?;
        selection.idle.iter().for_each(output::tell);
        for change in selection.apply(mode)? {
            report(&change, mode);
        }
        let Some(remote) = config.remote() else {
            return Ok(());
        };
        signals::finish(async {
            let (written, verb) = match mode {
                Mode::Change => (remote.setup().await, "wrote"),
                Mode::DryRun => (remote.plan().await, "would write"),
            };
            let written = written.context("the interfaces are as shown, but not the switch")?;
            running::report(&remote, &written, verb);
            Ok(())
        })
    }
}

fn report(change: &Change, mode: Mode) {
    let name = Plain(&change.interface);
    for warning in &change.warnings {
        output::tell(format_args!("warning: {name}: {warning}"));
    }
    let (done, pending) = match change.effect {
        Effect::Attached => ("attached", "would attach"),
        Effect::Changed => ("changed", "would change"),
        Effect::Detached => ("detached", "would detach"),
        _ => ("unchanged", "unchanged"),
    };
    let verb = if mode == Mode::DryRun { pending } else { done };
    let settings = change
        .applied
        .as_ref()
        .map(|it| format!(": {}", output::applied(it)));
    // Only the pods' rules have changed, and the lines below say so.
    if settings.is_some() || change.rules.is_empty() {
        output::say(format_args!(
            "{name}: {verb}{}",
            settings.unwrap_or_default()
        ));
    }
    let tense = if mode == Mode::DryRun {
        "would be "
    } else {
        ""
    };
    for (verb, rule) in &change.rules {
        output::say(format_args!("{name}: rule '{}' {tense}{verb}", Plain(rule)));
    }
}
