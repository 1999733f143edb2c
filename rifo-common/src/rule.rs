//! The admission rule.
//!
//! RIFO keeps one FIFO and decides at its entrance. Three registers hold the range of the ranks
//! seen lately. A packet's place in that range is set against the free share of the buffer: the
//! most urgent rank may fill the buffer, one half way up the range may fill half of it, and the
//! least urgent gets only the guaranteed part.
//!
//! ```
//! use rifo_common::rule::{Arithmetic, Params, Registers, Verdict};
//!
//! let params = Params {
//!     tracking_range: 500,
//!     buffer: 20,
//!     guaranteed: 2,
//!     arithmetic: Arithmetic::Exact,
//! };
//! let mut registers = Registers::INITIAL;
//! assert_eq!(registers.offer(10, 15, &params), Verdict::Admit);
//! assert_eq!(registers.offer(40, 15, &params), Verdict::DropRank);
//! assert_eq!(registers.offer(10, 20, &params), Verdict::DropFull);
//! ```

use core::hint::cold_path;

/// How the score test multiplies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, bytemuck::NoUninit)]
#[repr(u32)]
pub enum Arithmetic {
    /// Full products.
    Exact,
    /// Each factor rounded down to a power of two, as a switch's lookup tables do.
    Pow2,
}

/// The constants of the rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Params {
    /// `T`: the number of packets after which the range starts afresh.
    pub tracking_range: u32,
    /// `B`: the queue length at which every packet is dropped.
    pub buffer: u32,
    /// `G`: the queue length up to which every packet is admitted. At most `B`.
    pub guaranteed: u32,
    /// The form of the score test.
    pub arithmetic: Arithmetic,
}

/// What the rule says of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The packet joins the queue.
    Admit,
    /// The queue has reached `B`.
    DropFull,
    /// The packet is not urgent enough for a queue this long.
    DropRank,
}

/// The state of one queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Registers {
    /// The lowest rank since the range last started.
    pub min: u16,
    /// The highest rank since the range last started.
    pub max: u16,
    /// The number of packets since the range last started.
    pub counter: u32,
}

impl Registers {
    /// The registers before the first packet.
    pub const INITIAL: Self = Self {
        min: u16::MAX,
        max: 0,
        counter: 0,
    };

    /// Packs the registers into one word, so that one compare-and-swap updates all three.
    ///
    /// `Min` is stored inverted: the kernel zeroes a new map, and zero must mean [`Self::INITIAL`].
    #[inline(always)]
    #[must_use]
    pub const fn to_word(self) -> u64 {
        (self.counter as u64) << 32 | (self.max as u64) << 16 | !self.min as u64
    }

    /// The inverse of [`Self::to_word`].
    #[inline(always)]
    #[must_use]
    #[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
    pub const fn from_word(word: u64) -> Self {
        Self {
            min: !(word as u16),
            max: (word >> 16) as u16,
            counter: (word >> 32) as u32,
        }
    }

    /// The registers after a packet of this rank, whatever its fate.
    #[inline(always)]
    #[must_use]
    pub fn track(self, rank: u16, params: &Params) -> Self {
        // Not `==`: T can be lowered below the counter while traffic flows.
        if self.counter >= params.tracking_range {
            Self {
                min: rank,
                max: rank,
                counter: 1,
            }
        } else {
            Self {
                min: self.min.min(rank),
                max: self.max.max(rank),
                counter: self.counter + 1,
            }
        }
    }

    /// [`Self::track`], on the packed form. Nearly every packet only adds to the counter, and need
    /// not pay for taking the word apart and putting it together.
    #[inline(always)]
    #[must_use]
    pub fn track_word(word: u64, rank: u16, params: &Params) -> u64 {
        Self::count_word(word, rank, params).unwrap_or_else(|| {
            cold_path();
            Self::from_word(word).track(rank, params).to_word()
        })
    }

    /// [`Self::track_word`], if the packet only adds to the counter.
    #[doc(hidden)]
    #[inline(always)]
    #[must_use]
    pub fn count_word(word: u64, rank: u16, params: &Params) -> Option<u64> {
        let (old, rank) = (Self::from_word(word), u64::from(rank));
        // `Min` is stored inverted, so it is at most the rank if the two add up to all ones or more.
        let inside = (word & 0xffff) + rank >= 0xffff && rank <= u64::from(old.max);
        (old.counter < params.tracking_range && inside).then(|| word + (1 << 32))
    }

    /// The verdict on a packet that finds the queue at `length`. `self` must be the result of
    /// [`Self::track`] for that packet.
    #[inline(always)]
    #[must_use]
    pub fn judge(self, rank: u16, length: u32, params: &Params) -> Verdict {
        if length >= params.buffer {
            cold_path();
            return Verdict::DropFull;
        }
        if length <= params.guaranteed || self.max == self.min {
            return Verdict::Admit;
        }
        let position = u32::from(rank - self.min);
        let range = u32::from(self.max - self.min);
        let free = params.buffer - length;
        let admit = match params.arithmetic {
            Arithmetic::Exact => {
                u64::from(position) * u64::from(params.buffer) <= u64::from(free) * u64::from(range)
            }
            Arithmetic::Pow2 => {
                cold_path();
                floor_pow2(position) * floor_pow2(params.buffer - params.guaranteed)
                    <= floor_pow2(free) * floor_pow2(range)
            }
        };
        if admit {
            Verdict::Admit
        } else {
            Verdict::DropRank
        }
    }

    /// [`Self::track`] and then [`Self::judge`], for a caller that shares the registers with no one.
    pub fn offer(&mut self, rank: u16, length: u32, params: &Params) -> Verdict {
        *self = self.track(rank, params);
        self.judge(rank, length, params)
    }

    /// The highest rank that the current range admits to a queue of this length, if any.
    #[must_use]
    pub fn highest_admitted(self, length: u32, params: &Params) -> Option<u16> {
        let admits =
            |rank| Self { counter: 0, ..self }.offer(rank, length, params) == Verdict::Admit;
        // Every rank below an admitted one is admitted too, so each bit can be tried in turn.
        let raise = |best: u16, bit: u32| {
            if admits(best | 1 << bit) {
                best | 1 << bit
            } else {
                best
            }
        };
        admits(0).then(|| (0..u16::BITS).rev().fold(0, raise))
    }
}

/// The largest power of two not above `value`, or 0 for 0. eBPF cannot count leading zeros.
#[inline(always)]
fn floor_pow2(mut value: u32) -> u64 {
    value |= value >> 1;
    value |= value >> 2;
    value |= value >> 4;
    value |= value >> 8;
    value |= value >> 16;
    u64::from(value - (value >> 1))
}
