//! What each packet needs of its flow's rule, and the rules' counts.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use rifo_common::ruling::{RuleTally, Ruling};

use crate::intrinsics::{add, opaque};
use crate::settings::fixed;
use crate::skb::Skb;

/// Beside each bucket of the flow table, the rulings of its two flows. Each program starts with an empty
/// one, so a flow's first packet after a change asks the new rules. The loader sets the size.
#[map(name = "rifo_ruled")]
static RULED: Array<[Ruling; 2]> = Array::with_max_entries(1, 0);

/// By slot. The loader sets the size.
#[map(name = "rifo_tallies")]
static TALLIES: Array<RuleTally> = Array::with_max_entries(1, 0);

#[inline(always)]
pub fn exist() -> bool {
    fixed().rules.count != 0
}

/// Gives a flow this ruling if that is settled, and returns the one that it has. `place` is twice its
/// bucket, and one more for the second flow there. It is exported, so that the verifier checks it once.
#[inline(never)]
#[unsafe(no_mangle)]
pub extern "C" fn rifo_ruling(place: u32, ruling: u32) -> u32 {
    // SAFETY: any bits are a valid value, and the reference ends with this function.
    let Some(both) = RULED.get_ptr_mut(place / 2).map(|it| unsafe { &mut *it }) else {
        return 0;
    };
    let own = &mut both[opaque(place as usize) % 2];
    if ruling != 0 {
        *own = Ruling::from_word(ruling);
    }
    own.to_word()
}

/// Counts a packet under its rule, if it has one. Exported likewise.
#[inline(never)]
#[unsafe(no_mangle)]
pub extern "C" fn rifo_tally(context: *mut __sk_buff, ruling: u32, dropped: u32) -> u64 {
    let slot = Ruling::from_word(ruling).slot;
    // SAFETY: the counts are only ever added to, indivisibly.
    let tally = TALLIES
        .get_ptr_mut(slot.into())
        .map(|it| unsafe { &mut *it });
    if let Some(tally) = tally.filter(|_| slot != 0) {
        let (packets, bytes) = Skb::from_raw(context).size();
        add(&mut tally.packets, packets);
        add(&mut tally.bytes, bytes);
        if dropped != 0 {
            add(&mut tally.dropped, packets);
        }
    }
    opaque(0) as u64
}
