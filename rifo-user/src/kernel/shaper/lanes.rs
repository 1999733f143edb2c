//! Two lanes, from stock qdiscs.
//!
//! ```text
//! prio or htb   with a filter that reads the sign which the hook left on the packet
//!   :1          the urgent lane: fq_codel, or a FIFO
//!   :2          the bulk lane: the same
//! ```

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage::{NewTrafficClass, NewTrafficFilter};
use rifo_common::lane::BULK_SHARE;

use super::bucket::rate_spec;
use super::{Batch, Bucket, Design, HANDLE, fifo, is_installed, saturate};
use crate::Result;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::{Node, ROOT, options};
use crate::kernel::queue::Tree;
use crate::settings::{LaneKinds, Rank, Rate};

/// Each transmit queue has four handles from here on: for `prio`, `htb` and the two lanes.
const FIRST_MAJOR: u32 = 0x7200;
/// The minor numbers of the urgent and the bulk lane's classes.
const MINORS: [u32; 2] = [1, 2];
/// Under `htb`, the class from which both borrow.
const LENDER: u32 = 3;
/// Bytes a second that no link reaches. The lanes only order packets; what is above them limits.
const UNLIMITED: u64 = 1 << 42;
/// From this rate on the shaper's lock is what limits a host, and all that `las` lets a flow put in
/// the urgent lane is gone in a few milliseconds. A fair queue there costs more than it gains.
const LEAN_BITS: u64 = 5_000_000_000;
/// The variable that names kinds of qdisc to do without, so that one kernel can stand for those that
/// lack them: `RIFO_WITHOUT=fq_codel,prio`.
const WITHOUT: &str = "RIFO_WITHOUT";

fn handle(queue: u32, which: u32) -> u32 {
    (FIRST_MAJOR + 4 * queue + which) << 16
}

/// The best that this kernel has for these ranks, if it has anything.
///
/// `prio` costs least and lets an urgent packet pass even the one that waits for the shaper, but
/// it would let the urgent lane starve the other. Only `las` limits that lane by itself.
pub fn available(
    netlink: &Netlink,
    link: &Link,
    rank: Rank,
    shaped: Option<Rate>,
) -> Result<Option<LaneKinds>> {
    let withheld = std::env::var(WITHOUT).unwrap_or_default();
    let has = |kind| {
        let allowed = withheld.split(',').all(|it| it != kind);
        Result::<_>::Ok(allowed && netlink.has_qdisc(link.index, kind)?)
    };
    let strict = rank == Rank::Las && has("prio")?;
    if !strict && !has("htb")? {
        return Ok(None);
    }
    let fair = has("fq_codel")?;
    let lean = false;
    Ok(Some(at_rate(LaneKinds { strict, fair, lean }, shaped)))
}

/// The kinds that the same kernel would have at this rate.
pub fn at_rate(kinds: LaneKinds, shaped: Option<Rate>) -> LaneKinds {
    let lean = kinds.strict && shaped.is_some_and(|rate| rate.bits() >= LEAN_BITS);
    LaneKinds { lean, ..kinds }
}

/// The qdiscs of the urgent lane (0) or the bulk lane (1), one for each transmit queue.
pub fn queues(tree: &Tree, lane: usize) -> impl Iterator<Item = &Node> {
    let ours = is_installed(tree);
    tree.qdiscs.iter().filter(move |it| {
        let which = (it.handle >> 16).checked_sub(FIRST_MAJOR).map(|it| it % 4);
        ours && which == Some(1 + MINORS[lane]) && it.parent & 0xffff == MINORS[lane]
    })
}

pub(super) fn is_ours(qdisc: &Node, link: &Link) -> bool {
    let offset = (qdisc.handle >> 16).checked_sub(FIRST_MAJOR);
    offset.is_some_and(|it| it / 4 < link.tx_queues)
}

/// Whether there are lanes of other kinds than these. A qdisc cannot change its kind in place.
pub(super) fn differ(tree: &Tree, kinds: LaneKinds) -> bool {
    (0..MINORS.len()).any(|lane| queues(tree, lane).any(|it| it.kind != kinds.queue(lane)))
}

