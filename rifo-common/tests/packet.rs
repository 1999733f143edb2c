//! The parser, on packets built from their description and on arbitrary bytes.

#![expect(clippy::cast_possible_truncation, reason = "test packets are small")]

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use rifo_common::packet::{Datagram, Frame, Framing, Skip, parse, screen};

const PORT: u16 = 5555;
const TCP: u8 = 6;
const UDP: u8 = 17;

#[derive(Clone, Debug)]
struct Shape {
    /// `None` for no link header.
    tags: Option<Vec<u16>>,
    v6: bool,
    option_words: u8,
    /// Each extension header's kind and length field.
    extensions: Vec<(u8, u8)>,
    /// The offset in units of 8 bytes, and whether more follow.
    fragment: Option<(u16, bool)>,
    traffic_class: u8,
    host: u8,
    protocol: u8,
    ports: [u16; 2],
    payload: Vec<u8>,
    padding: usize,
}

fn shape() -> impl Strategy<Value = Shape> {
    let link = proptest::option::of(vec(select(&[0x8100u16, 0x88a8][..]), 0..=2));
    let extensions = vec((select(&[0u8, 43, 51, 60][..]), 0..4u8), 0..=5);
    let transport = (
        select(&[TCP, UDP][..]),
        any::<u16>(),
        vec(any::<u8>(), 0..6),
    );
    (
        link,
        any::<bool>(),
        0..=10u8,
        extensions,
        any::<[u8; 2]>(),
        transport,
        0..20usize,
    )
        .prop_map(
            |(
                tags,
                v6,
                option_words,
                extensions,
                [traffic_class, host],
                (protocol, port, payload),
                padding,
            )| Shape {
                tags,
                v6,
                option_words,
                extensions,
                fragment: None,
                traffic_class,
                host,
                protocol,
                ports: [port, PORT],
                payload,
                padding,
            },
        )
}

impl Shape {
    fn framing(&self) -> Framing {
        if self.tags.is_some() {
            Framing::Ethernet
        } else {
            Framing::Raw
        }
    }

    fn bytes(&self) -> Vec<u8> {
        let mut body = self.ports.map(u16::to_be_bytes).concat();
        match self.protocol {
            TCP => body.extend([
                0,
                0,
                0,
                0,
                0,
                0,
                0,
                0,
                6 << 4,
                0x10,
                0,
                0,
                0,
                0,
                0,
                0,
                1,
                1,
                1,
                1,
            ]),
            _ => body.extend([0, 8 + self.payload.len() as u8, 0, 0]),
        }
        body.extend(&self.payload);

        let mut frame = Vec::new();
        if let Some(tags) = &self.tags {
            frame.extend([2; 12]);
            frame.extend(
                tags.iter()
                    .flat_map(|tag| [tag.to_be_bytes(), [0, 7]].concat()),
            );
            frame.extend(if self.v6 { [0x86, 0xdd] } else { [8, 0] });
        }
        frame.extend(if self.v6 {
            self.ipv6(body)
        } else {
            self.ipv4(&body)
        });
        frame.extend(vec![0xee; self.padding]);
        frame
    }

    fn ipv4(&self, body: &[u8]) -> Vec<u8> {
        let options = vec![1; usize::from(self.option_words) * 4];
        let length = ((20 + options.len() + body.len()) as u16).to_be_bytes();
        let fragment = self
            .fragment
            .map_or(0x4000, |(offset, more)| offset | u16::from(more) << 13);
        let start = [0x45 + self.option_words, self.traffic_class];
        let rest = [64, self.protocol, 0, 0, 192, 0, 2, 1, 192, 0, 2, self.host];
        [
            &start[..],
            &length,
            &[0, 0],
            &fragment.to_be_bytes(),
            &rest,
            &options,
            body,
        ]
        .concat()
    }

    fn ipv6(&self, mut body: Vec<u8>) -> Vec<u8> {
        let mut next = self.protocol;
        if let Some((offset, more)) = self.fragment {
            let [high, low] = (offset << 3 | u16::from(more)).to_be_bytes();
            body.splice(
                0..0,
                [std::mem::replace(&mut next, 44), 0, high, low, 0, 0, 0, 1],
            );
        }
        for &(kind, length) in &self.extensions {
            let size = if kind == 51 {
                (length + 2) * 4
            } else {
                (length + 1) * 8
            };
            let mut header = vec![0; size.into()];
            (header[0], header[1]) = (std::mem::replace(&mut next, kind), length);
            body.splice(0..0, header);
        }
        let start = (6 << 28 | u32::from(self.traffic_class) << 20).to_be_bytes();
        let length = (body.len() as u16).to_be_bytes();
        [
            &start[..],
            &length,
            &[next, 64],
            &[9; 31],
            &[self.host],
            &body,
        ]
        .concat()
    }

