//! The flows of release 0.1.0, and the policies that it had for them. [`Flow`] is also the layout of
//! the flow table in formats 1 and 2.

use bytemuck::{Pod, Zeroable};

pub use crate::flows::table::Fifo;
use crate::flows::table::{self, Waiting};
use crate::time::elapsed;
pub use crate::time::{IDLE, Tick};

/// One flow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Flow {
    /// The half of the flow's hash that did not choose the bucket.
    pub tag: u32,
    /// When its last packet came.
    pub seen: Tick,
    /// The bytes that it has sent lately.
    pub attained: u32,
    /// Its finish tag under [`stfq`].
    pub finish: u32,
    /// [`Fifo::enqueued`] just after its last admitted packet.
    pub position: u32,
    /// [`Fifo::bytes`] at that moment.
    pub depth: u32,
    /// How many of those bytes were its own.
    pub held: u32,
    /// Its round trip, if its handshake was seen.
    pub round_trip: spare::RoundTrip,
}

/// Set in [`Flow::attained`] after [`Flow::throttle`].
const THROTTLED: u32 = 1 << 31;

impl Flow {
    fn waiting(&self) -> Waiting {
        bytemuck::must_cast([self.position, self.depth, self.held])
    }

    /// Estimates the flow's bytes in the queue.
    #[must_use]
    pub fn holding(&self, fifo: Fifo) -> u32 {
        self.waiting().bytes(fifo)
    }

    /// Records that `length` bytes joined the queue, when the flow was [`Self::holding`] `held`.
    pub fn enqueue(&mut self, fifo: Fifo, held: u32, length: u32) {
        let after: [u32; 3] = bytemuck::must_cast(Waiting::after(fifo, held, length));
        [self.position, self.depth, self.held] = after;
    }

    /// Counts a packet of `length` bytes, and returns the bytes that came before it. The count drains
    /// by `sparse_rate` bytes a tick, except while the flow has a full packet in the queue.
    pub fn attain(&mut self, now: Tick, held: u32, length: u32, sparse_rate: u32) -> u32 {
        let credit = elapsed(self.seen, now).wrapping_mul(sparse_rate);
        let before = match self.attained {
            count if count & THROTTLED != 0 => count & !THROTTLED,
            count if self.held < 1200 => count.saturating_sub(credit),
            count if held != 0 => count,
            count => count.saturating_sub(credit.saturating_sub(self.depth / las::SPARSE_SHARE)),
        };
        (self.seen, self.attained) = (now, before.wrapping_add(length).min(2 * las::BULK));
        before
    }

    /// Notes that a TCP flow was told to slow down, so that its pause earns it nothing.
    pub fn throttle(&mut self) {
        if self.attained >= las::BULK {
            self.attained = 2 * las::BULK;
        }
        self.attained |= THROTTLED;
    }

    /// Times the gap from a SYN to the flow's next packet. Returns whether the flow has woken from a
    /// wait for a delayed acknowledgement.
    pub fn time(&mut self, syn: bool, now: Tick, jiffy: Tick, limits: &spare::Limits) -> bool {
        let (gap, round_trip) = (elapsed(self.seen, now), &mut self.round_trip.0);
        if syn {
            *round_trip = u32::MAX;
        } else if *round_trip == u32::MAX {
            let queued = self.depth.checked_div(limits.link_rate).unwrap_or(0);
            *round_trip = (gap.saturating_sub(queued.wrapping_add(jiffy))).wrapping_add(1);
        }
        gap >= 30
    }

    /// The same flow in today's format. It `has_debt` if format 2 ran it under `las`, or in two lanes
    /// under ranks that packets carry: `finish` then held its lane and its age.
    #[doc(hidden)]
    #[must_use]
    pub fn migrated(&self, has_debt: bool) -> table::Flow {
        let (debt, next_start, heavy, age) = if has_debt {
            (
                self.attained,
                0,
                self.finish >> 31 != 0,
                self.finish & 0xff_ffff,
            )
        } else {
            // More would pass for a flood.
            let count = (self.attained & !THROTTLED).min(las::BULK);
            (count, self.finish, count == las::BULK, count)
        };
        table::Flow {
            tag: self.tag,
            seen: self.seen,
            debt,
            policy: next_start,
            waiting: self.waiting(),
            age: (age / 288).try_into().unwrap_or(u8::MAX),
            heavy: heavy.into(),
            demoted: u8::from(heavy) * crate::lane::stamp(self.seen),
            round_trip: match self.round_trip.0 {
                u32::MAX => crate::spare::OPENING,
                ticks => ticks.try_into().unwrap_or(u8::MAX).min(u8::MAX - 1),
            },
        }
    }
}

/// One entry of the flow table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Bucket(pub Flow, pub Flow);

impl Bucket {
    /// The index of a flow's bucket in a table of `mask + 1` buckets.
    #[must_use]
    pub const fn index(hash: u64, mask: u32) -> u32 {
        table::Bucket::index(hash, mask)
    }

