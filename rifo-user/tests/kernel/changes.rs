//! The link changes under an attached program, with the service and without.

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::common::{RIFO, Scratch};
use crate::support::{LANES, Lab, eventually, number, systemd};
use crate::tools::Running;
use crate::wire::Upload;

fn set_mtu(lab: &Lab, mtu: u32) {
    for host in [&lab.0.receiver, &lab.0.sender] {
        host.sh(&format!("exec ip link set lab0 mtu {mtu}"))
            .unwrap();
    }
}

fn follow(lab: &Lab, keys: &str) -> (Running, Scratch) {
    let file = Scratch::new(format!("version = 1\n[interfaces.lab0]\n{keys}"));
    let mut follower = Running::start(lab, &format!("apply --follow {file}"));
    assert!(follower.line().starts_with("lab0: attached"));
    (follower, file)
}

#[test]
fn jumbo_frames_flow_without_the_service() {
    for lanes in LANES {
        let lab = Lab::chatty();
        lab.ok(&format!("attach lab0 --rate 20mbit {lanes}"));
        set_mtu(&lab, 9000);
        Upload::start(&lab, Duration::ZERO).delivers(1 << 20, "in jumbo frames");
        assert_eq!(lab.codes(), ["link_changed"]);
        set_mtu(&lab, 30_000);
        assert_eq!(lab.codes(), ["frames_too_large", "link_changed"]);
        lab.ok("set lab0");
        assert!(lab.codes().is_empty());
    }
}

#[test]
fn a_queued_buffer_that_outsizes_a_new_bucket_does_not_stop_the_link() {
    for (lanes, mtu) in LANES.iter().flat_map(|it| [(it, 12_000), (it, 30_000)]) {
        let lab = Lab::new();
        set_mtu(&lab, mtu);
        lab.ok(&format!("attach lab0 --rate 8kbit {lanes}"));
        lab.send(0, 5, mtu as usize - 28);
        set_mtu(&lab, 1500);
        lab.ok("set lab0 --rate 10mbit");
        lab.send(0, 1, 100);
        eventually("the queue drains", || lab.stats()["queue"]["packets"] == 0);
    }
}

#[test]
fn the_service_follows_the_mtu_and_keeps_what_was_set_by_hand() {
    for lanes in ["", "lanes = 1"] {
        let lab = Lab::chatty();
        let _service = follow(&lab, &format!("rate = '20mbit'\n{lanes}"));
        lab.ok("set lab0 -T 77");
        set_mtu(&lab, 30_000);
        eventually("the defaults follow", || {
            lab.stats()["warnings"] == serde_json::json!([])
        });
        Upload::start(&lab, Duration::ZERO).delivers(1 << 20, "in giant frames");
        assert_eq!(lab.stats()["config"]["tracking_range"], 77);
    }
}

#[test]
fn a_new_speed_or_qdisc_is_noticed_and_the_service_follows_it() {
    let lab = Lab::new();
    lab.sh("tc qdisc add dev lab0 root handle 1: tbf rate 10mbit burst 5k limit 1mb");
    let (mut service, _file) = follow(&lab, "");
    lab.sh("tc qdisc change dev lab0 root handle 1: tbf rate 50mbit burst 5k limit 1mb");
    eventually("the defaults follow", || {
        lab.stats()["config"]["link_rate"] == 50_000_000
    });
    service.stop(Signal::SIGTERM);
    lab.sh("tc qdisc replace dev lab0 root handle 2: pfifo limit 100000");
    assert_eq!(lab.codes(), ["link_changed"]);

    lab.sh(
        "ip tuntap add tap0 mode tap; tc qdisc add dev tap0 root pfifo; ethtool -s tap0 speed 100",
    );
    lab.ok("attach tap0 --rank mark");
    lab.sh("ethtool -s tap0 speed 1000");
    lab.ok("set tap0");
    assert_eq!(lab.json("stats tap0")["config"]["link_rate"], 1_000_000_000);
}

#[test]
fn the_service_puts_the_shaper_back_five_times_and_leaves_anothers_qdisc_alone() {
    for lanes in ["", "lanes = 1"] {
        let lab = Lab::new();
        let (socket, hears) = systemd();
        let keys = format!("rate = '20mbit'\nrank = 'dscp'\n{lanes}");
        let file = Scratch::new(format!("version = 1\n[interfaces.lab0]\n{keys}"));
        let command = format!("NOTIFY_SOCKET={socket} {RIFO} apply --follow {file}");
        let mut service = Running::start_program(&lab, "env", &command);
        service.line();
        lab.sh("ip link set lab0 down; tc qdisc del dev lab0 root; ip link set lab0 up");
        eventually("the shaper is back", || lab.tc().contains("tbf 71f0:"));
        hears("Every interface");

        lab.sh("tc qdisc replace dev lab0 root handle 5: pfifo");
        hears("lab0: left alone");
        assert!(lab.tc().contains("pfifo 5:"));
        service.line();
        for _ in 0..4 {
            lab.sh("exec tc qdisc del dev lab0 root");
            assert!(service.line().starts_with("lab0: changed"));
        }
        lab.sh("exec tc qdisc del dev lab0 root");
        hears("after 5 repairs");
    }
}

#[test]
fn a_shaper_without_its_queue_is_reported_and_mended() {
    for lanes in ["", "lanes = 1"] {
        let lab = Lab::new();
        let (mut service, _file) = follow(&lab, &format!("rate = '20mbit'\n{lanes}"));
        let delete = "tc qdisc replace dev lab0 parent 71f0:1 handle 9: pfifo
                      tc qdisc del dev lab0 parent 71f0:1";
        lab.sh(delete);
        assert!(service.line().starts_with("lab0: changed"));
        let delivered = lab.delivered();
        lab.send(0, 3, 100);
        assert_eq!(lab.delivered(), delivered + 3);
        service.stop(Signal::SIGTERM);
        lab.sh(delete);
        assert_eq!(lab.codes()[0], "queue_deleted");
    }
}

#[test]
fn attach_says_what_a_shaper_costs_over_many_queues_and_over_fq() {
    let lab = Lab::new();
    lab.sh(
        "ip link add many0 numtxqueues 4 type veth peer name far0; ip link set many0 up
            tc qdisc add dev many0 root handle 1: mq",
    );
    let said = lab.ok("attach many0 --rate 1gbit --replace-qdisc").err;
    assert!(said.contains("4 transmit queues behind one lock"), "{said}");
    assert!(!lab.ok("set many0 --rate 2gbit").err.contains("warning"));
    if lab.sh_or_skip("tc qdisc add dev lab0 root fq") {
        let said = lab.ok("attach lab0 --rate 1gbit --replace-qdisc").err;
        assert!(
            said.contains("lose their pacing") && said.contains("SO_TXTIME"),
            "{said}"
        );
    }
}

#[test]
fn a_port_of_a_bond_is_scheduled_as_before() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 20mbit");
    if lab.sh_or_skip("ip link add bond0 type bond") {
        lab.sh(
            "ip address flush dev lab0; ip link set lab0 down; ip link set lab0 master bond0
                ip link set bond0 up; ip address add 192.0.2.1/24 dev bond0
                ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev bond0",
        );
        eventually("packets pass RIFO", || {
            lab.send(0, 1, 100);
            number(&lab.stats()["packets"]["admitted"]) > 0
        });
        assert!(lab.codes().is_empty());
    }
}
