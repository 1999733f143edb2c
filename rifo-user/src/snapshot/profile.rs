//! Ranked packets by rank, and by the queue that they found.

use rifo_common::profile::{self, FULL, Profile, STEPS};
use serde::Serialize;

/// The packets whose rank was from `from` to `to`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Band {
    /// The lowest rank.
    pub from: u16,
    /// The highest.
    pub to: u16,
    /// Passed on.
    pub admitted: u64,
    /// Dropped.
    pub dropped: u64,
    /// Passed on with a CE mark.
    pub marked: u64,
}

impl Band {
    pub(super) fn all(profile: &Profile) -> Vec<Self> {
        let used = profile::bands()
            .zip((0..).map(|band| profile.of_band(band)))
            .filter(|(_, counts)| *counts != [0; 3]);
        used.map(|(ranks, [admitted, dropped, marked])| Self {
            from: *ranks.start(),
            to: *ranks.end(),
            admitted,
            dropped,
            marked,
        })
        .collect()
    }

    /// Such as `7` or `10-19`.
    #[must_use]
    pub fn name(&self) -> String {
        if self.from == self.to {
            self.from.to_string()
        } else {
            format!("{}-{}", self.from, self.to)
        }
    }
}

/// A histogram of the queue's length as a share of `B`, as each ranked packet found it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Fill {
    /// Entry 0 is for an empty queue, and entry `n` for one in the `n`th tenth of `B`. A queue
    /// beyond `B` counts as `B`.
    pub tenths: [u64; STEPS + 1],
    /// The sum of the shares.
    pub sum: f64,
}

impl Fill {
    #[expect(clippy::cast_precision_loss, reason = "it is for a mean")]
    pub(super) fn of(profile: &Profile) -> Self {
        Self {
            tenths: profile.fill(),
            sum: profile.fill_sum() as f64 / FULL as f64,
        }
    }

    /// The packets in the histogram.
    #[must_use]
    pub fn count(&self) -> u64 {
        self.tenths.iter().sum()
    }
}
