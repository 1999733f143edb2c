//! Everything there is to know of RIFO on one interface, read in one go.
//!
//! Tables and JSON are renderings of [`Snapshot`]. Its field names are the JSON keys, which stay.

mod adaptation;
mod download;
mod health;
mod lanes;
mod profile;
mod rates;
mod rules;
mod settle;

use std::collections::{BTreeMap, BTreeSet};

use rifo_common::maps::{CONTENDED, Counters, IMPOSSIBLE, Outcome, Reason, Tally};
use rifo_common::queue::Backlog;
use serde::Serialize;

pub use self::adaptation::Adaptation;
pub use self::download::{Download, Unscheduled};
pub use self::health::Condition;
pub(crate) use self::health::unranked;
pub use self::lanes::Lane;
pub use self::profile::{Band, Fill};
pub use self::rates::{BandRates, LaneRates, Rates};
pub use self::rules::{RuleCount, Seen};
use crate::kernel::attached::Attached;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::queue::Tree;
use crate::kernel::record::{Choices, Record, Totals};
use crate::kernel::{fitness, ifb, shaper};
use crate::settings::{
    Arithmetic, Between, Handle, Hook, LinkLayer, Order, Rank, Rate, Read, Settings,
};
use crate::warning::{Code, Warning, texts};
use crate::{Error, Result};

/// The version of the JSON. Keys are added without changing it.
pub const SCHEMA: u32 = 1;

/// RIFO on one interface at one moment.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Snapshot {
    /// [`SCHEMA`].
    pub schema: u32,
    /// The interface's current name.
    pub interface: String,
    /// Whether RIFO is at work.
    pub state: Condition,
    /// False if one of [`Self::notices`] keeps RIFO from doing its job.
    pub working: bool,
    /// What needs attention, each with its remedy.
    pub warnings: Vec<String>,
    /// [`Self::warnings`], each with its code.
    pub notices: Vec<Warning>,
    /// The settings in force.
    pub config: Config,
    /// How the program is attached.
    pub program: Program,
    /// The rule's state.
    pub registers: Registers,
    /// The queue.
    pub queue: Queue,
    /// The urgent and the bulk lane, if there are two.
    pub lanes: Vec<Lane>,
    /// Packets by outcome.
    pub packets: Outcomes,
    /// Bytes by outcome.
    pub bytes: Outcomes,
    /// Packets and bytes by reason.
    pub reasons: BTreeMap<&'static str, Count>,
    /// Ranked packets by rank, for the bands that have had any.
    pub ranks: Vec<Band>,
    /// The highest rank that the rule would admit now, if any.
    pub highest_admitted: Option<u16>,
    /// Packets that were judged but lost every race to update the registers.
    pub contended: u64,
    /// Packets that passed because the queue's length could not be true.
    pub impossible_lengths: u64,
    /// The operator's rules, in their order.
    pub rules: Vec<RuleCount>,
    /// What pods have asked for in vain, each with its namespace.
    #[serde(skip)]
    pub(crate) refusals: BTreeSet<(String, String)>,
    /// How the rate is found, if it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub adapt: Option<Adaptation>,
    /// What comes in, if that is scheduled too. Every other figure is of what goes out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub download: Option<Box<Download>>,
    /// [`Self::config`] in its typed form.
    #[serde(skip)]
    pub settings: Settings,
    #[serde(skip)]
    pub(crate) choices: Choices,
    #[serde(skip)]
    pub(crate) totals: Totals,
    /// For downloads, [`Download::toll_bytes`].
    #[serde(skip)]
    pub(crate) toll: u64,
    /// The device that has the queue, which for downloads is the ifb.
    #[serde(skip)]
    pub(crate) link: Link,
}

