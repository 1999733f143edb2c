//! Counts flows for someone who watches.
//!
//! The hook sees what each flow offers and what RIFO drops. A qdisc drops later and elsewhere, so a
//! second program counts on the kernel's tracepoint for dropped packets, in a table of its own.

use core::marker::PhantomData;
use core::mem::MaybeUninit;

use aya_ebpf::bindings::{__sk_buff, BPF_NOEXIST};
use aya_ebpf::helpers::generated::{bpf_get_prandom_u32, bpf_ktime_get_ns};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, LruHashMap};
use rifo_common::census::{DropFilter, Ends, Entry, Sampler};
use rifo_common::maps::Reason;
use rifo_common::packet::Frame;
use rifo_common::settings::Access;
use rifo_common::sign::Sign;

use crate::intrinsics::{add, opaque};
use crate::kernel::{Direct, Memory, Probe};
use crate::settings::fixed;
use crate::skb::{LANE_WORD, Skb};
use crate::{cgroup, owner};

/// The loader sets the size.
#[map(name = "rifo_census")]
static CENSUS: LruHashMap<Ends, Entry> = LruHashMap::with_max_entries(1, 0);

/// When counting stops, in nanoseconds of the monotonic clock. Whoever watches keeps moving it.
#[map(name = "rifo_permit")]
static PERMIT: Array<u64> = Array::with_max_entries(1, 0);

#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.drops")]
static mut RIFO_DROPS: MaybeUninit<DropFilter> = MaybeUninit::zeroed();

#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.scratch")]
static mut RIFO_SAMPLER: MaybeUninit<Sampler> = MaybeUninit::zeroed();

/// The packets that this one stands for, or 0 if it is not to be counted.
#[inline(always)]
fn weight(expiry: u64) -> u64 {
    // SAFETY: the helpers take no arguments.
    let (now, random) = unsafe { (bpf_ktime_get_ns(), bpf_get_prandom_u32()) };
    if now >= expiry {
        return 0;
    }
    // SAFETY: nothing else names it, and any bits are valid, whatever other CPUs do to them.
    unsafe { (*(&raw mut RIFO_SAMPLER).cast::<Sampler>()).weight(now, random) }
}

#[inline(always)]
#[expect(
    clippy::needless_borrows_for_generic_args,
    reason = "an entry is too large for the stack"
)]
fn update(ends: &Ends, change: impl FnOnce(&mut Entry)) {
    static EMPTY: Entry = Entry::EMPTY;
    if CENSUS.get_ptr_mut(ends).is_none() {
        // If another CPU was first, its entry serves as well.
        let _ = CENSUS.insert(ends, &EMPTY, BPF_NOEXIST.into());
    }
    if let Some(entry) = CENSUS.get_ptr_mut(ends) {
        // SAFETY: an entry's memory stays an `Entry` even if it is given to another flow meanwhile,
        // and no change looks up another.
        change(unsafe { &mut *entry });
    }
}

/// Counts a packet whose fate is settled.
#[inline(always)]
pub fn note(skb: Skb, rank: u32, reason: Reason, dscp: u8) {
    rifo_count(skb.raw(), rank, reason.discards().into(), dscp.into());
}

/// Exported, so that the verifier checks it once.
#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn rifo_count(context: *mut __sk_buff, rank: u32, dropped: u32, dscp: u32) -> u64 {
    let skb = Skb::from_raw(context);
    let weight = weight(PERMIT.get(0).copied().unwrap_or(0));
    if weight != 0 {
        // SAFETY: the reference ends with this function.
        let Some(desk) = (unsafe { owner::find(skb, dscp) }) else {
            return 0;
        };
        if fixed().ifb.index != 0 {
            desk.ends.reverse();
        }
        let cgroup = cgroup::id(skb);
        update(&desk.ends, |entry| {
            entry.owner = desk.owner;
            // The last packets of a connection have no socket.
            if cgroup != 0 {
                entry.cgroup = cgroup;
            }
            let (packets, bytes) = skb.size();
            let bytes = bytes.wrapping_mul(weight);
            add(&mut entry.samples, 1);
            add(&mut entry.packets, packets.wrapping_mul(weight));
            add(&mut entry.bytes, bytes);
            if dropped != 0 {
                add(&mut entry.dropped_bytes, bytes);
            }
            if dropped == 0 && skb.sign().is_urgent() {
                add(&mut entry.urgent_bytes, bytes);
                entry.urgent_rank = rank;
            } else {
                entry.rank = rank;
            }
            entry.excess = skb.excess_round_trip().into();
        });
    }
    opaque(0) as u64
}

/// The address of a packet's first byte. Past its head this reads nonsense, which makes up a flow
/// that the hook has not seen, and which is therefore never shown.
struct Data<M>(usize, PhantomData<M>);

#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
impl<M: Memory> Frame for Data<M> {
    #[inline(always)]
    fn be16(&self, offset: usize) -> Option<u16> {
        Some(u16::from_be(M::read_number(self.0, offset as u32) as u16))
    }

    #[inline(always)]
    fn be32(&self, offset: usize) -> Option<u32> {
        Some(u32::from_be(M::read_number(self.0, offset as u32) as u32))
    }

    #[inline(always)]
    fn be64(&self, offset: usize) -> Option<u64> {
        Some(u64::from_be(M::read_number(self.0, offset as u32) as u64))
    }
}

/// Counts a packet that the kernel is discarding, if it is the watched interface's.
#[inline(always)]
pub fn note_drop(skb: usize) {
    if fixed().access == Access::Direct {
        note_drop_with::<Direct>(skb);
    } else {
        note_drop_with::<Probe>(skb);
    }
}

#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
fn note_drop_with<M: Memory>(skb: usize) {
    // SAFETY: the loader writes a valid `DropFilter` here, and it lives as long as the program.
    let it: &DropFilter = unsafe { &*(&raw const RIFO_DROPS).cast() };
    let device = M::read_number(skb, it.skb_dev);
    if device == 0
        || M::read_number(device, it.dev_ifindex) as u32 != it.index
        || M::read_number(M::read_number(device, it.dev_net), it.net_inum) as u32 != it.namespace
        || matches!(
            Sign(M::read_number(skb + 4 * LANE_WORD, it.skb_cb) as u32),
            Sign::BLANK | Sign::BLANK_FOR_ONE
        )
    {
        return;
    }
    let (weight, mut ends) = (weight(u64::MAX), Ends::default());
    if weight == 0 {
        return;
    }
    let data = Data::<M>(M::read_number(skb, it.skb_data), PhantomData);
    ends.read(&data, it.framing);
    let bytes = u64::from(M::read_number(skb, it.skb_len) as u32);
    // Packets that came in are discarded with the same device, and look like no IP at all.
    if ends.version != 0 {
        update(&ends, |it| {
            add(&mut it.dropped_bytes, bytes.wrapping_mul(weight));
        });
    }
}
