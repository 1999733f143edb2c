//! Names the service or the container that a flow is from.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use rifo_common::cgroup::{RUN_BACKGROUND, RUN_URGENT};

use crate::kernel::cgroup::Hierarchy;

/// A look at every cgroup is made no more often than this.
const PAUSE: Duration = Duration::from_millis(900);
/// How the container engines call a container's cgroup, before its number.
const ENGINES: [(&str, &str); 5] = [
    ("docker-", "docker"),
    ("libpod-", "podman"),
    ("cri-containerd-", "containerd"),
    ("crio-", "cri-o"),
    // Without systemd, Docker gives it no more than the number.
    ("", "container"),
];

/// The engine, and the start of the number as the engine shows it.
fn container(name: &str) -> Option<String> {
    ENGINES.iter().find_map(|(prefix, engine)| {
        let number = name.strip_prefix(prefix)?.trim_end_matches(".scope");
        let is_number = number.len() == 64 && number.bytes().all(|it| it.is_ascii_hexdigit());
        is_number.then(|| format!("{engine} {}", &number[..12]))
    })
}

/// The container that a cgroup is in, or else the nearest unit, or else its path.
fn label(path: &Path) -> Option<String> {
    let names = || path.iter().map(|it| it.to_string_lossy());
    let is_unit = |it: &str| {
        [".service", ".scope"].iter().any(|end| it.ends_with(end))
            || [RUN_BACKGROUND, RUN_URGENT]
                .iter()
                .any(|start| it.starts_with(start))
    };
    (names().find_map(|it| container(&it)))
        .or_else(|| names().rfind(|it| is_unit(it)).map(String::from))
        .or_else(|| path.parent().map(|_| path.to_string_lossy().into_owned()))
}

#[derive(Default)]
pub struct Services {
    by_cgroup: HashMap<u64, Option<String>>,
    /// Containers with a network of their own, whose packets come without a socket.
    by_address: HashMap<IpAddr, String>,
    looked: Option<Instant>,
}

impl Services {
    /// `cgroup` is 0 for a flow that has no socket here.
    pub fn name(&mut self, cgroup: u64, address: Option<IpAddr>) -> Option<String> {
        if !self.by_cgroup.contains_key(&cgroup)
            && self.looked.is_none_or(|it| it.elapsed() >= PAUSE)
        {
            self.look();
        }
        match cgroup {
            0 => self.by_address.get(&address?).cloned(),
            _ => self.by_cgroup.get(&cgroup)?.clone(),
        }
    }

    fn look(&mut self) {
        *self = Self::default();
        if let Some(hierarchy) = Hierarchy::find() {
            for it in hierarchy.members("/") {
                if let Some(name) = it.path.file_name().and_then(|it| container(it.to_str()?)) {
                    let addresses = hierarchy.foreign_addresses(&it.path).into_iter().flatten();
                    self.by_address
                        .extend(addresses.map(|it| (it, name.clone())));
                }
                self.by_cgroup.insert(it.id, label(&it.path));
            }
        }
        self.looked = Some(Instant::now());
    }
}

#[test]
fn a_cgroup_is_named_after_its_container_or_its_nearest_unit() {
    let number = "0123456789abcdef".repeat(4);
    for (path, name) in [
        (
            "/system.slice/backup.service/worker".into(),
            Some("backup.service"),
        ),
        (
            "/user.slice/user@1000.service/app.slice/a.scope".into(),
            Some("a.scope"),
        ),
        (
            format!("/system.slice/docker-{number}.scope/init.scope"),
            Some("docker 0123456789ab"),
        ),
        (
            format!("/machine.slice/libpod-{number}.scope/container"),
            Some("podman 0123456789ab"),
        ),
        (format!("/docker/{number}"), Some("container 0123456789ab")),
        ("/jobs/nightly".into(), Some("/jobs/nightly")),
        ("/".into(), None),
    ] {
        assert_eq!(label(Path::new(&path)).as_deref(), name);
    }
}
