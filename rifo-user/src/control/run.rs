//! Gives a process and its descendants a class, as `nice` gives them a priority.
//!
//! The program knows the class by the name of a cgroup, so no interface needs a rule for it.

use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::SigSet;
use nix::sys::wait::waitpid;
use nix::unistd::{self, ForkResult};
use rifo_common::cgroup::{DEPTH, RUN_BACKGROUND, RUN_URGENT};

use crate::error::During;
use crate::kernel::cgroup::Hierarchy;
use crate::kernel::netlink::Netlink;
use crate::kernel::queue::Tree;
use crate::kernel::shaper;
use crate::settings::Class;
use crate::{Error, Result};

/// Whether any interface of this namespace has our lanes. It needs no privileges.
#[doc(hidden)]
#[must_use]
pub fn has_lanes_anywhere() -> bool {
    let look = || {
        let netlink = Netlink::with_listing()?;
        let has = |it| {
            Tree::read_qdiscs(&netlink, it)
                .is_ok_and(|it| shaper::lanes::queues(&it, 0).next().is_some())
        };
        Result::<_>::Ok(netlink.links()?.iter().any(has))
    };
    look().unwrap_or(true)
}

fn refusal(error: &io::Error) -> Error {
    Error::Refused(format!(
        "the command needs a cgroup of its own, and that cannot be made: {error}; run it as root, or \
         put `systemd-run --user --scope` in front of it"
    ))
}

/// Moves this process into a new cgroup under its own, which is removed once it is empty.
///
/// # Safety
///
/// The process has only one thread.
#[doc(hidden)]
pub unsafe fn join_class(class: Class) -> Result<()> {
    let prefix = match class {
        Class::Background => RUN_BACKGROUND,
        Class::Urgent => RUN_URGENT,
        Class::Normal => return Ok(()),
    };
    let hierarchy = Hierarchy::find_or_mount().map_err(|it| refusal(&it))?;
    let own = Hierarchy::own().during("read this process's cgroup")?;
    if own.components().count() >= DEPTH as usize {
        return Err(Error::Refused(
            "this process is 15 cgroups deep, and RIFO looks no deeper; start it further up".into(),
        ));
    }
    // Processes in other namespaces may have the same number.
    let path = own.join(format!(
        "{prefix}{}-{:04x}",
        std::process::id(),
        fastrand::u16(..)
    ));
    let (joined, joining) = io::pipe().during("make a pipe")?;
    // The janitor comes first, so that nothing is left however early we are killed. It is an orphan, since
    // a command may wait for all its children.
    // SAFETY: the caller vouches that there is no other thread.
    match unsafe { unistd::fork() }.during("start a process")? {
        ForkResult::Parent { child } => _ = waitpid(child, None),
        ForkResult::Child => {
            let _ = unistd::setsid();
            // A signal that ends the command, as when a service stops, must leave it to do its work.
            let _ = SigSet::all().thread_block();
            // SAFETY: as above.
            if let Ok(ForkResult::Child) = unsafe { unistd::fork() } {
                drop(joining);
                let _ = clean_up(&hierarchy, &path, joined);
            }
            // SAFETY: it ends the process.
            unsafe { libc::_exit(0) }
        }
    }
    let folder = hierarchy.folder(&path);
    fs::create_dir(&folder).map_err(|it| refusal(&it))?;
    fs::write(folder.join("cgroup.procs"), "0").map_err(|it| refusal(&it))
}

/// Waits until the pipe is closed and the cgroup is empty, and removes that.
fn clean_up(hierarchy: &Hierarchy, path: &Path, mut joined: io::PipeReader) -> io::Result<()> {
    // Whoever reads the command's output must see its end, and its folder must be free to unmount.
    let kept = [hierarchy.as_fd().as_raw_fd(), joined.as_raw_fd()];
    let open = fs::read_dir("/proc/self/fd")?.flatten();
    let open: Vec<_> = open
        .filter_map(|it| it.file_name().to_str()?.parse().ok())
        .collect();
    for fd in open.into_iter().filter(|it| !kept.contains(it)) {
        // SAFETY: this process uses no other descriptor again, and ends without dropping any.
        unsafe { libc::close(fd) };
    }
    std::env::set_current_dir("/")?;
    joined.read_to_end(&mut Vec::new())?;
    let mut events = File::open(hierarchy.folder(path).join("cgroup.events"))?;
    while io::read_to_string(&mut events)?.contains("populated 1") {
        // The kernel sends no news if someone else removes the cgroup just as it empties.
        let _ = poll(
            &mut [PollFd::new(events.as_fd(), PollFlags::POLLPRI)],
            PollTimeout::from(5000_u16),
        );
        events.rewind()?;
    }
    let members = hierarchy.members(path);
    members
        .iter()
        .rev()
        .try_for_each(|it| fs::remove_dir(hierarchy.folder(&it.path)))
}
