//! From a qdisc's counters to the rule's queue length.

use bytemuck::{NoUninit, Pod, Zeroable};

/// The unit of `B` and of the queue length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, NoUninit)]
#[repr(u32)]
pub enum Unit {
    /// Packets as they will be on the wire.
    Packets,
    /// Bytes, link-layer headers included.
    Bytes,
}

/// What is behind the rule.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, NoUninit)]
#[repr(u32)]
pub enum Queues {
    /// One FIFO, or something that is taken for one.
    OneFifo,
    /// An urgent and a bulk lane, each a FIFO.
    FifoLanes,
    /// Two lanes that keep their flows apart.
    FairLanes,
}

/// What a qdisc holds, as `tc -s qdisc` prints it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Backlog {
    /// Socket buffers. An offloaded (GSO or GRO) buffer of 64 KB is one.
    pub buffers: u32,
    /// Bytes.
    pub bytes: u32,
}

impl Backlog {
    /// Whether a queue could hold this. A counter that has wrapped below zero, or that counts bytes
    /// in and never out, would have every packet dropped for good.
    #[doc(hidden)]
    #[inline(always)]
    #[must_use]
    pub fn is_possible(self) -> bool {
        // No buffer has 2^20 bytes, and the two counters are not read at one instant.
        (self.bytes | self.buffers) >> 31 == 0 && self.bytes >> 20 <= self.buffers
    }

    /// The queue length, where `frame` gives the size of the link's largest frame.
    ///
    /// The qdisc does not know how many packets its offloaded buffers will become, but they cannot
    /// become fewer than their bytes need. Without offloads this is exactly the qdisc's count.
    #[inline(always)]
    #[must_use]
    pub fn length(self, unit: Unit, frame: impl FnOnce() -> u32) -> u32 {
        match unit {
            Unit::Bytes => self.bytes,
            Unit::Packets if self.bytes == 0 => self.buffers,
            Unit::Packets => self
                .buffers
                .max(self.bytes.checked_div(frame()).unwrap_or(0)),
        }
    }
}

/// The segments of an offloaded buffer that does not say, as one from a virtual machine does not.
///
/// `length` has the headers once and `wire_length` has them for each segment. They are shorter than
/// a segment, which leaves two candidates.
#[doc(hidden)]
#[inline(always)]
#[must_use]
pub fn segments(length: u32, wire_length: u32, segment: u32) -> u32 {
    let count = |bytes: u32| {
        bytes
            .wrapping_add(segment)
            .wrapping_sub(1)
            .checked_div(segment)
    };
    let (most, repeated) = (count(length).unwrap_or(1), wire_length.wrapping_sub(length));
    let headers = repeated.checked_div(most.saturating_sub(1)).unwrap_or(0);
    // The shortest are those of IP and UDP, and none has an odd length.
    let fits = headers >= 28
        && headers.is_multiple_of(2)
        && headers.wrapping_mul(most.wrapping_sub(1)) == repeated
        && count(length.wrapping_sub(headers)) == Some(most);
    if fits || repeated == 0 {
        most
    } else {
        most.wrapping_sub(1)
    }
    .max(1)
}

/// One packet adds up at most about this many of a queue's counters, of which there is one for each
/// transmit queue, or for each CPU in each. A longer sum is spread over several packets.
#[doc(hidden)]
pub const COUNTERS_A_STEP: u32 = 256;
/// One queue's counters must be read together, so with more CPUs than this they are not read.
#[doc(hidden)]
pub const MOST_CPUS: u32 = 512;
