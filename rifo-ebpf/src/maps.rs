//! The maps that a packet writes.
//!
//! A program opens them once, and lends them to its functions. Other CPUs write the shared ones at
//! the same time: the registers are only ever swapped whole, any bits are a valid value, and all
//! other fields are estimates of at most a word, which a lost update only blurs.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray};
use rifo_common::devices::Devices;
use rifo_common::flows::table::Bucket;
use rifo_common::gate::Gate;
use rifo_common::maps::{Counters, Shared};

// The values of a map that can be mapped start on a page, and so on a cache line.
#[map(name = "rifo_state")]
static STATE: Array<Shared> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// The loader makes this the same map as [`STATE`]. Its address is a constant, and needs no lookup.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.state")]
static mut RIFO_STATE: MaybeUninit<Shared> = MaybeUninit::zeroed();

#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.devices")]
static mut RIFO_DEVICES: MaybeUninit<Devices> = MaybeUninit::zeroed();

#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.gate")]
static mut RIFO_GATE: MaybeUninit<Gate> = MaybeUninit::zeroed();

/// The loader sets the size.
#[map(name = "rifo_flows")]
static FLOWS: Array<Bucket> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map(name = "rifo_counters")]
pub static COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(1, 0);

/// A scheduler's maps, with this CPU's counters.
///
/// # Safety
///
/// A program calls this or [`for_gate`] at most once for a packet.
#[inline(always)]
pub unsafe fn for_scheduler<'a>()
-> Option<(&'a mut Shared, &'a mut Devices, &'a mut Counters, FlowTable)> {
    // SAFETY: the caller has no other reference to them, and they live as long as the program.
    let (shared, devices, counters) = unsafe {
        (
            &mut *(&raw mut RIFO_STATE).cast(),
            &mut *(&raw mut RIFO_DEVICES).cast(),
            &mut *COUNTERS.get_ptr_mut(0)?,
        )
    };
    Some((shared, devices, counters, FlowTable(())))
}

/// The maps of the gate's filters.
///
/// # Safety
///
/// As for [`for_scheduler`].
#[inline(always)]
pub unsafe fn for_gate<'a>() -> Option<(&'a mut Gate, &'a mut Counters)> {
    // SAFETY: the caller has no other reference to them, and they live as long as the program.
    unsafe {
        Some((
            &mut *(&raw mut RIFO_GATE).cast(),
            &mut *COUNTERS.get_ptr_mut(0)?,
        ))
    }
}

/// The right to one bucket of the flow table at a time.
pub struct FlowTable(());

impl FlowTable {
    #[inline(always)]
    #[expect(clippy::unused_self, reason = "the borrow keeps a second bucket away")]
    pub fn bucket(&mut self, index: u32) -> Option<&mut Bucket> {
        // SAFETY: there is only one `FlowTable`, and it is borrowed for as long as the bucket.
        FLOWS.get_ptr_mut(index).map(|entry| unsafe { &mut *entry })
    }
}
