//! Ranks that a packet carries by itself.

/// The UDP destination port of packets with a rank header, unless another is chosen.
pub const DEFAULT_HEADER_PORT: u16 = 5555;

/// The bytes that a sender puts at the start of its UDP payload.
///
/// ```
/// assert_eq!(rifo_common::rank::header(258), [1, 2]);
/// ```
#[must_use]
pub const fn header(rank: u16) -> [u8; 2] {
    rank.to_be_bytes()
}

/// Brings a value into the range of ranks without wrapping.
#[inline(always)]
#[must_use]
pub fn saturate(value: u32) -> u16 {
    u16::try_from(value).unwrap_or_else(|_| {
        core::hint::cold_path();
        u16::MAX
    })
}

/// The rank in a mark or a priority, if the bits under `mask` are not all zero.
///
/// The test for zero comes before the shift, so that the last bytes of a flow that marks its
/// packets with the bytes remaining get the best rank and not none.
#[inline(always)]
#[must_use]
pub fn from_field(field: u32, mask: u32, shift: u32) -> Option<u16> {
    let value = field & mask;
    (value != 0).then(|| saturate(value.wrapping_shr(shift)))
}

/// The highest rank of [`from_dscp`] that is ahead of default traffic.
#[doc(hidden)]
pub const LAST_URGENT_DSCP: u16 = from_dscp(0) - 1;

/// The rank of a differentiated-services code point.
#[inline(always)]
#[must_use]
pub const fn from_dscp(dscp: u8) -> u16 {
    match dscp {
        48 | 56 => 0,            // CS6, CS7: network control
        44 | 46 => 10,           // VOICE-ADMIT, EF
        40 => 20,                // CS5
        32 | 34 | 36 | 38 => 30, // CS4, AF4x
        24 | 26 | 28 | 30 => 40, // CS3, AF3x
        16 | 18 | 20 | 22 => 50, // CS2, AF2x
        10 | 12 | 14 => 60,      // AF1x
        8 => 90,                 // CS1
        1 => 100,                // LE
        _ => 70,                 // default, and code points with no standard meaning
    }
}
