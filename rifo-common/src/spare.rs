//! Sparing: which `rank` drops are not carried out in a FIFO, so that TCP keeps the link busy.
//!
//! When a burst of urgent packets lifts the queue above `G`, the rule drops every bulk packet
//! until it has drained. That is a flow's whole window. With nothing in flight no acknowledgement
//! comes, the sender waits 200 ms for a timer, and the link idles.
//!
//! Every spared packet lengthens the queue for urgent ones, so only these are:
//!
//! - **A flow's only packet in the queue.** The flow then waits at worst for a delayed
//!   acknowledgement.
//! - **A flow's second,** since a receiver acknowledges two at once. Above 3 ms of queue only one
//!   heavy flow at a time, the runner, gets this, which is enough to fill a short path.
//! - **Any packet while the queue is below the slack.** On a long path a flow needs a queue to
//!   bridge the gap after it cuts its window. Slack grows while the link idles and shrinks while it
//!   is busy, and a flow can earn no more of it than its round trip justifies. All flows share it, or
//!   one on a long path would starve the rest.
//! - **Where the bulk lane is divided, any packet whose own FIFO is below `G`.** The rest of this list
//!   then goes by that FIFO too.
//! - **What is not TCP, for a cushion above the slack,** under `las`. It may be a
//!   call above its fair share, or a tunnel with a call inside, and neither sends a lost packet again.

use bytemuck::{NoUninit, Pod, Zeroable};

use crate::flows::table::{Arrival, Fifo, Flow};
use crate::time::Tick;

/// Slack settles where the link idles for one part in this many.
pub(crate) const IDLE_SHARE: u32 = 128;
/// In a queue shorter than this, every flow may have a pair.
const SHORT_QUEUE: Tick = 3;
/// The slack that even a flow with no round trip may earn.
const ANY_PATH: u64 = 2;
/// A packet of voice is no larger, even inside a tunnel.
const SMALL_PACKET: u32 = 400;
/// In [`Flow::round_trip`], after a SYN. Zero is unknown, and other values are one more than the ticks.
pub(crate) const OPENING: u8 = u8::MAX;

/// A TCP segment after this long a silence may have been sent by a timer.
pub const RETRY: Tick = 150;

/// The packets that may be spared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, NoUninit)]
#[repr(u32)]
pub enum Scope {
    /// None: the rule's verdict is final.
    Nothing,
    /// TCP only. Ranks that someone chose stay strict for traffic that may not back off.
    Tcp,
    /// Any flow, which takes in QUIC and tunnels.
    Everything,
}

impl Scope {
    /// Whether it takes in a packet that is TCP, or one that is not.
    #[doc(hidden)]
    #[inline(always)]
    #[must_use]
    pub fn covers(self, tcp: bool) -> bool {
        self == Self::Everything || self == Self::Tcp && tcp
    }
}

/// The bounds of sparing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Bounds {
    /// A flow that holds this many bytes has more than one full packet in the queue.
    pub pair: u32,
    /// The most slack, in bytes.
    pub slack: u32,
    /// The cushion, in bytes. At most 2^30, as the slack is.
    pub cushion: u32,
    /// The bytes that the link sends in a tick. At most 2^27.
    pub link_rate: u32,
    /// The queue length, in the unit of `B`, from which a FIFO spares nothing. The room above it is
    /// kept for urgent packets however many flows there are.
    pub length: u32,
    /// The length from which a lane no longer admits what the other's backlog would shut out.
    pub ceiling: u32,
    /// The bytes that each FIFO of a divided lane may hold, whatever the others do.
    pub own: u32,
}

/// What sparing knows of the link as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Sparing {
    /// The position of the runner's latest packet.
    pub(crate) runner: u32,
    /// The bytes of queue that any flow may add to.
    pub(crate) slack: u32,
}

impl Flow {
    /// Times the gap from a SYN to the flow's next packet, less the SYN's wait in our own queue and
    /// one step of the clock.
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "it is bounded first")]
    pub fn time_handshake(&mut self, syn: bool, silence: Tick, jiffy: Tick, bounds: &Bounds) {
        if syn {
            self.round_trip = OPENING;
        } else if self.round_trip == OPENING {
            let queued = self.waiting.depth.checked_div(bounds.link_rate);
            let ticks = silence.saturating_sub(queued.unwrap_or(0).wrapping_add(jiffy));
            self.round_trip = ticks.min(u32::from(OPENING) - 2) as u8 + 1;
        }
    }
}

