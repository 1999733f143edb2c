//! Sparing: which `rank` drops are not carried out, so that TCP keeps the link busy.
//!
//! When a burst of urgent packets lifts the queue above `G`, the rule drops every bulk packet
//! until it has drained. That is a flow's whole window. With nothing in flight no acknowledgement
//! comes, the sender waits 200 ms for a timer, and the link idles.
//!
//! Every spared packet lengthens the queue for urgent ones, so only three kinds are:
//!
//! - **A flow's only packet in the queue.** The flow then waits at worst for a delayed
//!   acknowledgement.
//! - **A flow's second,** since a receiver acknowledges two at once. Above 3 ms of queue only one
//!   bulk flow, the runner, gets this, which is enough to fill a short path. A flow that wakes from
//!   its wait becomes the runner, so they all get turns.
//! - **Any packet while the queue is below the slack.** On a long path a flow needs a queue to
//!   bridge the gap after it cuts its window. Slack grows while the link idles and shrinks while it
//!   is busy, and a flow can earn no more of it than its round trip justifies. All flows share it, or
//!   one on a long path would starve the rest.
//!
//! Under `las`, a bulk flow that is not TCP gets a cushion in place of the first two. It may be a
//! call above its fair share, or a tunnel with a call inside, and neither sends a lost packet again.

use super::share::{Arrival, Terms, Ticket};
use super::{Fifo, Flow, Tick, elapsed, las};
use crate::lane::Lane;

/// Slack settles where the link idles for one part in this many.
const IDLE_SHARE: u32 = 128;
/// One pause, of the sender or the whole machine, must not earn much slack. No jiffy is longer.
const LONGEST_GAP: Tick = 10;
/// Linux delays an acknowledgement by 40 ms, which a coarse clock may show as this little.
const NAP: Tick = 30;
/// In a queue shorter than this, every flow may have a pair.
const PAIRS_FOR_ALL: Tick = 3;
/// The slack that even a flow with no round trip may earn.
const ANY_PATH: u64 = 2;
/// The cushion is this many ticks of the link, and at least so many times [`Limits::pair`].
const CUSHION: (u64, u64) = (60, 32);
/// A packet of voice is no larger, even inside a tunnel.
const SMALL_PACKET: u32 = 400;

/// The packets that may be spared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Scope {
    /// None: the rule's verdict is final.
    Nothing,
    /// TCP only. Ranks that someone chose stay strict for traffic that may not back off.
    Tcp,
    /// Any flow, which takes in QUIC and tunnels.
    Everything,
}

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
    /// The queue length, in the unit of `B`, from which nothing is spared. The room above it is
    /// kept for urgent packets however many flows there are.
    pub length: u32,
}

/// A flow's round trip, as its TCP handshake shows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct RoundTrip(u32);

impl RoundTrip {
    /// Zero is unknown, and other values are one more than the ticks.
    const OPENING: Self = Self(u32::MAX);

    #[inline(always)]
    fn ticks(self) -> Tick {
        self.0.wrapping_sub(1)
    }
}

/// What sparing knows of the link as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Pulse {
    /// When the latest packet of any flow came.
    latest: Tick,
    /// The position of the runner's latest packet.
    runner: u32,
    slack: u32,
}

impl Flow {
    /// Times the gap from a SYN to the flow's next packet, less the SYN's wait in our own queue and
    /// one step of the clock. Returns
    /// whether the flow has woken from a wait for a delayed acknowledgement.
    #[inline(always)]
    pub fn time(&mut self, syn: bool, now: Tick, jiffy: Tick, limits: &Limits) -> bool {
        let gap = elapsed(self.seen, now);
        if syn {
            self.round_trip = RoundTrip::OPENING;
        } else if self.round_trip == RoundTrip::OPENING {
            let queued = self.depth.checked_div(limits.link_rate).unwrap_or(0);
            self.round_trip = RoundTrip(
                gap.saturating_sub(queued.wrapping_add(jiffy))
                    .wrapping_add(1),
            );
        }
        gap >= NAP
    }
}

