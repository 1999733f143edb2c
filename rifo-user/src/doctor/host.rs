//! What RIFO needs of the kernel and of the process.

use std::fs;

use aya::util::KernelVersion;

use super::{Finding, Level};
use crate::Error;
use crate::kernel::bpf::layout::Kernel;
use crate::kernel::lock;
use crate::kernel::privileges::{self, NET_ADMIN, SYS_ADMIN};
use crate::lab::rig::Rig;
use crate::settings::Tuning;
use crate::warning::Code;

fn kernel() -> Finding {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let found = format!("Linux {}", release.trim());
    let is_from = |major, minor| {
        KernelVersion::current().is_ok_and(|it| it >= KernelVersion::new(major, minor, 0))
    };
    let (cause, remedy) = if is_from(6, 2) {
        return Finding::ok("kernel", found);
    } else if is_from(6, 1) {
        (
            "needs a helper call for each read of the queue",
            "from 6.2 a packet costs less",
        )
    } else {
        (
            "is older than any that RIFO is tested on",
            "use 6.1 or later",
        )
    };
    Finding::warning(
        "kernel",
        Code::SlowKernel.because(format!("{found} {cause}"), remedy),
    )
}

pub fn examine() -> Vec<Finding> {
    let btf = match Kernel::open().and_then(|kernel| kernel.layout(None)) {
        Ok(_) => Finding::ok("btf", "the kernel describes its queues"),
        Err(error) => Finding::problem("btf", error.into_warning()),
    };
    let missing = [NET_ADMIN, SYS_ADMIN]
        .into_iter()
        .filter(|it| privileges::lacks(*it));
    let missing: Vec<_> = missing.map(|(name, _)| name).collect();
    let privileges = match missing.join(" and ") {
        none if none.is_empty() => Finding::ok("privileges", "enough for every command"),
        some => {
            let (cause, remedy) = (
                format!("this process lacks {some}"),
                "run it as root, with sudo for instance",
            );
            Finding::problem("privileges", Code::NotPermitted.because(cause, remedy))
        }
    };
    let may_load = btf.level == Level::Ok && privileges.level == Level::Ok;
    let mut findings = vec![kernel(), btf, privileges];
    let lock = lock::open().err().filter(|_| may_load);
    findings.extend(lock.map(|it| Finding::problem("lock", it.into_warning())));
    // Loaded, attached to nothing, and dropped.
    findings.extend(
        may_load.then(|| match Rig::on_interface("lo", &Tuning::default(), None) {
            Ok(_) => Finding::ok("program", "the kernel accepts it"),
            Err(Error::Privileges { .. }) => {
                let remedy = "leave the user namespace, and check seccomp, the security module and \
                              kernel lockdown";
                Finding::problem(
                    "program",
                    Code::NotPermitted.because("the kernel forbids loading it", remedy),
                )
            }
            Err(error) => Finding::problem("program", error.into_warning()),
        }),
    );
    if fs::read_to_string("/proc/sys/net/core/bpf_jit_enable").is_ok_and(|it| it.trim() == "0") {
        let warning = Code::SlowKernel.because(
            "eBPF is interpreted, which is slow",
            "run `sysctl net.core.bpf_jit_enable=1`",
        );
        findings.push(Finding::warning("program", warning));
    }
    findings
}
