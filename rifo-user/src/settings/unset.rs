//! Settings by name, to put them back to their defaults.

use clap::ValueEnum;

use super::{Options, Tuning};

/// A setting that `set` can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[expect(missing_docs, reason = "each is the flag of its name")]
#[non_exhaustive]
pub enum Setting {
    #[value(aliases = ["T", "tracking_range"])]
    TrackingRange,
    #[value(alias = "B")]
    Buffer,
    #[value(alias = "k")]
    Guaranteed,
    Rank,
    #[value(alias = "rank_shift")]
    RankShift,
    Arithmetic,
    Ecn,
    Observe,
    Spare,
    Rate,
    Download,
    #[value(alias = "download_rank")]
    DownloadRank,
    Lanes,
    Share,
    Order,
    Overhead,
    Mpu,
    #[value(alias = "link_layer")]
    LinkLayer,
}

impl Setting {
    /// Takes it out of what was chosen. The rate itself is kept elsewhere.
    pub(crate) fn forget(self, tuning: &mut Tuning, options: &mut Options) {
        match self {
            Self::TrackingRange => tuning.tracking_range = None,
            Self::Buffer => tuning.buffer = None,
            Self::Guaranteed => tuning.guaranteed = None,
            Self::Rank => tuning.rank = None,
            Self::RankShift => tuning.rank_shift = None,
            Self::Arithmetic => tuning.arithmetic = None,
            Self::Ecn => tuning.ecn = None,
            Self::Observe => tuning.observe = None,
            Self::Spare => tuning.spare = None,
            Self::Rate => options.rate_spelling = None,
            Self::Download => (options.download, options.download_spelling) = (None, None),
            Self::DownloadRank => options.download_rank = None,
            Self::Lanes => options.lanes = None,
            Self::Share => options.share = None,
            Self::Order => options.order = None,
            Self::Overhead => options.overhead = None,
            Self::Mpu => options.mpu = None,
            Self::LinkLayer => options.link_layer = None,
        }
    }
}
