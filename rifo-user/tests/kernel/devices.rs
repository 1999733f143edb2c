//! Devices behind a router: how they are told apart, and the shares that they get.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use rifo_common::bulk::{FIRST_FRESH, FIRST_LONG, QUEUES, SEATS};
use rifo_user::lab::frame::Datagram;
use rifo_user::lab::{Host, Pair};
use serde_json::{Value, json};
use socket2::SockRef;

use crate::doctor::findings;
use crate::sluice::{Sluice, payload};
use crate::support::{Lab, eventually, number, reads, under_load};
use crate::tools::Running;

/// The numbers of the queues of a device's bulk lane that have had packets.
pub fn queues_used(lab: &Lab, device: &str) -> BTreeSet<u32> {
    let shown = lab.sh(&format!("exec tc -s -j qdisc show dev {device}"));
    let used = |it: &Value| {
        let major = u32::from_str_radix(it["handle"].as_str()?.trim_end_matches(':'), 16).ok()?;
        let queue = major.checked_sub(0x7000).filter(|it| *it < QUEUES);
        queue.filter(|_| number(&it["packets"]) + number(&it["qlen"]) > 0)
    };
    let qdiscs: Vec<Value> = serde_json::from_str(&shown).unwrap();
    qdiscs.iter().filter_map(used).collect()
}

/// The seats whose queues those are, while there are no more than there are fresh queues.
fn seats_used(lab: &Lab, device: &str) -> usize {
    let seat = |queue| match queue {
        FIRST_FRESH.. => queue - FIRST_FRESH,
        _ => queue - FIRST_LONG,
    };
    let seats: BTreeSet<_> = queues_used(lab, device).into_iter().map(seat).collect();
    seats.len()
}

/// A lab whose sender is a router that masquerades two devices in IPv4, and routes their IPv6. The
/// port 7000 leads to the first from outside, and 7001 to the second.
pub struct Router {
    pub lab: Lab,
    pub devices: [Host; 2],
}

impl Router {
    pub fn new() -> Self {
        let lab = Lab::chatty();
        let devices = [0, 1].map(|index| {
            let (device, port) = (Host::new().unwrap(), format!("lan{index}"));
            let addresses = |host| Self::addresses(index, host);
            lab.0.sender.connect(&port, &device, "lab0").unwrap();
            lab.0.sender.configure(&port, &addresses(1)).unwrap();
            device.configure("lab0", &addresses(2)).unwrap();
            let ([four, six], hardware) = (addresses(1), Self::hardware(index));
            let script = format!(
                "ip link set lab0 address {hardware}; ip route add default via {four}
                 ip route add default via {six}"
            );
            device.sh(&script).unwrap();
            lab.sh(&addresses(2)
                .map(|it| format!("ip neighbour replace {it} lladdr {hardware} dev {port}\n"))
                .concat());
            device
        });
        lab.sh("echo 1 > /proc/sys/net/ipv4/ip_forward; echo 1 > /proc/sys/net/ipv6/conf/all/forwarding
            exec nft 'add table ip t; add chain ip t out { type nat hook postrouting priority srcnat; }
            add rule ip t out oifname lab0 masquerade random
            add chain ip t in { type nat hook prerouting priority dstnat; }
            add rule ip t in iifname lab0 udp dport 7000 dnat to 10.0.0.2
            add rule ip t in iifname lab0 udp dport 7001 dnat to 10.0.1.2'");
        let back = "exec ip route add default via 2001:db8::1";
        lab.0.receiver.sh(back).unwrap();
        Self { lab, devices }
    }

    fn addresses(index: usize, host: u8) -> [IpAddr; 2] {
        [
            format!("10.0.{index}.{host}"),
            format!("fd00:{index}::{host}"),
        ]
        .map(|it| it.parse().unwrap())
    }

    fn hardware(index: usize) -> String {
        format!("02:00:00:00:01:0{index}")
    }

    pub fn ifb(&self) -> String {
        self.lab.stats()["download"]["device"]
            .as_str()
            .unwrap()
            .into()
    }
}

/// The two ends of a UDP connection through the router.
pub struct Connection {
    pub near: UdpSocket,
    far: UdpSocket,
}

/// Sends from `from` until `to` has heard it, and connects `to` to whom it heard.
fn greet(from: &UdpSocket, to: &UdpSocket) {
    to.set_nonblocking(true).unwrap();
    eventually("the connection opens", || {
        let _ = from.send(&[0]);
        let heard = to.recv_from(&mut [0]);
        heard.map(|it| to.connect(it.1).unwrap()).is_ok()
    });
}

impl Connection {
    /// In IPv4 (0) or IPv6 (1), with this code point on what the device sends.
    pub fn opened_inside(router: &Router, device: usize, family: usize, dscp: u32) -> Self {
        let address = Router::addresses(device, 2)[family];
        let near = router.devices[device].run(|| UdpSocket::bind((address, 0)));
        let far = (router.lab.0.receiver).run(|| UdpSocket::bind((Pair::RECEIVER[family], 0)));
        let (near, far) = (near.unwrap(), far.unwrap());
        if family == 0 {
            SockRef::from(&near).set_tos_v4(dscp << 2).unwrap();
        }
        near.connect(far.local_addr().unwrap()).unwrap();
        greet(&near, &far);
        Self { near, far }
    }

