//! Fills in what nobody chose. `docs/tuning.md` has the reason for each number.

use std::num::NonZeroU32;

use rifo_common::queue::Unit;
use rifo_common::rule::Params;
use serde::{Deserialize, Serialize};

use super::{
    Arithmetic, Between, Buffer, Discipline, LaneKinds, Lanes, Rank, Rate, Share, Toggle, Tuning,
};

/// What the defaults follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkFacts {
    /// The rate at which the queue drains.
    pub rate: Rate,
    /// The size of the largest frame.
    pub frame: u32,
    /// The most that the qdisc holds, if it has a limit that is not ours to raise.
    pub limit: Option<Buffer>,
}

/// A value for every setting. The fields are those of [`Tuning`] and [`super::Options`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "documented on `Tuning`")]
#[non_exhaustive]
pub struct Settings {
    pub tracking_range: NonZeroU32,
    pub buffer: Buffer,
    pub guaranteed: Share,
    pub rank: Rank,
    pub rank_shift: u8,
    pub arithmetic: Arithmetic,
    pub ecn: bool,
    pub observe: bool,
    pub spare: bool,
    #[serde(default)]
    pub lanes: Lanes,
    #[serde(default, skip_serializing_if = "Between::is_flows")]
    pub share: Between,
}

impl Settings {
    /// The constants of the rule.
    #[must_use]
    pub fn rule(&self) -> Params {
        Params {
            tracking_range: self.tracking_range.get(),
            buffer: self.buffer.size.get(),
            guaranteed: self.guaranteed.of(self.buffer.size.get()),
            arithmetic: self.arithmetic.into(),
        }
    }
}

const SMALL_PACKET: u32 = 64;
const LARGEST_BUFFER: u64 = 1 << 30;
/// What `fq_codel` allows itself.
const MUCH_MEMORY: u64 = 32 << 20;
const PAPER_TRACKING_RANGE: NonZeroU32 = NonZeroU32::new(500).unwrap();

impl Tuning {
    /// The settings where there is no link to follow. The defaults are the paper's: `T` = 500,
    /// `B` = 20 and `k` = 0.1.
    #[must_use]
    pub fn or_paper(&self) -> Settings {
        let rank = self.rank.unwrap_or_default();
        let on = |toggle: Option<Toggle>, default| toggle.map_or(default, |it| it == Toggle::On);
        Settings {
            tracking_range: self.tracking_range.unwrap_or(PAPER_TRACKING_RANGE),
            buffer: self.buffer.unwrap_or(Buffer::new(20, Unit::Packets)),
            guaranteed: self.guaranteed.unwrap_or(Share::per_myriad(1000)),
            rank,
            rank_shift: self.rank_shift.unwrap_or(0),
            arithmetic: self.arithmetic.unwrap_or(Arithmetic::Exact),
            ecn: on(self.ecn, false),
            observe: on(self.observe, false),
            spare: on(
                self.spare,
                matches!(rank, Rank::Las | Rank::Stfq | Rank::Dscp),
            ),
            lanes: Lanes::One,
            share: Between::Flows,
        }
    }

    /// The settings for a link whose queue is one FIFO.
    #[must_use]
    pub fn resolve(&self, link: &LinkFacts) -> Settings {
        self.resolve_over(link, Discipline::Fifo)
    }

