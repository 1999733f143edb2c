//! The count of flows that is kept while someone watches.
//!
//! These maps belong to one loaded program and only its own release reads them, so they are no
//! stored format.

use bytemuck::{NoUninit, Pod, Zeroable};

use crate::owner::Owner;
use crate::packet::Framing;
pub use crate::packet::ends::Ends;

/// Stands for the rank of a packet that has none.
pub const NO_RANK: u32 = u32::MAX;

/// The size of a table that keeps 4096 flows, beside the free entries that each CPU holds back. One
/// more flow displaces the one that has been silent for longest.
#[must_use]
pub const fn table_size(cpus: u32) -> u32 {
    4096 + 128 * cpus
}

/// What is known of one flow. The counts are estimates once the [`Sampler`] leaves packets out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Entry {
    /// The buffers that were picked, and on which the other counts rest.
    pub samples: u64,
    /// The packets that it has offered.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Those that went to the urgent lane.
    pub urgent_bytes: u64,
    /// Those that were dropped.
    pub dropped_bytes: u64,
    /// The rank of the latest packet that did not go to the urgent lane, or [`NO_RANK`].
    pub rank: u32,
    /// That of the latest one in the urgent lane.
    pub urgent_rank: u32,
    /// For a local TCP socket, how many microseconds its round trip is above its shortest.
    pub excess: u64,
    /// Its near end, before NAT.
    pub owner: Owner,
    /// The number of its socket's cgroup, or 0.
    pub cgroup: u64,
}

impl Entry {
    /// That of a flow which has not been seen.
    pub const EMPTY: Self = bytemuck::must_cast([0_u64; size_of::<Self>() / 8]);
}

/// How the program on the tracepoint of dropped packets knows those of one interface.
#[derive(Clone, Copy, Debug, NoUninit)]
#[repr(C)]
#[expect(missing_docs, reason = "offsets are named after the kernel's fields")]
pub struct DropFilter {
    /// The interface's number.
    pub index: u32,
    /// The inode of its network namespace.
    pub namespace: u32,
    pub framing: Framing,
    pub skb_dev: u32,
    pub skb_data: u32,
    pub skb_len: u32,
    /// Where a program on the hook finds its control block.
    pub skb_cb: u32,
    pub dev_ifindex: u32,
    pub dev_net: u32,
    pub net_inum: u32,
}

/// Picks packets at random, and the fewer the more there are, so that the cost of watching does not
/// grow with the link.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Sampler {
    window: u32,
    taken: u32,
    /// One packet in two to the power of this is picked.
    shift: u32,
}

impl Sampler {
    /// In a window of 17 ms, which makes 30,000 a second.
    const MOST: u32 = 512;
    const RAREST: u32 = 24;

    /// The number of packets that this one stands for, which is 0 if it is not picked.
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "windows are meant to wrap")]
    pub fn weight(&mut self, nanoseconds: u64, random: u32) -> u64 {
        let window = (nanoseconds >> 24) as u32;
        let passed = window.wrapping_sub(self.window);
        // Another CPU may have read the clock a moment later, and begun the next window.
        if passed != 0 && passed != u32::MAX {
            let quiet = passed - u32::from(self.taken >= Self::MOST / 4);
            (self.window, self.taken) = (window, 0);
            self.shift = self.shift.saturating_sub(quiet);
        }
        let shift = self.shift.min(Self::RAREST);
        if random & ((1 << shift) - 1) != 0 {
            return 0;
        }
        self.taken += 1;
        if self.taken >= Self::MOST {
            (self.shift, self.taken) = (shift + 1, Self::MOST / 2);
        }
        1 << shift
    }
}
