//! How a call to a switch fails.

use std::io;
use std::time::Duration;

use crate::text::Plain;

/// Why a switch did not carry out a call.
///
/// Each message ends with its remedy. So a cause is a field and a part of the message, and is not
/// given again by [`std::error::Error::source`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SwitchError {
    /// There was no connection.
    #[error(
        "cannot reach the switch at {address}: {}; check the address, and that bf_switchd runs there",
        Plain(&innermost(.cause))
    )]
    Unreachable {
        /// Where the switch should be.
        address: String,
        /// What the attempt met with.
        cause: io::Error,
    },

    /// The connection ended before the answer came. A write may have been made.
    #[error(
        "lost the connection to the switch at {address}: {}; check that BF Runtime listens there, \
         and run the command again",
        Plain(&innermost(.cause))
    )]
    Disconnected {
        /// Where the switch is.
        address: String,
        /// How it ended.
        cause: io::Error,
    },

    /// The answer did not come in time. A write may yet be made.
    #[error(
        "the switch at {address} gave no answer in {} s, and may still be at work; run the command \
         again, or raise --timeout",
        .waited.as_secs()
    )]
    Silent {
        /// Where the switch is.
        address: String,
        /// The time limit.
        waited: Duration,
    },

    /// Another client is using the switch.
    #[error("the switch at {address} is busy: {}; run the command again", Plain(.said))]
    Busy {
        /// Where the switch is.
        address: String,
        /// The service's words.
        said: String,
    },

    /// Another service has the port.
    #[error(
        "what answers at {address} is not BF Runtime: {}; check the port, which is usually 50052",
        Plain(.said)
    )]
    OtherService {
        /// Where the switch should be.
        address: String,
        /// The service's words.
        said: String,
    },

    /// The driver failed at a call, or at a part of one.
    #[error("the switch at {address} {failure}: {}; {remedy}", Plain(.said))]
    #[non_exhaustive]
    Driver {
        /// Where the switch is.
        address: String,
        /// What it did not do.
        failure: String,
        /// The service's words.
        said: String,
        /// What to do about it.
        remedy: &'static str,
    },

    /// Its description of its tables is not in a form that we know.
    #[error(
        "cannot read the switch's description of its tables: {}; see bf_switchd's log",
        Plain(&.cause.to_string())
    )]
    Description {
        /// What is wrong with it.
        cause: io::Error,
    },
}

/// The outer errors of a transport only say that it was one.
fn innermost(error: &io::Error) -> String {
    let last = super::causes(error).last();
    last.unwrap_or(error).to_string()
}
