//! Two lanes, from stock qdiscs.
//!
//! ```text
//! prio or htb   with a filter that reads the sign which the hook left on the packet
//!   :1          the urgent lane: fq_codel, or a FIFO
//!               where transfers are graded, its second queue is :2 and the bulk lane is :3
//!   :2          the bulk lane: the same, or divided into several
//! ```
//!
//! On a slow line, all but the first have a splitter above them.

use std::os::fd::OwnedFd;

use rifo_common::bulk::SEATS;
use rifo_common::lane::BULK_SHARE;

use super::kinds::{self, Class};
use super::{Batch, Bucket, Design, HANDLE, bucket, bulk, fifo, is_installed, leaf};
use crate::Result;
use crate::error::During;
use crate::kernel::bpf::sys;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::{Node, ROOT};
use crate::kernel::queue::Tree;
use crate::settings::{Between, Divided, LaneKinds, Rank, Rate};

/// Each transmit queue has four handles from here on: for `prio`, `htb` and the two lanes.
const FIRST_MAJOR: u32 = 0x7200;
/// Under `htb`, the minor numbers of the urgent and the bulk lane's classes.
const MINORS: [u32; 2] = [1, 2];
/// That of the class from which both borrow.
const LENDER: u32 = 3;
/// From this rate on the shaper's lock is what limits a host, and all that `las` lets a flow put in
/// the urgent lane is gone in a few milliseconds. A fair queue there costs more than it gains.
const LEAN_BITS: u64 = 5_000_000_000;
/// The variable that names kinds of qdisc to do without, so that one kernel can stand for those that
/// lack them: `RIFO_WITHOUT=fq_codel,prio`.
const WITHOUT: &str = "RIFO_WITHOUT";

fn handle(queue: u32, which: u32) -> u32 {
    (FIRST_MAJOR + 4 * queue + which) << 16
}

/// The best that this kernel has for these ranks, if it has anything. [`at_rate`] completes it.
///
/// `prio` costs least and lets an urgent packet pass even the one that waits for the shaper, but
/// it would let the urgent lane starve the other. Only `las` limits that lane by itself.
pub fn available(
    netlink: &Netlink,
    (link, tree): (&Link, &Tree),
    (rank, between): (Rank, Between),
    shaped: Option<Rate>,
) -> Result<Option<LaneKinds>> {
    let withheld = std::env::var(WITHOUT).unwrap_or_default();
    let has = |kind| {
        let allowed = withheld.split(',').all(|it| it != kind);
        Result::<_>::Ok(allowed && netlink.has_qdisc(link.index, kind)?)
    };
    let (strict, htb) = (rank == Rank::Las && has("prio")?, has("htb")?);
    if !strict && !htb {
        return Ok(None);
    }
    let fair = has("fq_codel")?;
    let transmit_queues = shaped.map_or_else(|| tree.transmit_queues(netlink, link), |_| 1);
    let wanted = between != Between::Flows || matches!(rank, Rank::Las | Rank::Dscp);
    // The hook reads the length of a FIFO, and cannot know which transmit queue's that will be.
    let most = if fair { bulk::MOST_TRANSMIT_QUEUES } else { 1 };
    let possible = htb && transmit_queues <= most;
    let divided = (wanted && possible).then(|| Divided {
        seats: match between {
            Between::Flows => 1,
            _ => SEATS / transmit_queues.next_power_of_two(),
        },
        graded: rank == Rank::Las,
    });
    Ok(Some(LaneKinds {
        strict,
        fair,
        lean: false,
        divided,
    }))
}

/// The kinds that the same kernel would have at this rate.
pub fn at_rate(kinds: LaneKinds, shaped: Option<Rate>) -> LaneKinds {
    let lean = kinds.strict && shaped.is_some_and(|rate| rate.bits() >= LEAN_BITS);
    LaneKinds { lean, ..kinds }
}

/// One of the qdiscs under the one that orders the lanes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Brief = 1,
    Urgent = 2,
    Bulk = 3,
}

