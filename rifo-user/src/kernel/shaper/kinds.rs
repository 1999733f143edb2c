//! The options of the stock qdiscs from which lanes are built.
//!
//! The numbers are attribute kinds and structures from the kernel's `pkt_sched.h`.

use super::bucket::rate_spec;
use super::saturate;
use crate::kernel::netlink::qdisc::{Node, options};
use crate::kernel::netlink::{attribute, u32_at, u64_attribute};
use crate::settings::Line;

/// Bytes a second that no link reaches. The lanes only order packets; what is above them limits.
pub const UNLIMITED: u64 = 1 << 42;

const TCA_HTB_PARMS: u16 = 1;
const TCA_HTB_RATE64: u16 = 6;
const TCA_HTB_CEIL64: u16 = 7;

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

/// What no filter places goes to the last of the bands.
pub fn prio(handle: u32, parent: u32, bands: u8) -> Node {
    let bands = [&u32::from(bands).to_ne_bytes()[..], &[bands - 1; 16]].concat();
    Node::qdisc("prio", handle, parent, bands)
}

/// What no filter places goes to the class with the minor number `default`.
pub fn htb(handle: u32, parent: u32, default: u32) -> Node {
    const TCA_HTB_INIT: u16 = 2;
    const TCA_HTB_DIRECT_QLEN: u16 = 5;
    // `struct tc_htb_glob`: the version, an unused divisor, and the default class.
    let options = options([
        (TCA_HTB_INIT, words(&[3, 10, default, 0, 0])),
        (TCA_HTB_DIRECT_QLEN, words(&[1024])),
    ]);
    Node::qdisc("htb", handle, parent, options)
}

/// A class of `htb`. Those within their rates are served first, by priority and then
/// in turns. The others borrow from their parents what is left, so one without a parent has only its rate.
#[derive(Clone, Copy)]
pub struct Class {
    /// In bytes a second.
    pub rate: u64,
    /// The most that it has with what it borrows.
    pub ceiling: Option<u64>,
    pub burst: u64,
    /// The bytes of a turn. A turn is at least one buffer, however large that is.
    pub turn: u64,
    pub priority: u32,
}

impl Class {
    /// The bytes a second of one that the kernel has reported.
    pub fn rate_of(class: &Node) -> Option<u64> {
        let narrow = || u32_at(attribute(&class.options, TCA_HTB_PARMS)?, 8);
        u64_attribute(&class.options, TCA_HTB_RATE64).or(narrow().map(u64::from))
    }

    /// One that is always within its rate.
    pub const fn free(turn: u64) -> Self {
        Self {
            rate: UNLIMITED,
            ceiling: None,
            burst: 1 << 32,
            turn,
            priority: 1,
        }
    }

    pub fn node(self, handle: u32, parent: u32, line: Line) -> Node {
        let rate = self.rate.max(1);
        // Its ticks are 64 ns, and it forgets any debt or credit beyond a minute.
        let ticks = |bytes: u64, rate: u64| {
            saturate((bytes.saturating_mul(1_000_000_000) / rate).min(1 << 35) / 64)
        };
        let (ceiling, peak) = self
            .ceiling
            .map_or((UNLIMITED, 1 << 32), |it| (it.max(rate), self.burst));
        let buffers = [ticks(self.burst, rate), ticks(peak, ceiling)];
        let rest = [
            buffers[0],
            buffers[1],
            saturate(self.turn),
            0,
            self.priority,
        ];
        let rates = [rate, ceiling].map(|it| rate_spec(it, line));
        let options = options([
            (
                TCA_HTB_PARMS,
                [rates.as_flattened(), &words(&rest)].concat(),
            ),
            (TCA_HTB_RATE64, rate.to_ne_bytes().into()),
            (TCA_HTB_CEIL64, ceiling.to_ne_bytes().into()),
        ]);
        Node::qdisc("htb", handle, parent, options)
    }
}

/// An `fq_codel`. Times are in microseconds.
#[derive(Clone, Copy)]
pub struct FairQueue {
    pub target: u64,
    pub interval: u64,
    /// The wait from which it marks the packets of L4S senders.
    pub early_mark: u64,
    /// In packets.
    pub limit: u64,
    /// How many it drops at once when it is full.
    pub batch: u64,
    pub quantum: u64,
    pub memory: u64,
    /// Only a new one can be given a number of buckets.
    pub buckets: Option<u32>,
}

impl FairQueue {
    pub fn node(self, handle: u32, parent: u32) -> Node {
        const TARGET: u16 = 1;
        const LIMIT: u16 = 2;
        const INTERVAL: u16 = 3;
        const FLOWS: u16 = 5;
        const QUANTUM: u16 = 6;
        const CE_THRESHOLD: u16 = 7;
        const DROP_BATCH: u16 = 8;
        const MEMORY_LIMIT: u16 = 9;
        const CE_THRESHOLD_SELECTOR: u16 = 10;
        const CE_THRESHOLD_MASK: u16 = 11;
        const ECT_1: u8 = 1;
        let numbers = [
            (TARGET, self.target),
            (INTERVAL, self.interval),
            (CE_THRESHOLD, self.early_mark),
            (LIMIT, self.limit),
            (DROP_BATCH, self.batch),
            (QUANTUM, self.quantum),
            (MEMORY_LIMIT, self.memory),
        ];
        let numbers = numbers.map(|(kind, value)| (kind, words(&[saturate(value)])));
        let selector = [CE_THRESHOLD_SELECTOR, CE_THRESHOLD_MASK].map(|it| (it, vec![ECT_1]));
        let buckets = self.buckets.map(|it| (FLOWS, words(&[it])));
        let all = numbers.into_iter().chain(selector).chain(buckets);
        Node::qdisc("fq_codel", handle, parent, options(all))
    }
}
