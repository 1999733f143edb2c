//! `apply`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::bail;
use clap::Args;
use rifo_user::config::Config;
use rifo_user::control::{self, Change, Effect, Follower, Mode};
use rifo_user::text::Plain;

use super::{input, output, signals};

/// For an obstacle that passes without news, such as a lack of memory.
const RETRY: Duration = Duration::from_secs(30);

#[derive(Args)]
pub struct Apply {
    /// The TOML file, such as /etc/rifo/rifo.toml, or - for standard input
    file: PathBuf,
    /// Check everything and say what would change, but change nothing
    #[arg(long)]
    dry_run: bool,
    /// Keep running, and set up each interface when it appears
    #[arg(long)]
    follow: bool,
}

/// Reads a file that is valid as a whole, or reports all that is wrong with it.
pub fn read(path: &Path) -> anyhow::Result<Config> {
    let (name, input) = input::open(path)?;
    Config::read(input).or_else(|error| {
        let lines: Vec<_> = error
            .problems()
            .iter()
            .map(|it| format!("{name}: {it}"))
            .collect();
        bail!(lines.join("\n       "))
    })
}

impl Apply {
    pub fn run(self) -> anyhow::Result<()> {
        let config = read(&self.file)?;
        output::warn(&config.warnings);
        if config.switch.is_some() {
            output::tell(
                "[switch] is valid; `rifo-user tofino setup --config FILE` writes its script",
            );
        } else if config.interfaces.is_empty() {
            output::tell("the file names no interface; add a section such as [interfaces.eth0]");
        }
        let mode = if self.dry_run {
            Mode::DryRun
        } else {
            Mode::Change
        };
        if !self.follow {
            let changes = control::apply_with(&config.wishes(), mode)?;
            return Ok(changes.iter().try_for_each(|change| report(change, mode))?);
        }
        signals::run(async |mut stop| {
            let mut follower = Follower::with_options(config.wishes())?;
            let news = signals::readable(&follower)?;
            loop {
                for item in follower.catch_up(mode)? {
                    match item {
                        Ok(change) => report(&change, mode)?,
                        Err(obstacle) => output::tell(obstacle),
                    }
                }
                if self.dry_run {
                    return Ok(());
                }
                publish(&follower);
                tokio::select! {
                    _ = stop.requested() => return Ok(()),
                    ready = news.readable() => ready?.clear_ready(),
                    () = tokio::time::sleep(RETRY) => {}
                }
            }
        })
    }
}

/// The line that `systemctl status` shows. Without systemd nobody listens, which is no failure.
fn publish(follower: &Follower) {
    let obstacles: Vec<_> = follower.obstacles().collect();
    let status = match obstacles.join(" | ").replace('\n', " ") {
        none if none.is_empty() => "Every interface is set up.".into(),
        // systemd discards a message of over 4 KiB.
        some => some.chars().take(900).collect::<String>(),
    };
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Status(&status)]);
}

fn report(change: &Change, mode: Mode) -> io::Result<()> {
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
    writeln!(
        io::stdout(),
        "{name}: {verb}{}",
        settings.unwrap_or_default()
    )
}
