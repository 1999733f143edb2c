//! Compares what was attached with what the interface has become since.

use std::collections::BTreeSet;

use rifo_common::queue::MOST_CPUS;
use serde::{Serialize, Serializer};

use crate::Result;
use crate::kernel::attached::Attached;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::queue::Tree;
use crate::kernel::record::{RateSource, Totals};
use crate::kernel::{fitness, shaper};
use crate::settings::{Discipline, Hook, Order, Rank};
use crate::warning::{Code, Warning};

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

    pub(super) fn of(warnings: &[Warning], observe: bool) -> Self {
        match warnings.first().map(|it| it.code) {
            Some(Code::LinkDown) => Self::Down,
            Some(Code::NoQueue | Code::ImpossibleLength | Code::TooManyCpus) => Self::Passing,
            _ if observe => Self::Observing,
            _ => Self::Active,
        }
    }
}

impl Serialize for Condition {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// An attachment, and what is known of its interface now.
pub struct Case<'a> {
    pub netlink: &'a Netlink,
    pub attached: &'a Attached,
    pub link: &'a Link,
    pub tree: &'a Tree,
    /// Since the program was loaded.
    pub traffic: Totals,
    /// Whether the latest packet found a length that cannot be true.
    pub misread: bool,
    /// Those of [`fitness::refusals`].
    pub refusals: &'a BTreeSet<(String, String)>,
}

