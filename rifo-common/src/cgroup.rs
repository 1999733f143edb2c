//! How the program knows a cgroup: by its name, which outlives a restart as its number does not.

use crate::hint::Hint;
use crate::packet::mix;

/// The levels of the hierarchy that are looked at, with the root.
pub const DEPTH: u32 = 16;
/// The words of the longest name, with its ending zero.
pub const NAME_WORDS: u32 = 32;

/// How the names of the cgroups that `rifo-user run` makes begin.
pub const RUN_BACKGROUND: &str = "rifo-run-background-";
/// The same for the other class.
pub const RUN_URGENT: &str = "rifo-run-urgent-";

const fn word(name: &str, index: usize) -> u64 {
    match name.as_bytes().split_at(8 * index).1.first_chunk() {
        Some(bytes) => u64::from_le_bytes(*bytes),
        None => 0,
    }
}

/// The class that a cgroup stands for, by the words of its name.
#[inline(always)]
pub fn run_class(name: impl Fn(u32) -> u64) -> Hint {
    const BOTH: u64 = word(RUN_URGENT, 0);
    const BACKGROUND: u64 = word(RUN_BACKGROUND, 1);
    const URGENT: u64 = word(RUN_URGENT, 1);
    if name(0) != BOTH {
        return Hint::None;
    }
    match name(1) {
        BACKGROUND => Hint::Background,
        URGENT => Hint::Urgent,
        _ => Hint::None,
    }
}

/// The hash of a name, by its words. What follows its ending zero does not count.
#[inline(always)]
pub fn name_hash(name: impl Fn(u32) -> u64) -> u64 {
    const LOW_BITS: u64 = u64::MAX / 0xff;
    let mut hash = 1;
    for index in 0..NAME_WORDS {
        let word = name(index);
        // The lowest bit of this is in the first byte that is zero.
        let zeros = word.wrapping_sub(LOW_BITS) & !word & LOW_BITS << 7;
        hash = mix(hash, word & (zeros ^ zeros.wrapping_sub(1)));
        if zeros != 0 {
            break;
        }
    }
    hash
}

/// The hash of a path, from that of its parent's and that of its last name. The root has an empty name,
/// and its parent's hash is 0.
#[inline(always)]
#[must_use]
pub fn path_hash(parent: u64, name: u64) -> u64 {
    mix(parent.rotate_left(1), name)
}

/// [`name_hash`] of a name as text.
#[must_use]
pub fn hash_of(name: &str) -> u64 {
    name_hash(|index| {
        let mut bytes = name.bytes().skip(8 * index as usize);
        u64::from_le_bytes(core::array::from_fn(|_| bytes.next().unwrap_or(0)))
    })
}

#[test]
fn a_name_is_known_by_all_its_bytes_and_by_none_after_them() {
    const NAME: &[u8; 24] = b"nightly-backup.service@1";
    for length in 0..NAME.len() {
        let text = core::str::from_utf8(&NAME[..length]).unwrap();
        let mut memory = *NAME;
        memory[length] = 0;
        let words = memory.as_chunks().0;
        let found = name_hash(|it| u64::from_le_bytes(words[it as usize]));
        assert_eq!(found, hash_of(text), "{text}");
        assert_ne!(
            found,
            hash_of(core::str::from_utf8(&NAME[..=length]).unwrap())
        );
    }
}
