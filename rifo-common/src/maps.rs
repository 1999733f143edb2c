//! The values of the maps that outlive a loaded program.
//!
//! A newer release takes these maps over from an older one, so their layout is a stored format.
//! Fields and reasons may be added in the reserved room; anything else needs a new [`FORMAT`] and a
//! migration.

use bytemuck::{Pod, Zeroable};

use crate::flows::share::{FairShare, Sums};
use crate::flows::usage::Budgets;
use crate::lane::Span;
use crate::profile::Profile;
use crate::queue::Backlog;
pub use crate::reason::{Outcome, Reason};
pub use crate::released::State;
use crate::sign::Note;
use crate::spare::Sparing;
use crate::stfq::VirtualClock;

/// The version of the maps and of the record beside them.
pub const FORMAT: u32 = 4;

/// The one entry of the map `rifo_state`: what all CPUs share. All zeros is a valid start. The
/// registers are only ever swapped whole, and the rest are estimates that a lost update only blurs.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Shared {
    /// `Min`, `Max` and `Counter`: see [`crate::rule::Registers::to_word`].
    pub registers: u64,
    /// The queue length that the latest ranked packet found. Only format 1 writes it here.
    pub last_length: u32,
    /// See [`crate::flows::table::Fifo::enqueued`].
    pub enqueued: u32,
    /// Virtual time, for `stfq`.
    pub clock: VirtualClock,
    /// The time, in units of 256 ns, up to which [`Self::sum`] stands in for a new sum.
    pub sum_expiry: u32,
    /// The latest sum over many transmit queues or CPUs.
    pub sum: Backlog,
    /// A constant of `rifo_counters` that locates the kernel's per-CPU data; 0 until needed.
    pub per_cpu_bias: u64,
    unused: u32,
    /// What sparing knows of the link.
    pub sparing: Sparing,
    /// Their first word shares the registers' cache line, which each packet writes anyway.
    pub budgets: Budgets,
    /// The link's fair share.
    pub share: FairShare,
    /// The ranks seen lately, for the lanes.
    pub span: Span,
}

/// The one entry of the per-CPU map `rifo_counters`, so that a packet costs one lookup.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Counters {
    /// By [`Reason`], by lane, and [`CONTENDED`].
    pub tallies: [Tally; TALLIES as usize],
    /// What ranked packets were like.
    pub profile: Profile,
    /// What each CPU keeps for itself, and room for later fields.
    pub reserved: [u64; 15],
}

impl Counters {
    /// Adds to one of the tallies.
    #[inline(always)]
    pub fn count(&mut self, index: u32, packets: u64, bytes: u64) {
        if let Some(tally) = self.tallies.get_mut(index as usize) {
            tally.packets += packets;
            tally.bytes += bytes;
        }
    }

    /// What [`Self::reserved`] holds.
    #[doc(hidden)]
    #[inline(always)]
    pub fn per_cpu(&mut self) -> &mut PerCpu {
        bytemuck::must_cast_mut(&mut self.reserved)
    }

    /// Adds another CPU's counts.
    pub fn add(&mut self, other: &Self) {
        for (index, tally) in (0..).zip(other.tallies) {
            self.count(index, tally.packets, tally.bytes);
        }
        self.profile.add(&other.profile);
    }
}

/// What would otherwise be written to memory that CPUs share.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct PerCpu {
    /// The registers as this CPU's latest packet left them. They tell which CPU had the last one.
    pub registers: u64,
    /// The queue length that it found, or [`Self::IMPOSSIBLE`].
    pub length: u64,
    /// Its part of the sums behind the fair share.
    pub sums: Sums,
    /// The counters that it has read in one step of a long sum.
    pub reads: u32,
    /// The bytes that it had dropped when the gate last looked.
    pub refused: u32,
    /// The bytes that it has seen since then of what is neither TCP nor QUIC.
    pub unyielding: u32,
    /// Where its latest packet was to go.
    pub note: Note,
    reserved: [u32; 16],
}

impl PerCpu {
    /// Stands for a length that cannot be true.
    pub const IMPOSSIBLE: u64 = u64::MAX;
}

/// One counter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Tally {
    /// Packets as they will be on the wire.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
}

/// The number of [`Counters::tallies`].
pub const TALLIES: u32 = 16;

/// The entry for packets that were judged without being entered in the registers, because other
/// CPUs won every attempt to swap them. These packets also count under their [`Reason`].
pub const CONTENDED: u32 = TALLIES - 1;

/// The entry for packets that passed because the queue's length could not be true. They also count
/// under [`Reason::NoQueue`].
#[doc(hidden)]
pub const IMPOSSIBLE: u32 = 12;

/// The one entry of the map `rifo_lease`: a tracer's permission to log, which it must keep
/// renewing. The map belongs to one loaded program and is never taken over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct TraceLease {
    /// When logging stops, in nanoseconds of the monotonic clock.
    pub expiry: u64,
    /// The lines that may still be logged.
    pub budget: u32,
    /// One decision in this many is logged.
    pub sample: u32,
    /// The decisions since the last one that was logged.
    pub skipped: u64,
}

impl TraceLease {
    /// Whether to log a decision made at `now`.
    #[inline(always)]
    pub fn take(&mut self, now: u64) -> bool {
        let budget = self.budget;
        if now >= self.expiry || budget == 0 {
            return false;
        }
        self.skipped += 1;
        if self.skipped < u64::from(self.sample) {
            return false;
        }
        self.skipped = 0;
        self.budget = budget - 1;
        true
    }
}
