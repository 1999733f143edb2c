//! What is known of a flow beyond its debt: whose it is, what it is, and where it waits.
//!
//! It is [`Flow::policy`] under every source of ranks but `stfq`, and part of the stored format.

use bytemuck::{Pod, Zeroable};

use super::table::Flow;
use crate::bulk::{self, BACKGROUND, BUCKETS, FIRST_LIMIT, GROUP, Grade, SEATS, URGENT};
use crate::hint::Hint;
use crate::time::Tick;

/// All zeros is a flow of which nothing is known yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Standing {
    /// One more than its bucket in the bulk lane's fair queues, or 0 until it needs one.
    bucket: u16,
    /// Its device's seat, or the number of its limit.
    seat: u8,
    /// The flags below.
    marks: u8,
}

/// The bits of [`Standing::bucket`] that hold the bucket. The rest are the start of its watch.
const BUCKET_BITS: u16 = 0x3ff;
/// That time is in steps of 128 ticks, and wraps after eight seconds.
const RUN_SHIFT: u32 = 7;
const RUN_BITS: u32 = 6;

const _: () = assert!(BUCKETS < BUCKET_BITS as u32);

#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
impl Standing {
    const HINT: u8 = 0b11;
    const GRADE: u8 = 0b1100;
    /// It has run for long.
    pub const AGED: u8 = 1 << 4;
    /// It waits with the long transfers, because of its age or of its device.
    pub const LONG: u8 = 1 << 5;
    /// It began with QUIC's handshake.
    pub const QUIC: u8 = 1 << 6;
    /// It is under a limit, and needs no seat.
    pub const LIMITED: u8 = 1 << 7;
    /// The bit that the hints of the two classes have.
    const CLASSED: u8 = Hint::Background as u8 & Hint::Urgent as u8;

    /// Whether it has any of these marks.
    #[inline(always)]
    #[must_use]
    pub fn is(self, marks: u8) -> bool {
        self.marks & marks != 0
    }

    /// Gives it these marks.
    #[inline(always)]
    pub fn mark(&mut self, marks: u8) {
        self.marks |= marks;
    }

    /// Its device's seat.
    #[inline(always)]
    #[must_use]
    pub fn seat(self) -> u32 {
        u32::from(self.seat) % SEATS
    }

    /// Notes that.
    #[inline(always)]
    pub fn set_seat(&mut self, seat: u32) {
        (self.seat, self.marks) = (seat as u8, self.marks & !Self::LIMITED);
    }

    /// Puts it under the limit with this number.
    #[inline(always)]
    pub fn set_limit(&mut self, number: u32) {
        (self.seat, self.marks) = (number as u8, self.marks | Self::LIMITED);
    }

    /// Whether it waits in a group, and not in its seat's queues.
    #[inline(always)]
    #[must_use]
    pub fn is_grouped(self) -> bool {
        self.is(Self::LIMITED | Self::CLASSED)
    }

    /// Whether that group is one which keeps all of it out of the urgent lane.
    #[inline(always)]
    #[must_use]
    pub fn is_apart(self) -> bool {
        self.is_grouped() && (self.is(Self::LIMITED) || self.hint() == Hint::Background)
    }

    /// The number of its queue in a divided bulk lane.
    #[inline(always)]
    #[must_use]
    pub fn queue(self) -> u32 {
        if !self.is_grouped() {
            return bulk::queue(self.grade(), self.seat());
        }
        core::hint::cold_path();
        let grade = self.grade().in_group();
        if self.is(Self::LIMITED) {
            FIRST_LIMIT + GROUP * self.seat() + grade
        } else if self.hint() == Hint::Urgent {
            URGENT + grade.min(Grade::Fresh as u32)
        } else {
            BACKGROUND + grade
        }
    }

    /// What its outgoing packets ask for.
    #[inline(always)]
    #[must_use]
    pub fn hint(self) -> Hint {
        Hint::of(self.marks)
    }

    /// Notes that.
    #[inline(always)]
    pub fn set_hint(&mut self, hint: Hint) {
        self.marks = self.marks & !Self::HINT | hint as u8;
    }

    /// The grade of its latest packet in the bulk lane.
    #[inline(always)]
    #[must_use]
    pub fn grade(self) -> Grade {
        Grade::of_number((self.marks & Self::GRADE) >> 2)
    }

    /// Notes that.
    #[inline(always)]
    pub fn set_grade(&mut self, grade: Grade) {
        self.marks = self.marks & !Self::GRADE | (grade as u8) << 2;
    }

    /// Its bucket. Flows take them in turn, so that of any [`BUCKETS`] in a row no two share one.
    #[inline(always)]
    pub fn bucket(&mut self, next: &mut u32) -> u32 {
        if self.bucket & BUCKET_BITS == 0 {
            core::hint::cold_path();
            *next = next.wrapping_add(1);
            self.bucket |= (*next % BUCKETS + 1) as u16;
        }
        u32::from(self.bucket - 1) % BUCKETS
    }

    /// Begins a new run: what it sent before no longer counts.
    #[inline(always)]
    pub fn begin_run(&mut self, now: Tick) {
        self.marks &= !(Self::AGED | Self::LONG);
        self.restart_watch(now);
    }

    /// Starts the time that [`Self::watch`] gives.
    #[inline(always)]
    pub fn restart_watch(&mut self, now: Tick) {
        self.bucket = self.bucket & BUCKET_BITS | ((now >> RUN_SHIFT) << (16 - RUN_BITS)) as u16;
    }

    /// The time since its run began, or once it is [`Self::AGED`], since its latest large packet.
    #[inline(always)]
    #[must_use]
    pub fn watch(self, now: Tick) -> Tick {
        let began = u32::from(self.bucket >> (16 - RUN_BITS));
        // Another CPU may have begun it one step later than this one's clock.
        let steps = (now >> RUN_SHIFT).wrapping_sub(began).wrapping_add(1) % (1 << RUN_BITS);
        steps.saturating_sub(1) << RUN_SHIFT
    }
}

impl Flow {
    /// What [`Self::policy`] holds.
    #[inline(always)]
    pub fn standing(&mut self) -> &mut Standing {
        bytemuck::must_cast_mut(&mut self.policy)
    }
}
