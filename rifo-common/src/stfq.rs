//! Start-time fair queueing.
//!
//! A packet starts, in virtual time, when its flow's previous packet finishes, or now if that is
//! past. Its rank is how far ahead of now that start lies. Virtual time is the start tag of the
//! packet in service; since the egress hook sees no packet leave, the clock follows one admitted
//! packet at a time and moves to its tag when the queue has drained past it.

use bytemuck::{Pod, Zeroable};

use crate::flows::table::Fifo;
use crate::rank::saturate;

/// One rank is 64 bytes of virtual time, so ranks saturate 4 MiB ahead.
const RANK_SHIFT: u32 = 6;

/// No flow gets this far ahead, since it would have been dropped long before.
const LONGEST_LEAD: u32 = 1 << 27;

/// The virtual time of one queue. All tags count bytes, and wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct VirtualClock {
    now: u32,
    followed_start: u32,
    followed_position: u32,
}

impl VirtualClock {
    /// The rank of a flow's next packet. A `start` that is past moves up to now.
    #[inline(always)]
    pub fn rank(&mut self, start: &mut u32, first: bool, fifo: Fifo) -> u16 {
        if fifo.ahead_of(self.followed_position) == 0 {
            self.now = self.followed_start;
        }
        let now = self.now;
        // A tag that is behind wraps to a huge lead, and on a fast link can be most of the way round.
        if first || start.wrapping_sub(now) > LONGEST_LEAD {
            *start = now;
        }
        saturate(start.wrapping_sub(now) >> RANK_SHIFT)
    }

    /// Charges the flow for a packet that joined the queue. Dropped packets cost it nothing.
    #[inline(always)]
    pub fn charge(&mut self, start: &mut u32, fifo: Fifo, length: u32) {
        let started = core::mem::replace(start, start.wrapping_add(length));
        if fifo.ahead_of(self.followed_position) == 0 {
            self.followed_start = started;
            self.followed_position = fifo.enqueued.wrapping_add(length);
        }
    }
}
