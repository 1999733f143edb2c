//! Reads of the kernel's own structures, in two ways.
//!
//! Neither can fault: a bad address reads as zero. Neither can read freed memory either, as long as
//! every address is reached from the packet in hand and none is kept. The hook runs inside an RCU
//! read-side section, and the kernel frees a qdisc only after a grace period.

use core::arch::asm;
use core::ffi::c_void;

use aya_ebpf::helpers::generated::{bpf_jiffies64, bpf_loop, bpf_probe_read_kernel};
use rifo_common::layout::{CALL_CAST_TO_KERN_CTX, CALL_RDONLY_CAST, OFFSET_PLACEHOLDER};
use rifo_common::settings::Access;
use rifo_common::time::{self, Tick};

use crate::intrinsics::opaque;
use crate::settings::fixed;
use crate::skb::Skb;

/// Reads the field that `Layout` calls `$name`.
macro_rules! field {
    ($memory:ty, $object:expr, $name:ident as $type:ty) => {
        <$memory>::read_field::<$type, { core::mem::offset_of!(rifo_common::layout::Layout, $name) }>(
            $object,
            $crate::settings::fixed().layout.$name,
        )
    };
}
pub(crate) use field;

pub trait Memory {
    /// The kernel's `sk_buff` behind the program's context.
    fn sk_buff(skb: Skb) -> usize;
    /// Declares that a computed address holds the structure with this BTF number.
    fn cast(address: usize, btf_type: u32) -> usize;
    /// Reads an integer or a pointer from a structure.
    fn read<T: Copy + Default>(object: usize, offset: u32) -> T;

    /// As [`Self::read`], for the offset at byte `SLOT` of the `Layout`. Use [`field!`].
    #[inline(always)]
    fn read_field<T: Copy + Default, const SLOT: usize>(object: usize, offset: u32) -> T {
        Self::read(object, offset)
    }

    /// Reads a pointer as a plain number, on which the verifier allows any arithmetic.
    #[inline(always)]
    fn read_number(object: usize, offset: u32) -> usize {
        Self::read(
            Self::cast(object + offset as usize, fixed().layout.word_type),
            0,
        )
    }
}

/// Plain loads, checked against the kernel's BTF when the program is verified.
pub struct Direct;

impl Memory for Direct {
    #[inline(always)]
    fn sk_buff(skb: Skb) -> usize {
        call::<CALL_CAST_TO_KERN_CTX>(skb.address(), 0)
    }

    #[inline(always)]
    fn cast(address: usize, btf_type: u32) -> usize {
        call::<CALL_RDONLY_CAST>(address, btf_type as usize)
    }

    #[inline(always)]
    fn read<T: Copy + Default>(object: usize, offset: u32) -> T {
        // SAFETY: the verifier proves that this is a field of `object`'s type, and guards the load.
        unsafe { (opaque(object + offset as usize) as *const T).read_volatile() }
    }

    /// One instruction, whose offset the loader fills in.
    #[inline(always)]
    fn read_field<T: Copy + Default, const SLOT: usize>(object: usize, _: u32) -> T {
        let value: u64;
        macro_rules! load {
            ($instruction:literal) => {
                asm!(
                    $instruction,
                    lateout(reg) value,
                    in(reg) object,
                    const OFFSET_PLACEHOLDER as usize + SLOT,
                    options(readonly, nostack),
                )
            };
        }
        // SAFETY: as for `read`. `T` is an integer, and the target is little-endian.
        unsafe {
            match size_of::<T>() {
                2 => load!("{} = *(u16 *)({} + {})"),
                4 => load!("{} = *(u32 *)({} + {})"),
                _ => load!("{} = *(u64 *)({} + {})"),
            }
            core::mem::transmute_copy(&value)
        }
    }
}

/// The verifier replaces both kernel functions with a register move.
#[inline(always)]
fn call<const FUNCTION: u32>(first: usize, second: usize) -> usize {
    let result;
    // SAFETY: both functions return their first argument, and every clobbered register is named.
    unsafe {
        asm!(
            "call {function}",
            function = const FUNCTION,
            inout("r1") first => _,
            inout("r2") second => _,
            out("r0") result,
            out("r3") _,
            out("r4") _,
            out("r5") _,
            options(nomem, nostack),
        );
    }
    result
}

/// A helper call for each read, for a kernel that lacks those functions or BTF of its own. Lockdown
/// withholds the helper, so nothing may call it unless the loader has chosen this way.
pub struct Probe;

impl Memory for Probe {
    #[inline(always)]
    fn sk_buff(skb: Skb) -> usize {
        skb.address()
    }

    #[inline(always)]
    fn cast(address: usize, _: u32) -> usize {
        address
    }

    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "`T` has at most 8 bytes")]
    fn read<T: Copy + Default>(object: usize, offset: u32) -> T {
        let mut value = T::default();
        // SAFETY: the helper writes exactly one `T`, zeroed on failure, and `T` is an integer.
        unsafe {
            bpf_probe_read_kernel(
                (&raw mut value).cast(),
                size_of::<T>() as u32,
                (object + offset as usize) as *const c_void,
            );
        }
        value
    }
}

/// Reads a word from an address that is a plain number, in whichever way the kernel has. It is not for
/// loops: Linux 6.1 refuses those that the compiler makes of its two halves.
#[inline(always)]
pub fn word(object: usize, offset: u32) -> usize {
    match fixed().access {
        Access::Direct => Direct::read_number(object, offset),
        Access::Probe => Probe::read_number(object, offset),
        Access::Given => 0,
    }
}

/// The time.
#[inline(always)]
pub fn now() -> Tick {
    // SAFETY: the helper takes no arguments. The verifier turns it into a single load.
    time::ticks(unsafe { bpf_jiffies64() }, fixed().fine_jiffy)
}

/// A pointer's bits as a plain number.
#[inline(always)]
pub fn number(mut pointer: usize) -> usize {
    // SAFETY: the machine is little-endian, so this changes no bit, and compiles to nothing. The
    // verifier takes the result of any such conversion for a number.
    unsafe { asm!("{0} = le64 {0}", inout(reg) pointer, options(pure, nomem, nostack)) };
    pointer
}

/// The distance between two pointers, which the verifier also treats as a plain number.
#[inline(always)]
pub fn distance(mut pointer: usize, origin: usize) -> usize {
    // SAFETY: a subtraction, which the compiler must not merge with the arithmetic around it.
    unsafe {
        asm!("{0} -= {1}", inout(reg) pointer, in(reg) origin, options(pure, nomem, nostack));
    }
    pointer
}

/// The body of a loop that is too long for the verifier to unroll.
pub trait Step {
    /// Returns whether the loop is finished.
    fn step(&mut self, index: u32) -> bool;
}

/// Returns the number of steps that were taken.
#[inline(always)]
#[expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "it is at most `times`"
)]
pub fn repeat<S: Step>(times: u32, state: &mut S) -> u32 {
    extern "C" fn callback<S: Step>(index: u32, state: &mut S) -> u64 {
        u64::from(state.step(index))
    }
    // SAFETY: the helper calls `callback` with `state`, and keeps neither.
    unsafe {
        bpf_loop(
            times,
            callback::<S> as *mut c_void,
            core::ptr::from_mut(state).cast(),
            0,
        ) as u32
    }
}