impl Pulse {
    /// Notes a packet's arrival. Slack grows by what the link could have sent and did not, as far
    /// as this flow's round trip justifies. `socket_round_trip` is in ticks, or `u32::MAX`.
    #[inline(always)]
    pub fn arrive(
        &mut self,
        flow: &Flow,
        fifo: Fifo,
        now: Tick,
        length: u32,
        limits: &Limits,
        socket_round_trip: impl FnOnce() -> Tick,
    ) {
        let (gap, slack) = (elapsed(self.latest, now).min(LONGEST_GAP), self.slack);
        self.latest = now;
        // After a lone packet the gap may be a delayed acknowledgement, which no queue would bridge.
        if fifo.bytes != 0 || flow.held < limits.pair || flow.attained < las::BULK {
            self.slack = slack.saturating_sub(length / IDLE_SHARE);
        } else if gap == 0 {
            self.slack = slack.saturating_sub(length);
        } else {
            let round_trip = socket_round_trip().min(flow.round_trip.ticks());
            self.earn(gap, length, round_trip, limits);
        }
    }

    #[inline(always)]
    #[expect(
        clippy::cast_possible_truncation,
        reason = "it is below `limits.slack`"
    )]
    fn earn(&mut self, gap: Tick, length: u32, round_trip: Tick, limits: &Limits) {
        let (slack, rate) = (self.slack, u64::from(limits.link_rate));
        let justified = (u64::from(round_trip) * 5 / 2 + ANY_PATH) * rate;
        let earned = (u64::from(slack) + u64::from(gap) * rate).saturating_sub(length.into());
        self.slack = (earned.min(justified).min(limits.slack.into()) as u32).max(slack);
    }

    /// As [`Self::arrive`], where flows have debts, and before the packet is charged.
    ///
    /// The whole of the flow's pause counts. A flow from cold has only a few pauses in which to earn
    /// the room that its slow start needs, and one early loss costs it seconds on a long path.
    #[doc(hidden)]
    #[inline(always)]
    pub fn bridge(
        &mut self,
        flow: &Flow,
        packet: Arrival,
        (limits, terms): (&Limits, &Terms),
        socket_round_trip: impl FnOnce() -> Tick,
    ) {
        let gap = elapsed(flow.seen, packet.now);
        // The pauses of a call are its own choice.
        let elastic = || flow.lane() == Lane::Bulk || packet.tcp && flow.is_established(terms);
        if packet.fifo.bytes != 0 || flow.held < limits.pair || !elastic() {
            self.slack = self.slack.saturating_sub(packet.length / IDLE_SHARE);
        } else if gap == 0 {
            self.slack = self.slack.saturating_sub(packet.length);
        } else {
            let round_trip = socket_round_trip().min(flow.round_trip.ticks());
            self.earn(gap, packet.length, round_trip, limits);
        }
    }

    /// As [`Self::spares`], where flows have debts.
    #[doc(hidden)]
    #[inline(always)]
    #[must_use]
    pub fn shelters(&self, flow: &Flow, packet: Arrival, ticket: Ticket, limits: &Limits) -> bool {
        if packet.tcp && !ticket.greedy {
            return self.spares(flow, packet.fifo, flow.holding(packet.fifo), limits);
        }
        let cushion =
            (u64::from(limits.link_rate) * CUSHION.0).max(u64::from(limits.pair) * CUSHION.1);
        let cushions =
            u64::from(!ticket.greedy || packet.tcp) + u64::from(packet.length <= SMALL_PACKET);
        u64::from(packet.fifo.bytes) < (u64::from(self.slack) + cushion) * cushions
    }

    /// Whether to let through a packet that the rule would drop for its rank. Its flow holds `held`
    /// bytes of the queue.
    #[inline(always)]
    #[must_use]
    pub fn spares(&self, flow: &Flow, fifo: Fifo, held: u32, limits: &Limits) -> bool {
        let short = fifo.bytes < limits.link_rate.wrapping_mul(PAIRS_FOR_ALL);
        let runs = || self.runner == flow.position || fifo.ahead_of(self.runner) == 0;
        held == 0 || held < limits.pair && (short || runs()) || fifo.bytes < self.slack
    }

    /// Notes a flow just after [`Flow::enqueue`]. A short flow is no runner: it is about to end.
    #[inline(always)]
    pub fn enqueued(&mut self, flow: &Flow, woke: bool, limits: &Limits) {
        if flow.attained >= las::BULK {
            self.enqueued_bulk(flow, woke, limits);
        }
    }

    /// As [`Self::enqueued`], for a flow that is known to be bulk.
    #[doc(hidden)]
    #[inline(always)]
    pub fn enqueued_bulk(&mut self, flow: &Flow, woke: bool, limits: &Limits) {
        if woke || flow.held >= limits.pair {
            self.runner = flow.position;
        }
    }
}
