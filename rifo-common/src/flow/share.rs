//! Fair shares: which flows are urgent when nobody has said so.
//!
//! Each flow has a debt. It grows by the bytes that the flow sends, and drains at the link's fair
//! share. So a call, a page load and a message after a pause all have little debt, however long
//! their connections have lived, and an upload has much.
//!
//! ```text
//!  debt  0         allowance      twice that                  and more
//!        |-- urgent --|---- bulk ----|------ bulk ------|-- greedy --|
//!  drains  the share   two thirds of it    more than the share
//! ```
//!
//! A bulk flow drains more slowly than an upload is served, and is urgent again only with no debt,
//! so uploads stay put. Only a flow that ignores congestion climbs on, and turns greedy.
//!
//! The fair share is what the flows without debt leave of the link, divided by the number of flows
//! that have some. Two budgets guard the urgent lane where that says nothing yet: one for all its
//! bytes, and one for the bytes of new flows.

use core::hint::cold_path;

use super::{Fifo, Flow, IDLE, Tick, elapsed};
use crate::lane::{AGE, BULK_SHARE, Claim, Lane, Span};

/// Rates are in sixteenths of a byte a tick: one of forty flows on a slow link gets only a few bytes.
pub const RATE_SHIFT: u32 = 4;
/// The highest rate, about 67 Gbit/s. An epoch's bytes must fit a word.
pub const FASTEST: u32 = 1 << 27;
/// The rank of a bulk flow. Those above it are for greedy flows.
pub const BULK_RANK: u16 = 65_024;

/// How often the fair share is worked out.
const EPOCH: Tick = 128;
/// A flow is new until it has sent its allowance, or has lived for 2^9 ticks, or some of each.
const YOUTH_SHIFT: u32 = 9;
/// A period of [`Span`] is 2^13 ticks.
const PERIOD_SHIFT: u32 = 13;

/// What the loader knows of the link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Terms {
    rate: u32,
    /// The debt that an urgent flow may have.
    allowance: u32,
    /// The debt from which a flow is greedy.
    greed: u32,
    /// Whether `rate` is only a first guess.
    guessed: u32,
    /// Whether the queue keeps its flows apart.
    fair_queue: u32,
    /// Whether there are two lanes.
    lanes: u32,
    /// The bytes that the line adds to each packet.
    surcharge: u32,
}

impl Terms {
    /// A message of 64 KiB, with its headers, or a large frame of video.
    const LEAST_ALLOWANCE: u32 = 72 << 10;

    /// For one FIFO that drains at this rate.
    #[must_use]
    pub fn new(bytes_a_second: u64) -> Self {
        let rate = u32::try_from(bytes_a_second.saturating_mul(1 << RATE_SHIFT) / 1000);
        let rate = rate.map_or(FASTEST, |it| it.clamp(1, FASTEST));
        let allowance = bytes_in(rate, 20).clamp(Self::LEAST_ALLOWANCE, AGE / 2);
        Self {
            rate,
            allowance,
            greed: 2 * allowance + bytes_in(rate, 100).max(allowance),
            ..Self::default()
        }
    }

    /// With the rate measured whenever the link is full, since nobody vouches for it.
    #[must_use]
    pub fn guessed(self) -> Self {
        Self { guessed: 1, ..self }
    }

    /// On a line that adds so many bytes to each packet.
    #[must_use]
    pub fn with_surcharge(self, surcharge: u32) -> Self {
        Self { surcharge, ..self }
    }

    /// With two lanes, which may be fair queues.
    #[must_use]
    pub fn with_lanes(self, fair_queue: bool) -> Self {
        Self {
            lanes: 1,
            fair_queue: fair_queue.into(),
            ..self
        }
    }

    /// Whether there are two lanes.
    #[inline(always)]
    #[must_use]
    pub fn has_lanes(&self) -> bool {
        self.lanes != 0
    }

    /// Whether the queue keeps its flows apart.
    #[inline(always)]
    #[must_use]
    pub fn is_fair(&self) -> bool {
        self.fair_queue != 0
    }
}

#[inline(always)]
fn bytes_in(rate: u32, ticks: Tick) -> u32 {
    ((u64::from(rate) * u64::from(ticks)) >> RATE_SHIFT).min(1 << 30) as u32
}

/// A packet as it arrives.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// The time.
    pub now: Tick,
    /// Its bytes.
    pub length: u32,
    /// Whether it is TCP.
    pub tcp: bool,
    /// The queue. With two lanes, only the bulk lane's bytes count as enqueued.
    pub fifo: Fifo,
}