impl Part {
    /// Those of these kinds, with the minor numbers of their classes.
    fn all(kinds: LaneKinds) -> impl Iterator<Item = (Self, u32)> {
        let brief = kinds.parts_urgent().then_some(Self::Brief);
        let parts = [Some(Self::Urgent), brief, Some(Self::Bulk)];
        parts.into_iter().flatten().zip(1..)
    }

    fn of(qdisc: &Node) -> Option<Self> {
        match (qdisc.handle >> 16).checked_sub(FIRST_MAJOR)? % 4 {
            // Under other kinds, that handle is the one of `htb`.
            1 if qdisc.kind != "htb" => Some(Self::Brief),
            2 => Some(Self::Urgent),
            3 => Some(Self::Bulk),
            _ => None,
        }
    }

    fn lane(self) -> usize {
        usize::from(self == Self::Bulk)
    }
}

fn parts(tree: &Tree) -> impl Iterator<Item = (Part, &Node)> {
    let ours = is_installed(tree);
    let all = tree
        .qdiscs
        .iter()
        .filter_map(|it| Some((Part::of(it)?, it)));
    all.filter(move |it| ours && (1..=3).contains(&(it.1.parent & 0xffff)))
}

/// The qdiscs of the urgent lane (0) or the bulk lane (1), for every transmit queue.
pub fn queues(tree: &Tree, lane: usize) -> impl Iterator<Item = &Node> {
    parts(tree).filter_map(move |(part, qdisc)| (part.lane() == lane).then_some(qdisc))
}

pub(super) fn is_ours(qdisc: &Node, link: &Link) -> bool {
    let offset = (qdisc.handle >> 16).checked_sub(FIRST_MAJOR);
    offset.is_some_and(|it| it / 4 < link.tx_queues) || bulk::is_ours(qdisc)
}

/// The parts that are not as these kinds have them, with or without splitters if that is given. A
/// qdisc cannot change its kind in place.
pub(super) fn unlike(tree: &Tree, kinds: LaneKinds, split: Option<bool>) -> Vec<&Node> {
    let is_right = |&(part, qdisc): &(Part, &Node)| {
        let inner = tree.holder(qdisc);
        Part::all(kinds).any(|it| it == (part, qdisc.parent & 0xffff))
            && split.is_none_or(|it| (qdisc.kind == "tbf") == (it && part != Part::Urgent))
            && inner.handle != 0
            && match kinds.divided.filter(|_| part == Part::Bulk) {
                Some(divided) => {
                    inner.kind == "htb" && bulk::is_whole(tree, inner, divided, kinds.queue(1))
                }
                None => inner.kind == kinds.queue(part.lane()),
            }
    };
    let wrong = parts(tree).filter(|it| !is_right(it));
    wrong.map(|it| it.1).collect()
}