    fn parse(&self) -> Result<Datagram, Skip> {
        parse(&self.bytes()[..], self.framing(), 7, Some(PORT))
    }
}

/// The reader that the kernel tries first.
struct Shallow<'a>(&'a [u8]);

impl Frame for Shallow<'_> {
    const SHALLOW: bool = true;

    fn be16(&self, offset: usize) -> Option<u16> {
        self.0.be16(offset)
    }

    fn be32(&self, offset: usize) -> Option<u32> {
        self.0.be32(offset)
    }

    fn be64(&self, offset: usize) -> Option<u64> {
        self.0.be64(offset)
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2048,
        rng_seed: RngSeed::Fixed(2),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn finds_what_was_put_there(shape in shape()) {
        let datagram = shape.parse().unwrap();
        let rank = shape.payload.first_chunk().filter(|_| shape.protocol == UDP);
        prop_assert_eq!(datagram.header_rank(), rank.map(|bytes| u16::from_be_bytes(*bytes)));
        prop_assert_eq!(datagram.dscp, shape.traffic_class >> 2);
        prop_assert_eq!(datagram.tcp, shape.protocol == TCP);
        prop_assert_eq!(datagram.bare_ack, shape.protocol == TCP && shape.payload.is_empty());
        let elsewhere = Shape { ports: [PORT, PORT + 1], ..shape };
        prop_assert_eq!(elsewhere.parse().unwrap().header_rank(), None);
    }

    #[test]
    fn a_flow_is_its_addresses_protocol_and_ports(one in shape(), other in shape()) {
        let flow = |shape: &Shape| shape.parse().unwrap().flow;
        let same = Shape { v6: one.v6, host: one.host, protocol: one.protocol, ports: one.ports, ..other };
        prop_assert_eq!(flow(&same), flow(&one));
        prop_assert_ne!(flow(&Shape { host: !one.host, ..same.clone() }), flow(&one));
        prop_assert_ne!(flow(&Shape { ports: [!one.ports[0], PORT], ..same.clone() }), flow(&one));
        prop_assert_ne!(flow(&Shape { protocol: TCP + UDP - one.protocol, ..same }), flow(&one));
    }

    #[test]
    fn fragments_share_a_flow_and_only_the_first_has_a_header(shape in shape(), offset in 1..8000u16, more: bool) {
        let first = Shape { fragment: Some((0, true)), ..shape.clone() }.parse().unwrap();
        let later = Shape { fragment: Some((offset, more)), ports: [1, PORT], ..shape.clone() }.parse().unwrap();
        prop_assert_eq!(first.flow, later.flow);
        prop_assert_eq!(first.header_rank(), shape.parse().unwrap().header_rank());
        prop_assert_eq!(later.header_rank(), None);
    }

    #[test]
    fn a_cut_packet_is_malformed_or_read_the_same(shape in shape()) {
        let bytes = shape.bytes();
        for end in 0..bytes.len() {
            let cut = parse(&bytes[..end], shape.framing(), 7, Some(PORT));
            prop_assert!(cut == Err(Skip::Malformed) || cut == shape.parse(), "cut at {}", end);
        }
    }

    #[test]
    fn neighbour_discovery_is_control_wherever_it_hides(shape in shape(), kind: u8) {
        let shape = Shape { v6: true, protocol: 58, ports: [u16::from(kind) << 8, 0], ..shape };
        let expected = [130, 131, 132, 133, 134, 135, 136, 137, 143].contains(&kind).then_some(Skip::Control);
        prop_assert_eq!(shape.parse().err(), expected);
        prop_assert_eq!(screen(&shape.bytes()[..], shape.framing()).err(), expected);
    }

    #[test]
    fn damage_never_panics_or_splits_the_two_readers(shape in shape(), damage in vec(any::<(usize, u8)>(), 0..8)) {
        let mut bytes = shape.bytes();
        for (at, value) in damage {
            let at = at % bytes.len();
            bytes[at] = value;
        }
        let thorough = parse(&bytes[..], shape.framing(), 7, Some(PORT));
        let shallow = parse(&Shallow(&bytes), shape.framing(), 7, Some(PORT));
        prop_assert!(shallow == Err(Skip::Malformed) || shallow == thorough);
    }
}

#[test]
fn other_protocols_are_told_apart() {
    let of = |tail: &[u8]| {
        parse(
            &[&[2; 12][..], tail, &[0; 40]].concat()[..],
            Framing::Ethernet,
            0,
            None,
        )
    };
    assert_eq!(of(&[8, 6]), Err(Skip::Control));
    assert_eq!(of(&[0x81, 0, 0, 1, 8, 6]), Err(Skip::Control));
    assert_eq!(of(&[0x88, 0xcc]), Err(Skip::NotIp));
    assert_eq!(of(&[8, 0, 0x44]), Err(Skip::Malformed));
}
