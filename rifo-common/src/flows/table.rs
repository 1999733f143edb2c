//! The table of flows. Its layout is a stored format.
//!
//! It is a fixed array of two-slot buckets, so a packet costs one cache line, no allocation and no
//! lock. Two CPUs that write one slot at once can lose an update. That is harmless: every field is
//! an estimate which the flow's next packets correct, and none is used as an index.

use core::hint::cold_path;

use bytemuck::{Pod, Zeroable};

use crate::time::{IDLE, Tick, elapsed};

/// One flow. Each field after the first two is written by one module, which is named beside it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Flow {
    /// The half of the flow's hash that did not choose the bucket.
    pub tag: u32,
    /// When its last packet came.
    pub seen: Tick,
    /// `usage`: the bytes that it has sent beyond its share.
    pub debt: u32,
    /// `stfq`: the virtual time at which its next packet can start. Under other ranks, `standing`.
    pub policy: u32,
    /// What it has in the queue.
    pub waiting: Waiting,
    /// `usage`: how much of its time as a new flow is over, up to [`u8::MAX`].
    pub age: u8,
    /// `usage`: 1 from when it exceeds its allowance until it has no debt.
    pub heavy: u8,
    /// `lane`: when it last had a rank of the bulk lane, or 0 if it is in the urgent one.
    pub demoted: u8,
    /// `spare`: its round trip, as its TCP handshake showed it.
    pub round_trip: u8,
}

/// The queue as a packet finds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fifo {
    /// The bytes in the queue.
    pub bytes: u32,
    /// The bytes that have ever joined it, wrapping. Those of an urgent lane do not count, since
    /// they are ahead of nothing for long.
    pub enqueued: u32,
}

impl Fifo {
    /// The bytes still queued up to and including the packet that was admitted at `position`.
    /// Zero once that packet has left.
    #[inline(always)]
    #[must_use]
    pub fn ahead_of(self, position: u32) -> u32 {
        self.bytes
            .saturating_sub(self.enqueued.wrapping_sub(position))
    }
}

/// A flow's packets in the queue, as they were when the last one joined it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Waiting {
    /// [`Fifo::enqueued`] just after that packet.
    pub position: u32,
    /// [`Fifo::bytes`] at that moment. In fair lanes that grade transfers, its sequence number instead.
    pub depth: u32,
    /// How many of those bytes were the flow's own.
    pub held: u32,
}

impl Waiting {
    /// Whether that packet has left.
    #[inline(always)]
    #[must_use]
    pub fn is_over(&self, fifo: Fifo) -> bool {
        fifo.ahead_of(self.position) == 0
    }

    /// Estimates the flow's bytes in the queue now.
    ///
    /// The egress hook does not see packets leave. But in a FIFO the bytes admitted since the
    /// flow's last packet are behind it, so the rest are ahead of it, and the flow is taken to own
    /// the same share of those as it did before.
    #[inline(always)]
    #[must_use]
    #[expect(clippy::cast_possible_truncation, reason = "it is below `held`")]
    pub fn bytes(&self, fifo: Fifo) -> u32 {
        let (left, depth) = (fifo.ahead_of(self.position), self.depth);
        if left >= depth {
            return self.held;
        }
        (u64::from(self.held) * u64::from(left))
            .checked_div(u64::from(depth))
            .unwrap_or(0) as u32
    }

    /// Just after `length` bytes have joined a queue in which the flow had `held`.
    #[inline(always)]
    #[must_use]
    pub fn after(fifo: Fifo, held: u32, length: u32) -> Self {
        Self {
            position: fifo.enqueued.wrapping_add(length),
            depth: fifo.bytes.wrapping_add(length),
            held: held.wrapping_add(length),
        }
    }
}

/// A packet of a flow, as it arrives.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// The time.
    pub now: Tick,
    /// The time since the flow's last packet, which is below [`IDLE`].
    pub silence: Tick,
    /// Its bytes.
    pub length: u32,
    /// Whether it is TCP.
    pub tcp: bool,
    /// The queue that it finds.
    pub fifo: Fifo,
}

/// One entry of the table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Bucket(pub Flow, pub Flow);

impl Bucket {
    /// The index of a flow's bucket in a table of `mask + 1` buckets.
    #[inline(always)]
    #[must_use]
    #[expect(clippy::cast_possible_truncation, reason = "the low half is the index")]
    pub const fn index(hash: u64, mask: u32) -> u32 {
        hash as u32 & mask
    }

    /// The slot of a flow that has a packet now, and the time since its last one.
    ///
    /// A newcomer displaces the younger flow, or else the light one. So a storm of small flows churns one slot, and leaves
    /// an upload or a call in the other alone.
    #[inline(always)]
    pub fn claim(&mut self, hash: u64, now: Tick) -> (&mut Flow, Tick) {
        let worth = |flow: &Flow| {
            let alive = elapsed(flow.seen, now) < IDLE;
            (u32::from(flow.age) + u32::from(flow.heavy)) * u32::from(alive)
        };
        let tag = (hash >> 32) as u32;
        let Self(first, second) = self;
        let flow = if first.tag == tag {
            first
        } else if second.tag == tag {
            second
        } else {
            cold_path();
            let flow = if worth(second) < worth(first) {
                second
            } else {
                first
            };
            *flow = Flow {
                tag,
                seen: now,
                ..Flow::default()
            };
            flow
        };
        if flow.seen == now {
            return (flow, 0);
        }
        match elapsed(flow.seen, now) {
            0 => (flow, 0),
            silence @ ..IDLE => {
                flow.seen = now;
                (flow, silence)
            }
            _ => {
                // A connection that was only idle still has the same path and the same owner.
                (flow.seen, flow.debt, flow.age, flow.heavy) = (now, 0, 0, 0);
                (flow.demoted, flow.waiting.held) = (0, 0);
                (flow, 0)
            }
        }
    }
}
