//! The numbers that follow the link's rate.
//!
//! Loading a program takes far too long for a tool that follows a mobile link. So these are not
//! frozen like the rest of [`Config`], and a change of rate alone writes them in place.

use crate::config::{Config, Extension};
use crate::flow::{share, spare};
use crate::packet::vital::Budget;
use crate::rule::Params;

/// What changes in place have done to the program's record. It is a stored format, and all zeros
/// until the first of them. The program never reads it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Revision {
    /// The shaper's bits a second. While it is 0, the three settings below are unchanged too.
    pub rate: u64,
    /// Those of the shaper for downloads, or 0.
    pub download: u64,
    /// When the rate last changed, in milliseconds of the monotonic clock.
    pub time: u64,
    /// How many changes have come in quick succession.
    pub streak: u32,
    /// `T`.
    pub tracking_range: u32,
    /// `B`, in the unit that the record has.
    pub buffer: u32,
    /// `k` in ten thousandths, unless someone chose it.
    pub guaranteed: u32,
}

/// The one entry of the map `.data.live`. After the revision, its layout is private to one release.
/// It has no padding, and each field is the one of that name in [`Config`] or [`Extension`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
#[expect(missing_docs, reason = "documented where they come from")]
pub struct Live {
    pub revision: Revision,
    pub fill_scale: u64,
    pub rule: Params,
    pub terms: share::Terms,
    pub ceiling: u32,
    pub spare_limits: spare::Limits,
    pub budget: Budget,
    pub sparse_rate: u32,
    padding: u32,
}

const _: () = assert!(
    core::mem::offset_of!(Live, padding) + 4 == size_of::<Live>(),
    "add or remove a word, so that there is no padding at the end"
);

impl Live {
    /// Picks them out of the constants.
    #[must_use]
    pub fn new(config: &Config, extension: &Extension, revision: Revision) -> Self {
        Self {
            revision,
            fill_scale: config.fill_scale,
            rule: config.rule,
            terms: extension.terms,
            ceiling: extension.ceiling,
            spare_limits: config.spare_limits,
            budget: extension.budget,
            sparse_rate: config.sparse_rate,
            padding: 0,
        }
    }
}
