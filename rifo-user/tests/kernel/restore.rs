//! What `--replace-qdisc` displaces comes back able to carry what it carried, or is refused.

use rifo_user::lab::Pair;
use serde_json::Value;

use crate::support::{LANES, Lab, eventually, number};

const ROOT: &str = "tc qdisc add dev lab0 root handle 1:";

fn round_trip(lab: &Lab, lanes: &str) {
    lab.ok(&format!(
        "attach lab0 --rate 20mbit --replace-qdisc --rank dscp {lanes}"
    ));
    let said = lab.ok("detach lab0").err;
    assert!(!said.contains("warning"), "{said}");
}

#[test]
fn every_kind_that_is_accepted_carries_full_frames_afterwards() {
    let class = "\ntc class add dev lab0 parent 1: classid 1:1";
    let all = "\ntc filter add dev lab0 parent 1: u32 match u32 0 0 flowid 1:1";
    let with_classes = [
        format!("htb default 1 {class} htb rate 10mbit"),
        format!("hfsc default 1 {class} hfsc ls m2 10mbit ul m2 20mbit"),
        format!("drr {class} drr quantum 3000 {all}"),
    ];
    let plain = [
        "tbf rate 100mbit burst 32k peakrate 200mbit mtu 1514 latency 50ms",
        "tbf rate 7mbit burst 1514 limit 50kb",
        "tbf rate 40gbit burst 1514 limit 50kb",
        "tbf rate 3mbit burst 1514 mpu 64 overhead 10 linklayer atm limit 50kb",
        "pfifo limit 9",
        "bfifo limit 9000",
        "pfifo_head_drop limit 9",
        "pfifo_fast",
        "prio bands 4",
        "netem delay 3ms rate 50mbit",
        "sfq perturb 10",
        "codel target 3ms",
        "pie target 9ms",
        "fq flow_limit 33",
        "fq_codel target 3ms",
        "fq_pie limit 55",
        "cake bandwidth 9mbit overhead 18 diffserv4",
    ];
    let lab = Lab::new();
    let qdiscs = plain
        .into_iter()
        .chain(with_classes.iter().map(String::as_str));
    for (qdisc, lanes) in qdiscs.zip(LANES.iter().cycle()) {
        if !lab.sh_or_skip(&format!("{ROOT} {qdisc}")) {
            continue;
        }
        let before = lab.tc();
        round_trip(&lab, lanes);
        // At that rate a tick is many bytes, and the bucket comes back with all of its last one.
        assert!(
            lab.tc() == before || qdisc.contains("40gbit"),
            "{before}{}",
            lab.tc()
        );
        let delivered = lab.delivered();
        lab.send(0, 3, 1472);
        eventually(qdisc, || lab.delivered() == delivered + 3);
        lab.sh("exec tc qdisc del dev lab0 root");
    }
}

#[test]
fn filters_steer_traffic_to_the_same_classes_afterwards() {
    let add = "tc filter add dev lab0 parent 1: protocol ip";
    let by_port = format!("{add} prio 5 u32 match ip dport 7 0xffff flowid 1:2");
    let hashed = format!(
        "{add} prio 3 handle 2: u32 divisor 16
         {add} prio 3 u32 ht 2:2: match ip dport 7 0xffff flowid 1:2
         {add} prio 3 u32 ht 800:: match u32 0 0 hashkey mask 0x0f at 16 link 2:
         {add} prio 1 u32 match ip dport 8 0xffff flowid 1:1"
    );
    let others = [
        format!("{add} handle 7 fw classid 1:2"),
        format!("{add} flower ip_proto udp dst_port 7 classid 1:2"),
        format!(
            "{add} prio 9 matchall classid 1:2; {add} prio 1 u32 match ip dport 9 0xffff flowid 1:1"
        ),
    ];
    for (filters, lanes) in [by_port, hashed]
        .into_iter()
        .chain(others)
        .zip(LANES.iter().cycle())
    {
        let lab = Lab::new();
        lab.sh(&format!(
            "{ROOT} htb default 1
             for it in 1 2; do
                 tc class add dev lab0 parent 1: classid 1:$it htb rate 10mbit
                 tc qdisc add dev lab0 parent 1:$it handle 1$it: pfifo
             done"
        ));
        if !lab.sh_or_skip(&filters) {
            continue;
        }
        let before = lab.tc();
        round_trip(&lab, lanes);
        assert_eq!(lab.tc(), before);
        for port in [7, 7, 9] {
            let socket = lab.socket(port.into(), Pair::RECEIVER[0]);
            socket.send_to(b"x", (Pair::RECEIVER[0], port)).unwrap();
        }
        let sent = ["1:1", "1:2"].map(|class| {
            let shown = lab.sh(&format!("exec tc -s -j qdisc show dev lab0 parent {class}"));
            number(&serde_json::from_str::<Value>(&shown).unwrap()[0]["packets"])
        });
        assert_eq!(sent, [1, 2], "{filters}");
    }
}

#[test]
fn what_cannot_be_restored_is_refused_before_anything_changes() {
    let filter = "htb\ntc filter add dev lab0 parent 1:";
    let redirect = format!("{filter} u32 match u32 0 0 action mirred egress mirror dev lo");
    let chained = format!("{filter} chain 1 u32 match u32 0 0 flowid 1:1");
    for (qdisc, part) in [
        ("stab overhead 40 linklayer atm pfifo", "size table"),
        (&redirect, "u32 filters"),
        (&chained, "u32 filters"),
        (
            "htb\ntc filter add dev lab0 parent 1: protocol 802.1q flower vlan_id 9 classid 1:1",
            "flower filters",
        ),
        ("netem delay 9ms 2ms distribution normal", "distribution"),
        ("red limit 400000 avpkt 1000 bandwidth 10mbit", "red qdisc"),
    ] {
        let lab = Lab::new();
        if lab.sh_or_skip(&format!("{ROOT} {qdisc}")) {
            let before = lab.tc();
            let ran = lab.rifo("attach lab0 --rate 5mbit --replace-qdisc");
            ran.fails(1, &[part, "tc qdisc del"]);
            assert_eq!(lab.tc(), before);
        }
    }
}
