//! The settings of our extensions, and the kinds of queue that the defaults must suit.

use std::fmt::{self, Display};

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::{
    Download, Line, LinkFacts, LinkLayer, Probes, Rank, Rate, Settings, Span, Spelling, Tuning,
    line,
};

/// What can be chosen besides [`super::Tuning`]. Start from [`Options::default`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::Args)]
#[command(about = None, long_about = None)]
#[serde(default)]
#[non_exhaustive]
pub struct Options {
    /// One FIFO as in the paper, or an urgent and a bulk lane (default: 2 for las and dscp with
    /// --rate, unless -B or -k is given)
    #[arg(long, value_name = "1|2", hide_possible_values = true)]
    pub lanes: Option<Lanes>,

    /// Between whom a full link is divided first (default: devices for las with two lanes, and
    /// otherwise flows)
    #[arg(long, value_name = "devices|peers|flows", ignore_case = true)]
    #[arg(hide_possible_values = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub share: Option<Between>,

    /// Run before or after the other programs on the hook (default: first)
    #[arg(long, value_name = "first|last", ignore_case = true)]
    #[arg(hide_possible_values = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub order: Option<Order>,

    /// Also shape and schedule what comes in, at a little below the line's rate; or off
    #[arg(long, value_name = "RATE", allow_negative_numbers = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub download: Option<Download>,

    /// Where the ranks of downloads come from (default: as --rank)
    #[arg(long, value_name = "SOURCE")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub download_rank: Option<Rank>,

    /// The bytes that the line adds to each IP packet (default: the link's own header)
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    #[arg(value_parser = line::parse_overhead)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub overhead: Option<i16>,

    /// The least that a packet costs on the line, with its overhead (default: 0)
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    #[arg(value_parser = line::parse_mpu)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mpu: Option<u16>,

    /// The line's framing: atm for ADSL, ptm for VDSL2 (default: ethernet)
    #[arg(long, value_name = "ethernet|atm|ptm", ignore_case = true)]
    #[arg(hide_possible_values = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link_layer: Option<LinkLayer>,

    #[arg(skip)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) rate_spelling: Option<Spelling>,

    #[arg(skip)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) download_spelling: Option<Spelling>,

    #[arg(skip)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) probe: Option<Probes>,

    /// Whether `set` gave `B` or `k` to lanes that were there. Every other default then stands.
    #[arg(skip)]
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) resized: bool,
}

impl Options {
    /// Whether this tuning, with `B` or `k`, asks for the paper's scheduler.
    pub(crate) fn is_papers(self, tuning: &Tuning) -> bool {
        tuning.sizes_the_queue() && !self.resized
    }

    /// A value for every setting.
    pub(crate) fn resolve(
        self,
        tuning: Tuning,
        link: &LinkFacts,
        discipline: Discipline,
    ) -> Settings {
        let mut tuning = tuning;
        if self.resized && discipline.lanes().is_some() {
            let before = Tuning {
                buffer: None,
                guaranteed: None,
                ..tuning
            };
            let before = before.resolve_over(link, discipline);
            tuning.buffer.get_or_insert(before.buffer);
            tuning.guaranteed.get_or_insert(before.guaranteed);
            tuning.spare.get_or_insert(super::Toggle::On);
        }
        tuning.resolve_over(link, discipline)
    }

    /// These choices, with `older` filling the gaps.
    #[must_use]
    pub fn over(self, older: Self) -> Self {
        Self {
            lanes: self.lanes.or(older.lanes),
            share: self.share.or(older.share),
            download_rank: self.download_rank.or(older.download_rank),
            order: self.order.or(older.order),
            download: self.download.or(older.download),
            overhead: self.overhead.or(older.overhead),
            mpu: self.mpu.or(older.mpu),
            link_layer: self.link_layer.or(older.link_layer),
            rate_spelling: self.rate_spelling.or(older.rate_spelling),
            download_spelling: (self.download).map_or(older, |_| self).download_spelling,
            probe: self.probe.or(older.probe),
            resized: self.resized || older.resized,
        }
    }

    /// Between whom lanes under these ranks are to be shared.
    pub(crate) fn between(self, rank: Rank) -> Between {
        match rank {
            // Its ranks are themselves a way of sharing between flows.
            Rank::Stfq => Between::Flows,
            Rank::Las => self.share.unwrap_or(Between::Devices),
            _ => self.share.unwrap_or(Between::Flows),
        }
    }

