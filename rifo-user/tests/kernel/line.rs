//! What a packet costs on the line, and a rate that changes in place.

use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use rifo_user::lab::Pair;
use serde_json::json;

use crate::support::{LANES, Lab, eventually, in_vm, number};
use crate::wire::Upload;

/// The packets of this IP length that a full bucket lets out, and the bytes that the rate has earned
/// on top by the time that they are counted.
fn first_burst(flags: &str, length: usize, segments: usize) -> (u64, u64) {
    let lab = Lab::new();
    // A large MTU makes a large bucket, which tells costs apart to a few bytes.
    lab.sh("exec ip link set lab0 mtu 30000");
    lab.ok(&format!(
        "attach lab0 --rate 8kbit --lanes 1 -B 10mb {flags}"
    ));
    let (payload, socket) = (length - 28, lab.socket(0, Pair::RECEIVER[0]));
    if segments > 1 {
        setsockopt(
            &socket,
            sockopt::UdpGsoSegment,
            &payload.try_into().unwrap(),
        )
        .unwrap();
    }
    let (data, buffers) = (vec![0; payload * segments], 80_000 / length / segments + 1);
    let start = Instant::now();
    for _ in 0..buffers {
        socket.send_to(&data, (Pair::RECEIVER[0], 9)).unwrap();
    }
    let sent = (buffers * segments) as u64 - lab.backlog("lab0", "root").0;
    (sent, start.elapsed().as_millis().try_into().unwrap())
}

#[test]
fn a_packet_costs_what_cake_would_charge() {
    // The flags, the IP length, the packets in a buffer, the cost of each by cake's rule, and that
    // of the bucket's two frames.
    let cases = [
        ("", 1000, 1, 1014, 60_028),
        ("--overhead 256", 1000, 1, 1256, 60_270),
        ("--overhead 256", 1000, 40, 1256, 60_270),
        ("--overhead -64", 1000, 1, 936, 60_028),
        ("--overhead 44 --link-layer atm", 1013, 40, 1219, 66_356),
        ("--overhead 10 --link-layer atm", 950, 1, 1060, 66_303),
        ("--overhead 18 --mpu 256", 100, 1, 256, 60_032),
    ];
    for (flags, length, segments, cost, bucket) in cases {
        let (sent, earned) = first_burst(flags, length, segments);
        let allowed = bucket / cost..=(bucket + earned) / cost;
        assert!(
            allowed.contains(&sent),
            "{flags}: {sent} is not in {allowed:?}"
        );
    }
}

#[test]
fn the_lines_settings_are_kept_shown_and_refused_without_a_shaper() {
    let lab = Lab::new();
    lab.sh("exec tc qdisc add dev lab0 root pfifo");
    lab.rifo("attach lab0 --overhead 44")
        .fails(1, &["add --rate or --download"]);
    lab.rifo("attach lab0 --rate 1mbit --overhead 999")
        .fails(2, &["-64 to 256"]);
    lab.ok("attach lab0 --replace-qdisc --rate 65mbit --download 130mbit --link-layer PTM");
    lab.ok("set lab0 --overhead 34 --mpu 68");
    lab.ok("set lab0 --rate 13mbit");
    let shown = lab.sh("exec tc -d qdisc show");
    for rate in ["rate 12800Kbit", "rate 128Mbit"] {
        let line = shown.lines().find(|it| it.contains(rate)).expect(&shown);
        assert!(
            line.contains("overhead 20") && line.contains("mpu 68"),
            "{line}"
        );
    }
    let stats = lab.stats();
    let config = ["rate", "overhead", "mpu", "link_layer"].map(|it| &stats["config"][it]);
    assert_eq!(json!(config), json!([13_000_000, 34, 68, "ptm"]));
    assert_eq!(stats["notices"], json!([]));
    assert!(lab.ok("status").out.contains("ptm, overhead 34, mpu 68"));
    // As after a command that was killed between the program and the qdiscs.
    lab.sh("exec tc qdisc change dev lab0 root tbf rate 12800kbit burst 9k limit 1mb");
    assert_eq!(lab.codes(), ["shaper_changed"]);
    lab.ok("set lab0 --rate 13mbit");
    assert!(lab.codes().is_empty());
}

