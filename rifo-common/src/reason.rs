//! What became of a packet, and why. The numbers of the reasons are a stored format.

/// What became of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Ranked and passed on.
    Admitted,
    /// Ranked and dropped, or counted as such while observing.
    Dropped,
    /// Ranked, and passed on with a CE mark.
    Marked,
    /// Passed on without a rank.
    Unranked,
}

/// Why a packet had its [`Outcome`]. Each packet counts under exactly one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Reason {
    /// The rule admitted it.
    Rule = 0,
    /// The rule would have dropped it, and sparing let it through.
    Spared = 1,
    /// There was no queue to read.
    NoQueue = 2,
    /// The queue had reached `B`.
    Full = 3,
    /// It failed the score test.
    Rank = 4,
    /// As [`Self::Full`], but passed on because RIFO only observes.
    ObservedFull = 5,
    /// As [`Self::Rank`], but passed on because RIFO only observes.
    ObservedRank = 6,
    /// It failed the score test and was marked.
    Ecn = 7,
    /// The rank source has no rank for it.
    NoRank = 8,
    /// ARP, neighbour discovery, or a protocol that keeps the link itself alive.
    Control = 9,
    /// Its headers could not be read.
    Malformed = 10,
}

impl Reason {
    /// Every reason, in the order of their numbers.
    pub const ALL: [Self; 11] = [
        Self::Rule,
        Self::Spared,
        Self::NoQueue,
        Self::Full,
        Self::Rank,
        Self::ObservedFull,
        Self::ObservedRank,
        Self::Ecn,
        Self::NoRank,
        Self::Control,
        Self::Malformed,
    ];

    /// The outcome that this reason counts towards.
    #[must_use]
    pub const fn outcome(self) -> Outcome {
        match self {
            Self::Rule | Self::Spared | Self::NoQueue => Outcome::Admitted,
            Self::Full | Self::Rank | Self::ObservedFull | Self::ObservedRank => Outcome::Dropped,
            Self::Ecn => Outcome::Marked,
            Self::NoRank | Self::Control | Self::Malformed => Outcome::Unranked,
        }
    }

    /// The name in statistics.
    #[must_use]
    pub const fn name(self) -> &'static str {
        match self {
            Self::Rule => "rule",
            Self::Spared => "spared",
            Self::NoQueue => "no_queue",
            Self::Full => "full",
            Self::Rank => "rank",
            Self::ObservedFull => "observed_full",
            Self::ObservedRank => "observed_rank",
            Self::Ecn => "ecn",
            Self::NoRank => "no_rank",
            Self::Control => "control",
            Self::Malformed => "malformed",
        }
    }

    /// Whether the packet is really discarded.
    #[inline(always)]
    #[must_use]
    pub const fn discards(self) -> bool {
        matches!(self, Self::Full | Self::Rank)
    }
}
