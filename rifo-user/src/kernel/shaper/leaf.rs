//! The queues in which packets wait.

use rifo_common::bulk::{BUCKETS, Grade};

use super::kinds::FairQueue;
use super::{Batch, Design, fifo};
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::Node;
use crate::settings::Rate;

/// For the urgent lane (0) or the bulk lane (1) of a line with this rate.
pub(super) fn fair_queue(design: &Design<'_>, rate: Rate, link: &Link, lane: usize) -> FairQueue {
    let frame = u64::from(link.frame());
    let packets = |bytes: u64| bytes.div_ceil(frame);
    let time_of = |bits: u64| bits * 1_000_000 / rate.bits();
    // Downloads that pile up here are filling the modem too, and only a drop is made up for.
    let (limit, batch) = if lane == 1 && link.serves.is_some() {
        (packets(rate.bytes_in(100_000)).max(192), 4)
    } else {
        (packets(design.limit).max(10_240), 64)
    };
    // On a slow link one packet takes longer than the usual 5 ms, and is no standing queue.
    // Bulk may keep a few more there, which bridge the gaps that urgent bursts leave behind.
    let target = time_of(frame * [12, 40][lane]).clamp(5000, 1_000_000);
    // There a turn of a whole frame is also a long row of acknowledgements in front of a call.
    let least_turn = [rate.bytes_in(250).max(300), frame][lane];
    FairQueue {
        target,
        interval: 95_000 + target,
        early_mark: time_of(frame * 16).clamp(1000, 1_000_000),
        limit,
        batch,
        quantum: least_turn.min(frame).min(1 << 16),
        // It counts what a packet takes in memory, which is more than its length.
        memory: (2 * design.limit).max(32 << 20),
        buckets: None,
    }
}

/// One queue of a divided bulk lane.
pub(super) struct Leaf {
    pub handle: u32,
    pub class: u32,
    pub grade: Grade,
    /// The operator's limit that it is under.
    pub limit: Option<Rate>,
}

impl Leaf {
    /// The microseconds that it waits longer before it drops. It is not too long just because others have
    /// gone first for a moment, and a transfer that was made to slow down then would leave the link idle
    /// afterwards. But many fresh downloads that are left to grow together fill the modem.
    fn patience(&self, downloads: bool) -> u64 {
        match self.grade {
            Grade::Call => 0,
            Grade::Fresh if downloads => 100_000,
            _ => 400_000,
        }
    }

    pub fn build(&self, batch: &mut Batch<'_>, design: &Design<'_>) {
        let (link, downloads) = (batch.link, batch.link.serves.is_some());
        let frame = u64::from(link.frame());
        if !design.lanes.is_some_and(|it| it.fair) {
            // The rule keeps a FIFO short for the link's rate, and knows nothing of a limit's.
            let least = (16 * frame).max(2 * design.largest_buffer(link));
            // A page in slow start loses more to one drop than to any queue.
            let time = if self.grade == Grade::Fresh {
                250_000
            } else {
                60_000
            };
            let bytes = self
                .limit
                .map_or(design.limit, |it| it.bytes_in(time).max(least));
            return batch.tune(&fifo(self.handle, self.class, bytes.min(design.limit)));
        }
        let rate = self.limit.map_or(design.rate, |it| it.min(design.rate));
        let mut queue = fair_queue(design, rate, link, 1);
        queue.interval += self.patience(downloads);
        queue.buckets = (!batch.has(&queue.node(self.handle, self.class))).then_some(BUCKETS);
        if self.limit.is_some() {
            // Nothing else holds back a flood that the link itself could carry.
            (queue.limit, queue.batch) = (rate.bytes_in(250_000).div_ceil(frame).max(48), 4);
        } else if self.grade != Grade::Fresh && downloads {
            // All that a transfer has in flight comes to wait here when it makes way, and the limit for
            // downloads is a short one.
            queue.limit *= 3;
        }
        batch.tune(&queue.node(self.handle, self.class));
        if let Some(program) = design.filters.and_then(|it| it.bucket) {
            batch.filter(&Node::chooser(self.handle, program));
        }
    }
}
