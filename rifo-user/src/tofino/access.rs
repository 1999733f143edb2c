//! How a running switch is reached, on the command line or in a file.

use std::fmt::{self, Display};
use std::net::SocketAddrV6;
use std::num::NonZeroU16;
use std::str::FromStr;

use crate::settings::Invalid;

/// Where a switch's BF Runtime service listens: `HOST:PORT`, or `[IPv6]:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address(String);

impl FromStr for Address {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        let plain = |it: char| it.is_ascii_alphanumeric() || "-._".contains(it);
        let valid = text.rsplit_once(':').is_some_and(|(host, port)| {
            let named = !host.is_empty() && host.chars().all(plain);
            let numbered = text.parse::<SocketAddrV6>().is_ok() && !text.contains('%');
            (named || numbered) && !port.starts_with('+') && port.parse::<NonZeroU16>().is_ok()
        });
        valid.then(|| Self(text.into())).ok_or(Invalid(
            "give the host and the port of BF Runtime, such as 192.0.2.9:50052 or \
             [2001:db8::9]:50052",
        ))
    }
}

impl Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// The way to a running switch.
#[derive(Clone, Debug, Default, PartialEq, Eq, clap::Args)]
#[command(next_help_heading = "A running switch", about = None, long_about = None)]
#[non_exhaustive]
pub struct Access {
    /// Talk to the switch's BF Runtime service, which usually has port 50052
    #[arg(long = "switch", value_name = "HOST:PORT")]
    pub address: Option<Address>,

    /// How long to wait for each of the switch's answers (default: 30)
    #[arg(long, value_name = "SECONDS")]
    pub timeout: Option<NonZeroU16>,
}
