//! Finds structures, fields and functions in BTF.
//!
//! The BTF libraries decode all 150,000 types of a kernel, which takes longer than everything else
//! that `attach` does. This only notes where each type starts. The format is that of the kernel's
//! `Documentation/bpf/btf.rst`.

use crate::kernel::netlink::u32_at;

const MAGIC: u16 = 0xeb9f;
/// A type is its name, its kind and count, its size or referent, and then data by kind.
const TYPE: usize = 12;
const MEMBER: usize = 12;
const PARAMETER: usize = 8;

/// No structure of a kernel has as many bytes, or members with those inside its unnamed ones. Beyond
/// that the types are damaged, and may contain themselves.
const LARGEST: u32 = 1 << 24;
const MOST_MEMBERS: u32 = 2000;

const POINTER: u32 = 2;
const ARRAY: u32 = 3;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
const FUNC: u32 = 12;

pub struct Btf {
    bytes: Vec<u8>,
    strings: usize,
    /// Where each type starts. The first has the number 1.
    types: Vec<u32>,
}

/// A type and its number.
#[derive(Clone, Copy)]
pub struct Type<'a> {
    btf: &'a Btf,
    at: usize,
    pub id: u32,
}

impl Btf {
    /// Whether BTF starts with these bytes.
    pub fn starts(bytes: &[u8]) -> bool {
        bytes.starts_with(&MAGIC.to_ne_bytes())
    }

    /// `None` if the bytes are not BTF of a version that we know.
    pub fn new(bytes: Vec<u8>) -> Option<Self> {
        if !Self::starts(&bytes) {
            return None;
        }
        let word = |at| Some(u32_at(&bytes, at)? as usize);
        let header = word(4)?;
        let mut at = header + word(8)?;
        let (end, strings) = (at + word(12)?, header + word(16)?);
        let mut types = Vec::new();
        while at < end {
            types.push(at.try_into().ok()?);
            let info = word(at + 4)?;
            let count = info & 0xffff;
            at += TYPE
                + match info >> 24 & 0x1f {
                    2 | 7..=12 | 16 | 18 => 0,
                    1 | 14 | 17 => 4,
                    3 => 12,
                    6 | 13 => 8 * count,
                    4 | 5 | 15 | 19 => 12 * count,
                    _ => return None,
                };
        }
        Some(Self {
            bytes,
            strings,
            types,
        })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Whether all its names are there. They come last.
    pub fn is_whole(&self) -> bool {
        self.strings + self.word(20) as usize <= self.bytes.len()
    }

    /// The byte that says whether it is exported, of each function that takes a pointer to this structure.
    pub fn linkages(&self, structure: &str) -> impl Iterator<Item = usize> {
        let is_it = move |id| {
            let pointer = self.get(id).filter(|it| it.kind() == POINTER);
            (pointer.and_then(Type::referent)).is_some_and(|it| self.is_named(it.at, structure))
        };
        let takes_it = move |signature: Type<'_>| {
            let count = self.word(signature.at + 4) as usize & 0xffff;
            (0..count).any(|index| is_it(self.word(signature.at + TYPE + index * PARAMETER + 4)))
        };
        (1..)
            .map_while(|id| self.get(id))
            .filter(move |it| it.kind() == FUNC && it.referent().is_some_and(takes_it))
            .map(|it| it.at + 4)
    }

    pub fn structure(&self, name: &str) -> Option<Type<'_>> {
        self.find(STRUCT, name)
    }

    pub fn function(&self, name: &str) -> Option<Type<'_>> {
        self.find(FUNC, name)
    }

    fn find(&self, kind: u32, name: &str) -> Option<Type<'_>> {
        let mut all = (1..).map_while(|id| self.get(id));
        all.find(|it| it.kind() == kind && self.is_named(it.at, name))
    }

    fn get(&self, id: u32) -> Option<Type<'_>> {
        let at = *self.types.get(id.checked_sub(1)? as usize)? as usize;
        Some(Type { btf: self, at, id })
    }

    fn word(&self, at: usize) -> u32 {
        u32_at(&self.bytes, at).unwrap_or(0)
    }

    /// Types and members both start with their name.
    fn is_named(&self, at: usize, name: &str) -> bool {
        let text = self.bytes.get(self.strings + self.word(at) as usize..);
        text.and_then(|text| text.strip_prefix(name.as_bytes()))
            .is_some_and(|rest| rest.first() == Some(&0))
    }
}

impl Type<'_> {
    fn kind(self) -> u32 {
        self.btf.word(self.at + 4) >> 24 & 0x1f
    }

    /// What a pointer points to, or a function's signature.
    fn referent(self) -> Option<Self> {
        self.btf.get(self.btf.word(self.at + 8))
    }

    /// The size of a structure.
    pub fn size(self) -> u32 {
        self.btf.word(self.at + 8).min(LARGEST)
    }

    pub fn array_length(self) -> Option<u32> {
        (self.kind() == ARRAY).then(|| self.btf.word(self.at + TYPE + 8))
    }

    /// The byte offset and type of a field such as `q.qlen`.
    pub fn field(self, path: &str) -> Option<(u32, Self)> {
        self.bit(path).map(|(bits, it)| (bits / 8, it))
    }

    /// As [`Self::field`], in bits.
    pub fn bit(self, path: &str) -> Option<(u32, Self)> {
        path.split('.').try_fold((0, self), |(base, outer), name| {
            let mut patience = MOST_MEMBERS;
            let (offset, inner) = outer.member(name, &mut patience)?;
            Some((
                offset.checked_add(base).filter(|it| it / 8 < LARGEST)?,
                inner,
            ))
        })
    }

    /// Looks inside unnamed structures and unions, as C does.
    fn member(self, name: &str, patience: &mut u32) -> Option<(u32, Self)> {
        if !matches!(self.kind(), STRUCT | UNION) {
            return None;
        }
        let (btf, info) = (self.btf, self.btf.word(self.at + 4));
        // With this flag, the top byte of an offset is the width of a bit field.
        let offset_mask = if info >> 31 == 1 {
            0x00ff_ffff
        } else {
            u32::MAX
        };
        (0..info as usize & 0xffff).find_map(|index| {
            *patience = patience.checked_sub(1)?;
            let at = self.at + TYPE + index * MEMBER;
            let (inner, offset) = (btf.get(btf.word(at + 4))?, btf.word(at + 8) & offset_mask);
            if btf.is_named(at, name) {
                Some((offset, inner))
            } else if btf.is_named(at, "") {
                let (within, it) = inner.member(name, patience)?;
                Some((offset.checked_add(within)?, it))
            } else {
                None
            }
        })
    }
}
