//! The gate, which sends what comes in through an ifb device, where it can be scheduled.
//!
//! A packet that is dropped there has already used the line. If the shaper sent another in its
//! place, the line would have to carry more than the shaper's rate, and the queue would move back
//! to the modem. So each drop costs a toll: a blank packet that takes its turn in the bulk lane,
//! and that the ifb discards.
//!
//! That helps only because senders then slow down. Where traffic that never does fills the link by
//! itself, a blank would just displace one more packet, so no toll is due.

use bytemuck::{Pod, Zeroable};

/// How the hardware address of our ifb starts. The number of its interface follows.
pub const ADDRESS_PREFIX: [u8; 2] = *b"ri";

/// The quarters of the link that blanks may take.
const QUARTERS: u32 = 3;
/// So many bytes beyond the link's rate are no burst.
const PERSISTENT: u32 = 1 << 15;
/// A few batches of drops.
const OVERDUE: u32 = 1 << 15;
/// More than any buffer, so that a debt or a credit can always be spent.
const MOST: u32 = 1 << 19;

/// The ifb that the gate leads to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Ifb {
    /// Its number, or 0 in a program for what goes out.
    pub index: u32,
    /// The handle of its shaper.
    pub handle: u32,
    /// The largest frame that its shaper is sure to take.
    pub largest: u32,
}

/// What the gate does with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Way {
    /// It goes through the ifb.
    Through = 0,
    /// It passes, because the ifb or its shaper is gone, or it is down.
    NoDevice = 1,
    /// It passes, because the way through an ifb would change what a firewall sees of it.
    Firewall = 2,
    /// It passes, because the shaper would drop it for its size.
    TooLarge = 3,
}

impl Way {
    /// The one with this number.
    #[must_use]
    pub fn of(number: u32) -> Self {
        [
            Self::Through,
            Self::NoDevice,
            Self::Firewall,
            Self::TooLarge,
        ][number as usize % 4]
    }
}

/// Why packets take [`Way::Firewall`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
#[non_exhaustive]
pub enum Obstacle {
    /// netfilter has a chain on the interface's ingress hook.
    IngressChain = 1,
    /// The interface has an XDP program in generic mode.
    Xdp = 2,
    /// The packet's connection has been looked up already.
    Connection = 3,
    /// Some interface has a chain on its egress hook.
    EgressChain = 4,
    /// There are too many interfaces to know that none has.
    Crowd = 5,
}

impl Obstacle {
    /// The one with this number. Earlier releases leave 0.
    #[must_use]
    pub fn of(number: u32) -> Option<Self> {
        let all = [
            Self::IngressChain,
            Self::Xdp,
            Self::Connection,
            Self::EgressChain,
            Self::Crowd,
        ];
        all.into_iter().find(|it| *it as u32 == number)
    }
}

/// The most interfaces that are searched for egress chains.
pub const MOST_DEVICES: u32 = 4096;

/// The bytes that have lately passed for their size, beyond a sixteenth of those that went through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Oversize(u32);

impl Oversize {
    /// Notes a packet.
    #[inline(always)]
    pub fn note(&mut self, way: Way, length: u32) {
        if way == Way::TooLarge {
            self.0 = self.0.wrapping_add(length).min(MOST);
        } else if self.0 != 0 {
            self.0 = self.0.saturating_sub(length / 16);
        }
    }

    /// Whether that is more than a stray frame or two.
    #[must_use]
    pub fn matters(self) -> bool {
        self.0 > MOST / 4
    }
}

/// The one entry of the map `.data.gate`. Up to [`Self::latest`] it is a stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Gate {
    /// Packets by [`Way`].
    pub packets: [u64; 4],
    /// The bytes of the blanks.
    pub blanks: u64,
    /// The packets that the interface had received when the gate was loaded.
    pub received: u64,
    /// By how many they exceeded [`Self::packets`] then. It may wrap.
    pub unseen: u64,
    /// The [`Way`] of the latest packet.
    pub latest: u32,
    /// When the namespace was last searched for netfilter's egress hooks, in jiffies.
    pub searched: u32,
    /// The [`Obstacle`] that this found, or 0.
    pub egress_hooks: u32,
    /// What is owed for drops.
    pub toll: Toll,
    /// The latest [`Obstacle`].
    pub obstacle: u32,
    /// What passes for its size.
    pub oversize: Oversize,
}

/// The counters of the ifb's root qdisc. They may wrap, or start again.
#[derive(Clone, Copy, Debug)]
pub struct QdiscCounts {
    /// The buffers that it has dropped.
    pub drops: u32,
    /// The bytes that it has sent.
    pub sent: u32,
    /// Whether it holds nothing.
    pub empty: bool,
}

/// What the scheduler on the ifb has done with the packet before, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Seen {
    /// What the rule refused.
    pub refused: u32,
    /// What was neither TCP nor QUIC.
    pub unyielding: u32,
}

