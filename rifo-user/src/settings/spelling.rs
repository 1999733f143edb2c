//! How a rate was written, where that says more than its value does.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Download, Invalid, OPEN_BITS, Options, Rate, Share, Span};
use crate::warning::{Code, Warning};

/// For a driver that reports no speed, as virtual ones often do not.
pub const ASSUMED_BITS: u64 = 1_000_000_000;

const AUTO: &str = "auto";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Spelling {
    /// A number of bits with no unit, which other tools take for kilobits.
    Bare,
    /// A unit such as `mbps`, which counts bytes.
    Bytes,
    /// A share of the link's speed. The rate is known only once the link is.
    Share(Share),
    /// `auto`. The rate is the ceiling until someone follows the line.
    Auto(Span),
}

impl Spelling {
    pub fn of(text: &str) -> Option<Self> {
        let text = text.trim().to_ascii_lowercase();
        if text == AUTO {
            return Some(Self::Auto(Span::default()));
        }
        if text.ends_with('%') {
            return text.parse().ok().map(Self::Share);
        }
        let rate = text.parse::<Rate>().ok()?;
        // Beyond this, the other reading is faster than any line that is shaped.
        if rate.bits() <= 10_000_000 && !text.contains(char::is_alphabetic) {
            return Some(Self::Bare);
        }
        text.ends_with("bps").then_some(Self::Bytes)
    }

    /// A warning if other tools would have read another rate than this one. `named` is how it begins.
    pub fn doubt(self, named: &str, rate: Rate) -> Option<Warning> {
        let (why, other) = match self {
            Self::Bare => (
                "a bare number counts bits",
                rate.bits().saturating_mul(1000),
            ),
            Self::Bytes => ("bps means bytes a second", rate.bits() / 8),
            Self::Share(_) | Self::Auto(_) => return None,
        };
        let other = Rate::from_bits(other);
        Some(Code::AmbiguousRate.because(
            format!("{named} is {rate}, since {why}, as in tc"),
            format!("write {other} if you meant that, or else {rate}"),
        ))
    }

    pub fn share(self) -> Option<Share> {
        match self {
            Self::Share(share) => Some(share),
            _ => None,
        }
    }

    pub fn span(self) -> Option<Span> {
        match self {
            Self::Auto(span) => Some(span),
            _ => None,
        }
    }

    /// Whether the rate is not the one that was written, and follows from the link.
    pub fn is_relative(self) -> bool {
        matches!(self, Self::Share(_) | Self::Auto(_))
    }
}

impl Rate {
    /// A warning if other tools would read this text as another rate than `tc` and we do.
    #[must_use]
    pub fn doubt(text: &str) -> Option<Warning> {
        Spelling::of(text)?.doubt(&format!("the rate {}", text.trim()), text.parse().ok()?)
    }

    pub(crate) fn times(self, share: Share) -> Self {
        let kilobits = u32::try_from(self.bits() / 1000).unwrap_or(u32::MAX);
        Self::from_bits(u64::from(share.of(kilobits)) * 1000)
    }
}

/// A share is taken of the assumed speed for now.
fn or_share<T: FromStr<Err = Invalid>>(text: &str) -> Result<T, Invalid> {
    if text.trim().eq_ignore_ascii_case(AUTO) {
        return Err(Invalid(
            "it takes a running process to follow the line; run `rifo-user adapt IFACE`",
        ));
    }
    if !text.trim_end().ends_with('%') {
        return text.parse();
    }
    let share = text.parse().ok().filter(|it: &Share| it.of(10_000) != 0);
    let share = share.ok_or(Invalid(
        "a share of the link's speed is from 0.01% to 100%, such as 95%",
    ))?;
    (Rate::from_bits(ASSUMED_BITS).times(share).to_string()).parse()
}

fn or_auto<T: FromStr<Err = Invalid>>(text: &str) -> Result<T, Invalid> {
    if text.trim().eq_ignore_ascii_case(AUTO) {
        return Rate::from_bits(OPEN_BITS).to_string().parse();
    }
    or_share(text)
}

/// `--rate` and `--download` as they were written.
#[doc(hidden)]
#[derive(Clone, Debug, Default)]
pub struct Spelt([Option<String>; 2]);

impl Spelt {
    #[must_use]
    pub fn of(matches: &clap::ArgMatches) -> Self {
        let typed = |flag| Some(matches.try_get_raw(flag).ok()??.next()?.to_str()?.into());
        Self(["rate", "download"].map(typed))
    }

    pub fn doubts(&self) -> impl Iterator<Item = Warning> {
        self.0.iter().flatten().filter_map(|it| Rate::doubt(it))
    }

    #[must_use]
    pub fn note_in(&self, mut options: Options) -> Options {
        [options.rate_spelling, options.download_spelling] =
            (self.0.each_ref()).map(|it| it.as_deref().and_then(Spelling::of));
        options
    }
}

/// Lets `--rate` and `--download` be shares of the link's speed. Whoever uses the command must then
/// call [`Spelt::note_in`].
#[doc(hidden)]
#[must_use]
pub fn accept_shares(command: clap::Command) -> clap::Command {
    command.mut_args(|flag| match flag.get_id().as_str() {
        "rate" => flag.value_parser(or_share::<Rate>),
        "download" => flag.value_parser(or_share::<Download>),
        _ => flag,
    })
}

/// As [`accept_shares`], and lets them be `auto` too.
#[doc(hidden)]
#[must_use]
pub fn accept_auto(command: clap::Command) -> clap::Command {
    command.mut_args(|flag| match flag.get_id().as_str() {
        "rate" => flag.value_parser(or_auto::<Rate>),
        "download" => flag.value_parser(or_auto::<Download>),
        _ => flag,
    })
}
