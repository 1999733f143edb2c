//! What releases 0.1.0 and 0.2.0 made public and the datapath no longer uses.
//!
//! Programs that were written against these items keep working, and get the same results. Each leans
//! on today's code where that does the same. Nothing here runs in the kernel, and only the migration
//! of flows uses it.

pub mod config;
pub mod flow;

use self::flow::spare::Pulse;
use self::flow::stfq::Clock;
use crate::queue::Backlog;

/// The one entry of the map `rifo_state`, in formats 1 and 2. Later ones keep its size, and the
/// places of the fields up to [`Self::per_cpu_bias`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct State {
    /// `Min`, `Max` and `Counter`: see [`crate::rule::Registers::to_word`].
    pub registers: u64,
    /// The queue length that the latest ranked packet found, in format 1.
    pub last_length: u32,
    /// See [`flow::Fifo::enqueued`].
    pub enqueued: u32,
    /// Virtual time, for `stfq`.
    pub clock: Clock,
    /// The time, in units of 256 ns, up to which [`Self::sum`] stands in for a new sum.
    pub sum_expiry: u32,
    /// The latest sum over many transmit queues or CPUs.
    pub sum: Backlog,
    /// A constant of `rifo_counters` that locates the kernel's per-CPU data; 0 until needed.
    pub per_cpu_bias: u64,
    /// What sparing knows of the link.
    pub pulse: Pulse,
    /// What is private to a release.
    pub reserved: [u32; 17],
}