/// The account of drops and blanks. CPUs that write it at once only blur an estimate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Toll {
    owed: u32,
    /// What blanks may still take of the link.
    credit: u32,
    /// The size of the packets that carry most bytes, which are those that a qdisc drops.
    typical: u32,
    /// What has come in that is neither TCP nor QUIC, beyond nearly all that went on.
    excess: u32,
    drops: u32,
    sent: u32,
    reserved: u32,
}

impl Toll {
    /// Takes in the size of a packet as the qdisc will hold it, what the qdisc has done since the
    /// last one, and what the scheduler has.
    #[inline(always)]
    pub fn note(&mut self, size: u32, qdisc: QdiscCounts, seen: Seen) {
        let (size, weight) = (size.min(MOST / 2), size.min(1 << 12) / 8);
        self.typical = (self.typical.wrapping_mul((1 << 11) - weight) + size * weight) >> 11;
        let drops = qdisc.drops.wrapping_sub(self.drops).min(1 << 10);
        let sent = qdisc.sent.wrapping_sub(self.sent).min(MOST);
        (self.drops, self.sent) = (qdisc.drops, qdisc.sent);
        let excess = (self.excess + seen.unyielding.min(MOST)).saturating_sub(sent - sent / 16);
        self.excess = if qdisc.empty { 0 } else { excess.min(MOST) };
        let owed = self.owed + drops * self.typical + seen.refused.min(MOST);
        // A link that idles has paid in time.
        let futile = qdisc.empty || self.excess > PERSISTENT;
        self.owed = if futile { 0 } else { owed.min(MOST) };
        self.credit = (self.credit + sent * QUARTERS / 4).min(self.owed + self.typical);
    }

    /// Whether a blank of this length is due.
    #[inline(always)]
    #[must_use]
    pub fn is_due(&self, length: u32) -> bool {
        // A small one would cost a line more than its length.
        self.owed >= length && self.credit >= length && length >= self.typical / 2
    }

    /// Whether so much is owed that the busiest queue cannot be paying it by itself.
    #[inline(always)]
    #[must_use]
    pub fn is_overdue(&self) -> bool {
        self.owed > OVERDUE
    }

    /// Notes a blank.
    #[inline(always)]
    pub fn pay(&mut self, length: u32) {
        self.owed = self.owed.saturating_sub(length);
        self.credit = self.credit.saturating_sub(length);
    }
}

/// Finds the queue of the bulk lane that most packets come for. Queues that are served alike differ
/// only in their drops, so this is the one that should bear the toll.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Vote {
    /// Its number.
    pub queue: u32,
    lead: u32,
}

impl Vote {
    /// So many packets for other queues overturn any result.
    const LONGEST_LEAD: u32 = 64;

    /// Notes a packet for a queue.
    #[inline(always)]
    pub fn cast(&mut self, queue: u32) {
        if self.queue == queue || self.lead == 0 {
            (self.queue, self.lead) = (queue, self.lead.min(Self::LONGEST_LEAD) + 1);
        } else {
            self.lead -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Packets of `size` bytes arrive at `offered` percent of the shaper's rate, and the shaper drops
    /// `dropped` percent of its rate. Returns the percent of the link that blanks take.
    fn blanks(size: u32, offered: u32, dropped: u32, yielding: bool) -> u32 {
        let (mut toll, mut paid) = (Toll::default(), 0);
        for packet in 0..offered * 1000 {
            let qdisc = QdiscCounts {
                drops: packet * dropped / offered,
                sent: (packet * 100 / offered).wrapping_mul(size),
                empty: false,
            };
            if toll.is_due(size) {
                toll.pay(size);
                paid += 1;
            }
            let seen = Seen {
                refused: 0,
                unyielding: if yielding { 0 } else { size },
            };
            toll.note(size, qdisc, seen);
        }
        (paid + 500) / 1000
    }

    #[test]
    fn each_drop_is_paid_for_by_its_size_with_up_to_three_quarters_of_the_link() {
        for size in [1000, 60_000] {
            let paid = [0, 10, 50, 90].map(|it| blanks(size, 105, it, true));
            let near = |(is, ought): (u32, u32)| is.abs_diff(ought) <= 1;
            assert!(paid.into_iter().zip([0, 10, 50, 75]).all(near), "{paid:?}");
        }
    }

    #[test]
    fn the_queue_that_is_offered_most_wins_the_vote_and_soon_loses_it() {
        let mut vote = Vote::default();
        (0..10_000).for_each(|it| vote.cast(if it % 9 < 5 { 7 } else { 3 }));
        assert_eq!(vote.queue, 7);
        (0..70).for_each(|_| vote.cast(3));
        assert_eq!(vote.queue, 3);
    }

    #[test]
    fn what_never_slows_down_is_not_tolled_once_it_fills_the_link() {
        for offered in [102, 108, 300] {
            assert_eq!(blanks(1000, offered, offered - 100, false), 0);
        }
        assert_eq!(blanks(1000, 70, 30, false), 30);
    }
}
