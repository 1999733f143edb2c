//! Settings that pick one of a few things.

use std::fmt::{self, Display};
use std::str::FromStr;

use clap::ValueEnum;
use rifo_common::rank::DEFAULT_HEADER_PORT;
use serde::{Deserialize, Serialize};

use super::Invalid;

stored_as_text!(Rank);

/// Where ranks come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rank {
    /// The bytes that the flow has sent.
    #[default]
    Las,
    /// Start-time fair queueing.
    Stfq,
    /// The bits of the packet's mark under this mask.
    Mark(u32),
    /// The packet's priority.
    Priority,
    /// The traffic class.
    Dscp,
    /// The first two bytes of UDP payloads to this port.
    Header(u16),
}

impl FromStr for Rank {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim().to_ascii_lowercase();
        if let Some(mask) = text.strip_prefix("mark/") {
            let mask = match mask.strip_prefix("0x") {
                Some(digits) => u32::from_str_radix(digits, 16),
                None => mask.parse(),
            };
            return match mask {
                Ok(mask @ 1..) => Ok(Self::Mark(mask)),
                _ => Err(Invalid(
                    "a mask is a 32-bit number other than 0, as in mark/0xff00",
                )),
            };
        }
        if let Some(port) = text.strip_prefix("header:") {
            return match port.parse() {
                Ok(port @ 1..) => Ok(Self::Header(port)),
                _ => Err(Invalid(
                    "a port is a number from 1 to 65535, as in header:5555",
                )),
            };
        }
        match text.as_str() {
            "las" => Ok(Self::Las),
            "stfq" => Ok(Self::Stfq),
            "mark" => Ok(Self::Mark(u32::MAX)),
            "priority" => Ok(Self::Priority),
            "dscp" => Ok(Self::Dscp),
            "header" => Ok(Self::Header(DEFAULT_HEADER_PORT)),
            _ => Err(Invalid(
                "the rank sources are las, stfq, dscp, priority, mark, mark/MASK, header and \
                 header:PORT",
            )),
        }
    }
}

impl Display for Rank {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Las => f.pad("las"),
            Self::Stfq => f.pad("stfq"),
            Self::Mark(u32::MAX) => f.pad("mark"),
            Self::Mark(mask) => f.pad(&format!("mark/{mask:#x}")),
            Self::Priority => f.pad("priority"),
            Self::Dscp => f.pad("dscp"),
            Self::Header(DEFAULT_HEADER_PORT) => f.pad("header"),
            Self::Header(port) => f.pad(&format!("header:{port}")),
        }
    }
}

macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
        #[serde(rename_all = "lowercase")]
        pub enum $name {
            $($(#[$variant_doc])* $variant),*
        }

        impl Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.to_possible_value().unwrap_or_default().get_name())
            }
        }
    };
}

choice! {
    /// The form of the score test.
    Arithmetic {
        /// Full products
        Exact,
        /// Factors rounded down to powers of two
        Pow2,
    }
}

choice! {
    /// A feature's state.
    Toggle {
        /// Enabled
        On,
        /// Disabled
        Off,
    }
}

choice! {
    /// How the program is attached.
    Hook {
        /// The multi-program hook of Linux 6.6 and later
        Tcx,
        /// A filter on the clsact qdisc
        Clsact,
    }
}

choice! {
    /// How the program reads the queue.
    Read {
        /// Plain loads, on Linux 6.2 and later
        Direct,
        /// A helper call for each field
        Probe,
    }
}

impl From<Arithmetic> for rifo_common::rule::Arithmetic {
    fn from(arithmetic: Arithmetic) -> Self {
        match arithmetic {
            Arithmetic::Exact => Self::Exact,
            Arithmetic::Pow2 => Self::Pow2,
        }
    }
}
