//! The filters on the lanes' qdiscs. They only read what the hook has decided.

use aya_ebpf::bindings::TC_ACT_OK;
use rifo_common::sign::{EXEMPT_CLASS, Sign};

use crate::maps::COUNTERS;
use crate::skb::Skb;

#[inline(always)]
fn sign(skb: Skb) -> Sign {
    let sign = skb.sign();
    if sign.is_valid() {
        return sign;
    }
    core::hint::cold_path();
    // SAFETY: the value is this CPU's own, and no other program of ours is running here.
    let counters = COUNTERS.get_ptr_mut(0).map(|it| unsafe { &mut *it });
    counters.map_or(Sign::PLAIN, |it| it.per_cpu().note.for_hash(skb.hash()))
}

/// Matches the packets of the urgent lane, and names its second queue by its number. It also serves
/// above the shaper, where it names the class of exempt packets.
#[inline(always)]
pub fn lane(skb: Skb) -> i32 {
    match sign(skb) {
        Sign::URGENT => -1,
        Sign::BRIEF => 2,
        Sign::EXEMPT => EXEMPT_CLASS.cast_signed(),
        _ => 0,
    }
}

/// Picks one of the bulk lane's queues.
#[inline(always)]
pub fn queue(skb: Skb) -> i32 {
    skb.set_class(sign(skb).queue());
    TC_ACT_OK
}

/// Picks a bucket of a fair queue, which counts them from 1 and drops what has none.
#[inline(always)]
pub fn bucket(skb: Skb) -> i32 {
    sign(skb).bucket().cast_signed() + 1
}