#[test]
fn a_new_rate_loads_no_program_and_ends_as_a_new_attach_would() {
    for flags in [
        "",
        "--lanes 1 --arithmetic pow2",
        "-k 0.12345",
        "-B 70 --rank stfq",
    ] {
        let lab = Lab::new();
        lab.ok(&format!(
            "attach lab0 --rate 5mbit --download 8mbit {flags}"
        ));
        let programs = || {
            let stats = lab.stats();
            [&stats, &stats["download"]].map(|it| number(&it["program"]["id"]))
        };
        let state = || {
            let (stats, qdiscs) = (lab.stats(), lab.sh("exec tc qdisc show"));
            json!([
                stats["config"],
                stats["download"]["config"],
                stats["notices"],
                qdiscs
            ])
        };
        let before = programs();
        lab.ok("set lab0 --rate 300mbit");
        lab.ok("set lab0 --download 2gbit");
        assert_eq!(programs(), before);
        let in_place = state();
        lab.ok("set lab0");
        assert_ne!(programs(), before);
        assert_eq!(state(), in_place);
        assert_eq!(in_place[1]["rate"], 2_000_000_000);
    }
}

#[test]
fn lanes_that_a_new_rate_makes_anew_are_whole_and_take_jumbo_frames() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 100mbit --rank dscp");
    lab.ok("set lab0 --rate 2200kbit");
    assert!(lab.codes().is_empty() && lab.tc().matches("qdisc tbf").count() == 2);
    // A rate that wanders a little keeps them.
    lab.ok("set lab0 --rate 20mbit");
    assert_eq!(lab.tc().matches("qdisc tbf").count(), 2);
    for host in [&lab.0.sender, &lab.0.receiver] {
        host.sh("exec ip link set lab0 mtu 9000").unwrap();
    }
    let before = lab.delivered();
    lab.send(0, 3, 8900);
    eventually("they arrive", || lab.delivered() == before + 3);
}

#[test]
fn the_program_judges_by_the_defaults_of_a_rate_that_changed_in_place() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 100mbit --rank mark");
    lab.ok("set lab0 --rate 8kbit");
    lab.send(5, 60, 1472);
    let stats = lab.stats();
    let (buffer, queued) = (
        number(&stats["config"]["buffer"]),
        number(&stats["queue"]["bytes"]),
    );
    assert!(buffer < 30_000 && queued < buffer + 1514, "{stats}");
    assert!(number(&stats["reasons"]["full"]["packets"]) > 30);
}

#[test]
fn a_rate_that_keeps_changing_loses_no_packet_of_a_call_and_never_stops_the_link() {
    for lanes in LANES {
        let lab = Lab::chatty();
        lab.ok(&format!("attach lab0 --rate 900mbit {lanes}"));
        let pause = Duration::from_millis(if in_vm() { 20 } else { 0 });
        let upload = Upload::start(&lab, pause);
        let sink = (lab.0.receiver).run(|| std::net::UdpSocket::bind((Pair::RECEIVER[0], 5555)));
        let (sink, call) = (sink.unwrap(), lab.socket(0, Pair::RECEIVER[0]));
        sink.set_nonblocking(true).unwrap();
        let rates = [3, 900, 1, 400, 20, 90, 5, 60, 2, 40, 30, 20];
        for rate in rates {
            call.send_to(&[0; 160], (Pair::RECEIVER[0], 5555)).unwrap();
            lab.ok(&format!("set lab0 --rate {rate}mbit"));
            upload.delivers(20_000, &format!("at {rate}mbit"));
        }
        assert!(lab.codes().is_empty());
        // One lane has to discard a queue that a far lower rate leaves far too long.
        let mut heard = 0;
        eventually("the call arrives", || {
            heard += std::iter::from_fn(|| sink.recv(&mut [0]).ok()).count();
            heard == rates.len() || !lanes.is_empty() && heard > 0
        });
    }
}
