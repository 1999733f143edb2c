//! A packet as the rule sees it, for every implementation that is put to the test.

use rifo_common::rule::Registers;

/// One row of a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// The packet's rank, saturated.
    pub rank: u16,
    /// The queue length that it finds.
    pub length: u32,
}

/// What an engine made of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// The registers after it.
    pub registers: Registers,
    /// The verdict.
    pub admitted: bool,
}
