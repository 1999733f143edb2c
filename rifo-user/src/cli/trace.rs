//! `trace`.

use std::io::{self, BufWriter, Write};

use clap::{Args, value_parser};
use rifo_common::maps::Reason;
use rifo_user::replay::{Arrival, Step};
use rifo_user::snapshot::Snapshot;
use rifo_user::trace::{RENEWAL, Tracer};

use super::{replay, signals};

#[derive(Args)]
pub struct Trace {
    /// The interface
    #[arg(value_name = "IFACE")]
    interface: String,
    /// Trace what comes in, and not what goes out
    #[arg(long)]
    download: bool,
    /// Print one decision in N
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    sample: u32,
    /// Print at most N decisions a second
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(10..))]
    limit: u32,
    /// Stop after N decisions
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,
}

impl Trace {
    pub fn run(self) -> anyhow::Result<()> {
        signals::run(async |mut stop| {
            let mut out = BufWriter::new(io::stdout());
            let mut left = self.count.unwrap_or(u64::MAX);
            let mut header = Some(format!("{},reason\n", replay::HEADER));
            let mut snapshot = Snapshot::take(&self.interface)?;
            // One round for each set of settings: `set` swaps the program under us.
            while left > 0 {
                let start = if self.download {
                    Tracer::start_on_downloads
                } else {
                    Tracer::start
                };
                let mut tracer = start(&snapshot.retake()?.interface, self.sample, self.limit)?;
                snapshot = snapshot.retake()?;
                let incoming = snapshot.download.as_ref().filter(|_| self.download);
                let it = incoming.map_or(snapshot.settings, |it| it.snapshot.settings);
                let (t, b, k) = (it.tracking_range, it.buffer, it.guaranteed);
                writeln!(out, "# -T {t} -B {b} -k {k} --arithmetic {}", it.arithmetic)?;
                out.write_all(header.take().unwrap_or_default().as_bytes())?;
                tokio::select! {
                    _ = stop.requested() => break,
                    done = follow(&mut tracer, &mut out, &mut left) => done?,
                }
            }
            Ok(out.flush()?)
        })
    }
}

async fn follow(tracer: &mut Tracer, out: &mut impl Write, left: &mut u64) -> anyhow::Result<()> {
    let log = signals::readable(tracer)?;
    let mut renewals = tokio::time::interval(RENEWAL);
    renewals.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut current = true;
    while current && *left > 0 {
        tokio::select! {
            ready = log.readable() => ready?.clear_ready(),
            _ = renewals.tick() => current = tracer.renew()?,
        }
        for decision in tracer
            .drain()
            .take((*left).try_into().unwrap_or(usize::MAX))
        {
            let packet = Arrival {
                rank: decision.rank,
                length: decision.length,
            };
            // The verdict is the rule's, as in `replay`; the reason says what came of it.
            let step = Step {
                registers: decision.registers,
                admitted: decision.reason == Reason::Rule,
            };
            replay::row(out, packet, step)?;
            writeln!(out, ",{}", decision.reason.name())?;
            *left -= 1;
        }
        out.flush()?;
    }
    Ok(())
}
