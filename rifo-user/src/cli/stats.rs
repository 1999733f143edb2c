//! `stats`.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use clap::Args;
use rifo_common::maps::{Outcome, Reason};
use rifo_user::snapshot::{Rates, Snapshot};
use tokio::time::MissedTickBehavior;

use super::{output, overview, signals};

#[derive(Args)]
pub struct Stats {
    /// The interface
    #[arg(value_name = "IFACE")]
    interface: String,
    /// Print one JSON object, or with --watch one a line
    #[arg(long)]
    json: bool,
    /// Print a line of rates every second until interrupted
    #[arg(long)]
    watch: bool,
}

impl Stats {
    pub fn run(self) -> anyhow::Result<()> {
        let snapshot = Snapshot::take(&self.interface)?;
        if self.json {
            output::json(&snapshot)?;
        } else {
            output::warn(&snapshot.warnings);
        }
        if self.watch {
            signals::run(async |stop| self.follow(snapshot, stop).await)
        } else if self.json {
            Ok(())
        } else {
            Ok(snapshot.directions().try_for_each(table)?)
        }
    }

    async fn follow(&self, mut before: Snapshot, mut stop: signals::Stop) -> anyhow::Result<()> {
        if !self.json {
            writeln!(io::stdout(), "{WATCH_HEADER}")?;
        }
        let mut ticks = tokio::time::interval(Duration::from_secs(1));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        ticks.tick().await;
        let mut then = Instant::now();
        loop {
            tokio::select! {
                _ = stop.requested() => return Ok(()),
                _ = ticks.tick() => {}
            }
            let now = before.retake()?;
            if self.json {
                output::json(&now)?;
            } else {
                let both = before.directions().zip(now.directions());
                for ((before, _), (now, incoming)) in both {
                    watch_line(now, &Rates::between(before, now, then.elapsed()), incoming)?;
                }
            }
            (before, then) = (now, Instant::now());
        }
    }
}

const WATCH_HEADER: &str = "    Mbit/s admitted/s  dropped/s   marked/s unranked/s      queue   min   max admits most_dropped";

fn watch_line(now: &Snapshot, rates: &Rates, incoming: bool) -> io::Result<()> {
    let mut out = io::stdout().lock();
    write!(out, "{:10.2}", rates.passed_bits / 1e6)?;
    for rate in rates.packets {
        write!(out, " {rate:10.0}")?;
    }
    let dropping = rates.bands.iter().filter(|it| it.dropped > 0.0);
    let worst = dropping.max_by(|a, b| a.dropped.total_cmp(&b.dropped));
    writeln!(
        out,
        " {:10} {:5} {:5} {:>6} {:>12}{}",
        now.queue.length,
        now.registers.min,
        now.registers.max,
        now.highest_admitted
            .map_or("-".into(), |rank| rank.to_string()),
        worst.map_or("-".into(), |it| it.band.name()),
        if incoming { " downloads" } else { "" }
    )
}

fn table((snapshot, incoming): (&Snapshot, bool)) -> io::Result<()> {
    let Snapshot {
        registers, queue, ..
    } = snapshot;
    let mut out = io::stdout().lock();
    write!(out, "{}", if incoming { "\n" } else { "" })?;
    overview::print(&mut out, snapshot, incoming)?;
    writeln!(out, "\nsettings   {}", output::summary(&snapshot.settings))?;
    writeln!(
        out,
        "registers  min {}, max {}, counter {}",
        registers.min, registers.max, registers.counter
    )?;
    writeln!(
        out,
        "queue      {} {}\n",
        queue.length, snapshot.config.buffer_unit
    )?;
    writeln!(out, "{:16} {:>14} {:>18}", "", "packets", "bytes")?;
    let outcomes = [
        Outcome::Admitted,
        Outcome::Dropped,
        Outcome::Marked,
        Outcome::Unranked,
    ];
    let totals = snapshot
        .packets
        .named()
        .into_iter()
        .zip(snapshot.bytes.named());
    for (outcome, ((name, packets), (_, bytes))) in outcomes.into_iter().zip(totals) {
        writeln!(out, "{name:16} {packets:14} {bytes:18}")?;
        for reason in Reason::ALL.into_iter().filter(|it| it.outcome() == outcome) {
            let count = snapshot.reasons[reason.name()];
            if count.packets > 0 {
                writeln!(
                    out,
                    "  {:14} {:14} {:18}",
                    reason.name(),
                    count.packets,
                    count.bytes
                )?;
            }
        }
    }
    if !snapshot.lanes.is_empty() {
        let row = |name: &str, [a, b, c, d]: [String; 4]| {
            format!("{name:16} {a:>14} {b:>18} {c:>14} {d:>14}")
        };
        let heading = ["packets", "bytes", "bytes queued", "its own drops"];
        writeln!(out, "\n{}", row("lane", heading.map(String::from)))?;
        for lane in &snapshot.lanes {
            let counts = [lane.packets, lane.bytes, lane.queued_bytes, lane.drops];
            writeln!(out, "{}", row(lane.name, counts.map(|it| it.to_string())))?;
        }
    }
    if snapshot.contended > 0 {
        writeln!(
            out,
            "\n{} packets were judged without updating the registers",
            snapshot.contended
        )?;
    }
    Ok(())
}
