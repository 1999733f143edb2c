//! Runs the search for a flow's rule. Its steps are exported, so that the verifier checks each once.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray};
use rifo_common::census::Ends;
use rifo_common::cgroup::{DEPTH, path_hash};
use rifo_common::owner::Owner;
use rifo_common::ruling::Ruling;
use rifo_common::sieve::{self, Candidates, Field, Key, Sieve, Stretch};

use crate::cgroup::{rifo_ancestor, rifo_cgroup, rifo_name_hash};
use crate::intrinsics::{clear, opaque};
use crate::settings::fixed;
use crate::skb::Skb;

/// The loader sizes and fills these two, for one program.
#[map(name = "rifo_stretches")]
static STRETCHES: Array<Stretch> = Array::with_max_entries(1, 0);

/// By the rules' places.
#[map(name = "rifo_rulings")]
static RULINGS: Array<Ruling> = Array::with_max_entries(1, 0);

#[map(name = "rifo_candidates")]
static CANDIDATES: PerCpuArray<Candidates> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
fn with_candidates(work: impl FnOnce(&mut Candidates)) -> u64 {
    // SAFETY: the value is this CPU's own, and no `work` comes back here.
    if let Some(candidates) = CANDIDATES.get_ptr_mut(0).map(|it| unsafe { &mut *it }) {
        work(candidates);
    }
    opaque(0) as u64
}

#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn rifo_allow(field: u32, upper: u64, lower: u64) -> u64 {
    let extents = &fixed().rules.extents;
    let extent = extents[field as usize % extents.len()];
    match extent.search([upper, lower], |it| STRETCHES.get(it)) {
        Some(stretch) => with_candidates(|it| it.allow(&stretch.rules)),
        None => 0,
    }
}

#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn rifo_narrow() -> u64 {
    with_candidates(Candidates::narrow)
}

#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn rifo_winner() -> u32 {
    let mut ruling = 0;
    with_candidates(|candidates| {
        let place = candidates.winner();
        ruling = RULINGS.get(place).map_or(0, |it| it.to_word());
        clear(candidates);
    });
    ruling
}

impl Sieve for Skb {
    #[inline(always)]
    fn has(&self, field: Field) -> bool {
        fixed().rules.extents[field as usize].count != 0
    }

    #[inline(always)]
    fn allow(&mut self, field: Field, [upper, lower]: Key) {
        rifo_allow(field as u32, upper, lower);
    }

    #[inline(always)]
    fn allow_cgroups(&mut self, field: Field) {
        let (cgroup, mut path) = (rifo_cgroup(self.raw()), 0);
        for level in 0..DEPTH {
            let name = rifo_ancestor(cgroup, level);
            if name == 0 {
                break;
            }
            let name = rifo_name_hash(name);
            path = path_hash(path, name);
            self.allow(field, [0, if field == Field::Unit { name } else { path }]);
        }
    }

    #[inline(always)]
    fn narrow(&mut self) {
        rifo_narrow();
    }
}

/// The [`Ruling`] of a flow whose outgoing packets have these ends.
///
/// # Safety
///
/// The two pointers to our own types are null, or as good as references.
#[inline(never)]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rifo_sift(
    context: *mut __sk_buff,
    ends: *const Ends,
    owner: *const Owner,
    dscp: u32,
) -> u32 {
    // SAFETY: the caller vouches for them.
    let (Some(ends), Some(owner)) = (unsafe { (ends.as_ref(), owner.as_ref()) }) else {
        return 0;
    };
    let mut skb = Skb::from_raw(context);
    let mark = skb.mark();
    sieve::sift(&mut skb, ends, owner, dscp, mark);
    rifo_winner()
}