/// The settings as plain values.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
#[expect(
    clippy::struct_excessive_bools,
    reason = "they are the keys of the JSON"
)]
pub struct Config {
    /// `T`.
    pub tracking_range: u32,
    /// `B`.
    pub buffer: u32,
    /// `packets` or `bytes`.
    pub buffer_unit: &'static str,
    /// `k`.
    pub guaranteed: f64,
    /// `G`, in the unit of `B`.
    pub guaranteed_length: u32,
    /// The rank source.
    pub rank: Rank,
    /// `--rank-shift`.
    pub rank_shift: u8,
    /// `--arithmetic`.
    pub arithmetic: Arithmetic,
    /// `--ecn`.
    pub ecn: bool,
    /// `--observe`.
    pub observe: bool,
    /// `--spare`.
    pub spare: bool,
    /// `--lanes`.
    pub lanes: u8,
    /// Between whom a full link is divided first.
    pub share: Between,
    /// How many of those have a share of their own at one time, or 0 if the bulk lane is one queue.
    pub seats: u32,
    /// Whether fresh transfers go ahead of long ones.
    pub graded: bool,
    /// The rank source of downloads, if they are scheduled.
    pub download_rank: Option<Rank>,
    /// `--order`.
    pub order: Order,
    /// `--rate`, in bits a second.
    pub rate: Option<u64>,
    /// `--download`, in bits a second.
    pub download: Option<u64>,
    /// `--overhead`.
    pub overhead: Option<i16>,
    /// `--mpu`.
    pub mpu: u16,
    /// `--link-layer`.
    pub link_layer: LinkLayer,
    /// `--qdisc`.
    pub qdisc: Option<Handle>,
    /// The rate that the defaults follow, in bits a second.
    pub link_rate: u64,
    /// Where that came from: `shaper`, `qdisc`, `driver` or `assumed`.
    pub link_rate_source: &'static str,
}

impl Config {
    fn of(record: &Record, tree: &Tree) -> Self {
        let layer = record.options.link_layer.unwrap_or_default();
        let found = shaper::rate(tree)
            .filter(|_| record.is_adapted())
            .map(|it| layer.of_qdisc(it));
        let (settings, rule) = (record.settings, record.settings.rule());
        let divided = record.discipline.lanes().and_then(|it| it.divided);
        Self {
            tracking_range: rule.tracking_range,
            buffer: rule.buffer,
            buffer_unit: settings.buffer.unit_name(),
            guaranteed: settings.guaranteed.to_f64(),
            guaranteed_length: rule.guaranteed,
            rank: settings.rank,
            rank_shift: settings.rank_shift,
            arithmetic: settings.arithmetic,
            ecn: settings.ecn,
            observe: settings.observe,
            spare: settings.spare,
            lanes: settings.lanes.count(),
            share: settings.share,
            seats: divided.map_or(0, |it| it.seats),
            graded: divided.is_some_and(|it| it.graded),
            download_rank: (record.download())
                .map(|_| record.options.download_rank.unwrap_or(settings.rank)),
            order: record.options.order.unwrap_or_default(),
            rate: found.or(record.rate()).map(Rate::bits),
            download: record.download().map(Rate::bits),
            overhead: record.options.overhead,
            mpu: record.options.mpu.unwrap_or(0),
            link_layer: record.options.link_layer.unwrap_or_default(),
            qdisc: record.qdisc,
            link_rate: found.unwrap_or(record.link.rate).bits(),
            link_rate_source: record.rate_source.name(),
        }
    }
}

/// The program in the kernel.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Program {
    /// Its number, as `bpftool` shows it. Each change but that of a rate loads a new one.
    pub id: u32,
    /// The release that loaded it.
    pub release: String,
    /// The hook.
    pub hook: Hook,
    /// How it reads the queue.
    pub read: Read,
    /// The other programs and filters that run before it.
    pub ahead: usize,
    /// Those that run after it.
    pub behind: usize,
    /// Whether `rifo-user trace` is listening.
    pub tracing: bool,
}

/// The rule's three registers.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Registers {
    /// `Min`.
    pub min: u16,
    /// `Max`.
    pub max: u16,
    /// `Counter`.
    pub counter: u32,
}

/// The qdisc that RIFO reads.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Queue {
    /// Its length now, in the unit of `B`.
    pub length: u32,
    /// Its length as the program read it for the latest ranked packet.
    pub last_seen: u32,
    /// Its packets, as `tc -s qdisc` counts them.
    pub packets: u32,
    /// Its bytes.
    pub bytes: u32,
    /// The packets that the qdisc itself has dropped.
    pub drops: u32,
    /// How long ranked packets have found it.
    pub fill: Fill,
    /// Its kind, if it is there.
    pub kind: Option<String>,
    /// That kind, and those of the qdiscs under it, from the top down.
    pub kinds: Vec<String>,
}

