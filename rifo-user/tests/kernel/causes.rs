//! Warnings name the real cause, and end with it.

use std::process::Command;

use nix::sys::signal::Signal;

use crate::common::{RIFO, run};
use crate::download::Inbound;
use crate::support::{Lab, eventually, in_vm, skip};
use crate::tools::Running;

#[track_caller]
fn blames(lab: &Lab, interface: &str, cause: &str) {
    let warnings = lab.json(&format!("stats {interface}"))["warnings"].to_string();
    assert!(
        warnings.contains(cause) && !warnings.contains("firewall"),
        "{warnings}"
    );
}

#[test]
fn frames_that_a_card_has_merged_are_warned_of_while_they_come() {
    let it = Inbound::new();
    it.lab.ok("attach lab0 --download 1gbit");
    // The gate knows the old MTU, so these are to it what a card with LRO makes.
    let set_mtu = |mtu| {
        for host in [&it.lab.0.sender, &it.lab.0.receiver] {
            host.sh(&format!("exec ip link set lab0 mtu {mtu}"))
                .unwrap();
        }
    };
    set_mtu(30_000);
    it.send(10, 20_000);
    it.receives(10);
    set_mtu(1500);
    blames(&it.lab, "lab0", "ethtool -K lab0 lro off");
    assert_eq!(it.lab.stats()["working"], false);
    it.send(1500, 1400);
    assert!(it.lab.codes().is_empty());
}

#[test]
fn br_netfilter_is_not_taken_for_a_firewalls_chain() {
    // The module changes the whole host, and nothing loads it by itself.
    let modprobe = |flags: &str| {
        let arguments = format!("/proc/1/root /modprobe {flags} br_netfilter");
        in_vm().then(|| {
            run(
                Command::new("chroot").args(arguments.split_whitespace()),
                b"",
            )
            .ok()
        })
    };
    modprobe("");
    let it = Inbound::new();
    if !it.lab.sh_or_skip("exec ls /proc/sys/net/bridge") {
        return;
    }
    it.lab.sh("ip link add br0 address 02:00:00:00:00:01 up type bridge; ip address flush dev lab0
        ip link set lab0 master br0; ip address add 192.0.2.1/24 dev br0
        echo 1 > /proc/sys/net/bridge/bridge-nf-call-iptables
        nft 'add table ip t; add chain ip t c { type filter hook input priority 0; }; add rule ip t c ct state new'");
    it.lab.ok("attach br0 --download 10mbit --rank mark");
    it.send(3, 100);
    it.receives(3);
    blames(&it.lab, "br0", "br_netfilter");
    modprobe("--remove");
}

#[test]
fn too_many_interfaces_are_not_taken_for_one_either() {
    if in_vm() {
        return skip("4096 interfaces take minutes under emulation; it has run on the host");
    }
    let it = Inbound::new();
    it.lab.ok("attach lab0 --download 10mbit --rank mark");
    it.lab.sh(
        "for n in $(seq 2050); do echo link add a$n type veth peer name b$n; done | ip -batch -",
    );
    it.send(3, 100);
    it.receives(3);
    blames(&it.lab, "lab0", "over 4096 interfaces");
}

#[test]
fn a_lock_that_cannot_be_written_is_named_by_commands_and_by_doctor() {
    let lab = Lab::new();
    for command in ["attach lab0 --rate 5mbit", "doctor"] {
        let said = lab.sh(&format!(
            "exec unshare --mount sh -ec 'mount -t tmpfs -o ro none /run; ! {RIFO} {command} 2>&1'"
        ));
        assert!(
            said.contains("mount a writable folder on /run/rifo"),
            "{said}"
        );
    }
}

#[test]
fn doctor_outlasts_the_end_of_downloads() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 5mbit --download 5mbit --rank mark");
    let mut doctor = Running::start(&lab, "doctor lab0 --seconds 2");
    let threads = format!(
        "grep -l nanosleep /proc/{}/task/*/wchan || true",
        doctor.0.id()
    );
    eventually("it watches", || !lab.sh(&threads).is_empty());
    doctor.signal(Signal::SIGSTOP);
    lab.ok("set lab0 --download off");
    doctor.signal(Signal::SIGCONT);
    assert_eq!(doctor.0.wait().unwrap().code(), Some(0));
}
