//! The parser on real devices and real socket buffers.

use std::net::IpAddr;

use rifo_user::lab::Pair;
use rifo_user::lab::frame::Datagram;
use serde_json::json;
use socket2::{Domain, Protocol, Socket, Type};

use crate::support::{Lab, number};

const FAR: [&str; 2] = ["198.51.100.2", "2001:db8:1::2"];

/// Sends rank 7 over IPv4 and rank 300 over IPv6 through `link`, and expects them on `watched`.
fn assert_ranks_are_found(lab: &Lab, link: &str, watched: &str) {
    lab.sh(&format!(
        "echo 0 > /proc/sys/net/ipv6/conf/{link}/disable_ipv6; ip link set {link} up
         ip address add 198.51.100.1/24 dev {link}; ip address add 2001:db8:1::1/64 dev {link} nodad"
    ));
    if link != watched {
        for far in FAR {
            lab.sh(&format!(
                "ip neighbour add {far} lladdr 02:00:00:00:00:02 dev {link}"
            ));
        }
    }
    lab.ok(&format!("attach {watched} --rate 1gbit --rank header"));
    for (far, rank) in FAR.into_iter().zip([7u16, 300]) {
        lab.send_to(far.parse::<IpAddr>().unwrap(), 0, 1, &rank.to_be_bytes());
    }
    assert_eq!(
        lab.json(&format!("stats {watched}"))["registers"],
        json!({"min": 7, "max": 300, "counter": 2})
    );
}

#[test]
fn vlan_and_qinq() {
    let outer =
        "ip link add link lab0 name outer0 type vlan proto 802.1ad id 5; ip link set outer0 up";
    let inner =
        format!("{outer}; ip link add link outer0 name inner0 type vlan id 6 reorder_hdr off");
    for (link, script) in [("outer0", outer), ("inner0", &inner)] {
        let lab = Lab::new();
        if lab.sh_or_skip(script) {
            assert_ranks_are_found(&lab, link, "lab0");
        }
    }
}

#[test]
fn wireguard_has_no_link_header() {
    let lab = Lab::new();
    if lab.sh_or_skip("ip link add wg0 type wireguard") {
        lab.sh("wg set wg0 peer $(wg genkey | wg pubkey) allowed-ips 0.0.0.0/0,::/0 endpoint 192.0.2.2:9");
        assert_ranks_are_found(&lab, "wg0", "wg0");
    }
}

#[test]
fn tun_has_no_link_header() {
    let lab = Lab::new();
    // The device has a carrier only while someone holds it open.
    if lab.sh_or_skip("ip tuntap add tun0 mode tun; ip link set tun0 up") {
        let _reader = lab.0.sender.run(|| open_tun("tun0"));
        assert_ranks_are_found(&lab, "tun0", "tun0");
    }
}

fn open_tun(name: &str) -> std::fs::File {
    use std::os::fd::AsRawFd;
    let file = std::fs::File::options()
        .read(true)
        .write(true)
        .open("/dev/net/tun")
        .unwrap();
    // `struct ifreq`: the name, then the flags.
    let mut request = [0u8; 40];
    request[..name.len()].copy_from_slice(name.as_bytes());
    request[16..18].copy_from_slice(
        &u16::try_from(libc::IFF_TUN | libc::IFF_NO_PI)
            .unwrap()
            .to_ne_bytes(),
    );
    // SAFETY: the request has the size of `struct ifreq`.
    let status = unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request) };
    assert_eq!(status, 0);
    file
}

#[test]
fn only_a_first_fragment_has_the_header() {
    let lab = Lab::chatty();
    lab.ok("attach lab0 --rate 1gbit --rank header");
    for to in Pair::RECEIVER {
        lab.send_to(to, 0, 1, &[&[0, 9][..], &[0x15; 4000]].concat());
    }
    crate::support::eventually("both are sent", || lab.stats()["registers"]["counter"] == 2);
    let stats = lab.stats();
    assert_eq!(
        stats["registers"],
        json!({"min": 9, "max": 9, "counter": 2})
    );
    assert_eq!(number(&stats["reasons"]["no_rank"]["packets"]), 4);
    assert!(
        number(&stats["reasons"]["control"]["packets"]) >= 2,
        "ARP and a solicitation"
    );
}

/// A packet socket puts all but the link header of a frame this large into pages.
#[test]
fn headers_in_pages_are_found_and_cut_packets_pass() {
    use nix::sys::socket::{LinkAddr, bind};
    let lab = Lab::new();
    lab.sh("ip link set lab0 mtu 9000");
    lab.ok("attach lab0 --rate 1gbit --rank header");
    let socket = lab.0.sender.run(|| {
        let socket = Socket::new(Domain::PACKET, Type::RAW, Some(Protocol::from(0))).unwrap();
        let mut links = nix::ifaddrs::getifaddrs()
            .unwrap()
            .filter(|it| it.interface_name == "lab0");
        let address: LinkAddr = links
            .find_map(|it| it.address?.as_link_addr().copied())
            .unwrap();
        bind(std::os::fd::AsRawFd::as_raw_fd(&socket), &address).unwrap();
        socket
    });
    let frame = Datagram::udp(5555, &[3; 8000]).frame();
    for frame in [&frame[..], &frame[..43], &frame[..20]] {
        socket.send(frame).unwrap();
    }
    let stats = lab.stats();
    assert_eq!(
        stats["registers"],
        json!({"min": 0x303, "max": 0x303, "counter": 1})
    );
    assert_eq!(stats["reasons"]["malformed"]["packets"], 2);
}
