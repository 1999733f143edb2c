//! What the kernel can do, found by trying it. Its version does not tell: distributions carry features
//! back to old kernels, and a configuration or lockdown takes them from new ones.

use std::fs;

use aya::programs::ProgramType;
use aya::sys::{BpfHelper, is_helper_supported, is_program_supported};

use crate::warning::{Code, Warning};
use crate::{Error, Result};

/// The youngest helpers that the program calls. A kernel that has them has the others.
const NEEDED: [(BpfHelper, &str); 2] = [
    (BpfHelper::BPF_FUNC_loop, "bpf_loop"),
    (
        BpfHelper::BPF_FUNC_map_lookup_percpu_elem,
        "bpf_map_lookup_percpu_elem",
    ),
];

/// As `uname -r` prints it. It is for people and for the names of files.
pub fn release() -> String {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    release.trim().into()
}

/// If there is no telling, loading the program will.
fn has(helper: BpfHelper) -> bool {
    super::undisturbed(|| is_helper_supported(ProgramType::SchedClassifier, helper)).unwrap_or(true)
}

/// What the kernel lacks that RIFO needs however it reads the queue.
pub fn missing() -> Option<Warning> {
    missing_from(has)
}

fn missing_from(has: impl Fn(BpfHelper) -> bool) -> Option<Warning> {
    let lacking = NEEDED.iter().filter(|it| !has(it.0));
    let names: Vec<_> = lacking.map(|it| it.1).collect();
    (!names.is_empty()).then(|| {
        Code::MissingFeature.because(
            format!("this kernel's eBPF lacks {}", names.join(" and ")),
            "install a newer kernel, such as Linux 6.1 or Ubuntu's linux-generic-hwe",
        )
    })
}

/// The setting shows only in the first network namespace.
pub fn interpreted() -> Option<Warning> {
    let setting = fs::read_to_string("/proc/sys/net/core/bpf_jit_enable").ok()?;
    (setting.trim() == "0").then(|| {
        Code::SlowKernel.because(
            "eBPF is interpreted, which is slow and rules out some of RIFO's programs",
            "run `sysctl net.core.bpf_jit_enable=1`",
        )
    })
}

/// Why the helper that reads the kernel's memory cannot be had, if it cannot.
pub fn without_probe_reads() -> Option<Warning> {
    if has(BpfHelper::BPF_FUNC_probe_read_kernel) {
        return None;
    }
    // The helper is built with the programs for tracing. If those are there, it is withheld.
    let traces = super::undisturbed(|| is_program_supported(ProgramType::RawTracePoint));
    Some(if traces.unwrap_or(true) {
        Code::MissingFeature.because(
            "this kernel is locked down, and withholds bpf_probe_read_kernel",
            "boot with lockdown=integrity in place of lockdown=confidentiality",
        )
    } else {
        Code::MissingFeature.because(
            "this kernel was built without bpf_probe_read_kernel",
            "build it with CONFIG_BPF_EVENTS",
        )
    })
}

/// `why` says why direct loads will not do.
pub fn require_probe_reads(why: &str) -> Result<()> {
    without_probe_reads().map_or(Ok(()), |Warning { cause, remedy, .. }| {
        Err(Error::Refused(format!(
            "{cause}, and {why} to read the queue; {remedy}, or have it read directly, as Linux 6.2 \
             and later do with BTF of their own"
        )))
    })
}

#[test]
fn a_helper_that_is_missing_is_named() {
    assert_eq!(missing_from(|_| true), None);
    let cause = missing_from(|it| it != BpfHelper::BPF_FUNC_loop)
        .unwrap()
        .cause;
    assert!(cause.ends_with("lacks bpf_loop"), "{cause}");
}
