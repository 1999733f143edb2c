//! Whether RIFO has anything to work with on an interface.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use super::{Finding, Level};
use crate::kernel::bpf::{program, sys};
use crate::kernel::hook;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::queue::Tree;
use crate::settings::Handle;
use crate::snapshot::Snapshot;
use crate::text::Plain;
use crate::{Error, Result};

const BETWEEN_LOOKS: Duration = Duration::from_millis(10);
/// Less than this many bits a second is chatter, and says nothing of where the bottleneck is.
const IDLE: u128 = 100_000;

pub struct Patient {
    link: Link,
    snapshot: Result<Snapshot>,
    looks: u32,
    /// The looks at which more than a couple of full packets were waiting.
    queued: u32,
    watched: Duration,
}

/// Looks at every patient's queue, again and again.
pub fn watch(netlink: &Netlink, patients: &mut [Patient], duration: Duration) -> Result<()> {
    let start = Instant::now();
    while !patients.is_empty() && start.elapsed() < duration {
        std::thread::sleep(BETWEEN_LOOKS);
        let qdiscs = netlink.qdiscs()?;
        for it in &mut *patients {
            let tree = Tree::without_classes(&qdiscs, &it.link);
            let backlog = tree.watched(it.chosen()).map(|qdisc| qdisc.backlog);
            it.queued += u32::from(
                backlog.is_some_and(|queue| queue.buffers > 2 || queue.bytes > 2 * it.link.frame()),
            );
            it.looks += 1;
            it.watched = start.elapsed();
        }
    }
    Ok(())
}

impl Patient {
    pub fn new(netlink: &Netlink, name: &str) -> Result<Self> {
        let (link, snapshot) = (netlink.link(name)?, Snapshot::take(name));
        Ok(Self {
            link,
            snapshot,
            looks: 0,
            queued: 0,
            watched: Duration::ZERO,
        })
    }

    fn chosen(&self) -> Option<Handle> {
        self.snapshot.as_ref().ok()?.config.qdisc
    }

    pub fn findings(self, netlink: &Netlink) -> Result<Vec<Finding>> {
        let (name, tree) = (self.link.shown(), Tree::read(netlink, &self.link)?);
        let warning = |check, message: &str| Finding::new(Level::Warning, check, message);
        let mut findings = Vec::new();
        if let Some(qdisc) = tree.watched(self.chosen()) {
            let rate = tree
                .rate(qdisc)
                .map(|rate| format!(", shaped to {rate}"))
                .unwrap_or_default();
            findings.push(Finding::ok(
                "qdisc",
                format!("{}{rate}", Plain(&qdisc.kind)),
            ));
            findings.extend(tree.caveat(self.chosen()).map(|it| warning("qdisc", it)));
            findings.push(self.congestion(netlink)?);
        } else if self.link.up {
            let message = format!(
                "{name} has no queue to read; run `rifo-user attach {name} --rate RATE` to install \
                 one, or attach to the device underneath"
            );
            findings.push(Finding::new(Level::Problem, "qdisc", &message));
        } else {
            findings.push(warning(
                "qdisc",
                &format!("{name} is down; run `ip link set {name} up`"),
            ));
        }
        // Without privileges the host's findings have the remedy.
        findings.extend(self.neighbours(netlink).ok());
        match self.snapshot {
            Ok(it) => {
                findings.push(Finding::ok(
                    "rifo",
                    format!("attached, {}", it.state.name()),
                ));
                findings.extend(it.warnings.iter().map(|message| warning("rifo", message)));
                findings.extend(ranks(&it).map(|message| warning("ranks", &message)));
            }
            Err(Error::NotAttached(_)) => {
                findings.push(warning(
                    "rifo",
                    &format!("not attached; run `rifo-user attach {name}`"),
                ));
            }
            Err(Error::Privileges { .. }) => {}
            Err(error) => findings.push(Finding::failed("rifo", error)),
        }
        for finding in &mut findings {
            finding.interface = Some(self.link.name.clone());
        }
        Ok(findings)
    }

    fn congestion(&self, netlink: &Netlink) -> Result<Finding> {
        let name = self.link.shown();
        let sent = netlink
            .refresh(&self.link)?
            .sent_bytes
            .saturating_sub(self.link.sent_bytes);
        let bits = u128::from(sent) * 8000 / self.watched.as_millis().max(1);
        let speed = format!("{}.{} Mbit/s", bits / 1_000_000, bits / 100_000 % 10);
        let snapshot = self.snapshot.as_ref().ok();
        let acted = snapshot.map_or(0, |it| {
            it.packets.dropped + it.packets.marked + it.reasons["spared"].packets
        });
        let past = format!("RIFO has found it congested {acted} times since it was attached");
        let message = if self.queued * 20 >= self.looks.max(1) {
            let share = 100 * self.queued / self.looks;
            return Ok(Finding::ok(
                "queue",
                format!("packets waited here {share}% of the time, at {speed}"),
            ));
        } else if bits < IDLE && acted > 0 {
            return Ok(Finding::ok(
                "queue",
                format!("the link is idle now, but {past}"),
            ));
        } else if bits < IDLE {
            "the link is idle, so there is no telling whether the queue ever fills; run this again \
             under load"
                .into()
        } else {
            let verb = if snapshot.is_some() { "set" } else { "attach" };
            let past = if acted > 0 {
                format!(" ({past})")
            } else {
                String::new()
            };
            format!(
                "{speed} went out and no queue formed{past}; if that load was slow, the bottleneck \
                 is elsewhere and RIFO can do nothing, so move it here with `rifo-user {verb} {name} \
                 --rate RATE`, a little below the real bottleneck"
            )
        };
        Ok(Finding::new(Level::Warning, "queue", &message))
    }

    fn neighbours(&self, netlink: &Netlink) -> Result<Finding> {
        let occupants = hook::occupants(netlink, &self.link)?;
        let name = |occupant: &hook::Occupant| {
            let Some(id) = occupant.program else {
                return "a filter".into();
            };
            match sys::open_program(id).and_then(|it| sys::describe_program(it.as_fd())) {
                Ok((name, _)) if name.starts_with(program::PREFIX) => "RIFO".into(),
                Ok((name, _)) if !name.is_empty() => format!("{} (program {id})", Plain(&name)),
                _ => format!("program {id}"),
            }
        };
        let names: Vec<String> = occupants.iter().map(name).collect();
        Ok(if names.iter().all(|it| it == "RIFO") {
            Finding::ok("neighbours", "nothing else is on the egress hook")
        } else {
            Finding::ok(
                "neighbours",
                format!("the egress hook runs {}", names.join(", then ")),
            )
        })
    }
}

/// RIFO can favour no packet over another unless they have ranks. The counters may be from an
/// earlier source of ranks, so what happened while we watched counts too.
fn ranks(before: &Snapshot) -> Option<String> {
    let now = Snapshot::take(&before.interface).ok()?;
    let counts = |it: &Snapshot| (it.reasons["no_rank"].packets, it.queue.fill.count());
    let ((rankless, ranked), (were_rankless, were_ranked)) = (counts(&now), counts(before));
    let lately = (
        rankless.saturating_sub(were_rankless),
        ranked.saturating_sub(were_ranked),
    );
    let (rankless, _) = [(rankless, ranked), lately]
        .into_iter()
        .find(|it| matches!(it, (100.., 0)))?;
    Some(format!(
        "none of {rankless} packets had a rank by {}; make the senders set one, or use --rank las",
        now.config.rank
    ))
}