impl Sparing {
    /// Notes a packet's arrival. Slack grows by what the link could have sent and did not.
    ///
    /// The whole of the flow's pause counts. A flow from cold has only a few pauses in which to earn
    /// the room that its slow start needs, and one early loss costs it seconds on a long path.
    ///
    /// A local socket knows its round trip, also if it was opened before we came. `of_socket` gives
    /// that in ticks, or `u32::MAX`.
    #[inline(always)]
    pub fn arrive(
        &mut self,
        flow: &Flow,
        packet: &Arrival,
        bounds: &Bounds,
        of_socket: impl FnOnce() -> Tick,
    ) {
        // The pauses of a call are its own choice.
        let elastic = || flow.heavy != 0 || packet.tcp && !flow.is_new();
        // After a lone packet the pause may be a delayed acknowledgement, which no queue would bridge.
        if packet.fifo.bytes == 0 && flow.waiting.held >= bounds.pair && elastic() {
            let round_trip = || of_socket().min(u32::from(flow.round_trip).wrapping_sub(1));
            self.idle(packet.silence, packet.length, round_trip, bounds);
        } else {
            self.slack = self.slack.saturating_sub(packet.length / IDLE_SHARE);
        }
    }

    /// Notes `length` bytes that found the link idle after a pause.
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "it is bounded first")]
    pub(crate) fn idle(
        &mut self,
        pause: Tick,
        length: u32,
        round_trip: impl FnOnce() -> Tick,
        bounds: &Bounds,
    ) {
        let (slack, rate) = (self.slack, u64::from(bounds.link_rate));
        self.slack = if pause == 0 {
            slack.saturating_sub(length)
        } else {
            let justified = (u64::from(round_trip()) * 5 / 2 + ANY_PATH) * rate;
            let earned = (u64::from(slack) + u64::from(pause) * rate).saturating_sub(length.into());
            (earned.min(justified).min(bounds.slack.into()) as u32).max(slack)
        };
    }

    /// Whether to let through a packet that the rule would drop for its rank. `flood` is whether it
    /// is of one.
    #[inline(always)]
    #[must_use]
    pub fn spares(&self, flow: &Flow, flood: bool, packet: &Arrival, bounds: &Bounds) -> bool {
        let queued = packet.fifo.bytes;
        let (position, held) = (flow.waiting.position, flow.waiting.bytes(packet.fifo));
        let keeps_busy =
            queued < bounds.own || self.keeps_busy(position, held, packet.fifo, bounds);
        // A flood of new flows is all lone packets, so where there is a cushion it has only that.
        if bounds.cushion == 0 || keeps_busy && !flood {
            return keeps_busy;
        }
        // TCP in a flood is most likely an honest new flow, and a small packet in one may be voice.
        let small = packet.length <= SMALL_PACKET && (flood || !packet.tcp);
        let cushions = u64::from(packet.tcp == flood) + u64::from(small);
        u64::from(queued) < (u64::from(self.slack) + u64::from(bounds.cushion)) * cushions
    }

    /// Whether the link needs a packet of the flow that holds `held` bytes, the last at `position`.
    #[inline(always)]
    pub(crate) fn keeps_busy(self, position: u32, held: u32, fifo: Fifo, bounds: &Bounds) -> bool {
        let short = fifo.bytes < bounds.link_rate.wrapping_mul(SHORT_QUEUE);
        let runs = || self.runner == position || fifo.ahead_of(self.runner) == 0;
        held == 0 || held < bounds.pair && (short || runs()) || fifo.bytes < self.slack
    }

    /// Notes a flow whose packet has just joined the queue. A light one is no runner, since it may
    /// be about to end.
    #[inline(always)]
    pub fn enqueued(&mut self, flow: &Flow, bounds: &Bounds) {
        if flow.heavy != 0 && flow.waiting.held >= bounds.pair {
            self.runner = flow.waiting.position;
        }
    }
}