    /// The flow's slot, and whether the flow is new to it. It displaces the one that has sent less.
    pub fn claim(&mut self, hash: u64, now: Tick) -> (&mut Flow, bool) {
        let is_idle = |flow: &Flow| elapsed(flow.seen, now) >= IDLE;
        let worth = |flow: &Flow| flow.attained * u32::from(!is_idle(flow));
        let (tag, Self(first, second)) = ((hash >> 32) as u32, self);
        let takes_second = first.tag != tag && (second.tag == tag || worth(second) < worth(first));
        let flow = if takes_second { second } else { first };
        let new = flow.tag != tag || is_idle(flow);
        if new {
            let round_trip = flow.round_trip.0 * u32::from(flow.tag == tag);
            *flow = Flow::default();
            (flow.tag, flow.seen, flow.round_trip.0) = (tag, now, round_trip);
        }
        (flow, new)
    }
}

/// Least attained service by a plain count of bytes. `--rank las` no longer ranks this way.
pub mod las {
    /// A flow has rank 0 until it has sent this many bytes.
    pub const YOUNG: u32 = 48 << 10;
    /// A flow has the top rank once it has sent this many bytes.
    pub const BULK: u32 = YOUNG + (64 << 10);
    /// A sparse flow may have one part in this many of the link.
    pub const SPARSE_SHARE: u32 = 32;

    /// The rank of a packet whose flow sent `attained` bytes before it. `sequence` goes up by one
    /// with each packet, and one in eight of the top rank is a step lower.
    #[must_use]
    pub fn rank(attained: u32, sequence: u32) -> u16 {
        let rank = crate::rank::saturate(attained.saturating_sub(YOUNG));
        rank - u16::from(rank == u16::MAX && sequence.is_multiple_of(8))
    }
}

/// Start-time fair queueing.
pub mod stfq {
    use super::{Fifo, Flow};
    use crate::stfq::VirtualClock;

    /// The virtual time of one queue.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    #[repr(C)]
    pub struct Clock(VirtualClock);

    impl Clock {
        /// The start tag and the rank of a flow's next packet.
        pub fn start(&mut self, flow: &mut Flow, new: bool, fifo: Fifo) -> (u32, u16) {
            let rank = self.0.rank(&mut flow.finish, new, fifo);
            (flow.finish, rank)
        }

        /// Charges the flow for a packet that joined the queue.
        pub fn charge(&mut self, flow: &mut Flow, start: u32, fifo: Fifo, length: u32) {
            flow.finish = start;
            self.0.charge(&mut flow.finish, fifo, length);
        }
    }
}

/// Which `rank` drops are not carried out, so that TCP keeps the link busy.
pub mod spare {
    use bytemuck::{Pod, Zeroable};

    use super::{Fifo, Flow, Tick, elapsed, las};
    pub use crate::spare::Scope;
    use crate::spare::{Bounds, IDLE_SHARE, Sparing};

    /// The bounds of sparing.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    #[repr(C)]
    pub struct Limits {
        /// A flow that holds this many bytes has more than one full packet in the queue.
        pub pair: u32,
        /// The most slack, in bytes.
        pub slack: u32,
        /// The bytes that the link sends in a tick. At most 2^27.
        pub link_rate: u32,
        /// The queue length, in the unit of `B`, from which nothing is spared.
        pub length: u32,
    }

    impl Limits {
        pub(crate) fn of(bounds: &Bounds) -> Self {
            Self {
                pair: bounds.pair,
                slack: bounds.slack,
                link_rate: bounds.link_rate,
                length: bounds.length,
            }
        }

        pub(crate) fn over(self, mut bounds: Bounds) -> Bounds {
            (bounds.pair, bounds.slack) = (self.pair, self.slack);
            (bounds.link_rate, bounds.length) = (self.link_rate, self.length);
            bounds
        }
    }

    /// A flow's round trip, as its TCP handshake shows it.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
    #[repr(transparent)]
    pub struct RoundTrip(pub(super) u32);

    /// What sparing knows of the link as a whole.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    #[repr(C)]
    pub struct Pulse {
        latest: Tick,
        sparing: Sparing,
    }

    impl Pulse {
        /// Notes a packet's arrival. `socket_round_trip` is in ticks, or `u32::MAX`.
        pub fn arrive(
            &mut self,
            flow: &Flow,
            fifo: Fifo,
            now: Tick,
            length: u32,
            limits: &Limits,
            socket_round_trip: impl FnOnce() -> Tick,
        ) {
            let pause = elapsed(core::mem::replace(&mut self.latest, now), now).min(10);
            if fifo.bytes == 0 && flow.held >= limits.pair && flow.attained >= las::BULK {
                let round_trip = || socket_round_trip().min(flow.round_trip.0.wrapping_sub(1));
                (self.sparing).idle(pause, length, round_trip, &limits.over(Bounds::default()));
            } else {
                self.sparing.slack = self.sparing.slack.saturating_sub(length / IDLE_SHARE);
            }
        }

        /// Whether to let through a packet of a flow that holds `held` bytes of the queue.
        #[must_use]
        pub fn spares(&self, flow: &Flow, fifo: Fifo, held: u32, limits: &Limits) -> bool {
            (self.sparing).keeps_busy(flow.position, held, fifo, &limits.over(Bounds::default()))
        }

        /// Notes a flow just after [`Flow::enqueue`].
        pub fn enqueued(&mut self, flow: &Flow, woke: bool, limits: &Limits) {
            if flow.attained >= las::BULK && (woke || flow.held >= limits.pair) {
                self.sparing.runner = flow.position;
            }
        }
    }
}
