//! An interface is known by what it is, and not by its name.

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::common::{RIFO, Scratch};
use crate::fleet::{add, rates};
use crate::service::{Service, text};
use crate::support::{Lab, eventually};
use crate::tools::Running;

fn rename(lab: &Lab, from: &str, to: &str) {
    lab.sh(&format!(
        "ip link set {from} down; ip link set {from} name {to}; ip link set {to} up"
    ));
}

#[test]
fn an_uplink_keeps_its_program_through_a_rename() {
    let lab = Lab::new();
    lab.sh("ip route add default dev lab0");
    let service = Service::start(&lab, "[default_route]; rate = '5mbit'; rank = 'mark'", "");
    service.is_ready();
    let program = lab.stats()["program"]["id"].clone();
    service.process.signal(Signal::SIGSTOP);
    rename(&lab, "lab0", "wan0");
    lab.sh("ip link property add dev wan0 altname lab0; ip route add default dev wan0");
    service.process.signal(Signal::SIGCONT);
    // Once it has set this up, it has long since heard of the rename.
    add(&lab, "wan1");
    lab.sh("ip route replace default nexthop dev wan0 nexthop dev wan1");
    eventually("both are shaped", || rates(&lab) == "wan0 5, wan1 5");
    assert_eq!(lab.stats()["program"]["id"], program);
}

#[test]
fn commands_that_keep_looking_follow_a_rename_and_put_the_program_back() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 5mbit --rank mark");
    let mut trace = Running::start(&lab, "trace lab0");
    trace.line();
    let mut watchers =
        ["stats lab0 --watch --json", "top lab0 --json"].map(|it| Running::start(&lab, it));
    for watcher in &mut watchers {
        watcher.line();
    }
    rename(&lab, "lab0", "wan0");
    add(&lab, "lab0");
    for watcher in &mut watchers {
        let name =
            |line: String| serde_json::from_str::<Value>(&line).unwrap()["interface"].clone();
        assert!((0..600).any(|_| name(watcher.line()) == "wan0"));
    }
    let [mut stats, mut top] = watchers;
    assert_eq!(stats.stop(Signal::SIGINT), Some(0));
    assert_eq!(trace.stop(Signal::SIGINT), Some(0));
    assert_eq!(lab.json("stats wan0")["program"]["tracing"], false);

    lab.ok("detach wan0");
    // Time for it to find the interface bare.
    std::thread::sleep(std::time::Duration::from_secs(2));
    lab.ok("attach wan0 --rate 7mbit --rank mark");
    assert!((0..600).any(|_| top.line().contains(r#""rate":7000000"#)));
    assert_eq!(top.stop(Signal::SIGINT), Some(0));
}

#[test]
fn a_name_that_is_not_utf_8_is_served_like_any_other() {
    let lab = Lab::new();
    lab.sh(
        r#"ip link add "$(printf 'lab\376')" up type veth peer name "$(printf 'lab\377')"
              ip link set "$(printf 'lab\377')" up"#,
    );
    let file = Scratch::new(text("[interfaces.'lab*']; rate = '5mbit'; rank = 'mark'"));
    lab.ok(&format!("apply {file}"));
    assert_eq!(rates(&lab), r"lab0 5, lab\xfe 5, lab\xff 5");
    assert!(lab.ok("doctor --seconds 1").out.contains(r"lab\xfe"));
    let raw = lab.sh(&format!(
        r#"{RIFO} detach "$(printf 'lab\376')" 2>&1 || true"#
    ));
    assert!(raw.contains(r"as in \xff"), "{raw}");
    lab.ok(r"detach lab\xfe");
    assert_eq!(rates(&lab), r"lab0 5, lab\xff 5");
}

#[test]
fn a_match_that_vanishes_during_apply_is_passed_over() {
    let lab = Lab::new();
    add(&lab, "lab1");
    let file = Scratch::new(text("[interfaces.'lab?']; rate = '5mbit'; rank = 'mark'"));
    // It stops as it first reads the kernel's types, which is for the first interface.
    let stop = "-o /dev/null -P /sys/kernel/btf/vmlinux -e inject=openat:signal=STOP:when=1";
    let mut apply =
        Running::start_program(&lab, "strace", &format!("-D {stop} {RIFO} apply {file}"));
    let process = format!("/proc/{}/fd", apply.0.id());
    let is_there = || {
        lab.sh(&format!("ls -l {process} || true"))
            .contains("vmlinux")
    };
    eventually("it has stopped", is_there);
    lab.sh("exec ip link del lab1");
    // It may not have stopped quite yet. But under a tracer, a later signal would upset the verifier.
    eventually("it goes on", || {
        apply.signal(Signal::SIGCONT);
        std::thread::sleep(std::time::Duration::from_millis(200));
        let status = std::fs::read_to_string(process.replace("/fd", "/status")).unwrap();
        !(is_there() && status.contains("stop)"))
    });
    assert_eq!(
        (apply.0.wait().unwrap().code(), rates(&lab)),
        (Some(0), "lab0 5".into())
    );
}
