//! Finds the first of an operator's rules that holds for a flow, in a time that hardly depends on their
//! number.
//!
//! The loader cuts the values of each field into stretches, and gives each stretch the set of the rules
//! that allow its values. A binary search finds a flow's stretch in each field, and the rules that hold
//! are in all of those sets.

use bytemuck::{Pod, Zeroable};

use crate::owner::Owner;
use crate::packet::ends::Ends;

/// The most rules.
pub const MOST: usize = 1024;
/// No field has more than two to the power of this stretches.
const STEPS: u32 = 12;

/// What a rule can ask of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Field {
    /// The device's address before NAT, as [`address`] gives it.
    Address,
    /// Its [`crate::owner::Identity`].
    Hardware,
    /// The peer's address.
    Peer,
    /// The port of either.
    Port,
    /// The IP protocol.
    Protocol,
    /// The code point of what goes out.
    Dscp,
    /// The lowest byte of its mark. A mask may cut a whole word into billions of stretches.
    Mark0,
    /// The next.
    Mark1,
    /// The next.
    Mark2,
    /// The highest.
    Mark3,
    /// The hash of the name of the socket's cgroup, or of any above it.
    Unit,
    /// That of the path of any of them.
    Cgroup,
    /// For downloads, in the place of what only outgoing packets show: the slot of the rule that those
    /// have matched.
    Known,
}

impl Field {
    /// By number.
    pub const ALL: [Self; 13] = [
        Self::Address,
        Self::Hardware,
        Self::Peer,
        Self::Port,
        Self::Protocol,
        Self::Dscp,
        Self::Mark0,
        Self::Mark1,
        Self::Mark2,
        Self::Mark3,
        Self::Unit,
        Self::Cgroup,
        Self::Known,
    ];
}

/// A value of any field: its upper and its lower half.
pub type Key = [u64; 2];

/// An address of this IP version as IPv6 has it.
#[inline(always)]
#[must_use]
pub fn address([upper, lower]: Key, version: u16) -> Key {
    [upper, lower | (u64::from(version == 4) * 0xffff) << 32]
}

/// A bit for each rule, by its place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Set(pub [u64; MOST / 64]);

impl Set {
    /// Adds a rule.
    pub fn insert(&mut self, place: usize) {
        self.0[place / 64] |= 1 << (place % 64);
    }

    /// The place of its first rule, or [`MOST`] if it is empty.
    #[inline(always)]
    #[must_use]
    pub fn first(&self) -> u32 {
        let mut place = 0;
        for word in &self.0 {
            if *word != 0 {
                return place + word.trailing_zeros();
            }
            place += u64::BITS;
        }
        place
    }
}

/// One stretch of a field. It ends where the next one begins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Stretch {
    /// Its lowest value.
    pub from: Key,
    /// The rules that allow it.
    pub rules: Set,
}

/// Where a field's stretches are in the table of all. A field that no rule asks about has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Extent {
    /// The first, which begins at 0.
    pub start: u32,
    /// Their number.
    pub count: u32,
}

impl Extent {
    /// The stretch that has a key.
    #[inline(always)]
    pub fn search<'a>(
        self,
        key: Key,
        table: impl Fn(u32) -> Option<&'a Stretch>,
    ) -> Option<&'a Stretch> {
        let (mut start, mut count) = (self.start, self.count);
        for _ in 0..STEPS {
            if count <= 1 {
                break;
            }
            let half = count / 2;
            let from = &table(start.wrapping_add(half))?.from;
            if from[0] < key[0] || from[0] == key[0] && from[1] <= key[1] {
                start = start.wrapping_add(half);
            }
            count -= half;
        }
        table(start)
    }
}

/// All that the program is told of the rules in advance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Index {
    /// Their number.
    pub count: u32,
    /// By [`Field`], with room to make the length a power of two.
    pub extents: [Extent; 16],
}

/// The rules that are still in question for one flow.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Candidates {
    /// Those that some field has ruled out.
    out: Set,
    /// Those that the field in hand allows.
    allowed: Set,
}

impl Candidates {
    /// Takes in the rules that allow one value of the field in hand.
    #[inline(always)]
    pub fn allow(&mut self, rules: &Set) {
        for (allowed, more) in self.allowed.0.iter_mut().zip(&rules.0) {
            *allowed |= more;
        }
    }

    /// Ends that field.
    #[inline(always)]
    pub fn narrow(&mut self) {
        for (out, allowed) in self.out.0.iter_mut().zip(&mut self.allowed.0) {
            *out |= !core::mem::take(allowed);
        }
    }

    /// The place of the first rule that is left. It may be beyond the last rule.
    #[inline(always)]
    pub fn winner(&mut self) -> u32 {
        for word in &mut self.out.0 {
            *word = !*word;
        }
        self.out.first()
    }
}

/// The steps of [`sift`], which the program takes in functions of their own.
pub trait Sieve {
    /// Whether any rule asks about the field.
    fn has(&self, field: Field) -> bool;
    /// [`Candidates::allow`], for the stretch of this key.
    fn allow(&mut self, field: Field, key: Key);
    /// The same for each cgroup that the socket is in.
    fn allow_cgroups(&mut self, field: Field);
    /// [`Candidates::narrow`].
    fn narrow(&mut self);

    /// Both steps, for a field that has one value.
    #[inline(always)]
    fn ask(&mut self, field: Field, key: Key) {
        if self.has(field) {
            self.allow(field, key);
            self.narrow();
        }
    }
}

/// Narrows the rules down to those that hold for a flow, whose outgoing packets have these ends, this code
/// point and this mark.
#[inline(always)]
pub fn sift(sieve: &mut impl Sieve, ends: &Ends, owner: &Owner, dscp: u32, mark: u32) {
    let number = |value: u32| [0, value.into()];
    sieve.ask(Field::Address, address(owner.address, ends.version));
    sieve.ask(Field::Hardware, [0, owner.identity.0]);
    sieve.ask(Field::Peer, address(ends.destination, ends.version));
    if sieve.has(Field::Port) {
        sieve.allow(Field::Port, number(owner.port.into()));
        sieve.ask(Field::Port, number(ends.ports & 0xffff));
    }
    sieve.ask(Field::Protocol, number(ends.protocol.into()));
    sieve.ask(Field::Dscp, number(dscp % 64));
    sieve.ask(Field::Mark0, number(mark & 0xff));
    sieve.ask(Field::Mark1, number(mark >> 8 & 0xff));
    sieve.ask(Field::Mark2, number(mark >> 16 & 0xff));
    sieve.ask(Field::Mark3, number(mark >> 24));
    by_cgroups(sieve, Field::Unit);
    by_cgroups(sieve, Field::Cgroup);
    sieve.ask(Field::Known, number(owner.ruling.slot.into()));
}

#[inline(always)]
fn by_cgroups(sieve: &mut impl Sieve, field: Field) {
    if sieve.has(field) {
        sieve.allow_cgroups(field);
        // For the rules that ask for none, should there be no socket.
        sieve.ask(field, [0, 0]);
    }
}
