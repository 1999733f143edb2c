//! What an operator's rule does to a flow. Rules are our extension.

use bytemuck::{Pod, Zeroable};

use crate::hint::Hint;

/// The entries of the map `rifo_tallies`. A rule keeps its own for as long as it has its name, and there
/// are enough for all rules to be replaced at once. The first is for no rule.
pub const SLOTS: u32 = 2048;

/// All zeros is that of no rule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Ruling {
    /// Where the rule's packets are counted.
    pub slot: u16,
    /// One more than the number of its limit in this direction, or 0.
    pub limit: u8,
    /// [`Self::CLASS`] with a [`Hint`], [`Self::EXEMPT`], or 0.
    pub action: u8,
}

impl Ruling {
    /// The rule has a class, which takes the place of the sender's hint.
    pub const CLASS: u8 = 1 << 2;
    /// The flow goes past the shaper.
    pub const EXEMPT: u8 = 1 << 3;
    /// Tells a flow that has no rule from one that has not been asked yet.
    pub const SETTLED: u8 = 1 << 4;

    /// The hint of a flow that has this one by its code point, and that class from `rifo-user run`.
    /// Anyone may yield, but only the operator says who wins.
    #[inline(always)]
    #[must_use]
    pub fn hint(self, marked: Hint, run: Hint) -> Hint {
        match run {
            Hint::Background => run,
            _ if self.action & Self::CLASS != 0 => Hint::of(self.action),
            Hint::None => marked,
            _ => run,
        }
    }

    /// As one number.
    #[inline(always)]
    #[must_use]
    pub fn to_word(self) -> u32 {
        bytemuck::must_cast(self)
    }

    /// The reverse.
    #[inline(always)]
    #[must_use]
    pub fn from_word(word: u32) -> Self {
        bytemuck::must_cast(word)
    }

    /// With this hint as its class, once its flow has been asked.
    #[inline(always)]
    #[must_use]
    pub fn settled(self, hint: Hint) -> Self {
        let action = self.action & Self::EXEMPT | Self::SETTLED | hint as u8;
        Self { action, ..self }
    }
}

/// What one rule has seen in one direction. It is a stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct RuleTally {
    /// The packets that were offered.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Those that the hook dropped.
    pub dropped: u64,
}
