//! The choice of lane. Two lanes are our extension of RIFO, and come after its verdict.
//!
//! The urgent lane is served first. A flow that moves down cannot overtake its own packets, so it
//! moves at once. One that moves up could, so it waits until they have left the bulk lane.

use crate::flow::{Fifo, Flow, Tick};

/// The bulk lane keeps one part in this many of the link, whatever the urgent lane is offered.
pub const BULK_SHARE: u32 = 8;

/// What the hook leaves in a packet's control block to send it to the urgent lane. The block is
/// scratch space that ends at the qdisc, so nothing else about the packet changes. Any other value
/// means the bulk lane, as when a later program has used the space.
pub const URGENT_SIGN: u32 = 0x7269_6675;

/// The entries of [`crate::maps::Counters::tallies`] for what went to each lane, urgent first.
pub const TALLIES: [u32; 2] = [13, 14];

/// Where an admitted packet waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Lane {
    /// Served first.
    Urgent,
    /// Served with what is left.
    Bulk,
}

impl Lane {
    /// The lane that a rank asks for, where `last_urgent` is the highest rank of the urgent lane.
    #[inline(always)]
    #[must_use]
    pub fn of_rank(rank: u16, last_urgent: u16) -> Self {
        if rank <= last_urgent {
            Self::Urgent
        } else {
            Self::Bulk
        }
    }
}

/// The range of ranks over the last two periods. The rule's own range will not do for lanes: it
/// starts afresh from a single rank, which would send flows back and forth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Span {
    /// Inverted, so that zero is a period without packets.
    lowest: [u16; 2],
    highest: [u16; 2],
}

impl Span {
    /// Takes in a rank, and returns the lane that it asks for: urgent up to the geometric middle of
    /// the range. Ranks are often sizes, nearly all of which lie below the arithmetic one.
    #[inline(always)]
    pub fn lane(&mut self, rank: u16) -> Lane {
        // Nearly every packet only reads, and leaves the cache line to the other CPUs.
        if !rank > self.lowest[0] {
            self.lowest[0] = !rank;
        }
        if rank > self.highest[0] {
            self.highest[0] = rank;
        }
        let lowest = !self.lowest[0].max(self.lowest[1]);
        let highest = self.highest[0].max(self.highest[1]);
        let [rank, lowest, highest] = [rank, lowest, highest].map(|it| u64::from(it) + 1);
        if rank * rank <= lowest * highest {
            Lane::Urgent
        } else {
            Lane::Bulk
        }
    }

    /// Starts a new period, and forgets the one before the last.
    #[inline(always)]
    pub fn turn(&mut self) {
        self.lowest = [0, self.lowest[0]];
        self.highest = [0, self.highest[0]];
    }
}

// Where no virtual time is kept, `Flow::finish` holds the lane, the time since when the flow has
// deserved the urgent one, and its age. The layout of a flow is a stored format, so they share it.
const IN_BULK: u32 = 1 << 31;
const SINCE: u32 = 0x7f << 24;
pub(crate) const AGE: u32 = (1 << 24) - 1;

/// Steps of 16 ticks, in the place of [`SINCE`].
#[inline(always)]
fn stamp(now: Tick) -> u32 {
    now << 20 & SINCE
}

/// Half a second, as [`stamp`] counts.
const PATIENCE: u32 = 32 << 24;

/// What a packet's flow may do, by its rank or its history.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    /// It belongs in the urgent lane.
    pub urgent: bool,
    /// It has been served all that it sent, by the account of its fair share.
    pub settled: bool,
    /// It may overtake its own packets once, if they are never all gone.
    pub tolerant: bool,
}

impl Flow {
    /// The lane of its latest packet.
    #[inline(always)]
    #[must_use]
    pub(crate) fn lane(&self) -> Lane {
        if self.finish & IN_BULK == 0 {
            Lane::Urgent
        } else {
            Lane::Bulk
        }
    }

    /// The lane of its next packet. `bulk` counts the bytes that entered the bulk lane.
    ///
    /// A call always has a packet in a standing queue, and would stay behind it for ever. So after
    /// half a second it moves regardless: a jitter buffer that bore the queue also bears the jump.
    #[inline(always)]
    pub(crate) fn steer(&mut self, claim: Claim, bulk: Fifo, now: Tick) -> Lane {
        let word = self.finish;
        if !claim.urgent {
            self.finish = word & AGE | stamp(now) | IN_BULK;
            return Lane::Bulk;
        }
        if word & IN_BULK == 0 {
            return Lane::Urgent;
        }
        let waited = stamp(now).wrapping_sub(word & SINCE) & SINCE;
        let gone = bulk.ahead_of(self.position) == 0;
        if claim.settled && (gone || claim.tolerant && waited >= PATIENCE) {
            self.finish = word & AGE;
            Lane::Urgent
        } else {
            Lane::Bulk
        }
    }
}
