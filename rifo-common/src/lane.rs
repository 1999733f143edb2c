//! The choice of lane. Two lanes are our extension of RIFO, and come after its verdict.
//!
//! A packet takes the lane of its rank, unless it would overtake its own flow. The urgent lane is
//! served first, so a flow moves down at once, and moves up when its packets have left the bulk lane.

use bytemuck::{Pod, Zeroable};

use crate::flows::share::LinkTerms;
use crate::flows::table::{Arrival, Flow};
pub use crate::flows::usage::BULK_SHARE;
use crate::time::Tick;

/// The entries of [`crate::maps::Counters::tallies`] for what went to each lane, urgent first.
pub const TALLIES: [u32; 2] = [13, 14];

/// In the place of the urgent lane's highest rank, where that is for [`Span`] to find.
pub const MIDDLE: u32 = u32::MAX;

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
    /// The lane of a rank, where `last_urgent` is the highest of the urgent lane or [`MIDDLE`].
    #[inline(always)]
    pub fn of(rank: u16, last_urgent: u32, span: &mut Span) -> Self {
        match last_urgent {
            MIDDLE => span.lane(rank),
            _ if u32::from(rank) <= last_urgent => Self::Urgent,
            _ => Self::Bulk,
        }
    }
}

/// The range of ranks over the last two periods. The rule's own range will not do for lanes: it
/// starts afresh from a single rank, which would send flows back and forth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Span {
    /// Inverted, so that zero is a period without packets.
    lowest: [u16; 2],
    highest: [u16; 2],
    period: u32,
}

impl Span {
    /// A period is about eight seconds.
    const PERIOD_SHIFT: u32 = 13;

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

    /// Lets time pass. Each new period forgets the one before the last.
    #[inline(always)]
    pub fn advance(&mut self, now: Tick) {
        let period = now >> Self::PERIOD_SHIFT;
        // A CPU that read the clock a moment earlier must not turn it back.
        if self.period.wrapping_sub(period) > 1 {
            (self.lowest, self.highest) = ([0, self.lowest[0]], [0, self.highest[0]]);
            self.period = period;
        }
    }
}

/// The time for [`Flow::demoted`], in steps of 8 ticks. It is never 0.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "it is meant to wrap")]
pub(crate) fn stamp(now: Tick) -> u8 {
    (now >> 3) as u8 | 1
}

/// Half a second, as [`stamp`] counts.
const PATIENCE: u8 = 64;

impl Flow {
    /// The lane of its next packet, whose rank asks for `wanted`.
    ///
    /// A call always has a packet in a standing queue, and would stay behind it for ever. So after
    /// half a second it moves regardless: a jitter buffer that bore the queue also bears the jump.
    #[inline(always)]
    pub fn steer(&mut self, wanted: Lane, packet: &Arrival, link: &LinkTerms) -> Lane {
        if wanted == Lane::Bulk {
            self.demoted = stamp(packet.now);
            return Lane::Bulk;
        }
        if self.demoted == 0 {
            return Lane::Urgent;
        }
        // A fair queue serves out of turn, and holds on to the packets of a flow that is in debt.
        let served = self.debt <= link.cost(packet) || packet.fifo.bytes == 0;
        let impatient = !packet.tcp && stamp(packet.now).wrapping_sub(self.demoted) >= PATIENCE;
        if served && (impatient || self.waiting.is_over(packet.fifo)) {
            self.demoted = 0;
            Lane::Urgent
        } else {
            Lane::Bulk
        }
    }
}
