//! The gate, which sends what comes in through an ifb device, where it can be scheduled.
//!
//! A packet that is dropped there has already used the line. If the shaper sent another in its
//! place, the line would have to carry more than the shaper's rate, and the queue would move back
//! to the modem. So each drop costs a toll: a blank packet that takes its turn in the bulk lane,
//! and that the ifb discards.

use bytemuck::{Pod, Zeroable};

/// What a blank has in its control block, in the place of [`crate::lane::URGENT_SIGN`].
pub const BLANK_SIGN: u32 = 0x7269_6662;

/// How the hardware address of our ifb starts. The number of its interface follows.
pub const ADDRESS_PREFIX: [u8; 2] = *b"ri";

/// The quarters of the link that blanks may take: as a rule, and while the line shows that it can
/// carry a quarter more than the shaper. It has room then, and a flood would claim them all.
const QUARTERS: [u32; 2] = [3, 1];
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
    /// Whether it had any.
    pub egress_hooks: u32,
    /// What is owed for drops.
    pub toll: Toll,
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

/// The account of drops and blanks. CPUs that write it at once only blur an estimate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Toll {
    owed: u32,
    /// What blanks may still take of the link.
    credit: u32,
    /// The size of the packets that carry most bytes, which are those that a qdisc drops.
    typical: u32,
    /// What has come in beyond five quarters of what went on.
    excess: u32,
    drops: u32,
    sent: u32,
    reserved: u32,
}

impl Toll {
    /// Takes in a buffer of this length and packets of this size, what the qdisc has done since the last one, and the bytes
    /// that the rule has refused.
    #[inline(always)]
    pub fn note(&mut self, (length, size): (u32, u32), qdisc: QdiscCounts, refused: u32) {
        let size = size.min(1 << 14);
        self.typical = (self.typical.wrapping_mul((1 << 14) - size) + size * size) >> 14;
        let drops = qdisc.drops.wrapping_sub(self.drops).min(1 << 10);
        let sent = qdisc.sent.wrapping_sub(self.sent).min(MOST);
        (self.drops, self.sent) = (qdisc.drops, qdisc.sent);
        self.excess = (self.excess + length)
            .saturating_sub(sent + sent / 4)
            .min(MOST);
        let owed = self.owed + drops * self.typical + refused.min(MOST);
        let credit = self.credit + sent * QUARTERS[usize::from(self.excess > MOST / 2)] / 4;
        // A link that idles has paid in time.
        self.owed = if qdisc.empty { 0 } else { owed.min(MOST) };
        self.credit = credit.min(self.owed + self.typical);
    }

    /// Whether a blank of this length is due.
    #[inline(always)]
    #[must_use]
    pub fn is_due(&self, length: u32) -> bool {
        // A small one would cost a line more than its length.
        self.owed >= length && self.credit >= length && length >= self.typical / 2
    }

    /// Notes a blank.
    #[inline(always)]
    pub fn pay(&mut self, length: u32) {
        self.owed = self.owed.saturating_sub(length);
        self.credit = self.credit.saturating_sub(length);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Packets of 1000 bytes arrive at `offered` percent of the shaper's rate, and the shaper drops
    /// `dropped` percent of its rate. Returns the percent of the link that blanks take.
    fn blanks(offered: u32, dropped: u32) -> u32 {
        let (mut toll, mut paid) = (Toll::default(), 0);
        for packet in 0..offered * 1000 {
            let qdisc = QdiscCounts {
                drops: packet * dropped / offered,
                sent: packet * 100 / offered * 1000,
                empty: false,
            };
            if toll.is_due(1000) {
                toll.pay(1000);
                paid += 1;
            }
            toll.note((1000, 1000), qdisc, 0);
        }
        (paid + 500) / 1000
    }

    #[test]
    fn each_drop_is_paid_for_until_a_flood_asks_too_much() {
        assert_eq!([0, 10, 60, 90].map(|it| blanks(105, it)), [0, 10, 59, 75]);
        assert_eq!(blanks(300, 200), 25);
    }
}
