//! Finds the packets that must survive overload, and charges them to their budgets.
//!
//! This is asked only of a packet that is about to be dropped, to wait in the bulk lane, or to pass
//! without a rank, so the common path pays nothing. The functions are exported, so that the
//! verifier checks each once.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use rifo_common::packet::vital::{self, KINDS, Kind};
use rifo_common::spare::Scope;

use crate::settings::{fixed, live};
use crate::skb::Skb;

/// See [`vital::Budget::take`]. It belongs to one loaded program, and is never taken over.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.scratch")]
static mut RIFO_PAID: [u64; KINDS] = [0; KINDS];

/// A [`Kind`] as a number.
#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn rifo_kind(context: *mut __sk_buff) -> u32 {
    let (skb, fixed) = (Skb::from_raw(context), fixed());
    let kind = vital::kind(&skb.head(), fixed.framing);
    match kind.or_else(|_| vital::kind(&skb, fixed.framing)) {
        // Without sparing, the operator's ranks are strict for everything that only claims to matter.
        Ok(Kind::Marked) if fixed.spare == Scope::Nothing || skb.wire_length() > vital::SMALL => 0,
        kind => kind.unwrap_or(Kind::Ordinary) as u32,
    }
}

#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn rifo_afford(kind: u32, length: u32) -> u32 {
    if kind == Kind::Ordinary as u32 {
        return 0;
    }
    // SAFETY: the helper takes no arguments.
    let now = unsafe { bpf_ktime_get_ns() };
    // SAFETY: nothing else names it. CPUs that write it at once let one more packet through.
    let paid = unsafe { &mut RIFO_PAID[kind as usize % KINDS] };
    live().vital.take(paid, now, length).into()
}

#[inline(always)]
pub fn is(skb: Skb, kind: Kind) -> bool {
    rifo_kind(skb.raw()) == kind as u32
}

/// Whether this kind's budget has room for the packet, which is then charged to it.
#[inline(always)]
pub fn affords(skb: Skb, kind: Kind) -> bool {
    rifo_afford(kind as u32, skb.wire_length()) != 0
}

/// As [`affords`], for whatever kind the packet is.
#[inline(always)]
pub fn claims(skb: Skb) -> bool {
    rifo_afford(rifo_kind(skb.raw()), skb.wire_length()) != 0
}
