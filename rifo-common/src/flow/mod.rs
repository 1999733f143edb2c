//! What RIFO remembers of flows, and the policies that use it.
//!
//! The table is a fixed array of two-slot buckets, so a packet costs one cache line, no allocation
//! and no lock. Two CPUs that write one slot at once can lose an update. That is harmless: every
//! field is an estimate which the flow's next packets correct, and none is used as an index.

pub mod las;
#[doc(hidden)]
pub mod share;
pub mod spare;
pub mod stfq;

/// The time, in ticks of a millisecond. It wraps after 49 days.
pub type Tick = u32;

/// A flow that is silent for this long (two seconds) starts afresh. It is longer than TCP's first
/// few retransmission timeouts, so that a stalled bulk flow does not come back as a new one.
pub const IDLE: Tick = 2000;

/// Another CPU may have read the clock later than this one and written first, which must not look
/// like a long silence.
#[inline(always)]
fn elapsed(then: Tick, now: Tick) -> Tick {
    match now.wrapping_sub(then) {
        ahead if ahead > Tick::MAX - IDLE => 0,
        ticks => ticks,
    }
}

/// One flow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Flow {
    /// The half of the flow's hash that did not choose the bucket.
    pub tag: u32,
    /// When its last packet came.
    pub seen: Tick,
    /// The bytes that it has sent lately: its debt, or its count under [`las`].
    pub attained: u32,
    /// Its finish tag under [`stfq`], and otherwise its lane and its age.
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

/// The queue as a packet finds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fifo {
    /// The bytes in the queue.
    pub bytes: u32,
    /// The bytes that have ever been admitted, wrapping.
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

impl Flow {
    /// Estimates the flow's bytes in the queue.
    ///
    /// The egress hook does not see packets leave. But in a FIFO the bytes admitted since the
    /// flow's last packet are behind it, so the rest are ahead of it, and the flow is taken to own
    /// the same share of those as it did before.
    #[inline(always)]
    #[must_use]
    #[expect(
        clippy::cast_possible_truncation,
        reason = "the result is below `held`"
    )]
    pub fn holding(&self, fifo: Fifo) -> u32 {
        let (left, depth) = (fifo.ahead_of(self.position), self.depth);
        if left >= depth {
            return self.held;
        }
        (u64::from(self.held) * u64::from(left))
            .checked_div(u64::from(depth))
            .unwrap_or(0) as u32
    }

    /// Records that `length` bytes joined the queue, when the flow was [`Self::holding`] `held`.
    #[inline(always)]
    pub fn enqueue(&mut self, fifo: Fifo, held: u32, length: u32) {
        self.position = fifo.enqueued.wrapping_add(length);
        self.depth = fifo.bytes.wrapping_add(length);
        self.held = held.wrapping_add(length);
    }

    /// Whether a packet now, after one at `before`, may have been sent by one of TCP's timers.
    #[doc(hidden)]
    #[inline(always)]
    #[must_use]
    pub fn is_retry(before: Tick, now: Tick) -> bool {
        elapsed(before, now) >= 150
    }

    #[inline(always)]
    fn is_idle(&self, now: Tick) -> bool {
        elapsed(self.seen, now) >= IDLE
    }
}

/// One entry of the flow table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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

    /// The flow's slot, and whether the flow is new to it.
    ///
    /// A newcomer displaces the flow that has sent less. Forgetting a small flow barely changes
    /// its rank, so a storm of them churns one slot and leaves a bulk flow in the other alone.
    #[inline(always)]
    pub fn claim(&mut self, hash: u64, now: Tick) -> (&mut Flow, bool) {
        self.claim_by(hash, now, |flow| flow.attained)
    }

    /// As [`Self::claim`], but a newcomer displaces the younger flow. A call has sent little, and
    /// must keep its slot through a storm all the same.
    #[doc(hidden)]
    #[inline(always)]
    pub fn claim_by_age(&mut self, hash: u64, now: Tick) -> &mut Flow {
        self.claim_by(hash, now, |flow| flow.finish & crate::lane::AGE)
            .0
    }

    #[inline(always)]
    fn claim_by(
        &mut self,
        hash: u64,
        now: Tick,
        value: impl Fn(&Flow) -> u32,
    ) -> (&mut Flow, bool) {
        let worth = |flow: &Flow| if flow.is_idle(now) { 0 } else { value(flow) };
        let tag = (hash >> 32) as u32;
        let Self(first, second) = self;
        let slot = if first.tag == tag {
            first
        } else if second.tag == tag || worth(second) < worth(first) {
            second
        } else {
            first
        };
        let new = slot.tag != tag || slot.is_idle(now);
        if new {
            core::hint::cold_path();
            *slot = Flow {
                tag,
                seen: now,
                // A connection that was only idle still has the same path.
                round_trip: if slot.tag == tag {
                    slot.round_trip
                } else {
                    spare::RoundTrip::default()
                },
                ..Flow::default()
            };
        }
        (slot, new)
    }
}
