//! Lets one command at a time change an interface.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

use crate::error::During;
use crate::kernel::netlink::link::Link;
use crate::kernel::process;
use crate::{Error, Result};

/// Only root can open the file, so no other user can hold RIFO up.
const DIRECTORY: &str = "/run/rifo";
const FILE: &str = "/run/rifo/lock";
/// That of a command which a person has typed.
pub const PATIENCE: Duration = Duration::from_mins(1);

/// A lock on one byte of the file, chosen by namespace and interface. The kernel releases it
/// however the process ends.
pub struct Lock {
    _file: File,
}

const ACTION: &str = "lock the interface through /run/rifo/lock";

/// Opens the file, which every command that changes something must be able to do.
pub fn open() -> Result<File> {
    let mut file = OpenOptions::new();
    file.write(true).create(true).truncate(false).mode(0o600);
    let folder = DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(DIRECTORY);
    match folder.and_then(|()| file.open(FILE)) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(Error::Privileges {
            action: "change the interface",
        }),
        Err(error) if error.kind() == ErrorKind::ReadOnlyFilesystem => {
            Err(Error::Refused(format!(
                "commands take turns through {FILE}, and that file system is read-only; mount a \
             writable folder on {DIRECTORY}"
            )))
        }
        file => file.during(ACTION),
    }
}

impl Lock {
    /// Fails with [`Error::Busy`] if another command keeps it for longer than `patience`.
    pub fn take(link: &Link, patience: Duration) -> Result<Self> {
        let file = open()?;
        let namespace = u64::from(process::namespace()?);
        let byte = libc::flock {
            l_type: libc::F_WRLCK.try_into().unwrap_or_default(),
            l_whence: 0,
            l_start: (namespace << 31 | u64::from(link.index)).cast_signed(),
            l_len: 1,
            l_pid: 0,
        };
        let start = Instant::now();
        loop {
            match fcntl(&file, FcntlArg::F_OFD_SETLK(&byte)) {
                Err(Errno::EAGAIN) if start.elapsed() < patience => {
                    std::thread::sleep(Duration::from_millis(5));
                }
                Err(Errno::EAGAIN) => return Err(Error::Busy(link.shown())),
                locked => return locked.map(|_| Self { _file: file }).during(ACTION),
            }
        }
    }
}