impl Case<'_> {
    /// Those that stop the work come first.
    pub fn warnings(&self) -> Result<Vec<Warning>> {
        let Self { link, tree, .. } = *self;
        let record = &self.attached.record;
        let fit = if record.discipline == Discipline::Foreign {
            Some(fitness::only_counting(link, tree, record.qdisc))
        } else {
            let limit = (tree.watched(record.qdisc)).and_then(|it| tree.limit(it, link));
            fitness::limit(limit, &record.settings, link.frame())
        };
        let all = [
            self.reading(),
            self.shaper(),
            self.lanes()?,
            self.drift()?,
            fit,
            self.neighbours(),
            self.strays(),
            fitness::idle_rules(link, record),
            fitness::refusal(self.refusals),
            unranked(self.traffic, record.settings.rank).filter(|_| record.qdisc.is_none()),
        ];
        let doubts = (record.spellings()).filter_map(|(flag, rate, it)| it.doubt(flag, rate));
        let mut all: Vec<_> = all.into_iter().flatten().chain(doubts).collect();
        all.sort_by_key(|it| !it.code.stops_work());
        Ok(all)
    }

    fn set(&self, flags: impl std::fmt::Display) -> String {
        format!("run `rifo-user set {}{flags}`", self.link.shown())
    }

    fn reading(&self) -> Option<Warning> {
        let (link, name, chosen) = (self.link, self.link.shown(), self.attached.record.qdisc);
        if !link.up || !link.carrier {
            let cause = if link.up { "has no carrier" } else { "is down" };
            let remedy = "RIFO resumes when it comes up";
            return Some(Code::LinkDown.because(format!("{name} {cause}"), remedy));
        }
        let Some(qdisc) = self.tree.watched(chosen) else {
            let cause = match chosen {
                Some(handle) => format!("the qdisc {handle} is gone"),
                None => format!("{name} has no queue any more"),
            };
            return Some(Code::NoQueue.because(
                format!("{cause}, so every packet passes"),
                "put a qdisc back, attach again, or detach",
            ));
        };
        if self.misread {
            return Some(Code::ImpossibleLength.because(
                "the qdisc reports a length that cannot be true, so every packet passes",
                format!(
                    "look at `tc -s qdisc show dev {name}`, and make the qdisc anew or name one \
                     under it with --qdisc"
                ),
            ));
        }
        (self.tree.is_lockless(qdisc) && fitness::cpus() > MOST_CPUS).then(|| {
            Code::TooManyCpus.because(
                format!("pfifo_fast counts on more than {MOST_CPUS} CPUs, so every packet passes"),
                self.set(" --lanes 2"),
            )
        })
    }

    fn shaper(&self) -> Option<Warning> {
        let rate = self.attached.record.rate()?;
        // To name a rate that is found would fix it.
        let flag = (!self.attached.record.is_adapted()).then(|| format!(" --rate {rate}"));
        let mend = self.set(flag.unwrap_or_default());
        let Some(bucket) = shaper::bucket(self.tree) else {
            return Some(Code::ShaperMissing.because(
                format!(
                    "the {rate} shaper is not installed: it was replaced, or attach was interrupted"
                ),
                "attach again, or detach",
            ));
        };
        if (self.tree.root()).is_some_and(|it| self.tree.children(it).next().is_none()) {
            let cause = "the qdisc under the shaper was deleted, so every packet is dropped";
            return Some(Code::QueueDeleted.because(cause, mend));
        }
        if bucket.largest_new() < self.link.frame() {
            let cause =
                "the MTU has grown beyond the shaper's burst, so it drops the largest packets";
            return Some(Code::FramesTooLarge.because(cause, mend));
        }
        (!self.attached.record.is_shaped_by(self.tree, self.link)).then(|| {
            let cause = "it was changed, or a command was interrupted";
            Code::ShaperChanged.because(
                format!("the shaper does not run at {rate} on this line: {cause}"),
                mend,
            )
        })
    }

    fn lanes(&self) -> Result<Option<Warning>> {
        let (record, installed) = (&self.attached.record, shaper::is_installed(self.tree));
        if record.discipline.lanes().is_none() {
            return Ok(None);
        }
        let code = match record.rate() {
            Some(_) if !installed => return Ok(None),
            None if !installed => Code::ShaperMissing,
            _ if record.has_its_lanes(self.netlink, self.link, self.tree)? => {
                return Ok(None);
            }
            _ => Code::LanesBroken,
        };
        Ok(Some(code.because(
            "the lanes are not as they were built: they were changed, or a command was interrupted",
            self.set(" --lanes 2"),
        )))
    }

    /// Whether the link is still the one that the defaults were worked out for.
    fn drift(&self) -> Result<Option<Warning>> {
        let (record, link) = (&self.attached.record, self.link);
        let Some(qdisc) = self.tree.watched(record.qdisc).filter(|_| link.carrier) else {
            return Ok(None);
        };
        let (mut shaped, mut foreign) = (None, false);
        if record.shaper.is_none() {
            let tree = self.tree.clone().with_classes(self.netlink, link)?;
            shaped = tree.rate(qdisc);
            foreign = tree.scheduler(qdisc).is_some() && !record.tuning.is_deliberate();
        }
        let rate = match record.rate_source {
            RateSource::Shaper => None,
            _ => shaped.or_else(|| self.netlink.speed(link)),
        };
        let mut shares = (record.spellings()).filter_map(|it| Some((it.1, it.2.share()?)));
        let is_off = |(rate, share)| {
            self.netlink
                .speed(link)
                .is_some_and(|it| it.times(share) != rate)
        };
        let what = if link.frame() != record.link.frame {
            "MTU has"
        } else if foreign != (record.discipline == Discipline::Foreign) {
            "qdiscs have"
        } else if rate.is_some_and(|it| it != record.link.rate) {
            "rate has"
        } else if shares.any(is_off) {
            "speed has"
        } else {
            return Ok(None);
        };
        Ok(Some(Code::LinkChanged.because(
            format!("the link's {what} changed since the defaults were worked out"),
            self.set(""),
        )))
    }

    fn neighbours(&self) -> Option<Warning> {
        let (attached, name) = (self.attached, self.link.shown());
        let (ahead, Totals { sent, passed, .. }) = (attached.ahead, self.traffic);
        let yields = attached.record.options.order == Some(Order::Last);
        let remedy = match attached.place.hook() {
            _ if ahead == 0 => return None,
            Hook::Tcx => format!("run `rifo-user set {name} --order first`"),
            Hook::Clsact => format!(
                "move any filter off priority 1 and run `rifo-user set {name} --order first`, or \
                 detach and attach with --hook tcx"
            ),
        };
        let others = format!("{ahead} other program(s) or filter(s) run before RIFO");
        // A driver also counts the few frames that its firmware sends.
        let missed = sent.saturating_sub(passed);
        if missed >= (sent / 10).max(20) {
            let cause = format!("{others}, and it did not see {missed} of {sent} packets");
            return Some(Code::Bypassed.because(cause, remedy));
        }
        let cause = format!("{others}, and it sees no packet that they accept outright");
        (!yields).then(|| Code::NotFirst.because(cause, remedy))
    }

    fn strays(&self) -> Option<Warning> {
        let cause = "an interrupted command left a second RIFO on the hook";
        (!self.attached.strays.is_empty()).then(|| Code::AttachedTwice.because(cause, self.set("")))
    }
}

/// RIFO can favour no packet over another unless they have ranks.
pub fn unranked(traffic: Totals, rank: Rank) -> Option<Warning> {
    let (rankless, all) = (traffic.rankless_bytes, traffic.bytes);
    let remedy = match rank {
        Rank::Las | Rank::Stfq | Rank::Dscp => {
            "they carry no IP header that RIFO can find, so attach to the device that has them \
             before they are wrapped, or mark them and use --rank mark"
        }
        _ => "make the senders set one, or use --rank las",
    };
    (traffic.rankless >= 100 && rankless > all / 2).then(|| {
        let percent = u128::from(rankless) * 100 / u128::from(all.max(rankless));
        let cause = format!("{percent}% of the bytes have had no rank by {rank}");
        Code::MostlyUnranked.because(cause, remedy)
    })
}
