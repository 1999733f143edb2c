//! What ranked packets were like: their ranks, and the queue that they found.
//!
//! [`Profile`] is part of the stored format, and so are the bands.

use core::ops::RangeInclusive;

use bytemuck::{Pod, Zeroable};

use crate::reason::{Outcome, Reason};

/// The number of bands of ranks.
pub const BANDS: usize = 23;
/// The parts into which the histogram divides `B`.
pub const STEPS: usize = 10;
/// What a full queue adds to [`Profile::fill_sum`].
pub const FULL: u64 = (STEPS as u64) << 8;

/// A rank's band. People choose marks like 1, 2, 3 or 10, 20, 30, so small ranks are told apart
/// most finely. The last band is for bulk under `las`, and for ranks that saturate.
#[inline(always)]
#[must_use]
pub const fn band(rank: u16) -> usize {
    let rank = rank as usize;
    match rank {
        0..10 => rank,
        // A tenth, without a division.
        10..100 => 9 + ((rank * 205) >> 11),
        100..1000 => 19,
        1000..10_000 => 20,
        10_000..65_000 => 21,
        _ => 22,
    }
}

/// The ranks of each band, in order.
pub fn bands() -> impl Iterator<Item = RangeInclusive<u16>> {
    let ones = (0..10).map(|rank| rank..=rank);
    let tens = (1..10).map(|tens| tens * 10..=tens * 10 + 9);
    ones.chain(tens)
        .chain([100..=999, 1000..=9999, 10_000..=64_999, 65_000..=u16::MAX])
}

/// What turns a queue length into steps, with 32 binary places. A division for each packet would
/// cost more than the rule does. It is negative so that a shift rounds a length up.
#[must_use]
pub const fn fill_scale(buffer: u32) -> u64 {
    (((STEPS as u64) << 32) / buffer as u64).wrapping_neg()
}

/// Two bits for each ranked reason: its row of [`Profile::ranks`]. A `match` would cost branches.
const ROWS: u32 = {
    let (mut rows, mut reason) = (0, 0);
    while reason < Reason::ALL.len() {
        rows |= match Reason::ALL[reason].outcome() {
            Outcome::Dropped => 1,
            Outcome::Marked => 2,
            _ => 0,
        } << (2 * reason);
        reason += 1;
    }
    rows
};

/// One CPU's counts. The arrays have sizes that a mask keeps an index within.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Profile {
    /// By band: the packets that were admitted, dropped and marked.
    ranks: [[u64; 32]; 4],
    /// By steps of queue, counted backwards from entry 0.
    fill: [u64; 16],
    /// The sum of the steps, negated.
    fill_sum: u64,
}

impl Profile {
    /// Counts packets of one [`band`].
    #[inline(always)]
    pub fn count_band(&mut self, band: usize, reason: Reason, packets: u64) {
        self.ranks[(ROWS >> (2 * reason as u32)) as usize % 4][band % 32] += packets;
    }

    /// Counts packets that found a queue of `length`, which is at most `B`.
    #[inline(always)]
    pub fn count_fill(&mut self, length: u32, scale: u64, packets: u64) {
        let steps = u64::from(length).wrapping_mul(scale);
        self.fill[(steps >> 32) as usize % 16] += packets;
        let coarse = (steps.cast_signed() >> 24).cast_unsigned();
        self.fill_sum = self.fill_sum.wrapping_add(coarse.wrapping_mul(packets));
    }

    /// A band's packets that were admitted, dropped and marked.
    #[must_use]
    pub fn of_band(&self, band: usize) -> [u64; 3] {
        core::array::from_fn(|row| self.ranks[row][band % 32])
    }

    /// Entry `n` has the packets that found more than `n - 1` steps of queue, and at most `n`.
    #[must_use]
    pub fn fill(&self) -> [u64; STEPS + 1] {
        core::array::from_fn(|steps| self.fill[steps.wrapping_neg() % 16])
    }

    /// The sum of what they found: see [`FULL`].
    #[must_use]
    pub const fn fill_sum(&self) -> u64 {
        self.fill_sum.wrapping_neg()
    }

    /// Adds another CPU's counts.
    pub fn add(&mut self, other: &Self) {
        let ours = self
            .ranks
            .as_flattened_mut()
            .iter_mut()
            .chain(&mut self.fill);
        for (sum, part) in ours.zip(other.ranks.as_flattened().iter().chain(&other.fill)) {
            *sum += part;
        }
        self.fill_sum = self.fill_sum.wrapping_add(other.fill_sum);
    }
}
