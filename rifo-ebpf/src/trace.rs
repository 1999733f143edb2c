//! Logs decisions for a listening tracer.

use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use rifo_common::maps::{Reason, TraceLease};
use rifo_common::rule::Registers;

use crate::intrinsics::opaque;

#[map(name = "rifo_lease")]
static LEASE: Array<TraceLease> = Array::with_max_entries(1, 0);

#[inline(always)]
pub fn decision(rank: u16, length: u32, registers: Registers, reason: Reason) {
    if wanted() {
        let outcome = u64::from(length) << 32 | u64::from(rank) << 16 | reason as u64;
        rifo_log(outcome, registers.to_word());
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

/// Exported, because the verifier checks an exported function once, and any other anew for every
/// path that reaches it. Such a function takes at most five numbers, and must return one.
#[inline(never)]
#[unsafe(no_mangle)]
#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
extern "C" fn rifo_log(outcome: u64, registers: u64) -> u64 {
    let Registers { min, max, counter } = Registers::from_word(registers);
    aya_log_ebpf::info!(
        (),
        "{},{},{},{},{},{}",
        (outcome >> 16) as u16,
        (outcome >> 32) as u32,
        min,
        max,
        counter,
        outcome as u8
    );
    opaque(0) as u64
}
