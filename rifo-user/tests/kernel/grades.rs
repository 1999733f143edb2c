//! The grades of the bulk lane, and the hints that senders give.

use rifo_common::bulk::{BACKGROUND, FIRST_FRESH, FIRST_LONG};
use rifo_user::lab::Pair;
use rifo_user::lab::frame::Datagram;
use socket2::SockRef;

use crate::devices::{Connection, Router, queues_used};
use crate::kinds::LaneKinds;
use crate::sluice::{Sluice, payload};
use crate::support::{Lab, eventually, number, under_load};

/// A packet of the flow that its label names.
pub fn marked(label: u8, traffic_class: u8) -> Vec<u8> {
    let mut packet = Datagram::udp(label.into(), &payload(0, label));
    packet.traffic_class = traffic_class;
    packet.frame().into()
}

/// How many of `first` leave before all of `then` have, which came after them.
pub fn ahead(sluice: &Sluice<'_>, first: &[Vec<u8>], then: &[Vec<u8>]) -> usize {
    sluice.close();
    sluice.queue(first);
    sluice.queue(then);
    sluice.open();
    let label = *then[0].last().unwrap();
    let last = sluice
        .labels()
        .enumerate()
        .filter(|it| it.1 == label)
        .nth(then.len() - 1);
    last.unwrap().0 + 1 - then.len()
}

#[test]
fn a_transfer_is_fresh_and_then_long() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 1mbit");
    // More than a call may have, and less than a flood.
    under_load(&lab.0.sender, Pair::RECEIVER[0], &[(2, 1100)], || {
        eventually("it is long", || {
            queues_used(&lab, "lab0").contains(&FIRST_LONG)
        });
    });
    assert_eq!(queues_used(&lab, "lab0"), [FIRST_LONG, FIRST_FRESH].into());
}

#[test]
fn cs1_and_le_yield_to_the_default_class() {
    for (rank, dscp) in [("las", 8), ("las", 1), ("dscp", 8), ("dscp", 1)] {
        let lab = Lab::new();
        lab.ok(&format!(
            "attach lab0 --rate 8kbit --rank {rank} --lanes 2 -B 1mb -k 100%"
        ));
        let sluice = Sluice::outward(&lab);
        sluice.open();
        // This takes the other flow out of the urgent lane, where it would win anyway.
        sluice.pass(&vec![marked(b'D', 0); 80]);
        let ahead = ahead(
            &sluice,
            &vec![marked(b'B', dscp << 2); 40],
            &vec![marked(b'D', 0); 40],
        );
        assert!(ahead <= 4, "{ahead} of {dscp} left first under {rank}");
    }
}

#[test]
fn downloads_yield_with_their_outgoing_packets_and_not_by_their_own_code_points() {
    let router = Router::new();
    let lab = &router.lab;
    lab.ok("attach lab0 --rate 10mbit --download 10mbit");
    let yields = || queues_used(lab, &router.ifb()).last() >= Some(&BACKGROUND);
    let admitted = || number(&lab.stats()["download"]["packets"]["admitted"]);
    let plain = Connection::opened_inside(&router, 0, 0, 0);
    SockRef::from(plain.far()).set_tos_v4(8 << 2).unwrap();
    let before = admitted();
    plain.send_both_ways(5);
    eventually("they have come in", || admitted() >= before + 5);
    assert!(!yields());
    Connection::opened_inside(&router, 1, 0, 8).send_both_ways(5);
    eventually("the download yields", yields);
}

