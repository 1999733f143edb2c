//! Compares what was attached with what the interface has become since.

use serde::{Serialize, Serializer};

use crate::Result;
use crate::kernel::attached::Attached;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::queue::Tree;
use crate::kernel::shaper;
use crate::settings::{Buffer, Discipline, Handle, Settings};
use crate::text::Plain;

/// Whether RIFO is at work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// It decides and acts.
    Active,
    /// It decides and only counts.
    Observing,
    /// It has no queue to read, and lets everything through.
    Passing,
    /// The interface is down.
    Down,
}

impl Condition {
    /// The name in output.
    #[must_use]
    pub const fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Observing => "observing",
            Self::Passing => "passing",
            Self::Down => "down",
        }
    }
}

impl Serialize for Condition {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

pub fn limit_warning(limit: Option<Buffer>, settings: &Settings, frame: u32) -> Option<String> {
    let (limit, buffer) = (limit?, settings.buffer);
    (limit.bytes(frame) < buffer.bytes(frame)).then(|| {
        format!(
            "the qdisc's own limit ({} {}) is below B ({} {}), so it will drop packets whatever \
             their rank; lower B or raise the limit",
            limit.size,
            limit.unit_name(),
            buffer.size,
            buffer.unit_name()
        )
    })
}

/// Why the defaults drop nothing on these qdiscs, and the flags that would make RIFO of use.
pub fn foreign_warning(link: &Link, tree: &Tree, chosen: Option<Handle>) -> String {
    let (name, watched) = (link.shown(), tree.watched(chosen));
    let Some(scheduler) = watched.and_then(|it| tree.scheduler(it)) else {
        return format!(
            "RIFO only counts, as suited the qdiscs that {name} had; run `rifo-user set {name}` to \
             work the defaults out again"
        );
    };
    let replace = if tree.is_configured() {
        " --replace-qdisc"
    } else {
        ""
    };
    let flags = match watched.and_then(|it| tree.rate(it)) {
        Some(rate) => format!("--rate {rate}{replace}"),
        None => format!("--lanes 2{replace}, or with --rate if the bottleneck is further on,"),
    };
    format!(
        "{} schedules the packets of {name} by itself, and dropping in front of it would do harm, \
         so RIFO only counts; attach with {flags} to let urgent traffic win",
        Plain(&scheduler.kind)
    )
}

pub fn assess(
    netlink: &Netlink,
    attached: &Attached,
    link: &Link,
    tree: &Tree,
) -> Result<(Condition, Vec<String>)> {
    let (record, name) = (&attached.record, link.shown());
    let qdisc = tree.watched(record.qdisc);
    let mut warnings = Vec::new();
    let condition = if !link.up || !link.carrier {
        let cause = if link.up { "has no carrier" } else { "is down" };
        warnings.push(format!("{name} {cause}; RIFO resumes when it comes up"));
        Condition::Down
    } else if qdisc.is_none() {
        let cause = match record.qdisc {
            Some(handle) => format!("the qdisc {handle} is gone"),
            None => format!("{name} has no queue any more"),
        };
        warnings.push(format!(
            "{cause}, so every packet passes; put a qdisc back, attach again, or detach"
        ));
        Condition::Passing
    } else if record.settings.observe {
        Condition::Observing
    } else {
        Condition::Active
    };

    if let Some(rate) = record.rate() {
        let in_force = shaper::rate(tree);
        if in_force.is_none() {
            warnings.push(format!(
                "the {rate} shaper is not installed: it was replaced, or attach was interrupted; \
                 attach again, or detach"
            ));
        } else if in_force.is_some_and(|it| it.bits() / 8 != rate.bits() / 8) {
            warnings.push(format!(
                "the shaper does not run at {rate}: it was changed, or a command was interrupted; \
                 run `rifo-user set {name} --rate {rate}`"
            ));
        } else if link.frame() > shaper::burst(rate, record.link.frame) {
            warnings.push(format!(
                "the MTU has grown beyond the shaper's burst, so it drops the largest packets; run \
                 `rifo-user set {name} --rate {rate}`"
            ));
        }
    }
    if let Some(kinds) = record.discipline.lanes()
        && (record.rate().is_none() || shaper::is_installed(tree))
        && !shaper::lanes::are_whole(netlink, link, tree, kinds)?
    {
        warnings.push(format!(
            "the lanes are not as they were built: they were changed, or a command was \
             interrupted; run `rifo-user set {name} --lanes 2`"
        ));
    }
    if record.discipline == Discipline::Foreign {
        warnings.push(foreign_warning(link, tree, record.qdisc));
    } else {
        let limit = qdisc.and_then(|qdisc| tree.limit(qdisc, link));
        warnings.extend(limit_warning(limit, &record.settings, link.frame()));
    }
    if attached.ahead > 0 {
        warnings.push(format!(
            "{} other program(s) or filter(s) run before RIFO, and it sees no packet that they \
             accept outright; if its counters stand still, move any filter off priority 1, then \
             detach and attach",
            attached.ahead
        ));
    }
    Ok((condition, warnings))
}
