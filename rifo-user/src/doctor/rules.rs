//! Whether each of the operator's rules can match anything.

use super::Finding;
use crate::kernel::bpf::layout::Kernel;
use crate::kernel::cgroup::{Hierarchy, Member};
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::rules;
use crate::settings::Rule;
use crate::settings::matches::Device;
use crate::snapshot::Snapshot;
use crate::text::Plain;
use crate::warning::{Code, Warning};

const CHECK: &str = "rules";
/// Where systemd keeps units. Templates, generators and users have their own, so a unit may be elsewhere.
const UNITS: [&str; 4] = ["/etc", "/run", "/usr/lib", "/lib"];

/// What this host has now.
struct Host<'a> {
    netlink: &'a Netlink,
    link: &'a Link,
    sees_cgroups: bool,
    cgroups: Option<(Hierarchy, Vec<Member>)>,
}

fn forwards() -> bool {
    let switches = ["ipv4/ip_forward", "ipv6/conf/all/forwarding"];
    let read = |name| std::fs::read_to_string(format!("/proc/sys/net/{name}"));
    switches
        .into_iter()
        .any(|it| read(it).is_ok_and(|it| it.trim() != "0"))
}

fn is_installed(unit: &str) -> bool {
    let template = unit
        .split_once('@')
        .zip(unit.rsplit_once('.'))
        .map(|(it, end)| format!("{}@.{}", it.0, end.1));
    let exists = |name: &str| {
        UNITS
            .iter()
            .any(|it| std::path::Path::new(&format!("{it}/systemd/system/{name}")).exists())
    };
    exists(unit) || template.is_some_and(|it| exists(&it))
}

impl Host<'_> {
    /// The cause and the remedy.
    fn against_device(&self, rule: &Rule) -> Option<(String, &'static str)> {
        match rule.device? {
            Device::Hardware(_) => (!forwards()).then(|| {
                (
                    "this host routes for nobody, and so knows no device by its hardware address"
                        .into(),
                    "give the device's IP address",
                )
            }),
            Device::Addresses(it) => (it.rest == 0
                && self.netlink.way_to(it.first) == Some(self.link.index))
            .then(|| {
                (
                    format!(
                        "{it} is beyond {}, and so is the far end of its flows",
                        self.link.shown()
                    ),
                    "give it as --peer",
                )
            }),
        }
    }

    fn against_peer(&self, rule: &Rule) -> Option<(String, &'static str)> {
        let peer = rule
            .peer
            .filter(|it| it.rest == 0 && !it.first.is_multicast())?;
        let way = self.netlink.way_to(peer.first)?;
        let cause = format!("{peer} is not beyond {}", self.link.shown());
        (way != self.link.index).then_some((
            cause,
            "if it is the near end of its flows, give it as --device",
        ))
    }

    fn against_socket(&self, rule: &Rule) -> Option<(String, &'static str)> {
        let named = (rule.cgroup.as_ref().map(ToString::to_string))
            .or(rule.service.as_ref().map(ToString::to_string))?;
        if !self.sees_cgroups {
            let cause = "this kernel does not show a socket's cgroup".into();
            return Some((cause, "match a port or a mark"));
        }
        let (hierarchy, all) = self.cgroups.as_ref()?;
        let fits = |it: &&Member| {
            (rule.cgroup.as_ref()).is_none_or(|above| it.path.starts_with(above.to_string()))
                && (rule.service.as_ref())
                    .is_none_or(|unit| it.path.iter().any(|name| *name == *unit.0))
        };
        let Some(found) = all.iter().find(fits) else {
            let may_start = rule.cgroup.is_none() && is_installed(&named);
            let remedy =
                "it will match once there is; `systemd-cgls` shows the names that there are";
            return (!may_start).then(|| {
                (
                    format!("there is no {} on this host now", Plain(&named)),
                    remedy,
                )
            });
        };
        let address = hierarchy
            .foreign_addresses(&found.path)?
            .first()
            .map(|it| format!(", with the address {it}"));
        let cause = format!(
            "{} has a network of its own{}",
            Plain(&named),
            address.unwrap_or_default()
        );
        Some((
            cause,
            "its packets come without their sockets, so name it with --device",
        ))
    }
}

pub fn examine(netlink: &Netlink, snapshot: &Snapshot) -> Vec<Finding> {
    let all = || snapshot.rules.iter().map(|it| &it.rule);
    if all().next().is_none() {
        return Vec::new();
    }
    let by_socket = all().any(|it| it.service.is_some() || it.cgroup.is_some());
    let hierarchy = by_socket.then(Hierarchy::find).flatten();
    let host = Host {
        netlink,
        link: &snapshot.link,
        sees_cgroups: by_socket && Kernel::open().and_then(|it| it.cgroup()).is_ok(),
        cgroups: hierarchy.map(|it| {
            let members = it.members("/");
            (it, members)
        }),
    };
    let busy = snapshot
        .directions()
        .flat_map(|it| &it.0.rules)
        .filter(|it| it.seen.packets != 0);
    let busy: std::collections::HashSet<_> = busy.map(|it| &it.rule.name).collect();
    let unmatched = |rule: &Rule| -> Option<Warning> {
        let (cause, remedy) = host
            .against_device(rule)
            .or_else(|| host.against_peer(rule))
            .or_else(|| host.against_socket(rule))?;
        Some(Code::RuleUnmatched.because(
            format!("the rule '{}' cannot match: {cause}", Plain(&rule.name)),
            remedy,
        ))
    };
    let hidden = rules::hidden(all()).into_iter().map(rules::hiding);
    let warnings = hidden.chain(
        all()
            .filter(|it| !busy.contains(&it.name))
            .filter_map(unmatched),
    );
    let found = format!(
        "{} of {} rule(s) have matched packets",
        busy.len(),
        snapshot.rules.len()
    );
    [Finding::ok(CHECK, found)]
        .into_iter()
        .chain(warnings.map(|it| Finding::warning(CHECK, it)))
        .collect()
}
