//! The datapath's clock.

/// The time, in ticks of a millisecond. It wraps after 49 days.
pub type Tick = u32;

/// A flow that is silent for this long (two seconds) starts afresh. It is longer than TCP's first
/// few retransmission timeouts, so that a stalled bulk flow does not come back as a new one.
pub const IDLE: Tick = 2000;

/// Another CPU may have read the clock later than this one and written first, which must not look
/// like a long silence.
#[inline(always)]
pub(crate) fn elapsed(then: Tick, now: Tick) -> Tick {
    match now.wrapping_sub(then) {
        ahead if ahead > Tick::MAX - IDLE => 0,
        ticks => ticks,
    }
}
