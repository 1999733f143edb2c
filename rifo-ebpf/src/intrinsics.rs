//! Instructions that the compiler cannot be asked for in plain Rust.

use core::arch::asm;

/// Hides a value's origin from the compiler. The verifier still sees it.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: the instruction does nothing. It is there because the kernel rejects a source line
    // that has no instruction of its own.
    unsafe { asm!("{0} = {0}", inout(reg) value, options(pure, nomem, nostack)) };
    value
}

/// Reads a word that other CPUs write, exactly once.
#[inline(always)]
pub fn load(word: &u64) -> u64 {
    // SAFETY: the reference is valid and aligned.
    unsafe { core::ptr::read_volatile(word) }
}

/// Zeroes a value where it is. The compiler would call a loop over its bytes, or use the stack.
#[inline(always)]
pub fn clear<T: bytemuck::Pod>(value: &mut T) {
    for word in bytemuck::must_cast_slice_mut::<_, u64>(core::slice::from_mut(value)) {
        // SAFETY: the pointer comes from a reference.
        unsafe { core::ptr::write_volatile(word, 0) };
    }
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
