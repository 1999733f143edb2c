//! What RIFO needs of the kernel and of the process.

use super::{Finding, Level};
use crate::kernel::bpf::features;
use crate::kernel::bpf::layout::Kernel;
use crate::kernel::lock;
use crate::kernel::privileges::{self, NET_ADMIN, SYS_ADMIN};
use crate::lab::rig::Rig;
use crate::settings::Tuning;
use crate::text::Plain;
use crate::warning::Code;
use crate::{Error, Result};

/// The kernel answers the probes truly only to a process that `may_load`.
fn kernel(described: Option<&Kernel>, may_load: bool) -> Finding {
    let found = format!("Linux {}", Plain(&features::release()));
    if let Some(missing) = may_load.then(features::missing).flatten() {
        return Finding::problem("kernel", missing);
    }
    let withheld = may_load.then(features::without_probe_reads).flatten();
    let is_direct = described.map(|it| it.casts().is_some());
    match (is_direct, withheld) {
        (Some(true), Some(it)) => {
            Finding::ok("kernel", format!("{found}; {}, which RIFO does without", it.cause))
        }
        (_, Some(it)) => Finding::problem("kernel", it),
        (Some(false), None) => Finding::warning(
            "kernel",
            Code::SlowKernel.because(
                format!("{found} needs a helper call for each read of the queue"),
                "a packet costs less with bpf_rdonly_cast in the kernel's own BTF, as from Linux 6.2",
            ),
        ),
        (_, None) => Finding::ok("kernel", found),
    }
}

fn btf(described: Result<Kernel>) -> Finding {
    match described.and_then(|it| it.layout(None).map(|_| it.file)) {
        Ok(None) => Finding::ok("btf", "the kernel describes its queues"),
        Ok(Some(file)) => {
            let file = file.to_string_lossy();
            Finding::ok("btf", format!("{} fits the running kernel", Plain(&file)))
        }
        Err(error) => Finding::problem("btf", error.into_warning()),
    }
}

pub fn examine() -> Vec<Finding> {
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
    let described = Kernel::open();
    let kernel = kernel(described.as_ref().ok(), privileges.level == Level::Ok);
    let mut findings = vec![kernel, btf(described), privileges];
    let may_load = findings.iter().all(|it| it.level < Level::Problem);
    let lock = lock::open().err().filter(|_| may_load);
    findings.extend(lock.map(|it| Finding::problem("lock", it.into_warning())));
    // Loaded, attached to nothing, and dropped.
    findings.extend(
        may_load.then(|| match Rig::on_interface("lo", &Tuning::default(), None) {
            Ok(_) => Finding::ok("program", "the kernel accepts it"),
            Err(Error::Privileges { .. }) => {
                let remedy = "leave the user namespace, and check seccomp and the security module";
                Finding::problem(
                    "program",
                    Code::NotPermitted.because("the kernel forbids loading it", remedy),
                )
            }
            Err(error) => Finding::problem("program", error.into_warning()),
        }),
    );
    findings.extend(features::interpreted().map(|it| Finding::warning("program", it)));
    findings
}
