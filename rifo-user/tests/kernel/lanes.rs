//! Two lanes: what is built, what goes where, and what is left afterwards.

use std::time::Duration;

use rifo_user::lab::Pair;
use rifo_user::lab::mix::{Heard, Mix, Stream};
use rifo_user::lab::udp::{Flow, Traffic};
use serde_json::{Value, json};
use socket2::SockRef;

use crate::support::{Lab, in_vm, number, unstalled};

/// The urgent and the bulk lane's figure.
fn both(stats: &Value, key: &str) -> [u64; 2] {
    [0, 1].map(|lane| number(&stats["lanes"][lane][key]))
}

#[test]
fn two_are_the_default_only_for_las_and_dscp_with_a_rate_and_no_sizes() {
    let lab = Lab::new();
    let before = lab.tc();
    for (flags, lanes) in [
        ("", 2),
        ("--rate 10gbit", 2),
        ("", 2),
        ("-B 100", 1),
        ("--rank dscp", 2),
        ("-k 0.2", 1),
        ("--rank mark --lanes 2", 2),
        ("--rank mark", 1),
        ("-B 100 --lanes 2", 2),
        ("--lanes 1", 1),
    ] {
        let rate = if flags.contains("--rate") {
            ""
        } else {
            "--rate 20mbit"
        };
        lab.ok(&format!("attach lab0 {rate} {flags}"));
        let stats = lab.stats();
        assert_eq!(stats["config"]["lanes"], lanes, "{flags}");
        assert_eq!(stats["warnings"], json!([]), "{flags}");
        let kinds = stats["queue"]["kinds"].as_array().unwrap();
        assert_eq!((&kinds[0], kinds.len() > 2), (&json!("tbf"), lanes == 2));
        assert!(lab.tc().contains("qdisc tbf 71f0: dev lab0 root"));
        let delivered = lab.delivered();
        lab.send(7, 2, 100);
        assert_eq!(lab.delivered(), delivered + 2, "{flags}");
    }
    lab.ok("set lab0 --lanes 2");
    let built = if in_vm() {
        "prio over fq_codel"
    } else {
        "tbf over"
    };
    assert!(lab.ok("status lab0").out.contains(built));
    assert!(lab.ok("stats lab0").out.contains("urgent"));
    lab.ok("detach lab0");
    assert_eq!(lab.tc(), before);
}

#[test]
fn the_lane_changes_neither_mark_nor_priority() {
    let lab = Lab::new();
    // The macvlan's packets pass its lanes, and then the hook of the link under it.
    lab.sh(
        "ip link add top0 link lab0 type macvlan && ip link set top0 up &&
            ip address add 198.51.100.1/24 dev top0 &&
            ip neighbour add 198.51.100.2 lladdr 02:00:00:00:00:02 dev top0",
    );
    lab.ok("attach top0 --rate 1gbit");
    let to = [198, 51, 100, 2].into();
    let socket = lab.socket(77, to);
    SockRef::from(&socket).set_priority(5).unwrap();
    for (source, value) in [("mark", 77), ("priority", 5)] {
        lab.ok(&format!("attach lab0 --rate 1gbit --rank {source}"));
        socket.send_to(b"x", (to, 9)).unwrap();
        let registers = &lab.stats()["registers"];
        assert_eq!(["min", "max"].map(|it| number(&registers[it])), [value; 2]);
    }
    assert_eq!(both(&lab.json("stats top0"), "packets"), [2, 0]);
}

#[test]
fn without_a_rate_each_transmit_queue_has_its_own() {
    let lab = Lab::new();
    lab.sh(
        "ip link add many0 numtxqueues 4 numrxqueues 4 type veth peer name far0 &&
            ip link set many0 up && ip link set far0 up &&
            ip address add 198.51.100.1/24 dev many0 &&
            ip neighbour add 198.51.100.2 lladdr 02:00:00:00:00:02 dev many0",
    );
    let shown = || lab.sh("exec tc qdisc show dev many0");
    let before = shown();
    lab.ok("attach many0 --lanes 2");
    let built = shown();
    assert!(built.contains("qdisc mq 71f0: root"), "{built}");
    assert_eq!(built.matches("parent 71f0:").count(), 4, "{built}");
    for _ in 0..20 {
        lab.send_to([198, 51, 100, 2].into(), 0, 1, b"x");
    }
    let stats = lab.json("stats many0");
    assert_eq!(
        (both(&stats, "packets"), &stats["warnings"]),
        ([20, 0], &json!([]))
    );
    lab.ok("detach many0");
    assert_eq!(shown(), before);
}

