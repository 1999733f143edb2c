//! Round trips of the traffic that is there, timed where it leaves our queue and before it meets one.
//!
//! Nothing here is a stored format: the tap lives and dies with the process that reads it.

use bytemuck::{Pod, Zeroable};

/// The places for packets whose answers are awaited. One that is displaced costs a sample.
pub const MARKS: u32 = 1 << 13;
/// The bytes of the samples that wait to be read.
pub const RING_BYTES: u32 = 1 << 17;
/// Peers are hashed into so many groups, and each group gets only so many samples.
const GROUPS: usize = 32;
/// From this length on a packet carries data, and not only an acknowledgement or a voice.
const LARGE: u32 = 400;
/// What each further packet of an offloaded buffer repeats.
const HEADERS: u32 = 66;

/// What a [`Sample`] is of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u16)]
pub enum Kind {
    /// A packet has gone to the peer. It has no times.
    Sighting,
    /// A round trip of TCP.
    Tcp,
    /// One of ICMP.
    Ping,
}

/// Each pair has what goes out first, and what comes in second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Sample {
    /// As in [`crate::packet::beat::Beat`].
    pub peer: [u64; 2],
    /// When the packet and its answer passed, in nanoseconds of the monotonic clock.
    pub times: [u64; 2],
    /// [`Counts::bytes`] at those times.
    pub bytes: [u64; 2],
    /// As in [`crate::packet::beat::Beat`].
    pub connection: u32,
    /// Likewise.
    pub stamp: u32,
    /// 1 if there is a stamp.
    pub has_stamp: u32,
    /// A [`Kind`].
    pub kind: u32,
}

/// What the reader tells the tap.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Terms {
    /// The reader is woken once when the bytes of both directions come to this.
    pub alarm: u64,
    /// What a packet costs on the line beyond its length.
    pub surcharge: u32,
    /// 1 if frames start with their IP header.
    pub is_raw: u32,
}

impl Terms {
    /// The bytes that a buffer takes on the line, and whether its packets are large.
    #[inline(always)]
    #[must_use]
    pub fn weigh(&self, length: u32, segment: u32) -> (u64, bool) {
        let further = length.saturating_sub(HEADERS + 1).checked_div(segment);
        let further = u64::from(further.unwrap_or(0));
        let bytes = u64::from(length) + further * u64::from(HEADERS);
        let large = bytes >= (further + 1) * u64::from(LARGE);
        (bytes + (further + 1) * u64::from(self.surcharge), large)
    }
}

/// What has gone out, and what has come in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Counts {
    /// As the line counts them.
    pub bytes: [u64; 2],
    /// Those of them that were in large packets.
    pub large: [u64; 2],
}

/// When each group of peers may next have a sample of each kind.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Turns([[u64; GROUPS]; 3]);

impl Turns {
    /// Takes the turn if it has come.
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "it is a hash")]
    pub fn take(&mut self, kind: Kind, peer: u64, now: u64) -> bool {
        let next = &mut self.0[kind as usize][peer as usize % GROUPS];
        let has_come = now >= *next;
        if has_come {
            *next = now
                + if kind == Kind::Sighting {
                    100_000_000
                } else {
                    5_000_000
                };
        }
        has_come
    }
}

/// A packet that has gone out. CPUs write it with no lock, so the key is stored mixed with the rest,
/// and a mixture of two marks is nobody's.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Mark {
    check: u64,
    /// 0 once it can give no sample any more.
    time: u64,
    bytes: u64,
}

impl Mark {
    /// The place of the mark with this key.
    #[inline(always)]
    #[must_use]
    pub fn place(key: u64) -> u32 {
        (key >> 32) as u32 % MARKS
    }

    #[inline(always)]
    fn new(key: u64, time: u64, bytes: u64) -> Self {
        let check = key ^ time ^ bytes;
        Self { check, time, bytes }
    }

    #[inline(always)]
    fn holds(self, key: u64) -> bool {
        self.check ^ self.time ^ self.bytes == key
    }

    /// What the place holds after a packet has gone out. If its key is meant to be sent only `once` and
    /// is here already, nobody could tell which of the two an answer is for.
    #[inline(always)]
    #[must_use]
    pub fn sent(self, key: u64, once: bool, time: u64, bytes: u64) -> Self {
        match (self.holds(key), once) {
            (false, _) => Self::new(key, time, bytes),
            (true, true) => Self::new(key, 0, 0),
            (true, false) => self,
        }
    }

    /// If this answer is the first, what the place then holds, and the time and bytes that were marked.
    #[inline(always)]
    #[must_use]
    pub fn answered(self, key: u64) -> Option<(Self, u64, u64)> {
        (self.holds(key) && self.time != 0).then(|| (Self::new(key, 0, 0), self.time, self.bytes))
    }
}
