//! `top --json`, and the waits that the exporter shows.

use std::net::IpAddr;

use nix::sys::signal::Signal;
use rifo_user::lab::Pair;
use serde_json::{Value, json};

use crate::export::{scrape, start};
use crate::support::{FROZEN, Lab, assert_freed, eventually, number, under_load};
use crate::tools::Running;

fn report(top: &mut Running) -> Value {
    serde_json::from_str(&top.line()).unwrap()
}

fn real(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

/// The name of the attached program, unless it is being swapped.
fn program(lab: &Lab) -> Option<String> {
    let wanted = number(&lab.stats()["program"]["id"]);
    let mut all = aya::programs::loaded_programs().flatten();
    let found = all.find(|it| u64::from(it.id()) == wanted);
    found.map(|it| it.name_as_str().unwrap().to_owned())
}

/// Sends a flow while `top` runs. Returns it as shown, and the share of it that was dropped.
fn shown(lab: &Lab, top: &mut Running, (mark, to): (u32, IpAddr), count: usize) -> (Value, f64) {
    let socket = lab.socket(mark, to);
    let port = socket.local_addr().unwrap().port();
    for _ in 0..count {
        socket.send_to(&[0; 1000], (to, 9)).unwrap();
    }
    let (mut latest, mut packets, mut drops) = (Value::Null, 0.0, 0.0);
    for _ in 0..30 {
        let report = report(top);
        let flows = report["flows"].as_array().unwrap();
        match flows.iter().find(|it| it["source_port"] == port) {
            Some(flow) => {
                packets += real(&flow["packets_per_second"]);
                drops += real(&flow["drops_per_second"]);
                latest = flow.clone();
            }
            None if packets > 0.0 => break,
            None => {}
        }
    }
    (latest, drops / packets)
}

#[test]
fn flows_come_with_their_ends_their_rank_and_the_drops_of_rifo_and_of_the_qdisc() {
    let lab = Lab::chatty();
    lab.sh(&format!(
        "ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev lab0
         ip neighbour add 2001:db8::2 lladdr 02:00:00:00:00:02 dev lab0
         tc qdisc add dev lab0 clsact; tc qdisc add dev lab0 root handle 1: {FROZEN}
         tc qdisc add dev lab0 parent 1:1 pfifo limit 40"
    ));
    lab.ok("attach lab0 --rank mark -B 20");
    let mut top = Running::start(&lab, "top lab0 --json");
    assert_eq!(report(&mut top)["flow_note"], Value::Null);
    let [v4, v6] = Pair::RECEIVER;
    // The qdisc takes the first, RIFO drops the second whole, and the qdisc most of the third.
    for (way, count, rank, lost) in [
        ((0, v4), 30, json!(null), 0.0..=0.0),
        ((7, v6), 50, json!(7), 0.99..=1.0),
        ((0, v6), 100, json!(null), 0.85..=0.99),
    ] {
        let (flow, share) = shown(&lab, &mut top, way, count);
        let from = Pair::SENDER[usize::from(way.1.is_ipv6())];
        assert_eq!(
            [
                "protocol",
                "source",
                "destination",
                "destination_port",
                "rank",
                "lane"
            ]
            .map(|it| &flow[it]),
            [
                json!("udp"),
                json!(from),
                json!(way.1),
                json!(9),
                rank,
                json!(null)
            ]
            .each_ref()
        );
        assert!(lost.contains(&share), "{share} of {flow}");
        let bits = real(&flow["offered_bits_per_second"]) / real(&flow["packets_per_second"]);
        let frame = if way.1.is_ipv6() { 1062.0 } else { 1042.0 };
        assert!((bits / 8.0 - frame).abs() < 0.5, "{flow}");
    }
    assert_eq!(report(&mut top)["link"]["full"], true);
}

#[test]
fn only_a_watched_interface_has_the_program_that_counts_and_watchers_share_it() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 10mbit --rank mark");
    let id = || number(&lab.stats()["program"]["id"]);
    let name = || program(&lab);
    let plain = id();
    lab.ok("top --json --count 1 --flows 0");
    assert_eq!(id(), plain);

    let mut first = Running::start(&lab, "top --json");
    report(&mut first);
    let counting = id();
    let mut second = Running::start(&lab, "top --json");
    report(&mut second);
    // A tool that follows the link's rate is not slowed down by someone watching.
    lab.ok("set lab0 --rate 11mbit");
    assert_eq!((id(), name().as_deref()), (counting, Some("rifo_traced")));

    for change in [None, Some("set lab0 -T 7")] {
        let before = id();
        match change {
            None => assert_eq!(first.stop(Signal::SIGINT), Some(0)),
            Some(command) => drop(lab.ok(command)),
        }
        eventually("the other goes on counting", || {
            lab.send(3, 1, 100);
            report(&mut second)["flows"][0]["rank"] == 3
                && id() != before
                && name().as_deref() == Some("rifo_traced")
        });
    }
    let last = id();
    assert_eq!(second.stop(Signal::SIGINT), Some(0));
    assert_eq!(name().as_deref(), Some("rifo_field"));
    assert_eq!(lab.stats()["config"]["rate"], 11_000_000);
    assert_freed(last);
}