/// Whether the lanes are as they were built.
pub fn are_whole(netlink: &Netlink, link: &Link, tree: &Tree, kinds: LaneKinds) -> Result<bool> {
    let is_mq = tree.root().is_some_and(|root| root.kind == "mq");
    let wanted = if is_mq { link.tx_queues as usize } else { 1 };
    let found = |lane| queues(tree, lane).filter(move |it| it.kind == kinds.queue(lane));
    let schedulers = tree.qdiscs.iter().filter(|it| it.kind == kinds.scheduler());
    if [
        found(0).count(),
        found(1).count(),
        schedulers.clone().count(),
    ] != [wanted; 3]
    {
        return Ok(false);
    }
    for scheduler in schedulers {
        let filters = netlink.filters(link.index, scheduler.handle)?;
        if filters.iter().all(|it| it.program_id().is_none()) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Adds the lanes of one transmit queue. Packets flow at every step: until the filter is there,
/// which comes last, they all take the bulk lane.
pub(super) fn build(batch: &mut Batch<'_>, design: &Design<'_>, parent: u32, queue: u32) {
    let Some(kinds) = design.lanes else {
        return;
    };
    let (index, frame) = (batch.link.index, batch.link.frame());
    let top = match parent {
        ROOT => HANDLE,
        _ => handle(queue, u32::from(!kinds.strict)),
    };
    if kinds.strict {
        // `struct tc_prio_qopt`: two bands, and every priority in the second.
        let bands = [&2u32.to_ne_bytes()[..], &[1; 16]].concat();
        batch.ensure(&Node::qdisc("prio", top, parent, bands));
    } else {
        batch.ensure(&Node::qdisc("htb", top, parent, htb()));
        for class in classes(top, design, frame) {
            (batch.requests).push((NewTrafficClass(class.message(index)), NLM_F_CREATE));
        }
    }
    for (lane, minor) in MINORS.into_iter().enumerate() {
        let (handle, parent) = (handle(queue, 1 + minor), top | minor);
        batch.tune(&if kinds.queue(lane) == "fq_codel" {
            Node::qdisc(
                "fq_codel",
                handle,
                parent,
                fq_codel(design, batch.link, lane),
            )
        } else {
            fifo(handle, parent, design.limit)
        });
    }
    if let Some(classifier) = design.classifier {
        let filter = Node::classifier(top | MINORS[0], classifier).message(index);
        (batch.requests).push((NewTrafficFilter(filter), NLM_F_CREATE | NLM_F_REPLACE));
    }
}

// The numbers below are attribute kinds and structures from the kernel's `pkt_sched.h`.

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

fn htb() -> Vec<u8> {
    const TCA_HTB_INIT: u16 = 2;
    // `struct tc_htb_glob`: the version, an unused divisor, and the default class.
    options([(TCA_HTB_INIT, words(&[3, 10, MINORS[1], 0, 0]))])
}

/// `htb` serves the classes that are within their rates first, so a busy bulk lane yields to urgent
/// packets. Rates alone would starve it where the link carries less than was stated, as one of many
/// transmit queues does. So classes within their rates take turns, in the same proportion.
fn classes(top: u32, design: &Design<'_>, frame: u32) -> [Node; 3] {
    const TCA_HTB_PARMS: u16 = 1;
    const TCA_HTB_RATE64: u16 = 6;
    const TCA_HTB_CEIL64: u16 = 7;
    // Its ticks are 64 ns, and it forgets any debt or credit beyond a minute.
    let ticks = |bytes: u64, rate: u64| saturate((bytes * 1_000_000_000 / rate).min(1 << 35) / 64);
    let class = |minor, parent, rate: u64, burst, turn| {
        let buffers = [ticks(burst, rate), ticks(1 << 32, UNLIMITED)];
        let rest = words(&[buffers[0], buffers[1], saturate(turn), 0, 0]);
        let rates = [rate, UNLIMITED].map(|it| rate_spec(it, design.line));
        let parameters = [rates.as_flattened(), &rest].concat();
        let options = options([
            (TCA_HTB_PARMS, parameters),
            (TCA_HTB_RATE64, rate.to_ne_bytes().into()),
            (TCA_HTB_CEIL64, UNLIMITED.to_ne_bytes().into()),
        ]);
        Node::qdisc("htb", top | minor, parent, options)
    };
    let link = design.rate.bits() / 8;
    let reserved = link / u64::from(BULK_SHARE);
    // Enough for the urgent lane to stay within its rate after a fifth of a second on its own.
    let burst = design.rate.bytes_in(25_000).clamp(64 << 10, 1 << 32);
    let slack = u64::from(Bucket::plain(design.rate, frame).burst);
    let turn = slack.min(1 << 16);
    let turns = [turn * u64::from(BULK_SHARE - 1), turn];
    [
        class(LENDER, ROOT, UNLIMITED, 1 << 32, turn),
        class(MINORS[0], top | LENDER, link - reserved, burst, turns[0]),
        class(MINORS[1], top | LENDER, reserved, slack, turns[1]),
    ]
}

fn fq_codel(design: &Design<'_>, link: &Link, lane: usize) -> Vec<u8> {
    const TARGET: u16 = 1;
    const LIMIT: u16 = 2;
    const INTERVAL: u16 = 3;
    const QUANTUM: u16 = 6;
    const DROP_BATCH: u16 = 8;
    const MEMORY_LIMIT: u16 = 9;
    let frame = link.frame();
    let packets = |bytes: u64| bytes.div_ceil(frame.into());
    // Downloads that pile up here are filling the modem too, and only a drop is made up for.
    let (limit, batch) = if lane == 1 && link.serves.is_some() {
        (packets(design.rate.bytes_in(100_000)).max(192), 4)
    } else {
        (packets(design.limit).max(10_240), 64)
    };
    // On a slow link one packet takes longer than the usual 5 ms, and is no standing queue.
    // Bulk may keep a few more there, which bridge the gaps that urgent bursts leave behind.
    let bit_times = u64::from(frame) * [12, 40][lane];
    let target = (bit_times * 1_000_000 / design.rate.bits()).clamp(5000, 1_000_000);
    let values = [
        (TARGET, target),
        (INTERVAL, 95_000 + target),
        (LIMIT, limit),
        (DROP_BATCH, batch),
        (QUANTUM, frame.min(1 << 16).into()),
        // It counts what a packet takes in memory, which is more than its length.
        (MEMORY_LIMIT, (2 * design.limit).max(32 << 20)),
    ];
    options(values.map(|(kind, value)| (kind, words(&[saturate(value)]))))
}
