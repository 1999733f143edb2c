//! `adapt`.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail};
use clap::Args;
use rifo_user::control::{Adapter, End, Note, Request};
use rifo_user::settings::{Adapting, Options};
use rifo_user::text::Plain;

use super::janitor::Janitor;
use super::{journal, output, signals};

/// A line's rate is told when it has changed by this factor, but not more often than this.
const NEWS: (f64, Duration) = (1.25, Duration::from_secs(5));

#[derive(Args)]
#[command(
    after_help = "Here --rate and --download are ceilings, and --download off leaves downloads alone."
)]
pub struct Adapt {
    /// The interface that leads to the line
    #[arg(value_name = "IFACE")]
    interface: String,
    #[command(flatten)]
    adapting: Adapting,
    /// Write each step of the controller to this file, as a line of JSON
    #[arg(long, value_name = "FILE", hide_short_help = true)]
    record: Option<PathBuf>,
    #[command(flatten)]
    pub options: Options,
    #[command(flatten)]
    request: Request,
}

impl Adapt {
    /// Leaves the rates to be found, within the bounds that were given.
    pub fn complete(&mut self) -> Result<(), String> {
        self.options = (self.adapting).everywhere(&mut self.request.rate, self.options)?;
        Ok(())
    }

    pub fn run(self) -> anyhow::Result<()> {
        let create = |path: &PathBuf| {
            let name = path.to_string_lossy();
            File::create(path).with_context(|| format!("cannot write {}", Plain(&name)))
        };
        let mut record = self
            .record
            .as_ref()
            .map(create)
            .transpose()?
            .map(BufWriter::new);
        let name = Plain(&self.interface).to_string();
        let end = signals::run(async |mut stop| {
            journal::decouple();
            let _janitor = Janitor::start()?;
            let (adapter, applied) =
                Adapter::attach(&self.interface, &self.request, &self.options)?;
            output::warn(&applied.warnings);
            output::tell(format_args!(
                "{name}: {}; following the line",
                output::summary(&applied.settings)
            ));
            let ((stopped, running), mut told, name) = (io::pipe()?, [None; 2], name.clone());
            let tell = move |note: Note| {
                announce(&name, &note, &mut told[usize::from(note.incoming)]);
                if let Some(file) = &mut record
                    && let Ok(line) = serde_json::to_string(&note)
                {
                    // A full disk must not stop the work.
                    let _ = writeln!(file, "{line}");
                }
            };
            let mut work = tokio::task::spawn_blocking(move || adapter.run(stopped.as_fd(), tell));
            let ended = tokio::select! {
                ended = &mut work => ended,
                _ = stop.requested() => {
                    drop(running);
                    work.await
                }
            };
            Ok(ended.map_err(|_| anyhow!("the work on the line has stopped"))??)
        })?;
        output::tell(match end {
            End::Stopped => {
                format!("{name}: back at the ceiling; `rifo-user detach {name}` removes RIFO")
            }
            End::Relieved => format!("{name}: someone has detached RIFO or fixed its rates"),
            End::Gone => bail!("{name} has gone; the service would wait for it to come back"),
        });
        Ok(())
    }
}

fn announce(name: &str, note: &Note, told: &mut Option<(f64, Instant)>) {
    let is_news = |it: &f64| {
        told.is_none_or(|(last, at)| (it / last).max(last / it) > NEWS.0 && at.elapsed() > NEWS.1)
    };
    if let Some(capacity) = note.capacity.filter(is_news) {
        *told = Some((capacity, Instant::now()));
        let way = if note.incoming { "down" } else { "up" };
        output::tell(format_args!(
            "{name}: the line carries {:.1} Mbit/s {way}",
            capacity / 1e6
        ));
    }
}
