//! The devices that share a link. They are our extension, and their layout is a stored format.
//!
//! Each device that is sending has a seat. The seat gives it a queue for its long transfers, and
//! keeps three accounts of what it sends ahead of other devices' long transfers:
//!
//! - **Its debt** is what its young flows have sent beyond the device's share. So a device can run
//!   ahead for a page, but new connections all the time gain it nothing.
//! - **Its calls** are what its established calls have sent beyond their part of the link.
//! - **Its new transfers** have a budget like that of all other new flows, which they so leave alone.
//!
//! Like a flow, a seat takes no lock, and a lost update only blurs an estimate.

use bytemuck::{Pod, Zeroable};

use crate::bulk::{BACKGROUND, FIRST_FRESH, FIRST_LIMIT, FIRST_LONG, QUEUES, SEATS, URGENT};
use crate::flows::share::{FairShare, LinkTerms, bytes_in};
use crate::flows::standing::Standing;
use crate::flows::usage::for_new_flows;
use crate::gate::Vote;
use crate::time::{Tick, elapsed};

/// A device is busy for one or two periods of 256 ticks after it had a packet in the bulk lane.
const PERIOD_SHIFT: u32 = 8;
/// A device may run ahead of its share by this much of the link's time.
pub const HEAD_START: Tick = 1500;
/// A device's long transfers have all paused when none has sent anything for this long.
pub const PAUSE: Tick = 1000;
/// Nothing is held against a device that has been silent for this long.
const FORGIVEN: Tick = 1 << 16;
/// The suitability of a device's own seat.
const OWN: u32 = u32::MAX;
/// More bytes than any queue holds.
const ANY_QUEUE: u32 = 1 << 26;

/// Whether a flow's seat is due to be looked up again. Its device may have lost it while the flow
/// was silent, or be better known by now.
#[inline(always)]
#[must_use]
pub fn is_stale(now: Tick, silence: Tick) -> bool {
    (now ^ now.wrapping_sub(silence)) >> PERIOD_SHIFT != 0
}

/// One device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Seat {
    /// A hash of the device.
    owner: u32,
    /// When its last packet came.
    seen: Tick,
    /// When the last packet of a long transfer did.
    long_seen: Tick,
    /// [`crate::flows::table::Fifo::enqueued`], for its queue of long transfers.
    enqueued: u32,
    pub(crate) debt: u32,
    pub(crate) calls: u32,
    /// The budget of its new transfers.
    pub new: u32,
    /// 1 from when it has used up its head start until it has no debt.
    pub(crate) greedy: u32,
}

/// All the seats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Devices {
    /// By number.
    pub seats: [Seat; SEATS as usize],
    /// Who is busy.
    pub company: Company,
    /// The bucket that the latest flow took.
    pub next_bucket: u32,
    /// For downloads, the queue that is offered most.
    pub busiest: Vote,
    /// As [`Seat::enqueued`], for each other queue by its number.
    enqueued: [u32; QUEUES as usize],
}

impl Default for Devices {
    fn default() -> Self {
        Self::zeroed()
    }
}

/// The seats that have lately had packets in the bulk lane.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Company {
    /// A bit for each, in this period and in the one before.
    bits: [u32; 2],
    count: u32,
    period: u32,
    /// The rate of the link that they share.
    pub(crate) capacity: u32,
}

impl Company {
    /// Lets time pass.
    #[inline(always)]
    pub fn advance(&mut self, now: Tick, share: &FairShare) {
        let period = now >> PERIOD_SHIFT;
        // A CPU that read the clock a moment earlier must not turn it back.
        if self.period.wrapping_sub(period) > 1 {
            let follows = period.wrapping_sub(self.period) == 1;
            (self.bits, self.period) = ([0, self.bits[0] * u32::from(follows)], period);
        }
        (self.count, self.capacity) = (self.all().count_ones(), share.capacity);
    }

    /// Notes a seat's packet in the bulk lane.
    #[inline(always)]
    fn join(&mut self, seat: u32) {
        // Nearly every packet only reads, and leaves the cache line to the other CPUs.
        if self.bits[0] >> seat & 1 == 0 {
            self.bits[0] |= 1 << seat;
        }
    }

    #[inline(always)]
    fn all(&self) -> u32 {
        self.bits[0] | self.bits[1]
    }

    /// How many are busy besides this one.
    #[inline(always)]
    #[must_use]
    pub fn besides(&self, seat: u32) -> u32 {
        self.count.saturating_sub(self.all() >> seat & 1) % (2 * SEATS)
    }

    /// The rate that a device's calls may have together, beside so many others. The margin is for a
    /// call that takes just the device's share, and its headers.
    #[inline(always)]
    pub(crate) fn rate_of_calls(&self, others: u32) -> u32 {
        (self.capacity + self.capacity / 4) / (others + 1)
    }
}

impl Devices {
    /// The seat of a flow's device.
    #[inline(always)]
    #[must_use]
    pub fn of(&self, standing: Standing) -> &Seat {
        &self.seats[standing.seat() as usize]
    }

