//! Whether RIFO has anything to work with on an interface.

use std::os::fd::AsFd;

use super::Finding;
use super::patient::Patient;
use crate::kernel::attached::Attached;
use crate::kernel::bpf::{program, sys};
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::queue::Tree;
use crate::kernel::{fitness, hook};
use crate::snapshot::{self, Snapshot};
use crate::text::Plain;
use crate::warning::{Code, Warning};
use crate::watch::meter::IDLE;
use crate::{Error, Result};

impl Patient {
    pub fn findings(mut self, netlink: &Netlink) -> Result<Vec<Finding>> {
        let direction = if self.incoming { "for downloads, " } else { "" };
        let harms = std::mem::take(&mut self.harms).into_iter().map(|it| {
            let cause = format!("{direction}{}", it.cause);
            Finding::warning("harm", Warning { cause, ..it })
        });
        let interface = Some(self.link.name.clone());
        let devices = self.devices(direction);
        let mut findings = if self.incoming {
            // Its warnings are among those of the other direction.
            let congestion = Finding {
                check: "download",
                ..self.congestion()
            };
            [congestion]
                .into_iter()
                .chain(manager(&self.link))
                .collect()
        } else {
            self.outgoing(netlink)?
        };
        findings.extend(devices.into_iter().chain(harms));
        for finding in &mut findings {
            finding.interface.clone_from(&interface);
        }
        Ok(findings)
    }

