//! What `status` and `stats` begin with: whether it works, the rate, the waits and the drops.

#![expect(clippy::cast_precision_loss, reason = "these figures are for reading")]

use std::io::{self, Write};

use rifo_user::settings::{Between, Rank, Rate};
use rifo_user::snapshot::Snapshot;

use super::output;

pub fn print(out: &mut impl Write, snapshot: &Snapshot, incoming: bool) -> io::Result<()> {
    let (title, config) = (output::title(snapshot, incoming), &snapshot.config);
    writeln!(out, "{title}: {}", output::state(snapshot))?;
    let rate = Rate::from_bits(config.link_rate);
    writeln!(out, "  rate      {rate} ({})", config.link_rate_source)?;
    if let Some(line) = output::line(snapshot) {
        writeln!(out, "  adapting  {line}")?;
    }
    if let Some(sharing) = sharing(snapshot) {
        writeln!(out, "  shared    {sharing}")?;
    }
    if let (count @ 1.., false) = (snapshot.rules.len(), incoming) {
        writeln!(
            out,
            "  rules     {count}, which `rifo-user rule list {title}` shows"
        )?;
    }
    writeln!(out, "  waits     {}", waits(snapshot))?;
    writeln!(out, "  drops     {}", drops(snapshot))
}

/// Also says what the kernel or the device does not allow.
fn sharing(snapshot: &Snapshot) -> Option<String> {
    let (config, bulk) = (&snapshot.config, snapshot.lanes.last()?);
    let between = match config.share {
        Between::Flows => "between flows".into(),
        whom => format!("between {whom}, up to {} at a time", config.seats),
    };
    let grades = match (config.graded, config.rank) {
        (true, _) => "; fresh transfers go first",
        (_, Rank::Las) => "; not graded, as the bulk lane is one queue",
        _ => "",
    };
    let fifos = (bulk.kind == "bfifo").then_some("; without sch_fq_codel, flows share FIFOs");
    Some(between + grades + fifos.unwrap_or_default())
}

/// The time that the link takes over what is queued now, in a lane and in those ahead of it.
fn waits(snapshot: &Snapshot) -> String {
    let time = |bytes: u64| 8e3 * bytes as f64 / snapshot.config.link_rate.max(1) as f64;
    let mut ahead = 0;
    let lanes = snapshot.lanes.iter().map(|lane| {
        ahead += lane.queued_bytes;
        format!("{} {:.1} ms", lane.name, time(ahead))
    });
    let lanes = lanes.collect::<Vec<_>>().join(", ");
    if lanes.is_empty() {
        format!("{:.1} ms just now", time(snapshot.queue.bytes.into()))
    } else {
        format!("{lanes} just now")
    }
}

fn drops(snapshot: &Snapshot) -> String {
    let all: u64 = snapshot.packets.named().iter().map(|it| it.1).sum();
    let own = snapshot.reasons["rank"].packets + snapshot.reasons["full"].packets;
    let queue = u64::from(snapshot.queue.drops);
    format!(
        "{:.1}% of {all} packets: {own} by the rule, {queue} in the queue",
        (100.0 * (own + queue) as f64 / all.max(1) as f64).min(100.0)
    )
}