    pub fn opened_outside(router: &Router, device: u16) -> Self {
        let port = 7000 + device;
        let near = router.devices[usize::from(device)].run(|| UdpSocket::bind(("0.0.0.0", port)));
        let far = router.lab.0.receiver.run(|| UdpSocket::bind("0.0.0.0:0"));
        let (near, far) = (near.unwrap(), far.unwrap());
        far.connect(SocketAddr::new(Pair::SENDER[0], port)).unwrap();
        greet(&far, &near);
        greet(&near, &far);
        Self { near, far }
    }

    pub fn send_both_ways(&self, count: usize) {
        for end in [&self.near, &self.far] {
            (0..count).for_each(|_| _ = end.send(&[0; 1200]));
        }
    }

    pub fn far(&self) -> &UdpSocket {
        &self.far
    }
}

/// What `top` says of one direction while these connections send.
pub fn report(top: &mut Running, connections: &[Connection], direction: &str) -> Value {
    let mut report = Value::Null;
    eventually("top sees every connection", || {
        for connection in connections {
            connection.send_both_ways(1);
        }
        report = serde_json::from_str(&top.line()).unwrap();
        let flows = report["flows"].as_array().unwrap().iter();
        let udp = flows.filter(|it| it["protocol"] == "udp").count();
        report["direction"] == direction && udp == connections.len()
    });
    report
}

#[test]
fn devices_are_seen_through_nat_from_either_side_and_in_both_families() {
    for read in reads() {
        let router = Router::new();
        let lab = &router.lab;
        lab.ok(&format!(
            "attach lab0 --rate 10mbit --download 10mbit --read {read}"
        ));
        let connections = [
            Connection::opened_inside(&router, 0, 0, 0),
            Connection::opened_inside(&router, 0, 1, 0),
            Connection::opened_outside(&router, 1),
        ];
        let mut top = Running::start(lab, "top lab0 --json");
        for direction in ["out", "in"] {
            let report = report(&mut top, &connections, direction);
            let devices = report["devices"].as_array().unwrap().iter();
            let devices = devices.filter(|it| !it["hardware"].is_null());
            let mut devices: Vec<_> = devices
                .map(|it| json!([it["name"], it["addresses"]]))
                .collect();
            devices.sort_by_key(Value::to_string);
            let expected = json!([
                [Router::hardware(0), Router::addresses(0, 2)],
                [Router::hardware(1), ["10.0.1.2"]]
            ]);
            assert_eq!(json!(devices), expected, "{report}");
            let port = connections[0].near.local_addr().unwrap().port();
            let mut flows = report["flows"].as_array().unwrap().iter();
            let flow = flows.find(|it| it["device_address"] == "10.0.0.2").unwrap();
            let end = if direction == "out" {
                "source"
            } else {
                "destination"
            };
            assert_eq!(
                (&flow["device_port"], &flow[end]),
                (&json!(port), &json!("192.0.2.1"))
            );
        }
    }
}

#[test]
fn each_device_has_one_seat_however_many_connections_and_addresses_it_has() {
    // Downloads must know their devices also where what goes out is not scheduled, or not by `las`.
    for flags in [
        "--rate 1mbit",
        "",
        "--rate 1mbit --rank mark --download-rank las",
    ] {
        let router = Router::new();
        router
            .lab
            .ok(&format!("attach lab0 --download 1mbit {flags}"));
        let mut ways = vec![router.ifb()];
        ways.extend((flags == "--rate 1mbit").then(|| "lab0".into()));
        let first = [0, 0, 1].map(|family| Connection::opened_inside(&router, 0, family, 0));
        let second = [Connection::opened_outside(&router, 1)];
        for (connections, seats) in [(&first[..], 1), (&second, 2)] {
            let bulk = || number(&router.lab.stats()["download"]["lanes"][1]["packets"]);
            let goal = bulk() + 120;
            eventually("they are in the bulk lane", || {
                for connection in connections {
                    connection.send_both_ways(40);
                }
                bulk() >= goal && ways.iter().all(|it| seats_used(&router.lab, it) >= seats)
            });
            for way in &ways {
                assert_eq!(seats_used(&router.lab, way), seats, "{way} with {flags}");
            }
        }
    }
}

/// A packet of one flow of a peer.
fn to_peer(peer: u16, flow: u8, label: u8) -> Vec<u8> {
    let mut frame = Datagram::udp(flow.into(), &payload(0, label))
        .frame()
        .to_vec();
    frame[32..34].copy_from_slice(&peer.to_be_bytes());
    frame
}

#[test]
fn one_flow_takes_turns_with_another_peers_sixteen() {
    const FEW: usize = 16;
    for (share, fair) in [("peers", true), ("flows", false)] {
        let lab = Lab::new();
        // Under `dscp` all of it is in the bulk lane from the start, and has one grade.
        lab.ok(&format!(
            "attach lab0 --rate 8kbit --rank dscp --share {share}"
        ));
        lab.ok("set lab0 --lanes 2 -B 1mb -k 100%");
        let many: Vec<_> = (0..160).map(|it| to_peer(1, it % 16, b'M')).collect();
        let sluice = Sluice::outward(&lab);
        sluice.close();
        sluice.queue(&many);
        sluice.queue(&vec![to_peer(2, 0, b'F'); FEW]);
        sluice.open();
        let last = sluice
            .labels()
            .enumerate()
            .filter(|it| it.1 == b'F')
            .nth(FEW - 1);
        let ahead = last.unwrap().0 + 1 - FEW;
        assert_eq!(ahead <= FEW + 8, fair, "{ahead} left first between {share}");
    }
}

#[test]
fn ten_times_as_many_peers_as_seats_share_them_all_and_lose_nothing() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 100mbit --rank dscp --share peers");
    let peers = 1..=u16::try_from(10 * SEATS).unwrap();
    let frames: Vec<_> = peers.map(|it| to_peer(it, 0, 0)).collect();
    Sluice::outward(&lab).pass(&frames);
    assert_eq!(
        queues_used(&lab, "lab0"),
        (FIRST_LONG..FIRST_FRESH).collect()
    );
    let config = &lab.stats()["config"];
    assert_eq!(
        (&config["share"], &config["seats"]),
        (&json!("peers"), &json!(SEATS))
    );
}

