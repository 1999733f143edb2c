//! What the line beyond the interface makes of a packet, and its other direction.

use std::fmt::{self, Display};
use std::str::FromStr;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::{Invalid, Rate};

stored_as_text!(Download);

/// Whether what comes in is shaped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Download {
    /// It is left alone.
    Off,
    /// It is shaped to this rate, and scheduled.
    To(Rate),
}

impl FromStr for Download {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.trim().eq_ignore_ascii_case("off") {
            return Ok(Self::Off);
        }
        let number = text
            .trim()
            .trim_end_matches(|it: char| it.is_alphabetic() || it == '/');
        let is_zero = number.trim().parse() == Ok(0.0);
        if text.trim().eq_ignore_ascii_case("none") || is_zero {
            return Err(Invalid("to leave downloads alone, write off"));
        }
        text.parse().map(Self::To)
    }
}

impl Display for Download {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Off => f.pad("off"),
            Self::To(rate) => rate.fmt(f),
        }
    }
}

/// The line's framing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LinkLayer {
    /// None beyond the overhead
    #[default]
    Ethernet,
    /// ADSL: cells of 53 bytes that carry 48
    Atm,
    /// VDSL2: 65 bytes for every 64
    Ptm,
}

impl Display for LinkLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().unwrap_or_default().get_name())
    }
}

/// How a packet's length, as the kernel has it, becomes its cost on the line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Line {
    /// What is added first. It is negative where the line carries less than the link's own header.
    pub extra: i16,
    /// The least that this may come to.
    pub mpu: u16,
    /// What is then made of it.
    pub layer: LinkLayer,
}

impl Line {
    /// The bytes by which a packet is to count as shorter, which a rate cannot express.
    pub fn shrinkage(self) -> u16 {
        self.extra.min(0).unsigned_abs()
    }

    /// Whether a buffer of several packets costs other than one packet of their total length.
    pub fn counts_packets(self) -> bool {
        self.extra != 0 || self.mpu != 0 || self.layer == LinkLayer::Atm
    }

    /// About what a packet costs beyond its length, at the rate of [`LinkLayer::payload`].
    pub fn surcharge(self) -> u32 {
        const SMALLEST_PACKET: i32 = 42;
        let half_a_cell = if self.layer == LinkLayer::Atm { 24 } else { 0 };
        let extra = i32::from(self.extra).max(i32::from(self.mpu) - SMALLEST_PACKET);
        (extra + half_a_cell).max(0).cast_unsigned()
    }
}

impl LinkLayer {
    /// What is left of a line's rate inside its framing.
    pub(crate) fn payload(self, rate: Rate) -> Rate {
        Rate::from_bits(match self {
            Self::Ethernet => rate.bits(),
            Self::Atm => rate.bits() * 48 / 53,
            Self::Ptm => rate.bits() * 64 / 65,
        })
    }

    /// The other way round: what each bit inside the framing takes of the line.
    pub(crate) fn stretch(self) -> f64 {
        match self {
            Self::Ethernet => 1.0,
            Self::Atm => 53.0 / 48.0,
            Self::Ptm => 65.0 / 64.0,
        }
    }

    /// The rate to give a qdisc, which knows of cells but not of PTM.
    pub(crate) fn for_qdisc(self, rate: Rate) -> Rate {
        match self {
            Self::Ptm => self.payload(rate),
            _ => rate,
        }
    }

    /// The rate of the line whose qdisc was given this one.
    pub(crate) fn of_qdisc(self, rate: Rate) -> Rate {
        match self {
            Self::Ptm => Rate::from_bits(rate.bits() * 65 / 64),
            _ => rate,
        }
    }
}

pub(super) fn parse_overhead(text: &str) -> Result<i16, Invalid> {
    let bytes = text.trim().parse().ok();
    bytes.filter(|it| (-64..=256).contains(it)).ok_or(Invalid(
        "the overhead is a whole number of bytes from -64 to 256, such as 44",
    ))
}

pub(super) fn parse_mpu(text: &str) -> Result<u16, Invalid> {
    let bytes = text.trim().parse().ok();
    bytes.filter(|it| *it <= 256).ok_or(Invalid(
        "the least cost of a packet is a whole number of bytes from 0 to 256, such as 64",
    ))
}
