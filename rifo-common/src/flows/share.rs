//! The link's fair share: what the flows without debt leave of it, divided by the number of flows
//! that have some.

use bytemuck::{Pod, Zeroable};

use super::table::Arrival;
use crate::bulk::LIMITS;
use crate::time::{IDLE, Tick, elapsed};

/// Rates are in sixteenths of a byte a tick: one of forty flows on a slow link gets only a few bytes.
const RATE_SHIFT: u32 = 4;
/// The highest rate, about 67 Gbit/s. An epoch's bytes must fit a word.
const FASTEST: u32 = 1 << 27;
/// How often the fair share is worked out.
const EPOCH: Tick = 128;

/// The bytes that are sent at a rate in so many ticks.
#[inline(always)]
pub(crate) fn bytes_in(rate: u32, ticks: Tick) -> u32 {
    ((u64::from(rate) * u64::from(ticks)) >> RATE_SHIFT).min(1 << 30) as u32
}

/// What the loader knows of the link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct LinkTerms {
    rate: u32,
    /// The debt that a light flow may have.
    pub allowance: u32,
    /// The debt from which a flow is a flood.
    pub flood: u32,
    /// 1 if nobody vouches for the rate, which is then measured whenever the link is full.
    pub guessed: u32,
    /// The bytes that the line adds to each packet.
    pub surcharge: u32,
    /// The rate of each limit, by its number.
    pub(crate) limits: [u32; LIMITS as usize],
}

fn rate_of(bytes_a_second: u64) -> u32 {
    let rate = u32::try_from(bytes_a_second.saturating_mul(1 << RATE_SHIFT) / 1000);
    rate.map_or(FASTEST, |it| it.clamp(1, FASTEST))
}

impl LinkTerms {
    /// A message of 64 KiB, with its headers, or a large frame of video.
    pub(crate) const LEAST_ALLOWANCE: u32 = 72 << 10;

    /// For a queue that drains at this rate.
    #[must_use]
    pub fn new(bytes_a_second: u64) -> Self {
        let rate = rate_of(bytes_a_second);
        let allowance = bytes_in(rate, 20).clamp(Self::LEAST_ALLOWANCE, 8 << 20);
        Self {
            rate,
            allowance,
            flood: 2 * allowance + bytes_in(rate, 100).max(allowance),
            ..Self::default()
        }
    }

    /// Notes the limit with this number.
    pub fn set_limit(&mut self, number: u32, bytes_a_second: u64) {
        self.limits[(number % LIMITS) as usize] = rate_of(bytes_a_second).min(self.rate);
    }

    /// What a packet takes of the line.
    #[inline(always)]
    #[must_use]
    pub fn cost(&self, packet: &Arrival) -> u32 {
        packet.length.wrapping_add(self.surcharge)
    }
}

/// The estimate, and the sums behind it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct FairShare {
    /// The rate of the whole link.
    pub(crate) capacity: u32,
    /// That of each flow which wants more.
    pub(super) fair: u32,
    /// Two thirds of what such a flow really gets, beside the new flows.
    pub(super) heavy_rate: u32,
    epoch: Tick,
    // Sums over the recent past, halved each epoch: the ticks, the ticks that flows spent in debt,
    // the bytes of the flows without debt, and those of the new flows that found room.
    time: u32,
    indebted: u32,
    light: u32,
    pub(super) new: u32,
    /// The bytes that were queued when the epoch began or have been admitted since.
    served: u32,
    /// Whether a packet has found the queue empty in this epoch.
    idled: u32,
}

/// What one CPU has yet to add to the sums of [`FairShare`]. It does so once in a step of the clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Sums {
    tick: Tick,
    pub(super) indebted: u32,
    pub(super) light: u32,
    served: u32,
    idled: u32,
}

impl Sums {
    /// Whether [`FairShare::advance`] has work to do. It must be done before a packet is looked at.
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

    /// Says that the queue is no measure of the link, as when a limit holds packets while that idles.
    #[inline(always)]
    pub fn may_have_idled(&mut self) {
        self.idled = 1;
    }

    /// Notes a packet that joined the queue, `alone` if that was empty, so that the link's rate can be measured.
    #[inline(always)]
    pub fn admitted(&mut self, packet: &Arrival, alone: bool, link: &LinkTerms) {
        if alone {
            self.idled = 1;
            if link.guessed == 0 {
                return;
            }
        }
        self.served = self.served.wrapping_add(link.cost(packet));
    }
}

impl FairShare {
    /// Takes in one CPU's sums, and lets time pass. `queued` is the bytes in the queue.
    #[inline(always)]
    pub fn advance(&mut self, sums: &mut Sums, now: Tick, queued: u32, link: &LinkTerms) {
        self.indebted = self.indebted.wrapping_add(sums.indebted);
        self.light = self.light.wrapping_add(sums.light);
        self.served = self.served.wrapping_add(sums.served);
        self.idled |= sums.idled;
        *sums = Sums {
            tick: now,
            ..Sums::default()
        };
        let ticks = elapsed(self.epoch, now);
        if ticks >= EPOCH || self.capacity == 0 {
            let ticks = ticks.clamp(1, IDLE);
            self.capacity = self.measure(rate(self.served.saturating_sub(queued), ticks), link);
            (self.epoch, self.served, self.idled) = (now, queued, 0);
            self.divide(ticks);
        }
    }

    /// The link's rate, after an epoch in which it has sent at the rate `served`.
    #[inline(always)]
    fn measure(&self, served: u32, link: &LinkTerms) -> u32 {
        let (full, stated) = (self.idled == 0, link.rate);
        if self.capacity == 0 {
            stated
        } else if link.guessed == 0 {
            // A shaper falls short on a busy host, or in front of a slower link. Uploads would then
            // all be under their shares, and stay light.
            if full && served < stated - stated / 16 {
                served.max(stated / 8).max(1)
            } else {
                stated
            }
        } else if full {
            served.max(1)
        } else {
            // Uploads let a link idle now and then, so one such epoch proves little.
            let hoped = self.capacity + self.capacity / 16 + 1;
            hoped.min(stated.max(self.capacity)).max(served)
        }
    }

    #[inline(always)]
    fn divide(&mut self, ticks: Tick) {
        let time = self.time / 2 + ticks;
        let each = |rate: u32| per(u64::from(rate) * u64::from(time), self.indebted.max(time));
        let free = self.capacity.saturating_sub(rate(self.light, time));
        let left = free.saturating_sub(rate(self.new, time));
        let heavy = each(left.max(free / 4)).min(self.capacity / 2) * 2 / 3;
        // Flows that fill the link with no debt leave nothing. Halving finds the rate at which
        // they run some up, and spares the lighter ones on the way.
        let fair = each(free).max(self.fair.min(self.capacity) / 2);
        (self.fair, self.heavy_rate, self.time) = (fair, heavy, time);
        self.indebted /= 2;
        self.light /= 2;
        self.new /= 2;
    }
}

#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "it is bounded first")]
fn per(amount: u64, ticks: Tick) -> u32 {
    let rate = amount.checked_div(ticks.into()).unwrap_or(0);
    rate.min(FASTEST.into()) as u32
}

#[inline(always)]
fn rate(bytes: u32, ticks: Tick) -> u32 {
    per(u64::from(bytes) << RATE_SHIFT, ticks)
}
