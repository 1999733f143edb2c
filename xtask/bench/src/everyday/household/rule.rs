//! The operator's rule of a row.

use std::fmt::{self, Display};

use super::scene::WATCHED;
use crate::modem;

/// What TCP's payload is of a full frame.
const PAYLOAD: f64 = 1448.0 / 1514.0;

#[derive(Clone, Copy, PartialEq)]
pub enum Rule {
    /// The other device is of the background class.
    Background,
    /// The watched device is of the urgent class.
    Urgent,
    /// The watched device has this limit in Mbit/s, each way.
    Limit(u64),
}

impl Rule {
    /// What follows the interface in `rule add`.
    pub fn arguments(self) -> String {
        let device = |index: usize| modem::device(index as u8)[0];
        match self {
            Self::Background => {
                format!("other --device {} --class background", device(WATCHED + 1))
            }
            Self::Urgent => format!("watched --device {} --class urgent", device(WATCHED)),
            Self::Limit(megabits) => format!(
                "watched --device {} --limit {megabits}mbit --download-limit {megabits}mbit",
                device(WATCHED)
            ),
        }
    }

    pub fn limit(self) -> Option<u64> {
        match self {
            Self::Limit(megabits) => Some(megabits),
            _ => None,
        }
    }

    /// The Mbit/s of payload that its limit has room for.
    pub fn payload(self) -> Option<f64> {
        self.limit().map(|it| it as f64 * PAYLOAD)
    }
}

impl Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Background => f.write_str("rule: the other is background"),
            Self::Urgent => f.write_str("rule: urgent"),
            Self::Limit(megabits) => write!(f, "rule: a limit of {megabits}M"),
        }
    }
}
