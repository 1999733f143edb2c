//! What happened between two snapshots.

#![expect(clippy::cast_precision_loss, reason = "rates are for reading")]

use std::time::Duration;

use super::{Band, Lane, Snapshot};

/// Figures for each second.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Rates {
    /// Packets, in the order of [`super::Outcomes::named`].
    pub packets: [f64; 4],
    /// Their bits.
    pub bits: [f64; 4],
    /// The bits that went on to the queue, which while observing is all of them.
    pub passed_bits: f64,
    /// The mean share of `B` that ranked packets found, if there were any.
    pub fill: Option<f64>,
    /// The bands that had packets.
    pub bands: Vec<BandRates>,
    /// The lanes, if there are two.
    pub lanes: Vec<LaneRates>,
}

/// One lane's figures for each second.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct LaneRates {
    /// The lane, with its totals.
    pub lane: Lane,
    /// The packets sent to it.
    pub packets: f64,
    /// Their bits.
    pub bits: f64,
    /// The packets that its own qdisc dropped.
    pub drops: f64,
}

/// One band's packets a second.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct BandRates {
    /// The band, with its totals.
    pub band: Band,
    /// Passed on.
    pub admitted: f64,
    /// Dropped.
    pub dropped: f64,
    /// Passed on with a CE mark.
    pub marked: f64,
}

impl Rates {
    /// A counter that went back, because RIFO was detached in between, has a rate of 0.
    #[must_use]
    pub fn between(before: &Snapshot, now: &Snapshot, elapsed: Duration) -> Self {
        let rate = |was: u64, is: u64| is.saturating_sub(was) as f64 / elapsed.as_secs_f64();
        let each = |was: [(_, u64); 4], is: [(_, u64); 4]| {
            std::array::from_fn(|it| rate(was[it].1, is[it].1))
        };
        let passed = |it: &Snapshot| {
            let all: u64 = it.reasons.values().map(|count| count.bytes).sum();
            all - it.reasons["rank"].bytes - it.reasons["full"].bytes
        };
        let of_band = |band: &Band| {
            let was = before.ranks.iter().find(|it| it.from == band.from);
            let since = |count: fn(&Band) -> u64| rate(was.map_or(0, count), count(band));
            BandRates {
                band: *band,
                admitted: since(|it| it.admitted),
                dropped: since(|it| it.dropped),
                marked: since(|it| it.marked),
            }
        };
        let of_lane = |(was, is): (&Lane, &Lane)| LaneRates {
            lane: *is,
            packets: rate(was.packets, is.packets),
            bits: rate(was.bytes, is.bytes) * 8.0,
            drops: rate(was.drops, is.drops),
        };
        let (was, is) = (before.queue.fill, now.queue.fill);
        let ranked = is.count().saturating_sub(was.count());
        Self {
            packets: each(before.packets.named(), now.packets.named()),
            bits: each(before.bytes.named(), now.bytes.named()).map(|bytes| bytes * 8.0),
            passed_bits: rate(passed(before), passed(now)) * 8.0,
            fill: (ranked > 0).then(|| ((is.sum - was.sum) / ranked as f64).clamp(0.0, 1.0)),
            lanes: before.lanes.iter().zip(&now.lanes).map(of_lane).collect(),
            bands: now
                .ranks
                .iter()
                .map(of_band)
                .filter(|it| it.total() > 0.0)
                .collect(),
        }
    }
}

impl BandRates {
    /// All of the band's packets.
    #[must_use]
    pub fn total(&self) -> f64 {
        self.admitted + self.dropped + self.marked
    }
}
