//! Which packets the tap takes for a question and its answer.

use rifo_common::packet::Framing;
use rifo_common::packet::beat::Beat;
use rifo_common::tap::{Kind, Mark, Terms, Turns};

const OUT: bool = true;
const IN: bool = false;
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;

/// Between host 1, which is us, and another.
fn ip(six: bool, outgoing: bool, far: u8, protocol: u8, body: &[u8]) -> Vec<u8> {
    let ends = if outgoing { [1, far] } else { [far, 1] };
    let [high, low] = u16::try_from(body.len() + if six { 0 } else { 20 })
        .unwrap()
        .to_be_bytes();
    let mut packet = if six {
        vec![0x60, 0, 0, 0, high, low, protocol, 64]
    } else {
        vec![0x45, 0, high, low, 0, 0, 0x40, 0, 64, protocol, 0, 0]
    };
    for host in ends {
        packet.extend(if six { &[0x20; 15][..] } else { &[192, 0, 2] });
        packet.push(host);
    }
    [&packet, body].concat()
}

fn read(packet: &[u8], outgoing: bool) -> Beat {
    let mut beat = Beat::default();
    beat.read(packet, Framing::Raw, outgoing).unwrap();
    beat
}

/// `number` is the sequence number going out, and the acknowledgement coming in.
fn tcp(six: bool, outgoing: bool, flags: u8, number: u32, options: &[u32], payload: usize) -> Beat {
    let head = u32::try_from(5 + options.len()).unwrap() << 28 | u32::from(flags) << 16;
    let words = if outgoing {
        [0x1234_0050, number, 9, head, 0]
    } else {
        [0x0050_1234, 9, number, head, 0]
    };
    let mut body: Vec<_> = words
        .iter()
        .chain(options)
        .flat_map(|it| it.to_be_bytes())
        .collect();
    body.resize(body.len() + payload, 0);
    read(&ip(six, outgoing, 2, 6, &body), outgoing)
}

#[test]
fn data_is_answered_by_the_acknowledgement_that_ends_where_it_does() {
    for six in [false, true] {
        let data = tcp(six, OUT, ACK, u32::MAX - 9, &[0x0101_080a, 5, 6], 100);
        let answer = |number, options| tcp(six, IN, ACK, number, options, 0);
        assert_eq!(
            (answer(90, &[]).once, answer(90, &[]).peer),
            (data.once, data.peer)
        );
        assert_ne!(answer(89, &[]).once, data.once);
        assert_eq!(answer(7, &[0x0101_050a, 50, 90]).once, data.once);
        let stamped = answer(7, &[0x0101_080a, 77, 5, 0x0101_0512, 50, 90, 20, 30]);
        assert_eq!(
            (stamped.once, stamped.has_stamp, stamped.stamp),
            (data.once, true, 77)
        );
        assert_eq!(tcp(six, OUT, SYN, 89, &[], 0).once, data.once);
        assert_eq!(tcp(six, IN, SYN, 90, &[], 0).once, 0);
    }
}

#[test]
fn an_acknowledgement_is_answered_by_data_that_echoes_its_timestamp() {
    let question = tcp(false, OUT, ACK, 1, &[0x0101_080a, 500, 6], 0);
    let answer = |echo, payload| tcp(false, IN, ACK, 1, &[0x0101_080a, 7, echo], payload).shared;
    assert_eq!((question.once, answer(500, 1000)), (0, question.shared));
    assert_ne!(answer(499, 1000), question.shared);
    assert_eq!(answer(500, 0), 0);
    assert_eq!(tcp(false, OUT, ACK, 1, &[], 0).shared, 0);
}

#[test]
fn a_request_is_answered_by_its_reply_or_by_a_router_on_its_way() {
    for (six, protocol, [request, reply, expired]) in
        [(false, 1, [8, 0, 11]), (true, 58, [128, 129, 3])]
    {
        let packet = |outgoing, far, kind, rest: &[u8]| {
            ip(
                six,
                outgoing,
                far,
                protocol,
                &[&[kind, 0, 0, 0], rest].concat(),
            )
        };
        let sent = packet(OUT, 2, request, &[0, 7, 0, 1]);
        let (question, router) = (
            read(&sent, OUT),
            read(&packet(IN, 3, expired, &[&[0; 4], &*sent].concat()), IN),
        );
        assert_eq!(read(&packet(IN, 2, reply, &[0, 7, 0, 1]), IN), question);
        assert_eq!((router.once, router.connection), (question.once, 7));
        assert_ne!(router.peer, question.peer);
        assert_ne!(
            read(&packet(IN, 2, reply, &[0, 7, 0, 2]), IN).once,
            question.once
        );
        assert_eq!(read(&packet(IN, 2, request, &[0, 7, 0, 1]), IN).once, 0);
    }
}

#[test]
fn a_mark_gives_one_sample_and_none_if_its_packet_was_sent_twice() {
    let sample = |mark: Mark| mark.answered(5).map(|it| (it.1, it.2));
    let first = Mark::default().sent(5, true, 100, 1000);
    assert_eq!(
        (sample(first), first.answered(7).is_some()),
        (Some((100, 1000)), false)
    );
    let spent = first.answered(5).unwrap().0;
    assert_eq!(
        [
            spent,
            spent.sent(5, false, 200, 2000),
            first.sent(5, true, 200, 2000)
        ]
        .map(sample),
        [None; 3]
    );
    assert_eq!(sample(first.sent(5, false, 200, 2000)), Some((100, 1000)));
    // Another CPU has written the time of its own packet, and not yet the rest.
    let mut torn: [u64; 3] = bytemuck::cast(first);
    torn[1] = 150;
    assert_eq!(sample(bytemuck::cast(torn)), None);
}

#[test]
fn samples_are_bounded_however_many_peers_and_packets_there_are() {
    let mut turns = Turns::default();
    let taken = (0..1_000_000)
        .filter(|it| turns.take(Kind::Tcp, *it, 1000 * it))
        .count();
    assert!((6000..=6400).contains(&taken), "{taken} in a second");
}

#[test]
fn an_offloaded_buffer_weighs_what_its_packets_do() {
    let terms = Terms {
        surcharge: 10,
        ..Terms::default()
    };
    assert_eq!(terms.weigh(66 + 3 * 1448, 1448), (3 * 1524, true));
    assert_eq!(
        [terms.weigh(1514, 0), terms.weigh(66, 0)],
        [(1524, true), (76, false)]
    );
}
