//! Least attained service in its plain form: the rank grows with the bytes that a flow has sent.
//!
//! Sparing uses the count to tell bulk flows under other sources of ranks. `--rank las` itself sets
//! the bytes against the link's fair share, so that a long-lived call stays urgent.
//!
//! ```text
//! 65535 |            ______ bulk
//!       |          /
//!     0 |________/
//!       0      YOUNG  BULK    bytes sent
//! ```
//!
//! Both ends are flat because the rule sees only a rank's place in the current range. Were young
//! flows to differ, the oldest of them would be treated as bulk whenever no real bulk was about.
//! Were bulk flows to differ, the youngest of them could fill the buffer.

use super::{Flow, Tick, elapsed};
use crate::rank::saturate;

/// A flow has rank 0 until it has sent this many bytes.
pub const YOUNG: u32 = 48 << 10;
/// A flow has the top rank once it has sent this many bytes.
pub const BULK: u32 = YOUNG + (64 << 10);
/// A sparse flow may have one part in this many of the link.
pub const SPARSE_SHARE: u32 = 32;
/// QUIC sends no smaller packets in bulk.
const FULL_PACKET: u32 = 1200;
/// The count stops here, which bounds the time that a flow needs to live down its past.
const CEILING: u32 = 2 * BULK;
/// Set in the count of a flow whose latest packet was dropped or marked.
const THROTTLED: u32 = 1 << 31;

impl Flow {
    /// Counts a packet of `length` bytes, and returns the bytes that came before it.
    ///
    /// The count drains by `sparse_rate` bytes a tick, so a call or a terminal session stays young
    /// for ever. Time in which a flow had a full packet in the queue earns no such credit: among
    /// hundreds of bulk flows each is slow, and none is sparse.
    #[inline(always)]
    pub fn attain(&mut self, now: Tick, held: u32, length: u32, sparse_rate: u32) -> u32 {
        let mut before = self.attained;
        // Cannot wrap: the silence is below `IDLE`, and the loader bounds the rate.
        let credit = elapsed(self.seen, now).wrapping_mul(sparse_rate);
        if before & THROTTLED != 0 {
            before &= !THROTTLED;
        } else if self.held < FULL_PACKET {
            before = before.saturating_sub(credit);
        } else if held == 0 {
            // Its last packet waited for `depth` bytes to be sent.
            before = before.saturating_sub(credit.saturating_sub(self.depth / SPARSE_SHARE));
        }
        self.seen = now;
        self.attained = before.wrapping_add(length).min(CEILING);
        before
    }

    /// Notes that a TCP flow was told to slow down. The pause that follows is our doing, and must
    /// not make it look sparse.
    #[inline(always)]
    pub fn throttle(&mut self) {
        if self.attained >= BULK {
            self.attained = CEILING;
        }
        self.attained |= THROTTLED;
    }
}

/// The rank of a packet whose flow sent `attained` bytes before it. `sequence` is any number that
/// goes up by one with each packet on the interface.
///
/// One bulk packet in eight is ranked a step lower. Otherwise bulk flows on their own would make
/// `Min` equal `Max`, fill the buffer unopposed, and leave no room for the next short flow.
#[inline(always)]
#[must_use]
pub fn rank(attained: u32, sequence: u32) -> u16 {
    match saturate(attained.saturating_sub(YOUNG)) {
        u16::MAX if sequence.is_multiple_of(8) => u16::MAX - 1,
        rank => rank,
    }
}