/// Whether the lanes are as they were built.
pub fn are_whole(netlink: &Netlink, link: &Link, tree: &Tree, kinds: LaneKinds) -> Result<bool> {
    let is_mq = tree.root().is_some_and(|root| root.kind == "mq");
    let wanted = if is_mq {
        tree.transmit_queues(netlink, link) as usize
    } else {
        1
    };
    let has_lanes = |it: &&Node| queues(tree, 0).any(|lane| lane.parent >> 16 == it.handle >> 16);
    let schedulers = (tree.qdiscs.iter()).filter(|it| it.kind == kinds.scheduler());
    let schedulers: Vec<_> = schedulers.filter(has_lanes).collect();
    let complete = parts(tree).count() == wanted * Part::all(kinds).count();
    if !complete || schedulers.len() != wanted || !unlike(tree, kinds, None).is_empty() {
        return Ok(false);
    }
    let divided = (queues(tree, 1).map(|it| tree.holder(it))).filter(|_| kinds.divided.is_some());
    for sorter in schedulers.into_iter().chain(divided) {
        let filters = netlink.filters(link.index, sorter.handle)?;
        if filters.iter().all(|it| it.program_id().is_none()) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The programs of the filters that are there, in the order of `Sorters`. It ends with the first that is
/// missing.
pub(super) fn programs(netlink: &Netlink, link: &Link, tree: &Tree) -> Result<Vec<OwnedFd>> {
    let bulk = queues(tree, 1).next();
    let inner = bulk.map(|it| tree.holder(it));
    let queue = inner.and_then(|it| tree.children(it).next());
    let places = [
        bulk.map(|it| it.parent & 0xffff_0000),
        inner.map(|it| it.handle),
        queue.map(|it| it.handle),
    ];
    let mut programs = Vec::new();
    for place in places.into_iter().flatten() {
        let filters = netlink.filters(link.index, place)?;
        let Some(id) = filters.iter().find_map(Node::program_id) else {
            break;
        };
        programs.push(sys::open_program(id).during("open the lanes' filters")?);
    }
    Ok(programs)
}

/// Whether there are splitters.
pub fn are_split(tree: &Tree) -> bool {
    parts(tree).any(|it| it.1.kind == "tbf")
}

/// Adds the lanes of one transmit queue. Packets flow at every step: until the filter is there,
/// which comes last, they all take the bulk lane.
pub(super) fn build(batch: &mut Batch<'_>, design: &Design<'_>, parent: u32, queue: u32) {
    let Some(kinds) = design.lanes else {
        return;
    };
    let top = match parent {
        ROOT => HANDLE,
        _ => handle(queue, u32::from(!kinds.strict)),
    };
    if kinds.strict {
        batch.tune(&kinds::prio(
            top,
            parent,
            2 + u8::from(kinds.parts_urgent()),
        ));
    } else {
        batch.ensure(&kinds::htb(top, parent, MINORS[1]));
        for class in classes(top, design, batch.link) {
            batch.class(&class);
        }
    }
    for (part, minor) in Part::all(kinds) {
        let (lane, mut handle, mut parent) = (part.lane(), handle(queue, part as u32), top | minor);
        if design.split && part != Part::Urgent {
            batch.tune(&bucket::splitter(handle, parent, batch.link, design.limit));
            (handle, parent) = (bulk::spare_handle(part == Part::Brief), handle | 1);
        }
        let fair = leaf::fair_queue(design, design.rate, batch.link, lane);
        match kinds.divided {
            Some(divided) if lane == 1 => {
                bulk::build(batch, design, (handle, parent), (queue, divided));
            }
            _ if kinds.queue(lane) == "fq_codel" => batch.tune(&fair.node(handle, parent)),
            _ => batch.tune(&fifo(handle, parent, design.limit)),
        }
    }
    if let Some(filters) = design.filters {
        batch.filter(&Node::classifier(top | MINORS[0], filters.lane));
    }
}

/// `htb` serves the classes that are within their rates first, so a busy bulk lane yields to urgent
/// packets. Rates alone would starve it where the link carries less than was stated, as one of many
/// transmit queues does. So classes within their rates take turns, in the same proportion.
fn classes(top: u32, design: &Design<'_>, link: &Link) -> [Node; 3] {
    let rate = design.rate.bits() / 8;
    let reserved = rate / u64::from(BULK_SHARE);
    let slack = u64::from(Bucket::plain(design.rate, link.frame()).burst);
    let lender = Class::free(slack.min(1 << 16));
    let urgent = Class {
        rate: rate - reserved,
        // Enough to stay within its rate after a fifth of a second on its own.
        burst: design.rate.bytes_in(25_000).clamp(64 << 10, 1 << 32),
        turn: lender.turn * u64::from(BULK_SHARE - 1),
        ..lender
    };
    let bulk = Class {
        rate: reserved,
        burst: slack,
        ..lender
    };
    [
        lender.node(top | LENDER, ROOT, design.line),
        urgent.node(top | MINORS[0], top | LENDER, design.line),
        bulk.node(top | MINORS[1], top | LENDER, design.line),
    ]
}
