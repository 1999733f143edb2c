//! Frames that put the switch's parser and routes to work.

use rifo_common::rank::{self, DEFAULT_HEADER_PORT};
use rifo_user::lab::frame::Datagram;

const ETHERNET: usize = 14;

fn udp(v6: bool, port: u16, payload: &[u8]) -> Vec<u8> {
    Datagram {
        v6,
        ..Datagram::udp(port, payload)
    }
    .frame()
    .into()
}

pub fn ranked(rank: u16, v6: bool) -> Vec<u8> {
    udp(v6, DEFAULT_HEADER_PORT, &rank::header(rank))
}

/// A packet that always passes, and so shows that those before it have been dealt with.
pub fn marker() -> Vec<u8> {
    udp(false, 9, b"marker")
}

pub fn without_route() -> Vec<u8> {
    let mut frame = marker();
    frame[ETHERNET + 16] = 10;
    frame
}

fn inserted(mut frame: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    frame.splice(at..at, bytes.iter().copied());
    frame
}

fn ipv4_options(words: u8) -> Vec<u8> {
    let mut frame = inserted(
        ranked(7, false),
        ETHERNET + 20,
        &vec![1; usize::from(words) * 4],
    );
    frame[ETHERNET] += words;
    frame[ETHERNET + 3] += words * 4;
    frame
}

fn ipv4_fragment(flags_and_offset: u16) -> Vec<u8> {
    let mut frame = ranked(7, false);
    frame[ETHERNET + 6..][..2].copy_from_slice(&flags_and_offset.to_be_bytes());
    frame
}

fn ipv6_extension(kind: u8, fourth_byte: u8) -> Vec<u8> {
    let mut frame = inserted(
        ranked(7, true),
        ETHERNET + 40,
        &[17, 0, 0, fourth_byte, 0, 0, 0, 0],
    );
    frame[ETHERNET + 5] += 8;
    frame[ETHERNET + 6] = kind;
    frame
}

/// Frames that have a route, by name. The host's parser says which of them have a rank.
pub fn assorted() -> Vec<(&'static str, Vec<u8>)> {
    let padded = |payload| [udp(false, DEFAULT_HEADER_PORT, payload), vec![0; 18]].concat();
    let link = |rest: &[u8]| [&marker()[..12], rest].concat();
    vec![
        ("IPv4", ranked(7, false)),
        ("IPv6", ranked(7, true)),
        ("VLAN", inserted(ranked(7, false), 12, &[0x81, 0, 0, 5])),
        (
            "QinQ",
            inserted(ranked(7, true), 12, &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6]),
        ),
        ("one word of IPv4 options", ipv4_options(1)),
        ("ten words of IPv4 options", ipv4_options(10)),
        ("first IPv4 fragment", ipv4_fragment(0x2000)),
        ("later IPv4 fragment", ipv4_fragment(1)),
        ("first IPv6 fragment", ipv6_extension(44, 1)),
        ("later IPv6 fragment", ipv6_extension(44, 8)),
        ("IPv6 hop-by-hop options", ipv6_extension(0, 0)),
        ("IPv6 destination options", ipv6_extension(60, 0)),
        ("no payload", padded(&[])),
        ("one byte of payload", padded(&[1])),
        ("another UDP port", udp(true, 5556, &[0, 7])),
        (
            "TCP",
            Datagram::tcp(DEFAULT_HEADER_PORT, &[0, 7]).frame().into(),
        ),
        (
            "ARP",
            link(&[&[8, 6][..], &[0; 24], &[192, 0, 2, 2]].concat()),
        ),
        ("not IP", link(&[&[0x88, 0xb5][..], &[3; 46]].concat())),
    ]
}

/// A worker as `p4/queue/workers.p4` lays it out.
pub fn worker(filled: bool, port: u16, length: u32) -> Vec<u8> {
    // The first six bytes are the generator's, and number this worker 0.
    let fields = [
        &[0; 6][..],
        &[filled.into()],
        &port.to_be_bytes(),
        &length.to_be_bytes(),
    ];
    [&fields.concat()[..], &[0; 57]].concat()
}
