//! What ranked packets were like: their ranks, and the queue that they found.
//!
//! [`Profile`] is part of the stored format, and so are the bands.

use core::ops::RangeInclusive;

use crate::maps::Outcome;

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
/// cost more than the rule does.
#[must_use]
pub const fn fill_scale(buffer: u32) -> u64 {
    ((STEPS as u64) << 32) / buffer as u64
}

/// One CPU's counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Profile {
    /// For each band, the packets that were admitted, dropped and marked.
    pub ranks: [[u64; 3]; BANDS],
    /// Entry `n` has the packets that found more than `n - 1` steps of queue, and at most `n`.
    pub fill: [u64; STEPS + 1],
    /// The sum of what they found: see [`FULL`].
    pub fill_sum: u64,
}

impl Profile {
    /// Counts packets of one [`band`].
    #[inline(always)]
    pub fn count_band(&mut self, band: usize, outcome: Outcome, packets: u64) {
        let column = match outcome {
            Outcome::Dropped => 1,
            Outcome::Marked => 2,
            _ => 0,
        };
        if let Some(counts) = self.ranks.get_mut(band) {
            counts[column] += packets;
        }
    }

    /// Counts packets that found a queue of `length`, which is at most `B`.
    #[inline(always)]
    pub fn count_fill(&mut self, length: u32, scale: u64, packets: u64) {
        let steps = u64::from(length) * scale;
        if let Some(count) = self.fill.get_mut(((steps + 0xffff_ffff) >> 32) as usize) {
            *count += packets;
            self.fill_sum += ((steps + (1 << 23)) >> 24) * packets;
        }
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
        self.fill_sum += other.fill_sum;
    }
}
