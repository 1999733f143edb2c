//! Kernels are judged by what they can do.

use std::fmt::Write;

use crate::common::{RIFO, Scratch};
use crate::doctor::says;
use crate::support::{Lab, is_locked_down, reads, skip};

#[test]
fn a_kernel_with_an_old_number_and_new_features_is_served_in_full() {
    const RELEASE: &str = "5.14.0-503.el9";
    let (lab, release) = (Lab::new(), Scratch::new(RELEASE));
    // The start of `struct utsname`, so that the libraries are told the same.
    let mut names = String::new();
    for byte in format!("{:\0<130}{RELEASE:\0<65}#1\0", "Linux").bytes() {
        write!(names, "{byte:02x}").unwrap();
    }
    let script = Scratch::new(format!(
        "mount --bind {release} /proc/sys/kernel/osrelease
         exec strace -o /dev/null -e trace=uname -e inject=uname:poke_exit=@arg1={names} \"$@\""
    ));
    let old = |command: &str| lab.command("unshare", &format!("--mount sh -e {script} {command}"));
    assert_eq!(old("uname -r").ok().out.trim(), RELEASE);

    let ran = old(&format!("{RIFO} doctor --json")).ok();
    let level = if reads()[0] == "direct" {
        "ok"
    } else {
        "warning"
    };
    says(&ran, "kernel", level, RELEASE);
    old(&format!("{RIFO} attach lab0 --rate 1mbit --rank mark")).ok();
    let program = &lab.stats()["program"];
    assert_eq!(program["read"], reads()[0]);
    assert_eq!(program["hook"], crate::support::hooks()[0]);
}

#[test]
fn what_lockdown_withholds_is_named_and_nothing_changes() {
    if !is_locked_down() {
        return skip("this kernel is not locked down; two virtual machines are");
    }
    let lab = Lab::new();
    let (before, doctor) = (lab.tc(), lab.rifo("doctor --json"));
    let (flag, level) = match reads() {
        [] => ("", "problem"),
        _ => ("--read probe", "ok"),
    };
    says(&doctor, "kernel", level, "locked down");
    assert_eq!(doctor.code, Some(reads().is_empty().into()));
    lab.rifo(&format!("attach lab0 --rate 1mbit {flag}"))
        .fails(1, &["bpf_probe_read_kernel", "lockdown=integrity"]);
    assert_eq!(lab.tc(), before);
}
