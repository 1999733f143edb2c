//! Errors, each of which names its cause and its remedy.

mod switch;

use std::io;
use std::process::ExitStatus;

pub use self::switch::SwitchError;
use crate::text::Plain;
use crate::warning::{Code, Warning};

const AS_ROOT: &str = "run this as root, with sudo for instance";
const NEEDS_BTF: &str = "use a kernel built with CONFIG_DEBUG_INFO_BTF, with /sys mounted, or give \
                         --btf a file that was made from this very kernel";

/// The result of anything that this library does.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. The interface is as it was before, unless this is [`Self::NotUndone`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No interface has this name.
    #[error("there is no interface '{}' in this network namespace; `ip link` lists them", Plain(.0))]
    NoInterface(String),

    /// RIFO is not on this interface.
    #[error("RIFO is not attached to {0}; run `rifo-user attach {0}` first")]
    NotAttached(String),

    /// RIFO is on this interface, but without `--download`.
    #[error(
        "RIFO does not schedule the downloads of {0}; run `rifo-user set {0} --download RATE` first"
    )]
    NoDownloads(String),

    /// This is the ifb of an interface that has gone, and can only be detached.
    #[error(
        "{0} is left over from the downloads of an interface that has gone; run `rifo-user detach {0}`"
    )]
    Leftover(String),

    /// Another command kept this interface for as long as we would wait.
    #[error("another rifo-user has been changing {0} for a minute; end it and try again")]
    Busy(String),

    /// The caller asked for the work to stop.
    #[error("interrupted")]
    Interrupted,

    /// The kernel refused for want of a capability.
    #[error("not permitted to {action}; {AS_ROOT}")]
    Privileges {
        /// What was attempted.
        action: &'static str,
    },

    /// The kernel does not describe its own structures, or not the ones that we read.
    #[error("cannot use the kernel's BTF: {0}; {NEEDS_BTF}")]
    Btf(String),

    /// The request cannot be honoured as it stands, on this interface or switch. The text has the
    /// cause and the remedy. It is never a call that failed.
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

    /// As [`Self::System`], in a command for several interfaces.
    #[error("{}: cannot {action}", Plain(.interface))]
    SystemOn {
        /// The one on which it failed.
        interface: String,
        /// What was attempted.
        action: &'static str,
        /// What the kernel said.
        source: Box<dyn std::error::Error + Send + Sync>,
    },

    /// A command for several interfaces failed, and could not put all of them back.
    #[error("{}{}", chain(.cause), not_put_back(.left))]
    NotUndone {
        /// Why it failed. The message starts with this.
        cause: Box<Self>,
        /// Each interface that is not as it was, and what is wrong with it.
        left: Vec<(String, Warning)>,
    },

    /// A call to a switch failed.
    #[error(transparent)]
    Switch(SwitchError),

    /// A script failed on one of the lab's hosts.
    #[doc(hidden)]
    #[error("`{script}` failed: {complaint}")]
    Script {
        script: String,
        status: ExitStatus,
        complaint: String,
    },
}

/// An error, and each that led to it.
pub(crate) fn causes<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |error| error.source())
}

fn chain(error: &Error) -> String {
    let messages: Vec<_> = causes(error).map(ToString::to_string).collect();
    messages.join(": ")
}

fn not_put_back(left: &[(String, Warning)]) -> String {
    let line = |(name, it): &(String, _)| format!("\nin putting {} back: {it}", Plain(name));
    left.iter().map(line).collect()
}

impl Error {
    /// The message with its causes, for an error that is reported as part of something else.
    #[must_use]
    pub fn explained(self) -> String {
        chain(&self)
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
            Self::Refused(_) | Self::NoDownloads(_) | Self::Leftover(_) | Self::Busy(_) => {
                Code::Failed.because(self.explained(), "follow that, and check again")
            }
            other => Code::Failed.because(other.explained(), "see `dmesg` for the kernel's side"),
        }
    }

    /// Whether a system call failed with this `errno`.
    pub(crate) fn is(&self, errno: i32) -> bool {
        self.raw_os_error() == Some(errno)
    }

    /// The `errno` of the system call that failed, if one did.
    #[must_use]
    pub fn raw_os_error(&self) -> Option<i32> {
        match self {
            Self::System { source, .. } | Self::SystemOn { source, .. } => errno_of(&**source),
            Self::NotUndone { cause, .. } => cause.raw_os_error(),
            _ => None,
        }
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
    causes(error).find_map(|error| {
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