impl Arrival {
    #[inline(always)]
    fn on_the_line(self, terms: &Terms) -> Self {
        let length = self.length.wrapping_add(terms.surcharge);
        Self { length, ..self }
    }
}

/// What a flow's history says of one packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    /// With one lane this is only the flow's class.
    pub lane: Lane,
    /// Whether it is part of a flood: of one flow, or of new ones.
    pub greedy: bool,
}

impl Ticket {
    /// The rank under `las`. `sequence` is any number that goes up by one with each packet.
    ///
    /// One packet in eight is ranked a step lower. Otherwise bulk flows on their own would make
    /// `Min` equal `Max`, fill the buffer unopposed, and leave no room for the next urgent one.
    #[inline(always)]
    #[must_use]
    pub fn rank(self, sequence: u32) -> u16 {
        if self.lane == Lane::Urgent {
            return 0;
        }
        let rank = if self.greedy { u16::MAX } else { BULK_RANK };
        rank - u16::from(sequence.is_multiple_of(8))
    }
}

/// What is known of the link as a whole. All zeros is a valid start. It is kept in
/// [`crate::maps::State::reserved`], and CPUs that write it at once only blur an estimate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Shares {
    /// What the urgent lane has had beyond its part of the link. It comes first, and so shares the
    /// registers' cache line, which each packet writes anyway.
    spent: u32,
    /// When the budgets last drained.
    drained: Tick,
    /// What new flows have offered beyond theirs.
    fresh: u32,
    /// What the bulk lane has had beyond its reserved part.
    reserve: u32,
    capacity: u32,
    fair: u32,
    /// The rate at which a bulk flow's debt drains.
    bulk: u32,
    epoch: Tick,
    // Sums over the recent past, halved each epoch: the ticks, the ticks that flows spent in debt,
    // the bytes of the flows without debt, and the bytes of new flows.
    time: u32,
    indebted: u32,
    light: u32,
    young: u32,
    /// The bytes that were queued when the epoch began or have been admitted since.
    served: u32,
    /// Whether a packet has found the queue empty in this epoch.
    idled: u32,
    span: Span,
}

const _: () = assert!(size_of::<Shares>() <= size_of::<[u32; 17]>());

/// What one CPU has yet to add to the sums of [`Shares`]. It does so once in a step of the clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Sums {
    tick: Tick,
    indebted: u32,
    light: u32,
    served: u32,
    idled: u32,
}

impl Sums {
    /// Whether [`Shares::advance`] has work to do. It must be done before a packet is looked at.
    #[inline(always)]
    #[must_use]
    pub fn is_behind(&self, now: Tick) -> bool {
        self.tick != now
    }

    /// Notes bytes of the link that no flow can have, and that so are no part of the fair share.
    #[inline(always)]
    pub fn wasted(&mut self, length: u32) {
        self.light = self.light.wrapping_add(length);
        self.served = self.served.wrapping_add(length);
    }

    /// Notes a packet that joined the queue, so that the link's rate can be measured.
    #[inline(always)]
    pub fn admitted(&mut self, packet: Arrival, terms: &Terms) {
        if packet.fifo.bytes == 0 {
            self.idled = 1;
            if terms.guessed == 0 {
                return;
            }
        }
        self.served = self.served.wrapping_add(packet.on_the_line(terms).length);
    }
}

/// A flow's debt before a packet, and whether the flow is new and finds no room for new flows.
struct Account {
    debt: u32,
    crowded: bool,
}

