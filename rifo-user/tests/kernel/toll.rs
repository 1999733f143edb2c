//! What drops of downloads cost, and what is shown of them.

use std::net::UdpSocket;

use rifo_user::lab::Pair;
use serde_json::Value;

use crate::doctor::findings;
use crate::download::Inbound;
use crate::harm::beside_uploads;
use crate::support::{Lab, eventually, number, under_load};
use crate::tools::Running;

#[test]
fn a_steady_stream_just_above_the_rate_loses_only_its_excess() {
    let it = Inbound::new();
    // It offers 1.06 times that.
    it.lab.ok("attach lab0 --download 4200kbit");
    let _sink = it
        .lab
        .0
        .sender
        .run(|| UdpSocket::bind("0.0.0.0:9"))
        .unwrap();
    under_load(&it.lab.0.receiver, Pair::SENDER[0], &[(9, 1200)], || {
        eventually("it has run for long", || {
            number(&it.download()["packets"]["admitted"]) > 3000
        });
    });
    let stats = it.download();
    assert!(
        number(&stats["toll_bytes"]) * 25 < number(&stats["bytes"]["admitted"]),
        "{stats}"
    );
}

#[test]
fn an_offloaded_buffer_that_comes_in_is_queued_as_its_packets() {
    let it = Inbound::new();
    it.lab.ok("attach lab0 --download 900mbit");
    nix::sys::socket::setsockopt(&it.source, nix::sys::socket::sockopt::UdpGsoSegment, &1400)
        .unwrap();
    it.send(1, 41 * 1400);
    it.receives(41);
    let ifb = it.download()["device"].as_str().unwrap().to_owned();
    let shown = it.lab.sh(&format!("exec ip -s -j link show {ifb}"));
    let link = &serde_json::from_str::<Value>(&shown).unwrap()[0];
    assert_eq!(link["stats64"]["tx"]["packets"], 41, "{link}");
}

#[test]
fn top_adds_up_and_doctor_notices_when_many_downloads_lose_much() {
    let lab = Lab::chatty();
    lab.ok("attach lab0 --download 1mbit -B 20 --lanes 2");
    let [receiver, sender] = [&lab.0.sender, &lab.0.receiver].map(|it| it.twin().unwrap());
    let real = |value: &Value| value.as_f64().unwrap();
    beside_uploads(&Pair { sender, receiver }, (25, "192.0.2.1"), || {
        let mut top = Running::start(&lab, "top lab0 --json --flows 100");
        // Through the link, its lanes, its devices and its flows; and the toll and the flows' drops.
        let mut sums = [0.0; 6];
        let reports =
            std::iter::repeat_with(|| serde_json::from_str::<Value>(&top.line()).unwrap());
        for report in reports.filter(|it| it["direction"] == "in").skip(1).take(5) {
            let sum = |list: &str, key: &str| -> f64 {
                (report[list].as_array().unwrap().iter())
                    .map(|it| real(&it[key]))
                    .sum()
            };
            let figures = [
                real(&report["link"]["bits_per_second"]),
                sum("lanes", "bits_per_second"),
                sum("devices", "bits_per_second"),
                sum("flows", "bits_per_second"),
                real(&report["link"]["toll_bits_per_second"]),
                sum("flows", "drops_per_second"),
            ];
            sums = std::array::from_fn(|it| sums[it] + figures[it]);
        }
        let agree = sums[1..4]
            .iter()
            .all(|it| (it / sums[0] - 1.0).abs() < 0.15);
        assert!(agree && sums[4..].iter().all(|it| *it > 0.0), "{sums:?}");
        drop(top);
        eventually("doctor notices", || {
            findings(&lab.ok("doctor lab0 --json"), "harm").contains("TCP connections lose")
        });
    });
}
