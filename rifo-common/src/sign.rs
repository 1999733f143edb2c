//! How the hook tells the qdiscs' filters where a packet goes.
//!
//! It leaves a word in the packet's control block. The block is scratch space that ends at the qdisc,
//! so nothing else about the packet changes. A later program may use that space too, so the hook also
//! keeps the word on its CPU, which as a rule goes on to queue the packet.

use bytemuck::{Pod, Zeroable};

use crate::bulk::{AHEAD, BUCKETS, FIRST_LONG, QUEUES};

/// Where a packet goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Sign(pub u32);

/// The class of exempt packets, in the qdisc that is above the shaper while a rule has any.
pub const EXEMPT_CLASS: u32 = 0x71ef_0002;

/// The upper half of the sign of a packet for the bulk lane.
const BULK: u32 = 0x7262;

impl Sign {
    /// To the urgent lane. The filters of earlier releases know it too, so an upgrade has no gap.
    pub const URGENT: Self = Self(0x7269_6675);
    /// To its second queue, which calls pass.
    pub const BRIEF: Self = Self(Self::URGENT.0 + 1);
    /// Past the shaper.
    pub const EXEMPT: Self = Self::bulk(QUEUES - 1, 0);
    /// To the bulk lane, for a packet that has no flow.
    pub const PLAIN: Self = Self::bulk(FIRST_LONG, 0);
    /// A blank whose cost all queues share: see [`crate::gate`].
    pub const BLANK: Self = Self::bulk(AHEAD, 0);
    /// One for the busiest queue to bear, where queues are fair ones.
    pub const BLANK_FOR_ONE: Self = Self::bulk(AHEAD, 1);

    /// To this bucket of this queue of the bulk lane.
    #[inline(always)]
    #[must_use]
    pub const fn bulk(queue: u32, bucket: u32) -> Self {
        Self(BULK << 16 | (queue * BUCKETS) | bucket)
    }

    /// Whether it is one of ours.
    #[inline(always)]
    #[must_use]
    pub fn is_valid(self) -> bool {
        self.is_urgent() || self.0 >> 16 == BULK
    }

    /// Whether it is for the urgent lane.
    #[inline(always)]
    #[must_use]
    pub fn is_urgent(self) -> bool {
        self.0.wrapping_sub(Self::URGENT.0) <= 1
    }

    /// The queue, if it is for the bulk lane.
    #[inline(always)]
    #[must_use]
    pub const fn queue(self) -> u32 {
        (self.0 & 0xffff) / BUCKETS
    }

    /// The bucket, likewise.
    #[inline(always)]
    #[must_use]
    pub const fn bucket(self) -> u32 {
        self.0 % BUCKETS
    }
}

/// The sign of the latest packet that one CPU has placed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Note {
    /// Its sign.
    pub sign: Sign,
    /// The kernel's hash of it, or 0.
    pub hash: u32,
}

impl Note {
    /// The sign of a packet that has lost its own. If the hook never saw it, it is most likely of
    /// another flow, and has another hash. But a hash may be made or cleared on the way.
    #[inline(always)]
    #[must_use]
    pub fn for_hash(self, hash: u32) -> Sign {
        let same = hash == self.hash || hash == 0 || self.hash == 0;
        if same && self.sign.is_valid() {
            self.sign
        } else {
            Sign::PLAIN
        }
    }
}