#[test]
fn doctor_names_the_devices_and_the_exporter_does_not() {
    let router = Router::new();
    let lab = &router.lab;
    lab.ok("attach lab0 --rate 1mbit");
    under_load(&router.devices[1], Pair::RECEIVER[0], &[(3, 1000)], || {
        eventually("it is named", || {
            findings(&lab.ok("doctor lab0 --json"), "devices")
                .contains("10.0.1.2 (02:00:00:00:01:01)")
        });
        let _exporter = crate::export::start(lab);
        let page = crate::export::scrape(lab);
        assert!(page.contains("lab0") && !page.contains("10.0.1.") && !page.contains("02:00:"));
    });
}

#[test]
fn a_share_that_cannot_be_had_is_reported_and_status_says_what_there_is() {
    let lab = Lab::new();
    for (flags, why) in [
        ("--lanes 1", "only one lane"),
        ("--lanes 2 --rank stfq", "stfq"),
    ] {
        let said = lab.ok(&format!("attach lab0 --rate 1mbit --share peers {flags}"));
        assert!(said.err.contains("not shared between peers") && said.err.contains(why));
        assert_eq!(lab.stats()["config"]["share"], "flows");
    }
    lab.ok("attach lab0 --rate 1mbit");
    for command in ["status lab0", "stats lab0"] {
        let shown = lab.ok(command).out;
        let at = |text| {
            shown
                .find(text)
                .unwrap_or_else(|| panic!("{text}: {shown}"))
        };
        let order = [
            "active",
            "1mbit",
            "between devices",
            "waits",
            "drops",
            ", B ",
        ]
        .map(at);
        assert!(order.is_sorted(), "{shown}");
    }
}
