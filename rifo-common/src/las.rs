//! The default ranks: the less of the link a flow uses, the more urgent it is.

use crate::flows::usage::Usage;

/// The rank of a light flow, and the highest of the urgent lane.
pub const LIGHT: u16 = 0;
/// The rank of a heavy flow.
pub const HEAVY: u16 = 65_024;
/// The rank of a flood.
pub const FLOOD: u16 = u16::MAX;

/// `sequence` is any number that goes up by one with each packet.
///
/// One packet in eight is ranked a step lower. Otherwise heavy flows on their own would make `Min`
/// equal `Max`, fill the buffer unopposed, and leave no room for the next light one.
#[inline(always)]
#[must_use]
pub fn rank(usage: Usage, sequence: u32) -> u16 {
    let step = u16::from(sequence.is_multiple_of(8));
    match usage {
        Usage::Light => LIGHT,
        Usage::Heavy => HEAVY - step,
        Usage::Flood => FLOOD - step,
    }
}