impl Shares {
    /// Takes in one CPU's sums, and lets time pass. `queued` is the bytes in the queue.
    #[inline(always)]
    pub fn advance(&mut self, sums: &mut Sums, now: Tick, queued: u32, terms: &Terms) {
        self.indebted = self.indebted.wrapping_add(sums.indebted);
        self.light = self.light.wrapping_add(sums.light);
        self.served = self.served.wrapping_add(sums.served);
        self.idled |= sums.idled;
        *sums = Sums {
            tick: now,
            ..Sums::default()
        };
        let epoch = elapsed(self.epoch, now);
        if epoch >= EPOCH || self.capacity == 0 {
            if (self.epoch ^ now) >> PERIOD_SHIFT != 0 {
                self.span.turn();
            }
            self.epoch = now;
            self.reckon(epoch.clamp(1, IDLE), queued, terms);
        }
        let sent = bytes_in(self.capacity, elapsed(self.drained, now).min(IDLE));
        let reserved = sent / BULK_SHARE;
        self.drained = now;
        // `htb` holds the urgent lane to exactly its part, so uploads that fill it would never run
        // over. In a FIFO they would then delay every call.
        let margin = u32::from(terms.has_lanes() && !terms.is_fair()) * reserved / 2;
        self.spent = self.spent.saturating_sub(sent - reserved - margin);
        self.fresh = self.fresh.saturating_sub(sent - 2 * reserved);
        self.reserve = self.reserve.saturating_sub(sent.div_ceil(BULK_SHARE));
    }

    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "each is bounded first")]
    fn reckon(&mut self, ticks: Tick, queued: u32, terms: &Terms) {
        let per = |amount: u64, ticks: u32| {
            let rate = amount.checked_div(ticks.into()).unwrap_or(0);
            rate.min(FASTEST.into()) as u32
        };
        let rate = |bytes: u32, ticks| per(u64::from(bytes) << RATE_SHIFT, ticks);

        let served = rate(self.served.saturating_sub(queued), ticks);
        // A shaper falls short on a busy host, or in front of a slower link. Uploads would then all be
        // under their shares, and stay urgent.
        let short = self.idled == 0 && served < terms.rate - terms.rate / 16;
        self.capacity = if terms.guessed == 0 && self.capacity != 0 && short {
            served.max(terms.rate / 8).max(1)
        } else if terms.guessed == 0 || self.capacity == 0 {
            terms.rate
        } else if self.idled == 0 {
            served.max(1)
        } else {
            // Uploads let a link idle now and then, so one such epoch proves little.
            let hoped = self.capacity + self.capacity / 16 + 1;
            hoped.min(terms.rate.max(self.capacity)).max(served)
        };
        (self.served, self.idled) = (queued, 0);

        let time = self.time / 2 + ticks;
        let each = |rate: u32| per(u64::from(rate) * u64::from(time), self.indebted.max(time));
        let free = self.capacity.saturating_sub(rate(self.light, time));
        let left = free.saturating_sub(rate(self.young, time));
        // Flows that fill the link with no debt leave nothing. Halving finds the rate at which
        // they run some up, and spares the lighter ones on the way.
        let fair = each(free).max(self.fair.min(self.capacity) / 2);
        let bulk = each(left.max(free / 4)).min(self.capacity / 2) * 2 / 3;
        (self.fair, self.bulk, self.time) = (fair, bulk, time);
        self.indebted /= 2;
        self.light /= 2;
        self.young /= 2;
    }

    /// The rate at which an urgent flow's debt drains.
    #[inline(always)]
    fn urgent_rate(&self, terms: &Terms) -> u32 {
        // One flow alone has the whole link for its share, and would never be bulk.
        let rate = self.fair.min(self.capacity / 2);
        // Uploads that all found the lane at once may each be at exactly their share.
        if self.spent > 2 * terms.allowance {
            cold_path();
            rate - rate / 4
        } else {
            rate
        }
    }

    /// Drains a flow's debt for the time since its last packet, and adds this one.
    #[inline(always)]
    fn charge<const BY_HISTORY: bool>(
        &mut self,
        (flow, sums): (&mut Flow, &mut Sums),
        packet: Arrival,
        terms: &Terms,
    ) -> Account {
        let gap = elapsed(flow.seen, packet.now);
        let (mut debt, age) = (flow.attained, flow.finish & AGE);
        let young = age < terms.allowance;
        if gap != 0 {
            flow.seen = packet.now;
            let (owed, bulk) = (debt, flow.lane() == Lane::Bulk);
            let level = 2 * terms.allowance;
            let rate = if bulk {
                self.bulk
            } else {
                self.urgent_rate(terms)
            };
            debt = owed.min(level).saturating_sub(bytes_in(rate, gap));
            if owed > level {
                // In a FIFO a flow above its share is no worse than it would be without us, until
                // it offers more than the link can carry.
                let most = if terms.is_fair() {
                    self.fair
                } else {
                    self.capacity
                };
                let left = owed.saturating_sub(bytes_in(most + most / 4, gap));
                debt = if left > level { left } else { debt };
            }
            // New flows have no say in the fair share, or a flood of them would shrink it to nothing.
            // One that waits in the bulk lane wants more, also if it gets too little to be in debt.
            if young {
            } else if debt != 0 || BY_HISTORY && bulk && packet.fifo.ahead_of(flow.position) != 0 {
                sums.indebted = sums.indebted.wrapping_add(gap);
            } else {
                sums.light = sums.light.wrapping_add(owed);
            }
        }
        let owed = debt.wrapping_add(packet.length);
        flow.attained = owed.min(terms.greed + terms.allowance);

        let mut crowded = false;
        if young {
            cold_path();
            let lived = (terms.allowance >> YOUTH_SHIFT).wrapping_mul(gap);
            let older = age.wrapping_add(packet.length).wrapping_add(lived);
            flow.finish = flow.finish & !AGE | older.min(terms.allowance);
            // What is refused counts too, so that a lasting flood is shut out altogether.
            crowded = self.fresh.wrapping_add(owed) > 2 * terms.allowance;
            self.fresh = self
                .fresh
                .wrapping_add(packet.length)
                .min(3 * terms.allowance);
            self.young = self.young.wrapping_add(packet.length);
        }
        Account { debt, crowded }
    }

    /// The debt that an urgent flow may have now. As the lane's budget runs out, the flows with the
    /// most debt leave first and those with the smallest packets last.
    #[inline(always)]
    fn room(&self, terms: &Terms) -> u32 {
        (2 * terms.allowance)
            .saturating_sub(self.spent / 2)
            .min(terms.allowance)
    }

    /// Judges a packet by its flow's history alone, as `las` does.
    #[inline(always)]
    pub fn by_history(
        &mut self,
        (flow, sums): (&mut Flow, &mut Sums),
        packet: Arrival,
        terms: &Terms,
    ) -> Ticket {
        let packet = packet.on_the_line(terms);
        let Account { debt, crowded } = self.charge::<true>((flow, sums), packet, terms);
        let claim = Claim {
            urgent: !crowded && debt.wrapping_add(packet.length) <= self.room(terms),
            settled: debt == 0,
            tolerant: !packet.tcp,
        };
        // In one lane nothing can be overtaken.
        let bytes = if terms.has_lanes() {
            packet.fifo.bytes
        } else {
            0
        };
        let lane = flow.steer(
            claim,
            Fifo {
                bytes,
                ..packet.fifo
            },
            packet.now,
        );
        if lane == Lane::Urgent {
            self.spent = self.spent.wrapping_add(packet.length);
        }
        // TCP slows down when a FIFO drops, and its slow start must not pass for a flood.
        let climbs = terms.is_fair() || !packet.tcp;
        Ticket {
            lane,
            greedy: crowded || debt > terms.greed && climbs,
        }
    }

    /// Finds the lane for a rank that someone chose. Without `last_urgent`, the urgent lane is for
    /// the lower part of the ranks seen lately.
    #[inline(always)]
    pub fn by_rank(
        &mut self,
        (flow, sums): (&mut Flow, &mut Sums),
        packet: Arrival,
        (rank, last_urgent): (u16, Option<u16>),
        terms: &Terms,
    ) -> Ticket {
        let wanted =
            last_urgent.map_or_else(|| self.span.lane(rank), |last| Lane::of_rank(rank, last));
        let Account { debt, crowded } = self.charge::<false>((flow, sums), packet, terms);
        let claim = Claim {
            urgent: wanted == Lane::Urgent,
            settled: debt == 0 || packet.fifo.bytes == 0,
            tolerant: !packet.tcp,
        };
        Ticket {
            lane: flow.steer(claim, packet.fifo, packet.now),
            greedy: crowded || debt > terms.greed,
        }
    }

    /// Whether the bulk lane has lately had less than its reserved part of the link.
    #[inline(always)]
    #[must_use]
    pub fn owes_bulk(&self, terms: &Terms) -> bool {
        self.reserve < terms.allowance
    }

    /// Notes bytes that joined the bulk lane, for [`Self::owes_bulk`].
    #[inline(always)]
    pub fn paid_bulk(&mut self, length: u32, terms: &Terms) {
        // While bulk has plenty, this only reads, and leaves the cache line to the other CPUs.
        if self.reserve < 2 * terms.allowance {
            self.reserve = self.reserve.wrapping_add(length);
        }
    }
}

impl Flow {
    /// Whether its debt is small enough for it to be what it claims, should it claim to be vital.
    #[inline(always)]
    #[must_use]
    #[doc(hidden)]
    pub fn is_modest(&self, terms: &Terms) -> bool {
        self.attained <= terms.allowance
    }

    /// Whether it is no longer a new flow.
    #[inline(always)]
    #[must_use]
    pub(crate) fn is_established(&self, terms: &Terms) -> bool {
        self.finish & AGE >= terms.allowance
    }
}
