//! `top`: reads the interfaces and the keyboard.

mod view;

use std::collections::{HashMap, VecDeque};
use std::io::{self, IsTerminal};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::ensure;
use clap::Args;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use rifo_user::Error;
use rifo_user::snapshot::{Rates, Snapshot};
use rifo_user::text::Plain;

use self::view::View;
use super::{output, signals};

const REFRESH: Duration = Duration::from_secs(1);
const KEYBOARD: Duration = Duration::from_millis(50);
/// More than any terminal is wide.
const HISTORY: usize = 500;

#[derive(Args)]
pub struct Top {
    /// The interface (default: every one that has RIFO)
    #[arg(value_name = "IFACE")]
    interface: Option<String>,
}

/// One direction of an interface, as it has been seen so far.
struct Watched {
    title: String,
    snapshot: Snapshot,
    taken: Instant,
    rates: Rates,
    /// The queue's mean share of `B` in each second, newest first.
    history: VecDeque<f64>,
}

impl Watched {
    fn after(before: Option<Self>, title: String, snapshot: Snapshot) -> Self {
        let (rates, mut history) = before.map_or_else(Default::default, |it| {
            (
                Rates::between(&it.snapshot, &snapshot, it.taken.elapsed()),
                it.history,
            )
        });
        let now = f64::from(snapshot.queue.length) / f64::from(snapshot.config.buffer);
        history.push_front(rates.fill.unwrap_or(now));
        history.truncate(HISTORY);
        Self {
            title,
            snapshot,
            taken: Instant::now(),
            rates,
            history,
        }
    }
}

impl Top {
    pub fn run(self) -> anyhow::Result<()> {
        ensure!(
            io::stdout().is_terminal() && std::env::var_os("TERM").is_none_or(|it| it != "dumb"),
            "top needs a terminal; `rifo-user stats IFACE --watch` prints the same figures as text"
        );
        // Errors are easier to read before the screen is taken over.
        match &self.interface {
            Some(name) => Snapshot::take(name).map(drop)?,
            None => rifo_user::privileges::require_inspection()?,
        }
        signals::run(async |mut stop| {
            let mut terminal = ratatui::try_init()?;
            let result = tokio::select! {
                _ = stop.requested() => Ok(()),
                result = self.show(&mut terminal) => result,
            };
            // After a hang-up there is no terminal to restore, or to complain to.
            if ratatui::try_restore().is_err() {
                std::mem::forget(terminal);
            }
            result
        })
    }

    fn look(
        &self,
        before: Vec<Watched>,
        problem: &mut Option<String>,
    ) -> Result<Vec<Watched>, Error> {
        let snapshots = match self.interface.as_deref().map(Snapshot::take) {
            None => {
                let survey = Snapshot::survey()?;
                *problem = survey
                    .problems
                    .first()
                    .map(|(name, why)| format!("{}: {why}", Plain(name)));
                survey.snapshots
            }
            Some(Err(Error::NotAttached(_) | Error::NoInterface(_))) => Vec::new(),
            Some(snapshot) => vec![snapshot?],
        };
        let mut before: HashMap<_, _> = before
            .into_iter()
            .map(|it| (it.title.clone(), it))
            .collect();
        let next = |(it, incoming): (&Snapshot, _)| {
            let title = output::title(it, incoming);
            Watched::after(before.remove(&title), title, it.clone())
        };
        Ok(snapshots
            .iter()
            .flat_map(output::directions)
            .map(next)
            .collect())
    }

    async fn show(&self, terminal: &mut DefaultTerminal) -> anyhow::Result<()> {
        let colour = std::env::var_os("NO_COLOR").is_none_or(|it| it.is_empty());
        let (mut all, mut chosen, mut due) = (Vec::<Watched>::new(), 0, Instant::now());
        // On a thread of its own, because the read never returns once the terminal has hung up.
        let (sender, events) = mpsc::sync_channel(64);
        std::thread::spawn(move || while sender.send(event::read()).is_ok() {});
        let mut problem = None;
        loop {
            let mut stale = Instant::now() >= due;
            if stale {
                let name = all.get(chosen).map(|it| it.title.clone());
                all = self.look(all, &mut problem)?;
                chosen = all
                    .iter()
                    .position(|it| Some(&it.title) == name.as_ref())
                    .unwrap_or(0);
                due = Instant::now() + REFRESH;
            }
            for event in events.try_iter() {
                stale = true;
                let Event::Key(key) = event? else {
                    continue;
                };
                let count = all.len().max(1);
                match key.code {
                    KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                    KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                    KeyCode::Right | KeyCode::Down | KeyCode::Tab => chosen = (chosen + 1) % count,
                    KeyCode::Left | KeyCode::Up | KeyCode::BackTab => {
                        chosen = (chosen + count - 1) % count;
                    }
                    _ => {}
                }
            }
            if stale {
                terminal.draw(|frame| {
                    View {
                        all: &all,
                        chosen,
                        colour,
                        problem: problem.as_deref(),
                    }
                    .draw(frame);
                })?;
            }
            tokio::time::sleep(KEYBOARD).await;
        }
    }
}
