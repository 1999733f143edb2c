//! Settings, on their way from text to validated types to the numbers that the kernel gets.

/// Serialises a type as the text that a user would type for it.
macro_rules! stored_as_text {
    ($($name:ty),*) => {$(
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?
                    .parse()
                    .map_err(serde::de::Error::custom)
            }
        }
    )*};
}

mod adapting;
mod choices;
mod defaults;
mod line;
pub mod matches;
mod options;
pub(crate) mod pods;
mod rule;
mod spelling;
mod units;
mod unset;

use std::num::NonZeroU32;

#[doc(hidden)]
pub use adapting::{Adapting, Probes};
pub(crate) use adapting::{OPEN_BITS, Span};
pub use choices::{Arithmetic, Hook, Rank, Read, Toggle};
pub use defaults::{LinkFacts, Settings};
pub(crate) use line::Line;
pub use line::{Download, LinkLayer};
pub use options::{Between, Lanes, Options, Order};
pub(crate) use options::{Discipline, Divided, LaneKinds};
pub(crate) use rule::parse_limit;
pub use rule::{Class, MOST_LIMITS, MOST_RULES, Rule};
use serde::{Deserialize, Serialize};
pub(crate) use spelling::{ASSUMED_BITS, Spelling};
#[doc(hidden)]
pub use spelling::{Spelt, accept_auto, accept_shares};
pub use units::{Buffer, Handle, Rate, Share};
pub use unset::Setting;

/// A value that does not parse. The text says what would.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub(crate) &'static str);

/// The settings that someone chose. The rest get defaults: see [`Tuning::resolve`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::Args)]
#[command(next_help_heading = "Tuning", about = None, long_about = None)]
#[serde(default)]
pub struct Tuning {
    /// T: the packets after which the range of ranks starts afresh
    #[arg(short = 'T', long, value_name = "N", allow_negative_numbers = true)]
    #[arg(value_parser = parse_tracking_range)]
    pub tracking_range: Option<NonZeroU32>,

    /// B: the length at which the rule calls the queue full, in packets (100) or in bytes (150kb)
    #[arg(short = 'B', long, value_name = "N", allow_negative_numbers = true)]
    pub buffer: Option<Buffer>,

    /// k: the share of B that is open to every rank, as 0.1 or 10%
    #[arg(short = 'k', long, value_name = "F", allow_negative_numbers = true)]
    pub guaranteed: Option<Share>,

    /// Where ranks come from: las (default), stfq, dscp, priority, mark, mark/MASK, header or
    /// header:PORT
    #[arg(long, value_name = "SOURCE")]
    pub rank: Option<Rank>,

    /// Shift a mark or priority right by N bits before it saturates at 65535
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(0..32))]
    pub rank_shift: Option<u8>,

    /// The form of the score test (default: exact)
    #[arg(long, ignore_case = true)]
    pub arithmetic: Option<Arithmetic>,

    /// Mark CE in place of a drop for rank, where the packet allows it (default: off)
    #[arg(
        long,
        value_name = "on|off",
        ignore_case = true,
        hide_possible_values = true
    )]
    pub ecn: Option<Toggle>,

    /// Decide and count, but drop nothing (default: off)
    #[arg(
        long,
        value_name = "on|off",
        ignore_case = true,
        hide_possible_values = true
    )]
    pub observe: Option<Toggle>,

    /// Leave each flow the few packets that keep TCP from stalling (default: on for las, stfq and
    /// dscp, and with two lanes unless -B or -k is given)
    #[arg(
        long,
        value_name = "on|off",
        ignore_case = true,
        hide_possible_values = true
    )]
    pub spare: Option<Toggle>,
}

impl Tuning {
    /// Whether `B` or `k` was chosen, which asks for the paper's scheduler.
    pub(crate) fn sizes_the_queue(&self) -> bool {
        self.buffer.is_some() || self.guaranteed.is_some()
    }

    /// Whether the operator has said what should be dropped: by sizing the queue, or by giving ranks.
    pub(crate) fn is_deliberate(&self) -> bool {
        let given = matches!(
            self.rank,
            Some(Rank::Mark(_) | Rank::Priority | Rank::Header(_))
        );
        given || self.sizes_the_queue()
    }

    /// These choices, with `older` filling the gaps.
    #[must_use]
    pub fn over(self, older: Self) -> Self {
        Self {
            tracking_range: self.tracking_range.or(older.tracking_range),
            buffer: self.buffer.or(older.buffer),
            guaranteed: self.guaranteed.or(older.guaranteed),
            rank: self.rank.or(older.rank),
            rank_shift: self.rank_shift.or(older.rank_shift),
            arithmetic: self.arithmetic.or(older.arithmetic),
            ecn: self.ecn.or(older.ecn),
            observe: self.observe.or(older.observe),
            spare: self.spare.or(older.spare),
        }
    }
}

fn parse_tracking_range(text: &str) -> Result<NonZeroU32, Invalid> {
    text.trim()
        .parse()
        .map_err(|_| Invalid("T is a whole number of packets from 1 to 4294967295, such as 500"))
}
