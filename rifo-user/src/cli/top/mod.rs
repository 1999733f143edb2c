//! `top`: reads the interfaces and the keyboard.

#![expect(
    clippy::cast_possible_truncation,
    clippy::cast_precision_loss,
    clippy::cast_sign_loss,
    reason = "shares become columns"
)]

mod rule;
mod traffic;
mod view;

use std::collections::{HashMap, VecDeque};
use std::io::{self, IsTerminal};
use std::num::NonZeroU64;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::ensure;
use clap::Args;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use rifo_user::snapshot::Snapshot;
use rifo_user::watch::{GLANCE, Subject, Watch};

use self::view::View;
use super::{output, signals};

/// Up to so many interfaces and directions, `--json` counts the flows of idle ones too.
const FEW: usize = 4;

const REFRESH: Duration = Duration::from_secs(1);
/// More than any terminal is wide.
const HISTORY: usize = 500;

#[derive(Args)]
pub struct Top {
    /// The interface (default: every one that has RIFO)
    #[arg(value_name = "IFACE")]
    interface: Option<String>,
    /// Print a JSON object each second, for each interface and direction
    #[arg(long)]
    json: bool,
    /// With --json: stop after this many seconds
    #[arg(long, value_name = "N", requires = "json")]
    count: Option<NonZeroU64>,
    /// Show at most this many flows; with 0, the program in the kernel is left as it is
    #[arg(long, value_name = "N", default_value_t = 20)]
    flows: usize,
}

fn title(subject: &Subject) -> String {
    output::title(&subject.snapshot, subject.incoming)
}

/// The queue's mean share of `B` in each second, newest first, by title.
type Histories = HashMap<String, VecDeque<f64>>;

fn extend(mut before: Histories, watch: &Watch) -> Histories {
    let next = |it: &Subject| {
        let mut history = before.remove(&title(it)).unwrap_or_default();
        let now = f64::from(it.snapshot.queue.length) / f64::from(it.snapshot.config.buffer);
        history.push_front(it.rates.fill.unwrap_or(now));
        history.truncate(HISTORY);
        (title(it), history)
    };
    watch.subjects.iter().map(next).collect()
}

impl Top {
    pub fn run(self) -> anyhow::Result<()> {
        let capable = std::env::var_os("TERM").is_none_or(|it| it != "dumb");
        ensure!(
            self.json || io::stdout().is_terminal() && capable,
            "top needs a terminal; add --json, or use `rifo-user stats IFACE --watch` for text"
        );
        // Errors are easier to read before the screen is taken over.
        match &self.interface {
            Some(name) => Snapshot::take(name).map(drop)?,
            None => rifo_user::privileges::require_inspection()?,
        }
        signals::run(async |mut stop| {
            let mut watch = Watch::start(self.interface.as_deref())?;
            if self.json {
                return tokio::select! {
                    _ = stop.requested() => Ok(()),
                    result = self.print(&mut watch) => result,
                };
            }
            let mut terminal = ratatui::try_init()?;
            let result = tokio::select! {
                _ = stop.requested() => Ok(()),
                result = self.show(&mut watch, &mut terminal) => result,
            };
            // After a hang-up there is no terminal to restore, or to complain to.
            if ratatui::try_restore().is_err() {
                std::mem::forget(terminal);
            }
            result
        })
    }

    async fn print(&self, watch: &mut Watch) -> anyhow::Result<()> {
        if watch.subjects.is_empty() {
            output::tell("RIFO is not attached; waiting for `rifo-user attach IFACE`");
        }
        // To count flows takes a new program, which a host's many idle interfaces can do without.
        let picks = |watch: &Watch| self.flows > 0 && watch.subjects.len() > FEW;
        if picks(watch) {
            tokio::time::sleep(GLANCE).await;
            watch.refresh()?;
        }
        for second in 0..self.count.map_or(u64::MAX, NonZeroU64::get) {
            let picks = picks(watch);
            for subject in &mut watch.subjects {
                subject.count_flows(self.flows > 0 && (!picks || subject.is_worth_counting()));
            }
            if second == 0 {
                // So that all figures of the first report cover the same time.
                watch.refresh()?;
            }
            let due = Instant::now() + REFRESH;
            while let Some(left) = due.checked_duration_since(Instant::now()) {
                tokio::time::sleep(watch.look()?.min(left)).await;
            }
            watch.refresh()?;
            for subject in (watch.subjects.iter_mut()).filter(|it| it.report.seconds > 0.0) {
                subject.report.flows.truncate(self.flows);
                output::json(&subject.report)?;
            }
        }
        Ok(())
    }

    async fn show(&self, watch: &mut Watch, terminal: &mut DefaultTerminal) -> anyhow::Result<()> {
        let colour = std::env::var_os("NO_COLOR").is_none_or(|it| it.is_empty());
        let (mut chosen, mut due, mut stale) = (0, Instant::now() + REFRESH, true);
        let (mut histories, mut on_rule) = (extend(Histories::new(), watch), false);
        // On a thread of its own, because the read never returns once the terminal has hung up.
        let (sender, events) = mpsc::sync_channel(64);
        std::thread::spawn(move || while sender.send(event::read()).is_ok() {});
        loop {
            if Instant::now() >= due {
                let name = watch.subjects.get(chosen).map(title);
                watch.refresh()?;
                let is_it = |it: &Subject| Some(title(it)) == name;
                chosen = watch.subjects.iter().position(is_it).unwrap_or(0);
                histories = extend(histories, watch);
                (due, stale) = (Instant::now() + REFRESH, true);
            }
            for event in events.try_iter() {
                stale = true;
                let Event::Key(key) = event? else {
                    continue;
                };
                let count = watch.subjects.len().max(1);
                match key.code {
                    KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                    KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                    KeyCode::Char('r') => on_rule = !on_rule,
                    KeyCode::Right | KeyCode::Down | KeyCode::Tab => chosen = (chosen + 1) % count,
                    KeyCode::Left | KeyCode::Up | KeyCode::BackTab => {
                        chosen = (chosen + count - 1) % count;
                    }
                    _ => {}
                }
            }
            if std::mem::take(&mut stale) {
                let view = View {
                    watch,
                    histories: &histories,
                    chosen,
                    on_rule,
                    most_flows: self.flows,
                    colour,
                };
                terminal.draw(|frame| view.draw(frame))?;
                // Only the interface on the screen pays for its flows.
                for (place, subject) in watch.subjects.iter_mut().enumerate() {
                    subject.count_flows(place == chosen && self.flows > 0);
                }
            }
            tokio::time::sleep(watch.look()?).await;
        }
    }
}
