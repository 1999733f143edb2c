//! Lengths and counts that the kernel gets wrong, leaves out, or spreads far and wide.

use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use aya::maps::{Array, Map, MapData};
use nix::sys::socket::{setsockopt, sockopt};
use nix::time::ClockId;
use rifo_user::lab::Pair;
use rifo_user::lab::frame::Datagram;
use serde_json::json;

use crate::support::{FROZEN, LANES, Lab, number, on_one_cpu, reads};
use crate::wire::{Wire, frame};

/// A size table makes each packet count as a megabyte, until the sum looks like one below zero.
#[test]
fn a_length_that_cannot_be_true_passes_the_packet_and_is_reported() {
    for read in reads() {
        let lab = Lab::new();
        lab.sh("tc qdisc add dev lab0 clsact
                tc qdisc add dev lab0 root handle 1: stab overhead 1048000 htb default 1
                tc class add dev lab0 parent 1: classid 1:1 htb rate 8bit quantum 1514
                tc qdisc add dev lab0 parent 1:1 pfifo limit 3000");
        lab.send(0, 2100, 100);
        lab.ok(&format!("attach lab0 -B 100kb --read {read}"));
        lab.send(0, 5, 100);
        let stats = lab.stats();
        assert_eq!(stats["packets"]["dropped"], 0);
        assert_eq!(stats["impossible_lengths"], 5);
        assert_eq!(stats["state"], "passing");
        assert_eq!(lab.codes(), ["impossible_length"]);

        lab.sh("tc qdisc replace dev lab0 root handle 2: pfifo");
        lab.send(0, 1, 100);
        assert_eq!(lab.stats()["state"], "active");
    }
}

/// This is where `tbf` miscounts before Linux 6.12.5.
#[test]
fn a_tbf_that_has_cut_a_buffer_into_segments_is_read_right() {
    for read in reads() {
        let lab = Lab::frozen();
        lab.ok(&format!("attach lab0 -B 1mb --rank mark --read {read}"));
        let socket = lab.socket(1, Pair::RECEIVER[0]);
        setsockopt(&socket, sockopt::UdpGsoSegment, &1472).unwrap();
        socket
            .send_to(&[0; 14_720], (Pair::RECEIVER[0], 9))
            .unwrap();
        lab.send(1, 1, 1472);
        assert_eq!(lab.stats()["queue"]["last_seen"], 15_140);
    }
}

/// `multiq` counts no bytes, which makes the two counters differ on a kernel that has them right.
#[test]
fn a_tbf_is_read_through_the_qdisc_under_it() {
    for read in reads() {
        let lab = Lab::new();
        if lab.sh_or_skip(&format!(
            "ip link add many0 numtxqueues 2 type veth peer name far0
             tc qdisc add dev many0 root handle 1: {FROZEN}; tc qdisc add dev many0 parent 1:1 multiq
             ip link set many0 up; ip link set far0 up; ip address add 198.51.100.1/24 dev many0
             ip neighbour add 198.51.100.2 lladdr 02:00:00:00:00:02 dev many0"
        )) {
            lab.ok(&format!("attach many0 -B 1mb --read {read}"));
            lab.send_to([198, 51, 100, 2].into(), 0, 9, &[0; 1400]);
            let queue = &lab.json("stats many0")["queue"];
            assert_eq!(["packets", "last_seen"].map(|it| number(&queue[it])), [8, 0]);
        }
    }
}

#[test]
fn a_packet_adds_up_only_a_part_of_a_very_long_sum() {
    let lab = Lab::new();
    lab.sh(&format!(
        "ip link add many0 numtxqueues 1024 numrxqueues 1 type veth peer name far0
         tc qdisc add dev many0 clsact; tc qdisc add dev many0 root handle 1: mq
         ip link set many0 up; ip link set far0 up; ip address add 198.51.100.1/24 dev many0
         ip neighbour add 198.51.100.2 lladdr 02:00:00:00:00:02 dev many0
         for queue in $(seq 961 1024); do
             printf 'qdisc add dev many0 parent 1:%x {FROZEN}\\n' $queue
         done | tc -batch -"
    ));
    let to = [198, 51, 100, 2].into();
    for _ in 0..300 {
        lab.send_to(to, 0, 3, &[0; 1400]);
    }
    let queued = lab.backlog("many0", "root").0;
    let said = lab.ok(&format!("attach many0 -B {queued} --rank mark")).err;
    let socket = lab.socket(1, to);
    setsockopt(&socket, sockopt::Ipv4RecvErr, &true).unwrap();
    let is_admitted = || socket.send_to(b"x", (to, 9)).is_ok();
    assert!(is_admitted());
    assert_eq!(lab.json("stats many0")["queue"]["last_seen"], 0);
    // Each packet takes a step, and the first that has the whole sum finds the buffer full.
    let start = Instant::now();
    while is_admitted() {
        assert!(start.elapsed() < Duration::from_mins(1), "it never adds up");
    }
    let last_seen = number(&lab.json("stats many0")["queue"]["last_seen"]);
    assert!(last_seen >= queued, "{last_seen} of {queued}");
    assert!(said.contains("counters"), "{said}");
}

fn map(lab: &Lab, name: &str) -> MapData {
    let id = number(&lab.stats()["program"]["id"]);
    let mut programs = aya::programs::loaded_programs().flatten();
    let program = programs.find(|it| u64::from(it.id()) == id).unwrap();
    let maps = program.map_ids().unwrap().unwrap().into_iter();
    let mut maps = maps.map(|id| MapData::from_id(id).unwrap());
    maps.find(|it| it.info().unwrap().name_as_str() == Some(name))
        .unwrap()
}

/// What `work` gives when the kernel's clock does not step meanwhile. The clock alone chooses.
fn within_a_jiffy<T>(work: impl Fn() -> T) -> T {
    let jiffy = || ClockId::CLOCK_MONOTONIC_COARSE.now().unwrap();
    let undisturbed = |_| {
        let (start, outcome) = (jiffy(), work());
        (jiffy() == start).then_some(outcome)
    };
    (0..10_000)
        .find_map(undisturbed)
        .expect("a jiffy is too short")
}

#[test]
fn shared_maps_start_on_a_cache_line_and_a_packet_writes_one_line_of_the_state() {
    const BPF_F_MMAPABLE: u32 = 1 << 10;
    for flags in ["", "--lanes 1", "--rank mark", "--rank stfq", "--rank dscp"] {
        let lab = Lab::new();
        lab.ok(&format!("attach lab0 --rate 1mbit {flags}"));
        for name in ["rifo_state", "rifo_flows"]
            .into_iter()
            .take(2 - usize::from(flags.contains("mark")))
        {
            assert_ne!(
                map(&lab, name).info().unwrap().map_flags() & BPF_F_MMAPABLE,
                0
            );
        }
        let state: Array<_, [[u8; 64]; 2]> =
            Map::Array(map(&lab, "rifo_state")).try_into().unwrap();
        let socket = lab.socket(1, Pair::RECEIVER[0]);
        let send = |length| {
            let to = (Pair::RECEIVER[0], 9);
            socket.send_to(&vec![0; length], to).unwrap();
            state.get(&0, 0).unwrap()
        };
        // The other line is for new flows, for bulk that is short of its reserved share, and for
        // each CPU's first packet in a step of the clock.
        let [before, after] = on_one_cpu(|| {
            (0..120).for_each(|_| _ = send(1400));
            within_a_jiffy(|| [send(1), send(1)])
        });
        assert_ne!(before[0], after[0], "{flags}");
        assert_eq!(before[1], after[1], "{flags}");
    }
}

#[test]
fn a_virtual_machines_buffer_counts_as_its_segments() {
    const PACKET_VNET_HDR: i32 = 15;
    for lanes in LANES {
        let lab = Lab::new();
        lab.ok(&format!("attach lab0 --rate 1gbit {lanes}"));
        let (wire, on) = (Wire::open(&lab), 1_i32);
        // SAFETY: the option is an integer of the size that is stated.
        let status = unsafe {
            let on = (&raw const on).cast();
            libc::setsockopt(wire.0.as_raw_fd(), libc::SOL_PACKET, PACKET_VNET_HDR, on, 4)
        };
        assert_eq!(status, 0);
        // `struct virtio_net_hdr`: TCP over IPv4 in segments of 1000 bytes, with no checksum yet.
        let header = [0x101_u16, 54, 1000, 34, 16].map(u16::to_le_bytes);
        for (payload, total) in [(7000, 7), (6001, 14), (1990, 16)] {
            let packet = Datagram::tcp(9, &vec![0; payload]).frame();
            assert!(wire.send(&[header.as_flattened(), &packet].concat()));
            assert_eq!(lab.stats()["packets"]["admitted"], total);
        }
    }
}

#[test]
fn ranks_are_found_inside_pppoe_and_mpls() {
    let pppoe: &[u8] = &[0x88, 0x64, 0x11, 0, 0, 1, 0, 0];
    for lanes in ["", "--lanes 2"] {
        let lab = Lab::new();
        lab.ok(&format!("attach lab0 --rate 1gbit --rank header {lanes}"));
        let wire = Wire::open(&lab);
        let wrappings: [(&[&[u8]], bool); 6] = [
            (&[pppoe, &[0, 0x21]], false),
            (&[pppoe, &[0, 0x57]], true),
            (&[&[0x81, 0, 0, 7], pppoe, &[0, 0x21]], false),
            (&[&[0x88, 0x47, 0, 1, 1, 64]], false),
            (&[&[0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64]], true),
            (&[&[0x91, 0, 0, 7, 0x81, 0, 0, 8, 8, 0]], false),
        ];
        for ((wrapping, v6), rank) in wrappings.into_iter().zip(1_u16..) {
            let mut packet = Datagram::udp(5555, &rank.to_be_bytes());
            packet.v6 = v6;
            assert!(wire.send(&frame(&[&wrapping.concat(), &packet.frame()[14..]])));
        }
        let expected = json!({"min": 1, "max": 6, "counter": 6});
        assert_eq!(lab.stats()["registers"], expected);
    }
}

#[test]
fn status_says_when_most_bytes_have_no_rank_with_a_remedy_that_applies() {
    for lanes in LANES {
        let lab = Lab::new();
        lab.ok(&format!("attach lab0 --rate 1gbit {lanes}"));
        let wire = Wire::open(&lab);
        for _ in 0..200 {
            assert!(wire.send(&frame(&[&[0x88, 0xe5], &[0; 1000]])));
        }
        let shown = lab.ok("status lab0").out;
        assert!(
            shown.contains("not working") && shown.contains("--rank mark"),
            "{shown}"
        );
        assert_eq!(lab.codes(), ["mostly_unranked"]);
        assert!(
            !lab.rifo("doctor lab0 --seconds 1")
                .out
                .contains("--rank las")
        );
        // The old source's record is not held against the new one.
        lab.ok("set lab0 --rank mark");
        assert_eq!(lab.stats()["working"], true);
    }
}