    pub(crate) fn resolve_over(&self, link: &LinkFacts, discipline: Discipline) -> Settings {
        let mut settings = self.or_paper();
        if discipline.lanes().is_some() {
            settings.lanes = Lanes::Two;
            // It is what keeps the bulk lane's share, whatever the ranks.
            settings.spare |= self.spare.is_none() && !self.sizes_the_queue();
        }
        let frame = u64::from(link.frame.max(1));
        if self.tracking_range.is_none() {
            // Long enough that the range nearly always spans both urgent and bulk traffic.
            let packets = link.rate.bytes_in(1_000_000) / frame;
            let packets = NonZeroU32::new(packets.try_into().unwrap_or(u32::MAX));
            settings.tracking_range = packets.unwrap_or(NonZeroU32::MIN).max(PAPER_TRACKING_RANGE);
        }
        if discipline == Discipline::Foreign {
            settings.buffer = Buffer::new(LARGEST_BUFFER, Unit::Bytes);
            settings.guaranteed = Share::per_myriad(10_000);
            return settings;
        }
        // Whoever chooses B but not k gets the paper's k, which makes sense for any B.
        if self.buffer.is_none() {
            // A share that someone chose is a share of the buffer that they know.
            let roomy = self.guaranteed.is_none() && settings.spare && settings.rank == Rank::Las;
            let bytes = default_buffer(link, discipline, roomy);
            // Small packets would reach a limit in packets long before a B in bytes.
            let tight =
                |limit: Buffer| limit.unit == Unit::Packets && limit.bytes(SMALL_PACKET) < bytes;
            settings.buffer = if link.limit.is_some_and(tight) {
                Buffer::new(bytes / frame, Unit::Packets)
            } else {
                Buffer::new(bytes, Unit::Bytes)
            };
            if self.guaranteed.is_none() {
                let guaranteed = default_guaranteed(link, discipline, settings.spare, bytes);
                settings.guaranteed = Share::per_myriad((guaranteed * 10_000).div_ceil(bytes));
            }
            if settings.arithmetic == Arithmetic::Pow2 {
                settings.buffer = aligned_for_pow2(&settings);
            }
        }
        settings
    }
}

/// Only urgent traffic gets to fill `B`, and only in bursts, so it can be generous: a short flow
/// loses far more to one drop than to any queue.
fn default_buffer(link: &LinkFacts, discipline: Discipline, roomy: bool) -> u64 {
    let frame = u64::from(link.frame);
    let slow_link_cap = link.rate.bytes_in(500_000).max(16 * frame);
    let for_bursts = (link.rate.bytes_in(40_000)).max((160 * frame).min(slow_link_cap));
    let for_bulk = match discipline {
        // The lanes manage their own queues, so the rule need only stop floods.
        Discipline::Lanes(LaneKinds { fair: true, .. }) => link.rate.bytes_in(500_000).max(2 << 20),
        // Sparing needs room for what one flow on a long path must queue.
        _ if roomy => link.rate.bytes_in(400_000).max(for_bursts * 2),
        _ => 0,
    };
    let wanted = for_bursts.max(for_bulk.min(MUCH_MEMORY));
    let limit = link.limit.map_or(u64::MAX, |limit| limit.bytes(link.frame));
    (wanted.next_multiple_of(1024).min(LARGEST_BUFFER).min(limit)).max(1)
}

fn default_guaranteed(link: &LinkFacts, discipline: Discipline, spare: bool, buffer: u64) -> u64 {
    let frame = u64::from(link.frame);
    match discipline.lanes() {
        Some(LaneKinds { fair: true, .. }) => buffer / 2,
        // No urgent packet waits behind it.
        Some(_) if spare => link.rate.bytes_in(20_000).max(16 * frame).min(buffer / 4),
        // Sparing finds the queue that each bulk flow needs. Without it, G is all they get.
        None if spare => link.rate.bytes_in(250).max(2 * frame).min(buffer / 4),
        _ => buffer / 4,
    }
}

/// Under `pow2` the top rank may queue until `B - l` falls below `p(B - G)`, which can be half of
/// `B`. It is held to `G` if `B - G` is a power of two, so this lowers `B` until it is.
fn aligned_for_pow2(settings: &Settings) -> Buffer {
    let open = |size: u32| size - settings.guaranteed.of(size);
    let (mut low, mut high) = (1, settings.buffer.size.get());
    let Some(bits) = open(high).checked_ilog2() else {
        return settings.buffer;
    };
    while low < high {
        let middle = low.midpoint(high);
        if open(middle) >> bits == 0 {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    Buffer::new(low.into(), settings.buffer.unit)
}
