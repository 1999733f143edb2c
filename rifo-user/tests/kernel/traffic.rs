//! Real packets through real queues.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use rifo_common::rank::DEFAULT_HEADER_PORT;
use rifo_user::lab::Pair;
use rifo_user::lab::frame::Datagram;

use crate::sluice::{Sluice, payload};
use crate::support::{Lab, hooks, number, on_two_cpus};

/// Each flow offers as much as the link carries. The link moves only when the test lets it.
#[test]
fn the_most_urgent_of_four_flows_takes_the_link() {
    const RANKS: [u8; 4] = [40, 30, 20, 10];
    // More packets than `T` are offered, so the registers start afresh on the way.
    const ROUNDS: usize = 30;
    const STEP: usize = 5;
    for (source, v6) in ["mark", "header"]
        .into_iter()
        .flat_map(|it| [(it, false), (it, true)])
    {
        let lab = Lab::new();
        lab.ok(&format!(
            "attach lab0 --rate 20mbit -T 500 -B 20 -k 0.1 --rank {source}"
        ));
        let sluice = Sluice::outward(&lab);
        for _ in 0..ROUNDS {
            sluice.allow(STEP);
            for rank in RANKS.repeat(STEP) {
                let mut packet = Datagram::udp(DEFAULT_HEADER_PORT, &payload(rank.into(), rank));
                packet.v6 = v6;
                sluice.offer(&packet.frame(), rank.into());
            }
        }
        let carried = sluice.labels().take(ROUNDS * STEP);
        let percent = 100 * carried.filter(|it| *it == 10).count() / (ROUNDS * STEP);
        // A FIFO gives 25.
        assert!(percent >= 85, "{percent}% under {source}, with IPv6 {v6}");
        assert_eq!(lab.stats()["queue"]["drops"], 0, "only RIFO may drop");
    }
}

#[test]
fn every_packet_from_two_cpus_is_counted_once() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 2mbit -B 20 --rank mark");
    let before = lab.delivered();
    on_two_cpus(|cpu| lab.send([10, 40][cpu], 5000, 200));
    lab.send(0, 7, 200);
    crate::support::eventually("the queue drains", || lab.stats()["queue"]["length"] == 0);
    let stats = lab.stats();
    let count = |outcome: &str| number(&stats["packets"][outcome]);
    assert_eq!(count("admitted") + count("dropped"), 10_000);
    assert_eq!((count("marked"), count("unranked")), (0, 7));
    assert!(count("dropped") > 0);
    assert_eq!(number(&stats["bytes"]["dropped"]), count("dropped") * 242);
    assert_eq!(lab.delivered() - before, count("admitted") + 7);
}

/// In both settings every packet is admitted, but a mixture of the two would not rank it at all.
#[test]
fn on_two_cpus_no_packet_meets_a_gap_or_half_a_change() {
    for hook in hooks() {
        let lab = Lab::new();
        lab.ok(&format!(
            "attach lab0 --rate 10gbit --rank header:5555 --hook {hook}"
        ));
        let (stop, sent, before) = (AtomicBool::new(false), AtomicU64::new(0), lab.delivered());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !stop.load(Relaxed) && sent.load(Relaxed) < 20_000_000 {
                    lab.send(7, 200, 10);
                    sent.fetch_add(200, Relaxed);
                }
            });
            let changes = [
                "set lab0 --rank mark -B 90000 --rate 9gbit",
                "attach lab0 --rate 10gbit --rank header",
            ];
            let results = [changes, changes]
                .concat()
                .into_iter()
                .map(|it| lab.rifo(it))
                .collect::<Vec<_>>();
            stop.store(true, Relaxed);
            for ran in results {
                ran.ok();
            }
        });
        assert_eq!(
            lab.stats()["packets"]["admitted"],
            sent.load(Relaxed),
            "{hook}"
        );
        assert_eq!(lab.delivered() - before, sent.load(Relaxed), "{hook}");
    }
}

#[test]
fn the_top_rank_gets_the_guaranteed_part_and_the_best_gets_the_buffer() {
    let lab = Lab::frozen();
    lab.ok("attach lab0 -B 20 -k 0.25 --rank mark");
    lab.send(1, 1, 1000);
    lab.send(9, 30, 1000);
    assert_eq!(lab.backlog("lab0", "root").0, 6);
    lab.send(1, 30, 1000);
    assert_eq!(lab.backlog("lab0", "root").0, 20);
    let reasons = &lab.stats()["reasons"];
    assert_eq!(
        ["rule", "rank", "full"].map(|it| number(&reasons[it]["packets"])),
        [20, 25, 16]
    );

    lab.ok("set lab0 -B 30kb");
    lab.send(1, 30, 1000);
    assert_eq!(lab.backlog("lab0", "root"), (30, 30 * 1042));
    lab.ok("set lab0 --observe on");
    lab.send(9, 5, 1000);
    assert_eq!(
        (lab.backlog("lab0", "root").0, &lab.stats()["state"]),
        (35, &"observing".into())
    );
}

#[test]
fn an_offloaded_buffer_counts_as_its_segments() {
    let lab = Lab::new();
    lab.sh("tc qdisc add dev lab0 root tbf rate 1kbit burst 16000 limit 1mb");
    lab.ok("attach lab0 -B 25 --rank mark");
    let socket = lab.socket(1, Pair::RECEIVER[0]);
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::UdpGsoSegment, &1472).unwrap();
    for _ in 0..6 {
        socket
            .send_to(&[0; 14_720], (Pair::RECEIVER[0], 9))
            .unwrap();
    }
    // One leaves at once, three fill the queue to 30 packets, and two find it full.
    let stats = lab.stats();
    assert_eq!(
        ["packets", "length", "last_seen"].map(|it| number(&stats["queue"][it])),
        [3, 30, 30]
    );
    assert_eq!(
        ["admitted", "dropped"].map(|it| number(&stats["packets"][it])),
        [40, 20]
    );
    assert_eq!(stats["bytes"]["dropped"], 20 * 1514);
}
