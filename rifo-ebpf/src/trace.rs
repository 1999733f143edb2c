//! Logs decisions for a listening tracer.

use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use rifo_common::maps::{Reason, TraceLease};
use rifo_common::rule::Registers;

use crate::skb::Skb;

#[map(name = "rifo_lease")]
static LEASE: Array<TraceLease> = Array::with_max_entries(1, 0);

#[inline(always)]
pub fn decision(skb: Skb, rank: u16, length: u32, registers: Registers, reason: Reason) {
    if wanted() {
        let outcome = u64::from(length) << 32 | u64::from(rank) << 16 | reason as u64;
        log(skb, outcome, registers.to_word());
    }
}

#[inline(always)]
fn wanted() -> bool {
    // SAFETY: the value lives as long as the program. A lost update lets one more line through.
    let Some(lease) = LEASE.get_ptr_mut(0).map(|lease| unsafe { &mut *lease }) else {
        return false;
    };
    // SAFETY: the helper takes no arguments.
    lease.take(unsafe { bpf_ktime_get_coarse_ns() })
}

/// Apart, because the message needs much of a stack frame. A call has room for five arguments.
#[inline(never)]
#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
fn log(skb: Skb, outcome: u64, registers: u64) {
    let Registers { min, max, counter } = Registers::from_word(registers);
    aya_log_ebpf::info!(
        skb,
        "{},{},{},{},{},{}",
        (outcome >> 16) as u16,
        (outcome >> 32) as u32,
        min,
        max,
        counter,
        outcome as u8
    );
}
