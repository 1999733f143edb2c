//! The program's constants and maps.

use core::arch::asm;
use core::mem::MaybeUninit;

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray};
use rifo_common::config::{Config, Extension};
use rifo_common::flow::Bucket;
use rifo_common::flow::share::Shares;
use rifo_common::gate::Gate;
use rifo_common::live::Live;
use rifo_common::maps::{Counters, Local, State};
use rifo_common::packet::vital::KINDS;

#[unsafe(no_mangle)]
static RIFO_CONFIG: MaybeUninit<Config> = MaybeUninit::zeroed();

#[unsafe(no_mangle)]
static RIFO_EXTENSION: MaybeUninit<Extension> = MaybeUninit::zeroed();

#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.live")]
static mut RIFO_LIVE: MaybeUninit<Live> = MaybeUninit::zeroed();

#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.gate")]
static mut RIFO_GATE: MaybeUninit<Gate> = MaybeUninit::zeroed();

// The values of a map that can be mapped start on a page, and so on a cache line.
#[map(name = "rifo_state")]
static STATE: Array<State> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// The loader makes this the same map as [`STATE`]. Its address is a constant, and needs no lookup.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.state")]
static mut RIFO_STATE: MaybeUninit<State> = MaybeUninit::zeroed();

#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.scratch")]
static mut RIFO_SCRATCH: MaybeUninit<Scratch> = MaybeUninit::zeroed();

/// What one loaded program keeps for its rare paths. It is never taken over.
#[repr(C)]
pub struct Scratch {
    /// See [`rifo_common::packet::vital::Budget::take`].
    pub paid: [u64; KINDS],
    pub sweep: crate::sum::Sweep,
    pub sampler: rifo_common::census::Sampler,
}

/// The loader sets the size.
#[map(name = "rifo_flows")]
static FLOWS: Array<Bucket> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map(name = "rifo_counters")]
pub static COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(1, 0);

/// Hides a value's origin from the compiler. The verifier still sees it.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: the instruction does nothing. It is there because the kernel rejects a source line
    // that has no instruction of its own.
    unsafe { asm!("{0} = {0}", inout(reg) value, options(pure, nomem, nostack)) };
    value
}

#[inline(always)]
pub fn config() -> &'static Config {
    // SAFETY: the loader writes a valid `Config` here and freezes it. `opaque` keeps the compiler
    // from using the zeros that it knows of.
    unsafe { &*(opaque(RIFO_CONFIG.as_ptr() as usize) as *const Config) }
}

#[inline(always)]
pub fn extension() -> &'static Extension {
    // SAFETY: as for `config`.
    unsafe { &*(opaque(RIFO_EXTENSION.as_ptr() as usize) as *const Extension) }
}

/// User space may write it at any time, a word at a time, and any mixture of two is valid.
#[inline(always)]
pub fn live() -> &'static Live {
    // SAFETY: the loader writes a valid `Live` here, and it lives as long as the program.
    unsafe { &*(&raw const RIFO_LIVE).cast() }
}

/// Shared between CPUs on the same terms as [`state`].
#[inline(always)]
pub fn gate() -> &'static mut Gate {
    // SAFETY: the value lives as long as the program, and any bits are a valid `Gate`.
    unsafe { &mut *(&raw mut RIFO_GATE).cast() }
}

/// The interface's state. Other CPUs write it too: the registers are only ever swapped whole, and
/// the other fields are word-sized estimates that tolerate a lost update.
#[inline(always)]
pub fn state() -> &'static mut State {
    // SAFETY: the value lives as long as the program, and any bits are a valid `State`.
    unsafe { &mut *(&raw mut RIFO_STATE).cast() }
}

/// Shared between CPUs on the same terms as [`state`].
#[inline(always)]
pub fn scratch() -> &'static mut Scratch {
    // SAFETY: the value lives as long as the program, and any bits are a valid `Scratch`.
    unsafe { &mut *(&raw mut RIFO_SCRATCH).cast() }
}

#[inline(always)]
pub fn local(counters: &mut Counters) -> &mut Local {
    // SAFETY: `Local` fits the room, needs no more alignment, and is valid with any bits.
    unsafe { &mut *counters.reserved.as_mut_ptr().cast() }
}

#[inline(always)]
pub fn shares(state: &mut State) -> &mut Shares {
    // SAFETY: `Shares` fits the room, needs no more alignment, and is valid with any bits.
    unsafe { &mut *state.reserved.as_mut_ptr().cast() }
}

/// A bucket of the flow table, shared between CPUs on the same terms as [`state`].
#[inline(always)]
pub fn bucket(index: u32) -> Option<&'static mut Bucket> {
    // SAFETY: the value lives as long as the program, and any bits are a valid `Bucket`.
    FLOWS.get_ptr_mut(index).map(|entry| unsafe { &mut *entry })
}

#[inline(always)]
pub fn counters() -> Option<&'static mut Counters> {
    // SAFETY: the entry is this CPU's own, and the hook runs with bottom halves off.
    COUNTERS.get_ptr_mut(0).map(|entry| unsafe { &mut *entry })
}

/// Reads a word that other CPUs write, exactly once.
#[inline(always)]
pub fn load(word: &u64) -> u64 {
    // SAFETY: the reference is valid and aligned.
    unsafe { core::ptr::read_volatile(word) }
}

/// Adds to a counter that other CPUs add to as well.
#[inline(always)]
pub fn add(counter: &mut u64, amount: u64) {
    // SAFETY: the reference is valid and aligned.
    unsafe {
        asm!("lock *(u64 *)({} + 0) += {}", in(reg) counter, in(reg) amount, options(nostack));
    }
}

/// Stores `new` if `word` holds `old`, indivisibly. Returns what it held.
#[inline(always)]
pub fn compare_and_swap(word: &mut u64, old: u64, new: u64) -> u64 {
    let found;
    // SAFETY: the reference is valid and aligned. `core` offers no such atomic on this target.
    unsafe {
        asm!(
            "r0 = cmpxchg_64({word} + 0, r0, {new})",
            word = in(reg) word,
            new = in(reg) new,
            inout("r0") old => found,
            options(nostack),
        );
    }
    found
}