#[test]
fn the_directions_can_differ_in_their_ranks() {
    let lab = Lab::new();
    let ranks = || {
        let stats = lab.stats();
        assert_eq!(stats["notices"], serde_json::json!([]));
        [
            &stats["config"]["rank"],
            &stats["download"]["config"]["rank"],
        ]
        .map(ToString::to_string)
        .concat()
    };
    lab.ok("attach lab0 --rate 5mbit --download 10mbit --rank dscp");
    assert_eq!(ranks(), r#""dscp""dscp""#);
    lab.ok("set lab0 --download-rank las");
    lab.ok("set lab0 --download 9mbit");
    lab.ok("set lab0 --rank stfq");
    assert_eq!(ranks(), r#""stfq""las""#);
}

#[test]
fn calls_and_marked_connections_pass_brief_transfers() {
    let segment = |port, dscp: u8, label| {
        let mut packet = Datagram::tcp(port, &payload(0, label)[12..]);
        packet.traffic_class = dscp << 2;
        packet.frame().to_vec()
    };
    let quic = |label| {
        let mut packet = marked(label, 0);
        packet[42..47].copy_from_slice(&[0xc0, 0, 0, 0, 1]);
        packet
    };
    let lab = Lab::new();
    if !LaneKinds::fair("prio").exist_or_skip(&lab) {
        return;
    }
    // A call, and TCP marked EF, AF41 and NQB; and then what does not pass.
    for (urgent, passes) in [
        (marked(b'U', 0), true),
        (segment(1, 46, b'U'), true),
        (segment(1, 34, b'U'), true),
        (segment(1, 45, b'U'), true),
        (segment(1, 0, b'U'), false),
        (quic(b'U'), false),
    ] {
        let lab = Lab::new();
        lab.ok("attach lab0 --rate 8kbit");
        let brief: Vec<_> = (0..12).map(|it| segment(2 + it % 4, 0, b'B')).collect();
        let ahead = ahead(&Sluice::outward(&lab), &brief, &vec![urgent; 6]);
        assert_eq!(
            ahead <= 1,
            passes,
            "{ahead} left first: {}",
            lab.stats()["ranks"]
        );
    }
}

#[test]
fn only_l4s_senders_are_marked_early() {
    const ECT_1: u8 = 1;
    let lab = Lab::new();
    if !LaneKinds::fair("prio").exist_or_skip(&lab) {
        return;
    }
    for (traffic_class, marks) in [(2, 0), (ECT_1, 4), (8 << 2 | ECT_1, 8)] {
        lab.ok("attach lab0 --rate 100mbit");
        let sluice = Sluice::outward(&lab);
        sluice.close();
        // The first is taken out at once, and then waits for the shaper.
        sluice.queue(&vec![marked(traffic_class, traffic_class); 6]);
        sluice.open();
        sluice.labels().take(6).for_each(drop);
        let shown = lab.sh("exec tc -s qdisc show dev lab0");
        let counts = shown.split("ce_mark ").skip(1);
        let counts = counts.map(|it| {
            it.split_whitespace()
                .next()
                .unwrap()
                .parse::<u32>()
                .unwrap()
        });
        let marked: u32 = counts.sum();
        assert!(marked >= marks && (marked == 0) == (marks == 0), "{shown}");
    }
}

#[test]
fn on_a_slow_line_a_call_waits_behind_no_whole_buffer_and_few_acknowledgements() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 2200kbit --rank dscp");
    let sluice = Sluice::outward(&lab);
    sluice.allow(7);
    sluice.pass(&vec![marked(0, 0); 7]);
    let before = lab.backlog("lab0", "root").0;
    let socket = lab.socket(0, Pair::RECEIVER[0]);
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::UdpGsoSegment, &1400).unwrap();
    socket
        .send_to(&[0; 6 * 1400], (Pair::RECEIVER[0], 9))
        .unwrap();
    assert_eq!(lab.backlog("lab0", "root").0 - before, 6);

    if LaneKinds::fair("prio").exist_or_skip(&lab) {
        lab.ok("detach lab0");
        lab.ok("attach lab0 --rate 600kbit");
        let urgent = lab.sh("exec tc qdisc show dev lab0 parent 7200:1");
        assert!(urgent.contains("quantum 300"), "{urgent}");
    }
}
