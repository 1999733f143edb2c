//! What the code point of an outgoing packet says to the default ranks.

/// What a sender asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Hint {
    /// Nothing.
    None = 0,
    /// To yield to everything else: CS1 and LE.
    Background = 1,
    /// Not to wait: voice, video, and traffic that promises to build no queue.
    Live = 2,
    /// To win. No code point asks for this, but a rule or `rifo-user run` does.
    Urgent = 3,
}

const BACKGROUND: u64 = 1 << 1 | 1 << 8;
/// CS4, AF41 to AF43, CS5, VOICE-ADMIT, NQB and EF.
const LIVE: u64 = 1 << 32 | 1 << 34 | 1 << 36 | 1 << 38 | 1 << 40 | 1 << 44 | 1 << 45 | 1 << 46;

impl Hint {
    /// The one with the lowest two bits of this number.
    #[inline(always)]
    #[must_use]
    pub const fn of(number: u8) -> Self {
        match number % 4 {
            1 => Self::Background,
            2 => Self::Live,
            3 => Self::Urgent,
            _ => Self::None,
        }
    }

    /// That of a code point.
    #[inline(always)]
    #[must_use]
    pub const fn of_code_point(dscp: u8) -> Self {
        let [background, live] = [BACKGROUND >> (dscp % 64), LIVE >> (dscp % 64)];
        Self::of((background % 2) as u8 | ((live % 2) as u8) << 1)
    }
}
