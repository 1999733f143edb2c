//! The datapath's clock.

/// The time, in ticks of a millisecond. It wraps after 49 days.
pub type Tick = u32;

/// A flow that is silent for this long (two seconds) starts afresh. It is longer than TCP's first
/// few retransmission timeouts, so that a stalled bulk flow does not come back as a new one.
pub const IDLE: Tick = 2000;

/// A jiffy of so many nanoseconds, in 65536ths of a tick.
#[must_use]
pub fn fine_jiffy(nanoseconds: u32) -> u32 {
    let fine = ((u64::from(nanoseconds) << 16) + 500_000) / 1_000_000;
    fine.try_into().unwrap_or(u32::MAX)
}

/// The time after so many jiffies, each of `fine_jiffy` 65536ths of a tick.
#[inline(always)]
#[must_use]
#[expect(clippy::cast_possible_truncation, reason = "ticks are meant to wrap")]
pub fn ticks(jiffies: u64, fine_jiffy: u32) -> Tick {
    (jiffies.wrapping_mul(fine_jiffy.into()) >> 16) as u32
}

/// Another CPU may have read the clock later than this one and written first, which must not look
/// like a long silence.
#[inline(always)]
pub(crate) fn elapsed(then: Tick, now: Tick) -> Tick {
    match now.wrapping_sub(then) {
        ahead if ahead > Tick::MAX - IDLE => 0,
        ticks => ticks,
    }
}
