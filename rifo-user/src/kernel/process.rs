//! What this process asks of the kernel for itself.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::{ClockId, clock_gettime};

use crate::Result;
use crate::error::During;

/// The monotonic clock, which the program reads too.
pub fn now() -> Result<Duration> {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC);
    now.map(Duration::from).during("read the clock")
}

/// The inode of this thread's network namespace, which the kernel keeps in 32 bits.
pub fn namespace() -> Result<u32> {
    let file = std::fs::metadata("/proc/thread-self/ns/net").during("identify the namespace")?;
    Ok(file.ino().try_into().unwrap_or(u32::MAX))
}

/// If this fails, so will opening one too many.
pub fn allow_many_descriptors() {
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
}