#[test]
fn lanes_that_someone_broke_are_reported_and_mended() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 20mbit");
    lab.sh("exec tc qdisc replace dev lab0 parent 71f0:1 handle 9: pfifo");
    assert!(lab.ok("status lab0").out.contains("set lab0 --lanes 2"));
    lab.ok("set lab0 --lanes 2");
    assert_eq!(lab.stats()["warnings"], json!([]));
}

#[test]
fn bulk_keeps_its_share_under_urgent_overload() {
    let lab = Lab::chatty();
    lab.ok("attach lab0 --rate 4mbit --rank mark --lanes 2");
    assert_bulk_has_its_share(&lab);
}

#[test]
fn bulk_keeps_its_share_of_a_link_that_is_slower_than_stated() {
    let lab = Lab::chatty();
    lab.ok("attach lab0 --rate 8mbit --rank mark --lanes 2");
    lab.sh("exec tc qdisc change dev lab0 root handle 71f0: tbf rate 4mbit burst 10kb limit 1mb");
    assert_bulk_has_its_share(&lab);
}

/// Offers the urgent lane one and a half times a link of 4 Mbit/s.
fn assert_bulk_has_its_share(lab: &Lab) {
    let flows = [(10, "6mbit"), (90, "2mbit")].map(|(rank, rate)| Flow {
        rank,
        rate: rate.parse().unwrap(),
        start: Duration::ZERO,
    });
    let length = Duration::from_secs(6);
    let mut traffic = Traffic::start(&lab.0, Pair::RECEIVER[0], &flows, length).unwrap();
    std::thread::sleep(length / 2);
    let early = traffic.received();
    traffic.wait();
    let late = [0, 1].map(|it| traffic.received()[it] - early[it]);
    // A starved lane gets its share too in the end, once its backlog has filled the buffer.
    for (half, [urgent, bulk]) in [("first", [early[0], early[1]]), ("second", late)] {
        let percent = 100 * bulk / (urgent + bulk);
        let said = format!("{urgent} and {bulk} in the {half} half");
        assert!((10..30).contains(&percent), "{said}");
    }
}

fn lost_percent(heard: &Heard) -> usize {
    100 - 100 * heard.delays.len() / heard.sent
}

#[test]
fn a_call_beside_uploads_loses_next_to_nothing_with_one_lane_or_two() {
    for lanes in [1, 2] {
        let lab = Lab::chatty();
        lab.ok(&format!("attach lab0 --rate 12mbit --lanes {lanes}"));
        let mut mix = Mix::new(Duration::from_secs(1), Duration::from_secs(3));
        (mix.uploads, mix.streams) = (2, vec![Stream::Voice, Stream::BurstVideo]);
        // A video that is this late sends more at once than a light flow may.
        let outcome = unstalled(Duration::from_millis(150), || mix.run(&lab.0).unwrap());
        assert!(outcome.uploads.iter().all(|bytes| *bytes > 0));
        for heard in &outcome.streams {
            assert!(lost_percent(heard) <= 2, "{lanes}: {}", lost_percent(heard));
        }
    }
}

#[test]
fn flows_in_a_tunnel_are_told_apart() {
    let lab = Lab::new();
    lab.sh(
        "ip link add vx0 type vxlan id 1 remote 192.0.2.2 dstport 4789 srcport 4789 4790 &&
            ip link set vx0 up && ip address add 198.51.100.1/24 dev vx0 &&
            ip neighbour add 198.51.100.2 lladdr 02:00:00:00:00:03 dev vx0",
    );
    lab.ok("attach lab0 --rate 1mbit");
    let inside = [198, 51, 100, 2].into();
    lab.send_to(inside, 0, 70, &[0; 1300]);
    let [urgent, bulk] = both(&lab.stats(), "packets");
    assert!(bulk > 0);
    lab.send_to(inside, 0, 3, b"voice");
    assert_eq!(both(&lab.stats(), "packets"), [urgent + 3, bulk]);
}

#[test]
fn on_qdiscs_that_schedule_by_themselves_the_defaults_only_count_and_say_so() {
    for qdisc in ["cake bandwidth 8kbit", "fq_codel", "fq", "htb default 1"] {
        let lab = Lab::new();
        if !lab.sh_or_skip(&format!("tc qdisc add dev lab0 root handle 1: {qdisc}")) {
            continue;
        }
        if qdisc.starts_with("htb") {
            lab.sh("for class in 1 2; do
                        tc class add dev lab0 parent 1: classid 1:$class htb rate 8kbit
                    done");
        }
        let said = lab.ok("attach lab0").err;
        assert!(said.contains("only counts") && said.contains("--replace-qdisc"));
        lab.send(0, 600, 1400);
        lab.send(0, 1, 1400);
        assert_eq!(lab.stats()["packets"]["admitted"], 601, "{qdisc}");
    }
}
