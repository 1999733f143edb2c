//! Pieces of output that several commands share.

use std::io::{self, Write};

use rifo_user::control::Applied;
use rifo_user::settings::{Lanes, Settings};
use rifo_user::snapshot::{Adaptation, Condition, Snapshot};
use rifo_user::text::Plain;
use serde::Serialize;

use super::journal::Stream;

/// A message for the operator. A closed standard error is no reason to fail a finished change.
pub fn tell(message: impl std::fmt::Display) {
    Stream::Messages.write(message.to_string());
}

/// What a change has brought about. Nor is a standard output that is closed or full.
pub fn say(result: impl std::fmt::Display) {
    Stream::Results.write(result.to_string());
}

/// Whether the reader of a result has gone, having what it wanted, as with `| head`.
pub fn is_unread(error: &anyhow::Error) -> bool {
    let io = error.downcast_ref::<io::Error>();
    io.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

pub fn warn(warnings: &[impl std::fmt::Display]) {
    for warning in warnings {
        tell(format_args!("warning: {warning}"));
    }
}

/// The state, and whether it deceives.
pub fn state(snapshot: &Snapshot) -> String {
    let at_work = matches!(snapshot.state, Condition::Active | Condition::Observing);
    let caveat = (at_work && !snapshot.working).then_some(", but not working");
    format!("{}{}", snapshot.state.name(), caveat.unwrap_or_default())
}

/// Where the rate is found: what is known of the line, and why the rate last changed.
pub fn line(snapshot: &Snapshot) -> Option<String> {
    let adapt = snapshot.adapt.as_ref()?;
    let Some((_, why)) = (Adaptation::REASONS.iter()).find(|it| Some(it.0) == adapt.reason) else {
        return Some("nobody is adapting".into());
    };
    let by = if adapt.probing { " by probes" } else { "" };
    let delay = (adapt.delay_seconds).map_or("no delay measured".into(), |it| {
        format!("{:.1} ms beyond us{by}", 1e3 * it)
    });
    let ago = adapt.changed_seconds_ago.unwrap_or(0.0);
    Some(format!("{delay}; set {ago:.0} s ago, as {why}"))
}

/// The interface, and for its second direction the word that tells the two apart.
pub fn title(snapshot: &Snapshot, incoming: bool) -> String {
    let direction = if incoming { " downloads" } else { "" };
    format!("{}{direction}", Plain(&snapshot.interface))
}

/// One object on one line.
pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{}", serde_json::to_string(value)?)?)
}

/// The settings in one line, leaving out what is off.
pub fn summary(settings: &Settings) -> String {
    let rule = settings.rule();
    let shift = (settings.rank_shift != 0).then(|| format!(" >> {}", settings.rank_shift));
    let mut parts = vec![
        format!("rank {}{}", settings.rank, shift.unwrap_or_default()),
        format!("T {}", rule.tracking_range),
        format!("B {} {}", rule.buffer, settings.buffer.unit_name()),
        format!("k {} (G {})", settings.guaranteed, rule.guaranteed),
        settings.arithmetic.to_string(),
    ];
    for (on, name) in [
        (settings.lanes == Lanes::Two, "two lanes"),
        (settings.spare, "spare"),
        (settings.ecn, "ecn"),
        (settings.observe, "observe"),
    ] {
        parts.extend(on.then(|| name.to_owned()));
    }
    parts.join(", ")
}

/// As [`summary`], with the shaper.
pub fn applied(applied: &Applied) -> String {
    let rate = applied.rate.map(|rate| format!(", shaped to {rate}"));
    let download = (applied.download).map(|rate| format!(", downloads shaped to {rate}"));
    summary(&applied.settings) + &rate.unwrap_or_default() + &download.unwrap_or_default()
}
