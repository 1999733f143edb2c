//! Reads what the loader knows already, so that it can tell whether its offsets are this kernel's.

use rifo_common::packet::Frame;

use crate::kernel::{Memory, Probe, number};
use crate::maps::COUNTERS;
use crate::skb::Skb;

/// Where the offsets start in the packet, which ends with the last of them.
const FIRST: usize = 16;
const MOST_STEPS: usize = 6;

/// Reads a word at each offset from the one before, and returns the lower half of the last. It starts
/// from the packet's `sk_buff`, or from a per-CPU array if the packet has a priority.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "a program returns 32 bits")]
pub fn follow(skb: Skb) -> u32 {
    let mut word = match skb.priority() {
        0 => number(skb.address()),
        _ => number(&raw const COUNTERS as usize),
    };
    for offset in (0..MOST_STEPS).map_while(|step| skb.be32(FIRST + 4 * step)) {
        word = Probe::read(word, offset);
    }
    word as u32
}