#[test]
fn bulk_is_seen_to_wait_longer_in_both_directions() {
    let lab = Lab::chatty();
    lab.ok("attach lab0 --rate 1mbit --download 1mbit");
    let reversed = Pair {
        sender: lab.0.receiver.twin().unwrap(),
        receiver: lab.0.sender.twin().unwrap(),
    };
    for (pair, to, direction, metric) in [
        (&lab.0, Pair::RECEIVER[0], "out", "rifo_wait_seconds"),
        (
            &reversed,
            Pair::SENDER[0],
            "in",
            "rifo_download_wait_seconds",
        ),
    ] {
        // A flood of twice the link, and a trickle.
        under_load(&pair.sender, to, &[(4, 1250), (1, 50)], || {
            // The flood starts out urgent, so the watch begins once that part of it has left.
            eventually("the flood is bulk", || {
                let stats = lab.stats();
                let stats = if direction == "in" {
                    &stats["download"]
                } else {
                    &stats
                };
                let lanes = &stats["lanes"];
                number(&lanes[1]["packets"]) > 20 && number(&lanes[0]["queued_bytes"]) < 1000
            });
            let _exporter = start(&lab);
            // It measures from the first scrape on.
            scrape(&lab);
            let mut top = Running::start(&lab, "top --json");
            let reports = std::iter::repeat_with(|| report(&mut top));
            let it = reports
                .filter(|it| it["direction"] == direction)
                .nth(1)
                .unwrap();
            let lanes = [0, 1].map(|place| &it["flows"][place]["lane"]);
            assert_eq!(lanes, ["bulk", "urgent"], "{it}");
            assert_eq!(it["link"]["full"], true, "{it}");
            assert!(real(&it["flows"][0]["drops_per_second"]) > 0.0, "{it}");
            let [urgent, bulk] = [0, 1].map(|lane| real(&it["lanes"][lane]["wait_ms"]));
            assert!(urgent < bulk / 2.0, "{it}");

            // On a slow machine the exporter's looks are far apart, and its first figure rests on one.
            let mut page = String::new();
            eventually("the exporter sees bulk wait longer", || {
                page = scrape(&lab);
                let waits = ["urgent", "bulk"].map(|lane| {
                    let start = format!("{metric}{{interface=\"lab0\",lane=\"{lane}\"}} ");
                    let sample = page.lines().find_map(|it| it.strip_prefix(&start));
                    sample.map(|it| it.parse::<f64>().unwrap())
                });
                matches!(waits, [Some(urgent), Some(bulk)] if urgent < bulk / 2.0)
            });
            assert!(!page.contains("192.0.2."), "a flow has a label");
        });
    }
}

#[test]
fn an_interrupted_doctor_puts_the_program_back() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 10mbit --rank mark");
    under_load(&lab.0.sender, Pair::RECEIVER[0], &[(2, 1400)], || {
        let mut doctor = Running::start(&lab, "doctor --seconds 600");
        eventually("it counts flows", || {
            program(&lab).as_deref() == Some("rifo_traced")
        });
        assert_eq!(doctor.stop(Signal::SIGINT), Some(130));
    });
    assert_eq!(program(&lab).as_deref(), Some("rifo_field"));
}