    /// The same, to be changed.
    #[inline(always)]
    pub fn of_mut(&mut self, standing: Standing) -> &mut Seat {
        &mut self.seats[standing.seat() as usize]
    }

    /// [`crate::flows::table::Fifo::enqueued`], for the queue with this number.
    #[inline(always)]
    pub fn enqueued(&mut self, queue: u32) -> &mut u32 {
        match queue {
            FIRST_LONG..FIRST_FRESH => {
                &mut self.seats[((queue - FIRST_LONG) % SEATS) as usize].enqueued
            }
            _ => &mut self.enqueued[(queue % QUEUES) as usize],
        }
    }

    /// Notes a flow's packet in the bulk lane, and returns its queue and its position there.
    #[inline(always)]
    pub fn enqueue(&mut self, standing: Standing, length: u32, now: Tick) -> (u32, u32) {
        let queue = standing.queue();
        if queue < BACKGROUND || (URGENT..FIRST_LIMIT).contains(&queue) {
            self.company.join(standing.seat());
        }
        if queue < FIRST_FRESH {
            self.of_mut(standing).long_seen = now;
        }
        let enqueued = self.enqueued(queue);
        *enqueued = enqueued.wrapping_add(length);
        (queue, *enqueued)
    }

    /// Lets time pass for a flow's device.
    #[inline(always)]
    pub fn advance(&mut self, standing: Standing, now: Tick, link: &LinkTerms) {
        let seat = &mut self.seats[standing.seat() as usize];
        if seat.seen != now {
            seat.advance(now, standing.seat(), &self.company, link);
        }
    }

    /// Whether the device with this hash has this seat.
    #[inline(always)]
    #[must_use]
    pub fn has(&self, owner: u32, number: u32) -> bool {
        self.seats[(number % SEATS) as usize].owner == owner
    }

    /// How well a seat suits the device with this hash. Its own is best, and then the one that has
    /// been silent for longest, of those that are neither busy nor greedy. The rest get 0.
    #[inline(always)]
    #[must_use]
    pub fn suitability(&self, owner: u32, number: u32, now: Tick) -> u32 {
        let seat = &self.seats[(number % SEATS) as usize];
        let silence = now.wrapping_sub(seat.seen).min(FORGIVEN);
        let busy = self.company.all() >> (number % SEATS) & 1 != 0;
        if seat.owner == owner {
            OWN
        } else if busy || seat.greedy != 0 && silence < FORGIVEN {
            0
        } else {
            silence + 1
        }
    }

    /// Seats a device at the end of its search among so many seats, and returns the number. If none
    /// was free it shares one that its hash picks.
    #[inline(always)]
    pub fn take(&mut self, owner: u32, search: Search, seats: u32, now: Tick) -> u32 {
        if search.best == 0 {
            return (owner >> 8 & seats.wrapping_sub(1)) % SEATS;
        }
        let seat = &mut self.seats[(search.number % SEATS) as usize];
        if search.best != OWN {
            (seat.owner, seat.seen, seat.greedy) = (owner, now, 0);
            (seat.debt, seat.calls, seat.new) = (0, 0, 0);
        }
        search.number % SEATS
    }
}

/// The best seat so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Search {
    best: u32,
    number: u32,
}

impl Search {
    /// Takes in a seat's [`Devices::suitability`], and returns whether the search is over.
    #[inline(always)]
    pub fn consider(&mut self, number: u32, suitability: u32) -> bool {
        if suitability > self.best {
            (self.best, self.number) = (suitability, number);
        }
        suitability == OWN
    }
}

impl Seat {
    #[inline(always)]
    fn advance(&mut self, now: Tick, number: u32, company: &Company, link: &LinkTerms) {
        let (ticks, others) = (
            elapsed(self.seen, now).min(FORGIVEN),
            company.besides(number),
        );
        // A device that has the link to itself runs up a debt too, so that it yields at once to
        // another. And a greedy one that takes all of its share stays greedy.
        let fair = company.capacity / (others.max(1) + 1);
        let rate = if self.greedy == 0 { fair } else { fair * 2 / 3 };
        let most = bytes_in(company.capacity, HEAD_START).max(2 * link.allowance);
        self.debt = (self.debt.min(most)).saturating_sub(bytes_in(rate, ticks));
        self.greedy =
            u32::from(self.debt != 0 && (self.greedy != 0 || self.debt > most - most / 16));
        let calls = bytes_in(
            company.rate_of_calls(others).min(company.capacity / 2),
            ticks,
        );
        self.calls = self.calls.min(2 * link.allowance).saturating_sub(calls);
        self.new = (self.new).saturating_sub(for_new_flows(bytes_in(company.capacity, ticks)));
        if elapsed(self.long_seen, now) >= PAUSE {
            (self.enqueued, self.long_seen) = (self.enqueued.wrapping_add(ANY_QUEUE), now);
        }
        self.seen = now;
    }
}
