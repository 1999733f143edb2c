//! What keeps links, routes and connections alive survives overload, and cannot take the link.

use std::time::{Duration, Instant};

use rifo_user::lab::Pair;
use rifo_user::lab::frame::Datagram;
use rifo_user::lab::mix::{Mix, Stream};
use socket2::SockRef;

use crate::support::{LANES, Lab, number};
use crate::wire::{Upload, Wire, frame};

fn protocols() -> Vec<(&'static str, Vec<u8>)> {
    let ip = |protocol, v6| {
        let mut packet = Datagram::udp(0, &[0; 20]);
        (packet.protocol, packet.v6) = (protocol, v6);
        packet.frame().to_vec()
    };
    let udp = |port| Datagram::udp(port, &[0; 300]).frame().to_vec();
    let mut mld = Datagram::udp(0, &[0; 20]);
    (mld.v6, mld.protocol, mld.body[0]) = (true, 58, 143);
    vec![
        ("STP", frame(&[&[0, 38, 0x42, 0x42, 3]])),
        ("LACP", frame(&[&[0x88, 0x09, 1]])),
        ("LLDP", frame(&[&[0x88, 0xcc]])),
        ("LLDP in a VLAN", frame(&[&[0x81, 0, 0, 5, 0x88, 0xcc]])),
        ("PPPoE discovery", frame(&[&[0x88, 0x63, 0x11, 9]])),
        (
            "LCP",
            frame(&[&[0x88, 0x64, 0x11, 0, 0, 1, 0, 10, 0xc0, 0x21]]),
        ),
        ("DHCP", udp(67)),
        ("DHCPv6", udp(547)),
        ("IGMP", ip(2, false)),
        ("MLD", mld.frame().to_vec()),
        ("BFD", udp(3784)),
        ("BGP", Datagram::tcp(179, &[0; 19]).frame().to_vec()),
        ("OSPF", ip(89, false)),
        ("OSPFv3", ip(89, true)),
        ("VRRP", ip(112, false)),
    ]
}

/// With a queue that has reached `B` and hardly drains, and a socket whose frames have a rank.
fn overloaded(flags: &str) -> (Lab, Wire) {
    let lab = Lab::new();
    lab.ok(&format!("attach lab0 --rate 8kbit -B 1 {flags}"));
    let wire = Wire::open(&lab);
    // Frames without a rank pass, and so can fill the queue far beyond `B`.
    for _ in 0..60 {
        assert!(wire.send(&frame(&[&[0x88, 0xb5], &[0; 1000]])));
    }
    wire.0.set_mark(7).unwrap();
    wire.0.set_priority(7).unwrap();
    (lab, wire)
}

#[test]
fn control_protocols_pass_a_full_queue_under_every_source() {
    let sources = ["priority", "mark", "las", "stfq", "dscp"];
    for (rank, lanes) in sources.iter().flat_map(|it| [(it, ""), (it, "--lanes 2")]) {
        let (lab, wire) = overloaded(&format!("--rank {rank} {lanes}"));
        assert!(!wire.send(&Datagram::udp(9, &[0; 20]).frame()), "{rank}");
        for (name, frame) in protocols() {
            assert!(wire.send(&frame), "{name} under {rank} {lanes}");
        }
        if !lanes.is_empty() {
            let urgent = number(&lab.stats()["lanes"][0]["packets"]);
            assert_eq!(urgent, protocols().len() as u64, "{rank}");
        }
    }
}

#[test]
fn an_imitation_gets_one_budget_and_costs_the_other_kinds_nothing() {
    for lanes in ["", "--lanes 2"] {
        let (_lab, wire) = overloaded(&format!("--rank mark --spare on {lanes}"));
        let mut marked = Datagram::udp(9, &[0; 500]);
        marked.traffic_class = 48 << 2;
        for imitation in [
            marked.frame().to_vec(),
            frame(&[&[0x88, 0xcc], &[0; 500]]),
            Datagram::udp(3784, &[0; 500]).frame().to_vec(),
        ] {
            let passed = (0..1000).filter(|_| wire.send(&imitation)).count();
            assert!((25..60).contains(&passed), "{passed} with '{lanes}'");
        }
        assert!(wire.send(&Datagram::udp(67, &[0; 300]).frame()));
    }
}

#[test]
fn keepalives_lose_nothing_to_a_flood_of_new_flows() {
    for lanes in LANES {
        let lab = Lab::chatty();
        lab.ok(&format!("attach lab0 --rate 2mbit {lanes}"));
        let sink = (lab.0.receiver).run(|| std::net::UdpSocket::bind((Pair::RECEIVER[0], 7)));
        let (sink, source) = (sink.unwrap(), lab.socket(0, Pair::RECEIVER[0]));
        SockRef::from(&source).set_tos_v4(48 << 2).unwrap();
        let mut mix = Mix::new(Duration::ZERO, Duration::from_secs(3));
        mix.streams = vec![Stream::NewFlows("6mbit".parse().unwrap())];
        std::thread::scope(|scope| {
            scope.spawn(|| mix.run(&lab.0).unwrap());
            std::thread::sleep(Duration::from_secs(1));
            for _ in 0..40 {
                source.send_to(&[0; 24], (Pair::RECEIVER[0], 7)).unwrap();
                std::thread::sleep(Duration::from_millis(50));
            }
        });
        sink.set_read_timeout(Some(Duration::from_secs(10)))
            .unwrap();
        let heard = (0..40).take_while(|_| sink.recv(&mut [0; 24]).is_ok());
        assert_eq!(heard.count(), 40, "'{lanes}'");
    }
}

#[test]
fn a_connection_outlives_urgent_overload() {
    for (rank, lanes) in ["dscp", "las"]
        .iter()
        .flat_map(|it| LANES.map(|lanes| (it, lanes)))
    {
        let lab = Lab::chatty();
        lab.ok(&format!("attach lab0 --rate 2mbit --rank {rank} {lanes}"));
        // So that it gives up after three seconds of refusals, and not after eight.
        lab.sh("echo 6 > /proc/sys/net/ipv4/tcp_retries2");
        let upload = Upload::start(&lab, Duration::ZERO);
        upload.delivers(200_000, "at first");
        let (socket, start) = (lab.socket(0, Pair::RECEIVER[0]), Instant::now());
        SockRef::from(&socket).set_tos_v4(34 << 2).unwrap();
        for count in 0..2500_u16 {
            let due = Duration::from_micros(2400) * count.into();
            std::thread::sleep(due.saturating_sub(start.elapsed()));
            let to = (Pair::RECEIVER[0], 10_000 + count / 10);
            socket.send_to(&[0; 1200], to).unwrap();
        }
        upload.delivers(200_000, &format!("after overload, under {rank} {lanes}"));
    }
}

#[test]
fn attach_warns_that_the_kernel_orders_priorities_the_other_way() {
    let said = Lab::new()
        .ok("attach lab0 --rate 2mbit --rank priority")
        .err;
    assert!(said.contains("reverse of the kernel's own order"), "{said}");
}
