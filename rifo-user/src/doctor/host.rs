//! What RIFO needs of the kernel and of the process.

use std::fs;

use aya::util::KernelVersion;

use super::{Finding, Level};
use crate::Error;
use crate::kernel::bpf::layout::Kernel;
use crate::kernel::privileges::{self, NET_ADMIN, SYS_ADMIN};
use crate::lab::rig::Rig;
use crate::settings::Tuning;

fn kernel() -> Finding {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let found = format!("Linux {}", release.trim());
    let is_from = |major, minor| {
        KernelVersion::current().is_ok_and(|it| it >= KernelVersion::new(major, minor, 0))
    };
    if is_from(6, 2) {
        Finding::ok("kernel", found)
    } else if is_from(6, 1) {
        let message = format!(
            "{found} needs a helper call for each read of the queue; from 6.2 a packet costs less"
        );
        Finding::new(Level::Warning, "kernel", &message)
    } else {
        let message = format!("{found} is older than any that RIFO is tested on; use 6.1 or later");
        Finding::new(Level::Warning, "kernel", &message)
    }
}

pub fn examine() -> Vec<Finding> {
    let btf = match Kernel::open().and_then(|kernel| kernel.layout(None)) {
        Ok(_) => Finding::ok("btf", "the kernel describes its queues"),
        Err(error) => Finding::failed("btf", error),
    };
    let missing = [NET_ADMIN, SYS_ADMIN]
        .into_iter()
        .filter(|it| privileges::lacks(*it));
    let missing: Vec<_> = missing.map(|(name, _)| name).collect();
    let privileges = match missing.join(" and ") {
        none if none.is_empty() => Finding::ok("privileges", "enough for every command"),
        some => {
            let message =
                format!("this process lacks {some}; run it as root, with sudo for instance");
            Finding::new(Level::Problem, "privileges", &message)
        }
    };
    let may_load = btf.level == Level::Ok && privileges.level == Level::Ok;
    let mut findings = vec![kernel(), btf, privileges];
    // Loaded, attached to nothing, and dropped.
    findings.extend(
        may_load.then(|| match Rig::on_interface("lo", &Tuning::default(), None) {
            Ok(_) => Finding::ok("program", "the kernel accepts it"),
            Err(Error::Privileges { .. }) => {
                let message = "the kernel forbids loading it; leave the user namespace, and check \
                           seccomp, the security module and kernel lockdown";
                Finding::new(Level::Problem, "program", message)
            }
            Err(error) => Finding::failed("program", error),
        }),
    );
    if fs::read_to_string("/proc/sys/net/core/bpf_jit_enable").is_ok_and(|it| it.trim() == "0") {
        let message = "eBPF is interpreted, which is slow; run `sysctl net.core.bpf_jit_enable=1`";
        findings.push(Finding::new(Level::Warning, "program", message));
    }
    findings
}