    fn outgoing(self, netlink: &Netlink) -> Result<Vec<Finding>> {
        let config = self.snapshot.as_ref().ok().map(|it| &it.config);
        let only_downloads = config.is_some_and(|it| it.download.is_some() && it.rate.is_none());
        let (name, tree) = (self.link.shown(), Tree::read(netlink, &self.link)?);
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
            let caveat = fitness::reading(&tree, self.chosen());
            findings.extend(caveat.map(|it| Finding::warning("qdisc", it)));
            findings.push(self.congestion());
        } else if only_downloads && self.link.up {
            findings.push(Finding::ok(
                "qdisc",
                "none, so only downloads are scheduled",
            ));
        } else if self.link.up {
            let remedy = format!(
                "run `rifo-user attach {name} --rate RATE` to install one, or attach to the device \
                 underneath"
            );
            let warning = Code::NoQueue.because(format!("{name} has no queue to read"), remedy);
            findings.push(Finding::problem("qdisc", warning));
        } else {
            let remedy = format!("run `ip link set {name} up`");
            let warning = Code::LinkDown.because(format!("{name} is down"), remedy);
            findings.push(Finding::warning("qdisc", warning));
        }
        // Without privileges the host's findings have the remedy.
        findings.extend(self.neighbours(netlink).ok());
        match self.snapshot {
            Ok(it) => {
                findings.push(Finding::ok(
                    "rifo",
                    format!("attached, {}", it.state.name()),
                ));
                findings.extend(super::rules::examine(netlink, &it));
                let (mut unranked, lately) = (None, ranks(netlink, &it));
                for notice in it.notices {
                    match notice.code {
                        Code::MostlyUnranked => unranked = Some(notice),
                        _ => findings.push(Finding::warning("rifo", notice)),
                    }
                }
                findings.extend(unranked.or(lately).map(|it| Finding::warning("ranks", it)));
            }
            Err(Error::NotAttached(_)) => {
                let remedy = format!("run `rifo-user attach {name}`");
                let warning = Code::NotAttached.because("not attached", remedy);
                findings.push(Finding::warning("rifo", warning));
            }
            Err(Error::Privileges { .. }) => {}
            Err(_) if matches!(Attached::find(netlink, &self.link), Ok(None)) => {
                findings.push(Finding::problem("rifo", Attached::missing(&self.link)));
            }
            Err(error) => findings.push(Finding::problem("rifo", error.into_warning())),
        }
        Ok(findings)
    }

    /// Who uses the link, if flows were counted.
    fn devices(&self, direction: &str) -> Option<Finding> {
        const NAMED: usize = 3;
        let (all, config) = (&self.history.devices, &self.snapshot.as_ref().ok()?.config);
        let named = all.iter().take(NAMED).map(|it| {
            let (megabits, flows) = (it.bits_per_second / 1e6, it.flows);
            format!("{} has {megabits:.1} Mbit/s in {flows} flow(s)", it.label())
        });
        let more = (all.len() > NAMED).then(|| format!("{} more have less", all.len() - NAMED));
        let found = named.chain(more).collect::<Vec<_>>().join(", ");
        let found = format!(
            "{direction}{found}; the link is shared between {}",
            config.share
        );
        (!all.is_empty()).then(|| Finding::ok("devices", found))
    }

    fn congestion(&self) -> Finding {
        let (name, bits) = (self.link.shown(), self.bits);
        let speed = format!("{}.{} Mbit/s", bits / 1_000_000, bits / 100_000 % 10);
        let snapshot = self.snapshot.as_ref().ok();
        let acted = snapshot.map_or(0, |it| {
            it.packets.dropped + it.packets.marked + it.reasons["spared"].packets
        });
        let past = format!("RIFO has found it congested {acted} times since it was attached");
        let warning = if let share @ 5.0.. = 100.0 * self.history.load.standing_share() {
            return Finding::ok(
                "queue",
                format!("packets waited here {share:.0}% of the time, at {speed}"),
            );
        } else if bits < IDLE.into() && acted > 0 {
            return Finding::ok("queue", format!("the link is idle now, but {past}"));
        } else if bits < IDLE.into() {
            Code::LinkIdle.because(
                "the link is idle, so there is no telling whether the queue ever fills",
                "run this again under load",
            )
        } else {
            let verb = if snapshot.is_some() { "set" } else { "attach" };
            let (went, flag) = if self.incoming {
                ("came in", "--download")
            } else {
                ("went out", "--rate")
            };
            let past = if acted > 0 {
                format!(" ({past})")
            } else {
                String::new()
            };
            Code::QueueElsewhere.because(format!("{speed} {went} and no queue formed{past}"), format!(
                "if that load was slow, the bottleneck is elsewhere and RIFO can do nothing, so \
                 move it here with `rifo-user {verb} {name} {flag} RATE`, a little below the \
                 real bottleneck"
            ))
        };
        Finding::warning("queue", warning)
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

/// The ranks of what went by while we watched, which a long past may hide from `status`.
fn ranks(netlink: &Netlink, before: &Snapshot) -> Option<Warning> {
    let now = Snapshot::of(netlink, &netlink.refresh(&before.link).ok()?).ok()?;
    let lately = now.totals.since(Some(before.totals));
    snapshot::unranked(lately, now.config.rank).filter(|_| now.config.qdisc.is_none())
}

/// Whether systemd-networkd has taken our ifb for a network card, and so waits for it to be online.
fn manager(ifb: &Link) -> Option<Finding> {
    let state = std::fs::read_to_string(format!("/run/systemd/netif/links/{}", ifb.index)).ok()?;
    // The file is of the namespace that networkd runs in, which may be another.
    let address = std::fs::read_to_string(format!("/sys/class/net/rifo{}/ifindex", ifb.serves?));
    let is_ours = address.is_ok_and(|it| it.trim() == ifb.index.to_string());
    let manages = [
        "ADMIN_STATE=configuring",
        "ADMIN_STATE=configured",
        "ADMIN_STATE=failed",
    ];
    (is_ours && state.lines().any(|it| manages.contains(&it))).then(|| {
        let warning = Code::IfbManaged.because(
            "systemd-networkd manages the ifb for downloads, and waits for it to come online",
            "put RIFO's 00-rifo.network in /etc/systemd/network, and run `networkctl reload`",
        );
        Finding::warning("download", warning)
    })
}
