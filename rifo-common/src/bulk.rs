//! The queues into which the bulk lane is divided. They are our extension.
//!
//! ```text
//! fresh        one for each of a few devices, each with eight turns to the others' one
//! long         one for each seat, so that devices share evenly
//! ```
//!
//! A packet's rank gives its grade, and its device's seat gives the queue of that grade. Some flows wait
//! in a group instead, which has one queue for each grade: the background class, the urgent class, and
//! what is under each limit.

use bytemuck::{Pod, Zeroable};

/// The most devices that have a share of their own at one time.
pub const SEATS: u32 = 32;
/// The most that have a queue of their own for fresh transfers, which are over soon.
pub const FRESH_QUEUES: u32 = 8;
/// The flows that each queue keeps apart. The kernel sets 60 bytes aside for each, in every queue.
pub const BUCKETS: u32 = 256;
/// A device's fresh transfers get this many times what a device's long ones get.
pub const FRESH_WEIGHT: u32 = 8;
/// Background traffic keeps one part in this many of the link.
pub const BACKGROUND_SHARE: u32 = 32;

/// A transfer of the urgent class gets this many times what one device's long ones get, and four times
/// as much again while it is fresh.
pub const URGENT_WEIGHT: u32 = 16;
/// The most limits in one direction.
pub const LIMITS: u32 = SEATS;

/// The number of the queue that is served ahead of all others, and holds only blanks.
pub const AHEAD: u32 = 0;
/// That of the first seat's long transfers, which also takes whatever has no other place.
pub const FIRST_LONG: u32 = 1;
/// That of its fresh ones.
pub const FIRST_FRESH: u32 = FIRST_LONG + SEATS;
/// The numbers that a group has: one for each [`Grade`], and one for itself.
pub const GROUP: u32 = 4;
/// The first of the background class.
pub const BACKGROUND: u32 = FIRST_FRESH + FRESH_QUEUES;
/// That of the urgent class, whose calls are in the urgent lane.
pub const URGENT: u32 = BACKGROUND + GROUP;
/// That of the first limit.
pub const FIRST_LIMIT: u32 = 64;
/// More than any queue's number.
pub const QUEUES: u32 = 256;

/// The handle of the qdisc of a queue with this number, for the first transmit queue.
#[inline(always)]
#[must_use]
pub const fn handle(number: u32) -> u32 {
    (0x7000 + number) << 16
}

/// How soon a packet of the bulk lane is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Grade {
    /// In its device's turn.
    Long = 0,
    /// Ahead of the long ones.
    Fresh = 1,
    /// As a call in a group.
    Call = 2,
    /// As a long transfer of the background class.
    Background = 3,
}

impl Grade {
    /// The one with this number.
    #[inline(always)]
    #[must_use]
    pub const fn of_number(number: u8) -> Self {
        match number {
            1 => Self::Fresh,
            2 => Self::Call,
            3 => Self::Background,
            _ => Self::Long,
        }
    }

    /// The number of its queue in a group, from the group's first.
    #[inline(always)]
    #[must_use]
    pub const fn in_group(self) -> u32 {
        match self {
            Self::Background => Self::Long as u32,
            grade => grade as u32,
        }
    }
}

/// How one bulk lane is divided. All zeros is not at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Division {
    /// Its queues for long transfers, which are a power of two.
    pub seats: u32,
    /// The highest rank of a fresh transfer, or 0 if there are none.
    pub last_fresh: u32,
    /// That of a call in a group.
    pub last_call: u32,
    /// The lowest and the highest rank of background traffic.
    pub background: [u32; 2],
}

impl Division {
    /// The grade of a rank that is not urgent.
    #[inline(always)]
    #[must_use]
    pub fn grade(&self, rank: u16) -> Grade {
        let (rank, [lowest, highest]) = (u32::from(rank), self.background);
        if rank <= self.last_fresh && self.last_fresh != 0 {
            if rank <= self.last_call {
                Grade::Call
            } else {
                Grade::Fresh
            }
        } else if lowest <= rank && rank <= highest {
            Grade::Background
        } else {
            Grade::Long
        }
    }
}

/// The number of a seat's queue of one grade.
#[inline(always)]
#[must_use]
pub const fn queue(grade: Grade, seat: u32) -> u32 {
    match grade {
        Grade::Long => FIRST_LONG + seat,
        Grade::Fresh | Grade::Call => FIRST_FRESH + seat % FRESH_QUEUES,
        Grade::Background => BACKGROUND,
    }
}
