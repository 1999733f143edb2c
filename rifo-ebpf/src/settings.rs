//! What the loader has told the program.

use core::mem::MaybeUninit;

use rifo_common::settings::{Fixed, Live};

use crate::intrinsics::opaque;

#[unsafe(no_mangle)]
static RIFO_FIXED: MaybeUninit<Fixed> = MaybeUninit::zeroed();

#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.live")]
static mut RIFO_LIVE: MaybeUninit<Live> = MaybeUninit::zeroed();

#[inline(always)]
pub fn fixed() -> &'static Fixed {
    // SAFETY: the loader writes a valid `Fixed` here and freezes it. `opaque` keeps the compiler
    // from using the zeros that it knows of.
    unsafe { &*(opaque(RIFO_FIXED.as_ptr() as usize) as *const Fixed) }
}

#[inline(always)]
pub fn live() -> &'static Live {
    // SAFETY: it lives as long as the program, which never writes it, and any bits are valid.
    unsafe { &*(&raw const RIFO_LIVE).cast() }
}