    /// The tuning of downloads, where this is that of the interface.
    pub(crate) fn for_downloads(self, tuning: Tuning) -> Tuning {
        Tuning {
            rank: self.download_rank.or(tuning.rank),
            ..tuning
        }
    }

    pub(crate) fn download_rate(self) -> Option<Rate> {
        match self.download? {
            Download::To(rate) => Some(rate),
            Download::Off => None,
        }
    }

    /// The bounds of each direction whose rate is found.
    pub(crate) fn spans(self) -> [Option<Span>; 2] {
        [self.rate_spelling, self.download_spelling].map(|it| it?.span())
    }

    /// Whether there is such a direction.
    pub(crate) fn adapts(self) -> bool {
        self.spans() != [None, None]
    }

    pub(crate) fn describes_a_line(self) -> bool {
        self.overhead.is_some() || self.mpu.is_some() || self.link_layer.is_some()
    }

    pub(crate) fn without_line(self) -> Self {
        Self {
            overhead: None,
            mpu: None,
            link_layer: None,
            ..self
        }
    }

    /// For a link whose own header has so many bytes.
    pub(crate) fn line(self, header: u8) -> Line {
        Line {
            extra: self.overhead.map_or(0, |it| it - i16::from(header)),
            mpu: self.mpu.unwrap_or(0),
            layer: self.link_layer.unwrap_or_default(),
        }
    }
}

/// RIFO's place among the programs and filters on the egress hook.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Order {
    /// Before them, where it sees every packet
    #[default]
    First,
    /// After them, where it sees the marks that they set
    Last,
}

/// Between whom a full link is divided first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Between {
    /// The near ends of flows, before NAT
    Devices,
    /// Their far ends, which suits a server and an interface that faces the LAN
    Peers,
    /// The flows themselves
    #[default]
    Flows,
}

impl Display for Between {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().unwrap_or_default().get_name())
    }
}

impl Between {
    #[expect(
        clippy::trivially_copy_pass_by_ref,
        reason = "serde passes a reference"
    )]
    pub(crate) fn is_flows(&self) -> bool {
        *self == Self::Flows
    }
}

/// How many queues there are behind the admission rule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Lanes {
    /// One FIFO: the paper's scheduler
    #[default]
    #[value(name = "1")]
    One,
    /// An urgent and a bulk lane: our extension
    #[value(name = "2")]
    Two,
}

impl Lanes {
    /// 1 or 2.
    #[must_use]
    pub const fn count(self) -> u8 {
        match self {
            Self::One => 1,
            Self::Two => 2,
        }
    }
}

impl Display for Lanes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.count().fmt(f)
    }
}

/// What two lanes are made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LaneKinds {
    /// Whether the urgent lane is served first without limit.
    pub strict: bool,
    /// Whether the lanes keep their flows apart.
    pub fair: bool,
    /// Whether the urgent lane is a FIFO all the same.
    pub lean: bool,
    /// The queues of the bulk lane, unless it is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub divided: Option<Divided>,
}

/// The queues of a bulk lane. One is always for background traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Divided {
    /// Those for long transfers.
    pub seats: u32,
    /// Whether there are also some for fresh ones.
    pub graded: bool,
}

impl LaneKinds {
    pub fn scheduler(self) -> &'static str {
        if self.strict { "prio" } else { "htb" }
    }

    /// Whether the urgent lane has a second queue, so that calls pass brief transfers.
    pub fn parts_urgent(self) -> bool {
        self.strict && !self.lean && self.divided.is_some_and(|it| it.graded)
    }

    /// The kind of the urgent lane (0) or the bulk lane (1).
    pub fn queue(self, lane: usize) -> &'static str {
        if self.fair && !(self.lean && lane == 0) {
            "fq_codel"
        } else {
            "bfifo"
        }
    }
}

/// What is behind the admission rule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Discipline {
    /// One FIFO, or something that the operator wants treated as one.
    #[default]
    Fifo,
    Lanes(LaneKinds),
    /// Qdiscs that schedule by themselves. Their length says nothing of what a packet will wait, so
    /// the defaults drop nothing.
    Foreign,
}

impl Discipline {
    pub fn lanes(self) -> Option<LaneKinds> {
        match self {
            Self::Lanes(kinds) => Some(kinds),
            _ => None,
        }
    }
}
