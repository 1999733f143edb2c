//! The token bucket: its size, how it counts a packet, and how to read it back.

use super::{Design, HANDLE, bypass, saturate};
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::{Node, ROOT, options};
use crate::kernel::netlink::{attribute, u32_at, u64_attribute};
use crate::settings::{Line, LinkLayer, Rate};

// From the kernel's `pkt_sched.h`.
const TCA_TBF_PARMS: u16 = 1;
const TCA_TBF_RATE64: u16 = 4;
const TCA_TBF_PRATE64: u16 = 5;
pub const TCA_TBF_BURST: u16 = 6;
pub const TCA_TBF_PBURST: u16 = 7;
const TC_LINKLAYER_ETHERNET: u8 = 1;
const TC_LINKLAYER_ATM: u8 = 2;

/// A peak rate, in bytes a second, at which every packet takes no time.
const NO_PEAK: u64 = 1 << 50;
/// What a frame may have beyond the MTU and the link's header, such as tags.
const LEEWAY: u32 = 256;

/// Up to this rate the buffers of downloads are split, so that a queue's limit and a drop are of
/// packets. Beyond it a buffer takes under a millisecond, and splitting takes much of a CPU.
pub const SPLIT_BITS: u64 = 1_000_000_000;

/// `tbf` splits an offloaded buffer that is larger than one of its two buckets, and drops any other
/// packet that is. So a second bucket, with a peak rate that limits nothing, sets that size apart
/// from the burst. The kernel does not report it, so it is added to the peak rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Split {
    /// There is only one bucket.
    AtBurst,
    /// Nothing in the queue is larger than this.
    At(u32),
    /// Nothing that joins it from now on is.
    Henceforth(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bucket {
    /// In bytes.
    pub burst: u32,
    pub split: Split,
}

impl Bucket {
    /// A millisecond's worth, so that a late timer costs no throughput.
    pub fn plain(rate: Rate, frame: u32) -> Self {
        Self {
            burst: saturate(rate.bytes_in(1000).max(2 * u64::from(frame))),
            split: Split::AtBurst,
        }
    }

    /// A rate is `followed` if it changes all the time.
    pub fn suiting(rate: Rate, link: &Link, counting: Line, followed: bool) -> Self {
        const JUMBO_MTU: u32 = 9216;
        const HEADERS: u32 = 22;
        let largest = largest_frame(link);
        let plain = Self::plain(rate, link.frame()).burst;
        let (burst, split) = if followed {
            // Each change fills the bucket, and what it holds comes on top of the rate.
            let burst = saturate(rate.bytes_in(1000) + u64::from(largest));
            (burst, Split::At(largest))
        } else if counting.counts_packets() || link.serves.is_some() && rate.bits() <= SPLIT_BITS {
            (plain.max(largest), Split::At(largest))
        } else {
            // The MTU may grow while nobody is there to follow it. On a line too slow ever to have
            // jumbo frames, room for them would only delay calls. Lanes have a splitter for that.
            let jumbo = (rate.bits() >= 2_000_000).then(|| link.max_mtu.min(JUMBO_MTU) + HEADERS);
            (plain.max(jumbo.unwrap_or(0)), Split::AtBurst)
        };
        Self { burst, split }
    }

    pub(super) fn of(tbf: &Node) -> Option<Self> {
        let [burst, second] = sizes(tbf);
        let peak = u64_attribute(&tbf.options, TCA_TBF_PRATE64).unwrap_or(0);
        let split = match (peak / NO_PEAK, saturate(peak % NO_PEAK)) {
            (1, size) => Split::At(size),
            (2, size) => Split::Henceforth(size),
            _ => second.map_or(Split::AtBurst, Split::Henceforth),
        };
        Some(Self {
            burst: burst?,
            split,
        })
    }

    /// The largest packet that it takes.
    pub fn largest_new(self) -> u32 {
        match self.split {
            Split::AtBurst => self.burst,
            Split::At(size) | Split::Henceforth(size) => size.min(self.burst),
        }
    }

    /// Whether its room for jumbo frames lets buffers through whole that a call would notice.
    pub fn needs_splitters(self, rate: Rate, link: &Link) -> bool {
        let whole = self.largest_new();
        whole > 2 * largest_frame(link) && u64::from(whole) > rate.bytes_in(5000)
    }

    /// The largest that it may be holding.
    pub(super) fn largest_held(self) -> u32 {
        match self.split {
            Split::At(size) => size,
            _ => self.burst,
        }
    }

    pub(super) fn qdisc(self, design: &Design<'_>) -> Node {
        let bytes = design.rate.bits() / 8;
        let peak = match self.split {
            Split::AtBurst => None,
            Split::At(size) => Some((NO_PEAK + u64::from(size), size)),
            Split::Henceforth(size) => Some((2 * NO_PEAK + u64::from(size), size)),
        };
        // `struct tc_tbf_qopt`: the rate, the peak rate, the limit, and two legacy fields.
        let rates = [
            rate_spec(bytes, design.line),
            peak.map_or([0; 12], |it| rate_spec(it.0, Line::default())),
        ];
        let limit = saturate(design.limit).to_ne_bytes();
        let mut attributes = vec![
            (
                TCA_TBF_PARMS,
                [rates.as_flattened(), &limit, &[0; 8]].concat(),
            ),
            (TCA_TBF_RATE64, bytes.to_ne_bytes().into()),
            (TCA_TBF_BURST, self.burst.to_ne_bytes().into()),
        ];
        if let Some((rate, size)) = peak {
            attributes.push((TCA_TBF_PRATE64, rate.to_ne_bytes().into()));
            attributes.push((TCA_TBF_PBURST, size.to_ne_bytes().into()));
        }
        let (parent, shrinks_by) = if design.bypass {
            (bypass::SHAPED_CLASS, 0)
        } else {
            (ROOT, design.line.shrinkage())
        };
        Node {
            shrinks_by,
            ..Node::qdisc("tbf", HANDLE, parent, options(attributes))
        }
    }
}

/// The size of a frame with its tags.
pub fn largest_frame(link: &Link) -> u32 {
    link.frame().saturating_add(LEEWAY)
}

/// A `tbf` that only splits offloaded buffers. It would drop a jumbo frame, so the hook sends any
/// such frame to a queue that has no splitter.
pub(super) fn splitter(handle: u32, parent: u32, link: &Link, limit: u64) -> Node {
    let design = Design::plain(Rate::from_bits(8 * NO_PEAK), limit);
    let (burst, split) = (largest_frame(link), Split::AtBurst);
    Node {
        handle,
        parent,
        ..Bucket { burst, split }.qdisc(&design)
    }
}

/// `struct tc_ratespec`. A rate of 2^32 or more comes in an attribute of its own.
pub(super) fn rate_spec(bytes_a_second: u64, line: Line) -> [u8; 12] {
    let mut spec = [0; 12];
    spec[1] = match line.layer {
        LinkLayer::Atm => TC_LINKLAYER_ATM,
        _ => TC_LINKLAYER_ETHERNET,
    };
    spec[2..4].copy_from_slice(&line.extra.max(0).to_ne_bytes());
    spec[6..8].copy_from_slice(&line.mpu.to_ne_bytes());
    spec[8..].copy_from_slice(&saturate(bytes_a_second).to_ne_bytes());
    spec
}

pub(super) fn counts_as(tbf: &Node, line: Line) -> bool {
    let spec = attribute(&tbf.options, TCA_TBF_PARMS).and_then(|it| it.get(..8));
    spec == Some(&rate_spec(0, line)[..8]) && tbf.size_table == (line.extra < 0)
}

/// The bytes of the bucket for the rate, and of that for the peak rate if there is one. The kernel
/// reports them only as times.
pub fn sizes(tbf: &Node) -> [Option<u32>; 2] {
    // In `struct tc_tbf_qopt`: where each rate is, and where its bucket's time is.
    [(0, 28, TCA_TBF_RATE64), (12, 32, TCA_TBF_PRATE64)].map(|(rate, time, wide)| {
        let parameters = attribute(&tbf.options, TCA_TBF_PARMS)?;
        let spec: &[u8; 12] = parameters.get(rate..)?.first_chunk()?;
        let rate = u64_attribute(&tbf.options, wide).or(u32_at(spec, 8).map(u64::from));
        Some(size(
            spec,
            rate.filter(|it| *it != 0)?,
            u32_at(parameters, time)?,
        ))
    })
}

/// The most bytes that take so many ticks. The ticks were rounded down, so the plain way back would
/// give a bucket just too small for the frames that it was made for.
fn size(spec: &[u8; 12], rate: u64, ticks: u32) -> u32 {
    // The kernel multiplies by a reciprocal that it has rounded to 32 bits.
    let reciprocal = |shift: u32| (1_000_000_000_u128 << shift) / u128::from(rate);
    let shift = (0..34).find(|it| reciprocal(*it) >> 31 != 0).unwrap_or(34);
    let [overhead, least] =
        [2, 6].map(|at| u128::from(u16::from_ne_bytes([spec[at], spec[at + 1]])));
    let ticks_for = |bytes: u32| {
        let mut length = (u128::from(bytes) + overhead).max(least);
        if spec[1] & 0xf == TC_LINKLAYER_ATM {
            length = length.div_ceil(48) * 53;
        }
        (length * reciprocal(shift)) >> shift >> 6
    };
    let raise = |best: u32, bit: u32| {
        let more = best | 1 << bit;
        if ticks_for(more) <= ticks.into() {
            more
        } else {
            best
        }
    };
    (0..u32::BITS).rev().fold(0, raise).max(1)
}
