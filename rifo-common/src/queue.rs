//! From a qdisc's counters to the rule's queue length.

/// The unit of `B` and of the queue length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Unit {
    /// Packets as they will be on the wire.
    Packets,
    /// Bytes, link-layer headers included.
    Bytes,
}

/// What a qdisc holds, as `tc -s qdisc` prints it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Backlog {
    /// Socket buffers. An offloaded (GSO or GRO) buffer of 64 KB is one.
    pub buffers: u32,
    /// Bytes.
    pub bytes: u32,
}

impl Backlog {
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
