//! The sizes of a `tbf`'s buckets, which the kernel reports only as times.

use crate::kernel::netlink::qdisc::Node;
use crate::kernel::netlink::{attribute, u32_at, u64_attribute};

// From the kernel's `pkt_sched.h`.
pub const TCA_TBF_PARMS: u16 = 1;
pub const TCA_TBF_RATE64: u16 = 4;
const TCA_TBF_PRATE64: u16 = 5;
pub const TCA_TBF_BURST: u16 = 6;
pub const TCA_TBF_PBURST: u16 = 7;
const TC_LINKLAYER_ATM: u8 = 2;

/// The bytes of the bucket for the rate, and of that for the peak rate if there is one.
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
