//! What this process may do.

use crate::{Error, Result};

/// A capability's name and number.
pub(crate) type Capability = (&'static str, u32);

pub(crate) const NET_ADMIN: Capability = ("CAP_NET_ADMIN", 12);
pub(crate) const NET_RAW: Capability = ("CAP_NET_RAW", 13);
/// The kernel lets a program be opened by its number only with this.
pub(crate) const SYS_ADMIN: Capability = ("CAP_SYS_ADMIN", 21);
const PERFMON: Capability = ("CAP_PERFMON", 38);

/// If there is no telling, the kernel will refuse what it must.
pub(crate) fn lacks((_, number): Capability) -> bool {
    let status = std::fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    let digits = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held = digits.and_then(|it| u64::from_str_radix(it.trim(), 16).ok());
    held.is_some_and(|held| held >> number & 1 == 0)
}

/// Without this, the verifier would find fault with the program and not with the caller.
pub(crate) fn require_kernel_reads() -> Result<()> {
    if lacks(SYS_ADMIN) && lacks(PERFMON) {
        return Err(Error::Privileges {
            action: "load a program that reads the kernel's queues",
        });
    }
    Ok(())
}

/// For a command that starts before there is anything to inspect.
///
/// # Errors
///
/// If this process could not inspect an attached program.
pub fn require_inspection() -> Result<()> {
    if lacks(SYS_ADMIN) {
        return Err(Error::Privileges {
            action: "inspect the interfaces' programs",
        });
    }
    Ok(())
}