/// A count for each outcome. Every packet is under exactly one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Outcomes {
    /// Ranked and passed on.
    pub admitted: u64,
    /// Ranked and dropped.
    pub dropped: u64,
    /// Ranked and passed on with a CE mark.
    pub marked: u64,
    /// Passed on without a rank.
    pub unranked: u64,
}

impl Outcomes {
    /// Each outcome's name and count.
    #[must_use]
    pub fn named(self) -> [(&'static str, u64); 4] {
        [
            ("admitted", self.admitted),
            ("dropped", self.dropped),
            ("marked", self.marked),
            ("unranked", self.unranked),
        ]
    }

    fn sum(count: impl Fn(Reason) -> u64) -> Self {
        let of = |outcome| {
            let reasons = Reason::ALL.into_iter().filter(|it| it.outcome() == outcome);
            reasons.map(&count).sum()
        };
        Self {
            admitted: of(Outcome::Admitted),
            dropped: of(Outcome::Dropped),
            marked: of(Outcome::Marked),
            unranked: of(Outcome::Unranked),
        }
    }
}

/// Packets and their bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Count {
    /// Packets as they will be on the wire.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
}

/// What a look at every interface found.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Survey {
    /// The interfaces that have RIFO.
    pub snapshots: Vec<Snapshot>,
    /// Those that have something of RIFO's which cannot be read, and why.
    pub problems: Vec<(String, Error)>,
}

impl Snapshot {
    /// Reads one interface.
    ///
    /// # Errors
    ///
    /// If the interface is missing, RIFO is not on it, or the caller may not look.
    pub fn take(interface: &str) -> Result<Self> {
        let netlink = Netlink::open()?;
        Self::of(&netlink, &netlink.link(interface)?)
    }

    pub(crate) fn of(netlink: &Netlink, link: &Link) -> Result<Self> {
        ifb::refuse(netlink, link)?;
        (settle::Reader::new().read(netlink, link)?).ok_or_else(|| Error::NotAttached(link.shown()))
    }

    /// Reads the same interface anew, under whatever name, or if that has gone, its namesake.
    ///
    /// # Errors
    ///
    /// As [`Self::take`].
    pub fn retake(&self) -> Result<Self> {
        let netlink = Netlink::open()?;
        let same = netlink.numbered(self.owner().index)?;
        Self::of(
            &netlink,
            &same.map_or_else(|| netlink.link(&self.interface), Ok)?,
        )
    }

    /// Enough of the interface to find it again. For downloads that is not [`Self::link`].
    pub(crate) fn owner(&self) -> Link {
        Link {
            index: self.link.serves.unwrap_or(self.link.index),
            serves: None,
            ..self.link.clone()
        }
    }

    /// Reads every interface of the namespace.
    ///
    /// # Errors
    ///
    /// If the interfaces cannot be listed, or the caller may not look.
    pub fn survey() -> Result<Survey> {
        let netlink = Netlink::with_listing()?;
        let (mut survey, reader) = (Survey::default(), settle::Reader::new());
        for link in netlink.links()? {
            if link.serves.is_some() {
                let orphan = ifb::is_orphan(&netlink, &link);
                let problem = orphan.then(|| ifb::refuse(&netlink, &link).err()).flatten();
                survey.problems.extend(problem.map(|it| (link.name, it)));
                continue;
            }
            match reader.read(&netlink, &link) {
                Ok(snapshot) => survey.snapshots.extend(snapshot),
                Err(Error::NoInterface(_)) => {}
                Err(error @ Error::Privileges { .. }) => return Err(error),
                Err(error) => survey.problems.push((link.name, error)),
            }
        }
        Ok(survey)
    }

    /// What goes out, and what comes in (`true`) if that is scheduled too.
    #[doc(hidden)]
    pub fn directions(&self) -> impl Iterator<Item = (&Self, bool)> {
        let incoming = self.download.iter().map(|it| (&it.snapshot, true));
        [(self, false)].into_iter().chain(incoming)
    }

