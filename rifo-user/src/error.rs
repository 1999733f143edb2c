//! Errors, each of which names its cause and its remedy.

use std::io;

use crate::text::Plain;
use crate::warning::{Code, Warning};

const AS_ROOT: &str = "run this as root, with sudo for instance";
const NEEDS_BTF: &str =
    "RIFO needs Linux 6.1 or later built with CONFIG_DEBUG_INFO_BTF, and /sys mounted";

/// The result of anything that this library does.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. The interface is as it was before.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No interface has this name.
    #[error("there is no interface '{}' in this network namespace; `ip link` lists them", Plain(.0))]
    NoInterface(String),

    /// RIFO is not on this interface.
    #[error("RIFO is not attached to {0}; run `rifo-user attach {0}` first")]
    NotAttached(String),

    /// The kernel refused for want of a capability.
    #[error("not permitted to {action}; {AS_ROOT}")]
    Privileges {
        /// What was attempted.
        action: &'static str,
    },

    /// The kernel does not describe its own structures, or not the ones that we read.
    #[error("cannot use the kernel's BTF: {0}; {NEEDS_BTF}")]
    Btf(String),

    /// The request cannot be honoured on this interface. The text has the cause and the remedy.
    #[error("{0}")]
    Refused(String),

    /// A system call failed.
    #[error("cannot {action}")]
    System {
        /// What was attempted.
        action: &'static str,
        /// What the kernel said.
        source: Box<dyn std::error::Error + Send + Sync>,
    },
}

impl Error {
    /// The message with its causes, for an error that is reported as part of something else.
    #[must_use]
    pub fn explained(self) -> String {
        format!("{:#}", anyhow::Error::from(self))
    }

    /// The cause and the remedy apart.
    pub(crate) fn into_warning(self) -> Warning {
        match self {
            Self::Privileges { action } => {
                Code::NotPermitted.because(format!("not permitted to {action}"), AS_ROOT)
            }
            Self::Btf(cause) => {
                Code::NoBtf.because(format!("cannot use the kernel's BTF: {cause}"), NEEDS_BTF)
            }
            Self::Refused(whole) => Code::Failed.because(whole, "follow that, and check again"),
            other => Code::Failed.because(other.explained(), "see `dmesg` for the kernel's side"),
        }
    }

    /// Whether a system call failed with this `errno`.
    pub(crate) fn is(&self, errno: i32) -> bool {
        matches!(self, Self::System { source, .. } if errno_of(source.as_ref()) == Some(errno))
    }
}

/// Names the action that a failed call was part of.
pub(crate) trait During<T> {
    fn during(self, action: &'static str) -> Result<T>;
}

impl<T, E: std::error::Error + Send + Sync + 'static> During<T> for Result<T, E> {
    fn during(self, action: &'static str) -> Result<T> {
        self.map_err(|error| match errno_of(&error) {
            Some(libc::EPERM) => Error::Privileges { action },
            _ => Error::System {
                action,
                source: Box::new(error),
            },
        })
    }
}

fn errno_of(error: &(dyn std::error::Error + 'static)) -> Option<i32> {
    use aya::maps::MapError;
    use aya::programs::ProgramError;
    std::iter::successors(Some(error), |error| error.source()).find_map(|error| {
        // aya's transparent variants hide the call that they wrap from `source`'s downcast.
        if let Some(MapError::SyscallError(call)) = error.downcast_ref() {
            call.io_error.raw_os_error()
        } else if let Some(ProgramError::SyscallError(call)) = error.downcast_ref() {
            call.io_error.raw_os_error()
        } else if let Some(errno) = error.downcast_ref::<nix::Error>() {
            Some(*errno as i32)
        } else {
            error.downcast_ref::<io::Error>()?.raw_os_error()
        }
    })
}
