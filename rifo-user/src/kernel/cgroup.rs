//! The hierarchy of cgroups, in its second version.

use std::fs::{self, File};
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::sys::statfs::{CGROUP2_SUPER_MAGIC, fstatfs};

const PLACES: [&str; 2] = ["sys/fs/cgroup", "sys/fs/cgroup/unified"];

/// Its root.
pub struct Hierarchy(File);

/// One cgroup.
pub struct Member {
    /// The number by which the program knows it.
    pub id: u64,
    /// From the root.
    pub path: PathBuf,
}

/// A mount that is attached nowhere. It is the last resort, since each one sets the options of all others.
fn mount() -> io::Result<OwnedFd> {
    const CLOEXEC: libc::c_uint = 1;
    const FSCONFIG_CMD_CREATE: libc::c_uint = 6;
    let own = |result: libc::c_long| {
        let fd = nix::errno::Errno::result(result)?
            .try_into()
            .map_err(io::Error::other)?;
        // SAFETY: the kernel has just opened it for us.
        io::Result::Ok(unsafe { OwnedFd::from_raw_fd(fd) })
    };
    // SAFETY: the only address is that of a string with its ending zero.
    unsafe {
        let context = own(libc::syscall(
            libc::SYS_fsopen,
            c"cgroup2".as_ptr(),
            CLOEXEC,
        ))?;
        // Should this fail, so does the next.
        libc::syscall(
            libc::SYS_fsconfig,
            context.as_raw_fd(),
            FSCONFIG_CMD_CREATE,
            0_usize,
            0_usize,
            0,
        );
        own(libc::syscall(
            libc::SYS_fsmount,
            context.as_raw_fd(),
            CLOEXEC,
            0,
        ))
    }
}

impl AsFd for Hierarchy {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Hierarchy {
    /// Where it is mounted, if it is. `ip netns exec` hides the mount, which an ancestor then still has.
    pub fn find() -> Option<Self> {
        let parent = |process: &String| {
            let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
            Some(
                status
                    .lines()
                    .find_map(|it| it.strip_prefix("PPid:"))?
                    .trim()
                    .into(),
            )
        };
        let processes = std::iter::successors(Some("self".into()), parent);
        let places =
            processes.flat_map(|process| PLACES.map(|it| format!("/proc/{process}/root/{it}")));
        let is_it =
            |it: &File| fstatfs(it).is_ok_and(|it| it.filesystem_type() == CGROUP2_SUPER_MAGIC);
        places
            .filter_map(|it| File::open(it).ok())
            .find(is_it)
            .map(Self)
    }

    pub fn find_or_mount() -> io::Result<Self> {
        Self::find().map_or_else(|| mount().map(|it| Self(it.into())), Ok)
    }

    /// The folder of a cgroup, for as long as this lives.
    pub fn folder(&self, path: impl AsRef<Path>) -> PathBuf {
        let (root, path) = (
            format!("/proc/self/fd/{}/", self.0.as_raw_fd()),
            path.as_ref(),
        );
        Path::new(&root).join(path.strip_prefix("/").unwrap_or(path))
    }

    /// The path of the one that this process is in.
    pub fn own() -> io::Result<PathBuf> {
        let lines = fs::read_to_string("/proc/self/cgroup")?;
        let path = lines.lines().find_map(|it| it.strip_prefix("0::"));
        Ok(path.unwrap_or("/").into())
    }

    /// A cgroup and all below it, parents first.
    pub fn members(&self, top: impl AsRef<Path>) -> Vec<Member> {
        let (path, mut next) = (top.as_ref().to_owned(), 0);
        let mut all = Vec::from_iter(
            fs::metadata(self.folder(&path)).map(|it| Member { id: it.ino(), path }),
        );
        while let Some(parent) = all.get(next).map(|it| it.path.clone()) {
            let entries = fs::read_dir(self.folder(&parent))
                .into_iter()
                .flatten()
                .flatten();
            let folders = entries.filter(|it| it.file_type().is_ok_and(|it| it.is_dir()));
            all.extend(folders.map(|it| Member {
                id: it.ino(),
                path: parent.join(it.file_name()),
            }));
            next += 1;
        }
        all
    }

    /// If a cgroup has processes, and all of them have another network namespace than this thread, the
    /// addresses there. Their packets are forwarded, and come without their sockets.
    pub fn foreign_addresses(&self, path: &Path) -> Option<Vec<IpAddr>> {
        let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/net")).ok();
        let read = |it: Member| fs::read_to_string(self.folder(it.path).join("cgroup.procs")).ok();
        let lists: String = self.members(path).into_iter().filter_map(read).collect();
        let own = namespace("thread-self");
        let first = lists.lines().next()?;
        if lists
            .lines()
            .any(|it| namespace(it).is_none_or(|it| Some(it) == own))
        {
            return None;
        }
        let table =
            |name| fs::read_to_string(format!("/proc/{first}/net/{name}")).unwrap_or_default();
        let (four, six) = (table("fib_trie"), table("if_inet6"));
        // Each address is on the line before its kind.
        let four = four
            .lines()
            .zip(four.lines().skip(1))
            .filter(|it| it.1.trim() == "/32 host LOCAL");
        let four = four.filter_map(|it| it.0.rsplit(' ').next()?.parse().ok());
        let six = six
            .lines()
            .filter_map(|it| u128::from_str_radix(it.get(..32)?, 16).ok());
        let six = six
            .map(Ipv6Addr::from)
            .filter(|it| !it.is_unicast_link_local());
        let mut all: Vec<IpAddr> = four
            .chain(six.map(IpAddr::V6))
            .filter(|it| !it.is_loopback())
            .collect();
        all.sort_unstable();
        all.dedup();
        Some(all)
    }
}