    pub(crate) fn read(netlink: &Netlink, link: &Link, tree: &Tree) -> Result<Option<Self>> {
        match Attached::find(netlink, link)? {
            Some(attached) => {
                let mut snapshot = Self::new(netlink, &attached, link, tree)?;
                let (download, notices) = download::read(netlink, link, &attached.record)?;
                snapshot.download = download.map(Box::new);
                snapshot.add_notices(notices);
                adaptation::add(&mut snapshot, netlink, link, &attached)?;
                Ok(Some(snapshot))
            }
            None if shaper::is_installed(tree) => {
                Err(Error::Refused(Attached::missing(link).to_string()))
            }
            None => Ok(None),
        }
    }

    /// Each code stands once, and those that stop the work come first.
    fn add_notices(&mut self, more: Vec<Warning>) {
        for notice in more {
            if self.notices.iter().all(|it| it.code != notice.code) {
                self.notices.push(notice);
            }
        }
        self.notices.sort_by_key(|it| !it.code.stops_work());
        self.working = !self.notices.iter().any(|it| it.code.stops_work());
        self.warnings = texts(&self.notices);
    }

    fn new(netlink: &Netlink, attached: &Attached, link: &Link, tree: &Tree) -> Result<Self> {
        let record = &attached.record;
        let (settings, rule) = (record.settings, record.settings.rule());
        let (state, counters, last_seen) = attached.maps.read()?;
        let registers = rifo_common::rule::Registers::from_word(state.registers);
        let Counters {
            tallies, profile, ..
        } = counters;
        let tally = |index: u32| tallies.get(index as usize).copied().unwrap_or_default();
        let count = |Tally { packets, bytes }| Count { packets, bytes };
        let qdisc = tree.watched(record.qdisc);
        let backlog = qdisc.map_or_else(Backlog::default, |qdisc| qdisc.backlog);
        let length = backlog.length(settings.buffer.unit, || link.frame());
        let totals = Totals::new(&counters, link.sent_packets);
        let refusals = fitness::refusals(link, record);
        let case = health::Case {
            netlink,
            attached,
            link,
            tree,
            traffic: totals.since(record.start),
            misread: last_seen.is_none(),
            refusals: &refusals,
        };
        let mut notices = case.warnings()?;
        let condition = Condition::of(&notices, settings.observe);
        if record.download().is_some() && record.shaper.is_none() && record.qdisc.is_none() {
            // Only downloads were asked for.
            notices.retain(|it| !matches!(it.code, Code::NoQueue | Code::OnlyCounting));
        }
        Ok(Self {
            schema: SCHEMA,
            interface: link.name.clone(),
            state: condition,
            working: !notices.iter().any(|it| it.code.stops_work()),
            warnings: texts(&notices),
            notices,
            config: Config::of(record, tree),
            program: Program {
                id: attached.id,
                release: record.release.clone(),
                hook: attached.place.hook(),
                read: record.read,
                ahead: attached.ahead,
                behind: attached.behind,
                tracing: attached.is_traced()?,
            },
            registers: Registers {
                min: registers.min,
                max: registers.max,
                counter: registers.counter,
            },
            queue: Queue {
                length,
                last_seen: last_seen.unwrap_or(u32::MAX),
                packets: backlog.buffers,
                bytes: backlog.bytes,
                drops: qdisc.map_or(0, |qdisc| qdisc.drops),
                fill: Fill::of(&profile),
                kind: qdisc.map(|qdisc| qdisc.kind.clone()),
                kinds: (qdisc.iter().flat_map(|qdisc| tree.kinds(qdisc)))
                    .map(String::from)
                    .collect(),
            },
            lanes: (record.discipline.lanes())
                .map_or_else(Vec::new, |it| Lane::both(tree, it, tally)),
            packets: Outcomes::sum(|reason| tally(reason as u32).packets),
            bytes: Outcomes::sum(|reason| tally(reason as u32).bytes),
            reasons: Reason::ALL
                .map(|it| (it.name(), count(tally(it as u32))))
                .into(),
            ranks: Band::all(&profile),
            highest_admitted: registers.highest_admitted(length, &rule),
            contended: tally(CONTENDED).packets,
            impossible_lengths: tally(IMPOSSIBLE).packets,
            rules: RuleCount::all(attached, tree)?,
            refusals,
            adapt: None,
            download: None,
            settings,
            choices: record.choices(),
            totals,
            toll: 0,
            link: link.clone(),
        })
    }
}
