//! The settings of a rate that is found, and not given.

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Invalid, Options, Rate, Share, Spelling};

/// The ceiling if none is given, unless the link is faster. What a driver reports may be too low.
pub const OPEN_BITS: u64 = 10_000_000_000;
/// The floor if none is given. It has room for a voice and a login.
const FLOOR_BITS: u64 = 200_000;

stored_as_text!(Probes);

/// Who is probed while the traffic shows too little of the line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Probes {
    /// The far ends of that traffic, or routers on the way to them.
    #[default]
    Peers,
    /// Nobody.
    Off,
    /// This host, whenever the line is loaded.
    Host(IpAddr),
}

impl Probes {
    pub(crate) fn host(self) -> Option<IpAddr> {
        match self {
            Self::Host(address) => Some(address),
            _ => None,
        }
    }
}

impl FromStr for Probes {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let host = text.trim().parse().ok().map(|it: IpAddr| it.to_canonical());
        let is_one = |it: &IpAddr| {
            !(it.is_multicast()
                || it.is_unspecified()
                || it.is_loopback()
                || *it == IpAddr::from([255; 4]))
        };
        match text.trim().to_ascii_lowercase().as_str() {
            "peers" => Ok(Self::Peers),
            "off" => Ok(Self::Off),
            _ => host.filter(is_one).map(Self::Host).ok_or(Invalid(
                "it is peers, off, or the address of one host beyond the line, such as 192.0.2.1",
            )),
        }
    }
}

impl Display for Probes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Peers => f.pad("peers"),
            Self::Off => f.pad("off"),
            Self::Host(address) => address.fmt(f),
        }
    }
}

/// The bounds that were chosen for one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Span {
    #[serde(skip_serializing_if = "Option::is_none")]
    floor: Option<Rate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ceiling: Option<Rate>,
    /// The ceiling as a share of the link's speed.
    #[serde(skip_serializing_if = "Option::is_none")]
    share: Option<Share>,
}

impl Span {
    pub fn needs_speed(self) -> bool {
        self.share.is_some()
    }

    /// The floor and the ceiling on a link that reports this speed.
    pub fn bounds(self, speed: Option<Rate>) -> [Rate; 2] {
        let share = speed.zip(self.share).map(|it| it.0.times(it.1));
        let open = Rate::from_bits(speed.map_or(0, Rate::bits).max(OPEN_BITS));
        let ceiling = self.ceiling.or(share).unwrap_or(open);
        [
            self.floor
                .unwrap_or(Rate::from_bits(FLOOR_BITS))
                .min(ceiling),
            ceiling,
        ]
    }
}

/// What can be chosen about rates that are found.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Adapting {
    /// Never shape what goes out to less than this (default: 200kbit)
    #[arg(long, value_name = "RATE")]
    min_rate: Option<Rate>,

    /// Nor what comes in (default: 200kbit)
    #[arg(long, value_name = "RATE")]
    min_download: Option<Rate>,

    /// For a file, where the rate itself says "auto".
    #[arg(long, value_name = "RATE", hide = true)]
    max_rate: Option<Rate>,

    #[arg(long, value_name = "RATE", hide = true)]
    max_download: Option<Rate>,

    /// Whom to ping while the traffic shows too little: its peers, nobody, or one host (default: peers)
    #[arg(long, value_name = "peers|off|ADDRESS")]
    probe: Option<Probes>,
}

impl Adapting {
    /// Makes both directions ones that are found, with the rates that were given for ceilings.
    ///
    /// # Errors
    ///
    /// As [`Self::note_in`].
    pub fn everywhere(
        mut self,
        rate: &mut Option<Rate>,
        mut options: Options,
    ) -> Result<Options, String> {
        let open =
            |given: Option<Rate>, spelling: &mut Option<Spelling>, most: &mut Option<Rate>| {
                let share = spelling.and_then(Spelling::share);
                *most = given
                    .filter(|_| share.is_none() && spelling.and_then(Spelling::span).is_none())
                    .or(*most);
                *spelling = Some(Spelling::Auto(Span {
                    share,
                    ..Span::default()
                }));
                Rate::from_bits(OPEN_BITS)
            };
        *rate = Some(open(*rate, &mut options.rate_spelling, &mut self.max_rate));
        if options.download != Some(super::Download::Off) {
            let rate = open(
                options.download_rate(),
                &mut options.download_spelling,
                &mut self.max_download,
            );
            options.download = Some(super::Download::To(rate));
        }
        self.note_in(options)
    }

    /// Gives these choices to the directions that are found.
    ///
    /// # Errors
    ///
    /// If one is for a direction that is not, or a floor is above its ceiling.
    pub fn note_in(self, mut options: Options) -> Result<Options, String> {
        for (name, spelling, floor, ceiling) in [
            (
                "rate",
                &mut options.rate_spelling,
                self.min_rate,
                self.max_rate,
            ),
            (
                "download",
                &mut options.download_spelling,
                self.min_download,
                self.max_download,
            ),
        ] {
            if let Some((floor, ceiling)) = floor.zip(ceiling).filter(|it| it.0 > it.1) {
                return Err(format!(
                    "the least {name}, {floor}, is above the most, {ceiling}; change one of them"
                ));
            }
            if let Some(Spelling::Auto(span)) = spelling {
                (span.floor, span.ceiling) = (floor, ceiling);
            } else if floor.or(ceiling).is_some() {
                return Err(format!(
                    "a least or a most {name} is only for a {name} that is \"auto\"; make it so in the same \
                     place, or leave the bound out"
                ));
            }
        }
        options.probe = self.probe;
        Ok(options)
    }
}
