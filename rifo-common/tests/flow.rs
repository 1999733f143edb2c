//! The flow table, sparing and `stfq`, on a clock that the tests turn.

use rifo_common::flows::table::{Arrival, Bucket, Fifo, Flow, Waiting};
use rifo_common::spare::{Bounds, Sparing};
use rifo_common::stfq::VirtualClock;
use rifo_common::time::IDLE;

const FLOW: u64 = 0x1234_5678_9abc_def0;

#[test]
fn a_flow_starts_afresh_after_a_silence_but_keeps_its_path() {
    for start in [0, u32::MAX - 500] {
        let mut bucket = Bucket::default();
        let (flow, _) = bucket.claim(FLOW, start);
        (flow.debt, flow.round_trip) = (9000, 41);
        let mut after = |ticks| {
            let (flow, silence) = bucket.claim(FLOW, start.wrapping_add(ticks));
            (silence, flow.debt, flow.round_trip)
        };
        assert_eq!(after(IDLE - 1), (IDLE - 1, 9000, 41));
        assert_eq!(after(IDLE - 5), (0, 9000, 41), "another CPU was later");
        assert_eq!(after(2 * IDLE - 1), (0, 0, 41));
    }
}

#[test]
fn a_million_small_flows_displace_each_other_and_not_the_old_ones() {
    const MASK: u32 = (1 << 14) - 1;
    let mut table = vec![Bucket::default(); MASK as usize + 1];
    // Returns whether the flow was known.
    let mut send = |hash, now, age| {
        let (flow, _) = table[Bucket::index(hash, MASK) as usize].claim(hash, now);
        std::mem::replace(&mut flow.age, age) != 0
    };
    let mut random = fastrand::Rng::with_seed(3);
    let old: Vec<_> = (0..100).map(|_| random.u64(..)).collect();
    let mut known = 0;
    for now in 0..1000 {
        known = old.iter().filter(|it| send(**it, now, u8::MAX)).count();
        assert!((0..1000).all(|_| !send(random.u64(..), now, 1)));
    }
    // Two old flows that share a bucket leave the storm no slot of its own.
    assert!(known >= 98, "{known}");
}

#[test]
fn of_two_old_flows_the_light_one_makes_room() {
    for heavy in [1, 2] {
        let mut bucket = Bucket::default();
        for tag in [1, 2] {
            let (flow, _) = bucket.claim(tag << 32, 0);
            (flow.age, flow.heavy) = (u8::MAX, u8::from(tag == heavy));
        }
        bucket.claim(3 << 32, 0);
        assert_eq!(bucket.claim(heavy << 32, 0).0.heavy, 1);
    }
}

#[test]
fn a_flow_holds_its_share_until_its_last_packet_leaves() {
    let (bytes, enqueued) = (3000, u32::MAX - 100);
    let waiting = Waiting::after(Fifo { bytes, enqueued }, 1000, 1000);
    let enqueued = enqueued.wrapping_add(6000);
    let held = [9000, 7000, 5000].map(|bytes| waiting.bytes(Fifo { bytes, enqueued }));
    assert_eq!(held, [2000, 1000, 0]);
}

const BOUNDS: Bounds = Bounds {
    own: 0,
    pair: 2250,
    slack: 40_000,
    cushion: 60_000,
    link_rate: 1000,
    length: u32::MAX,
    ceiling: 0,
};

/// A full packet of TCP that finds so many bytes queued.
fn segment(bytes: u32) -> Arrival {
    Arrival {
        now: 0,
        silence: 0,
        length: 1500,
        tcp: true,
        fifo: Fifo { bytes, enqueued: 0 },
    }
}

/// A heavy flow whose packets are the last to have joined the queue.
fn holding(held: u32) -> Flow {
    let mut flow = Flow::default();
    (flow.heavy, flow.waiting.held) = (1, held);
    flow
}

#[test]
fn tcp_keeps_one_packet_in_any_queue_and_two_in_a_short_one_or_as_the_runner() {
    let flow = |position, held| {
        let mut flow = holding(held);
        flow.waiting.position = position;
        flow
    };
    let spared = |sparing: Sparing, position, bytes| {
        let mut packet = segment(bytes);
        packet.fifo.enqueued = 100_000;
        [0, 1500, 3000].map(|it| sparing.spares(&flow(position, it), false, &packet, &BOUNDS))
    };
    let (mut sparing, [one, other]) = (Sparing::default(), [99_000, 100_000]);
    assert_eq!(
        spared(sparing, one, 9000),
        [true, true, false],
        "nobody runs yet"
    );

    sparing.enqueued(&flow(other, 3000), &BOUNDS);
    let mut light = flow(one, 3000);
    light.heavy = 0;
    sparing.enqueued(&light, &BOUNDS);
    assert_eq!(spared(sparing, other, 9000), [true, true, false]);
    assert_eq!(spared(sparing, one, 9000), [true, false, false]);
    assert_eq!(spared(sparing, one, 2900), [true, true, false]);
}

#[test]
fn what_is_not_tcp_has_a_cushion_unless_it_floods_and_small_packets_have_one_more() {
    let cushions = |flood, tcp, length| {
        let spares = |queued: &u32| {
            let packet = Arrival {
                tcp,
                length,
                ..segment(*queued)
            };
            Sparing::default().spares(&holding(9000), flood, &packet, &BOUNDS)
        };
        [59_000, 119_000, 121_000]
            .into_iter()
            .filter(spares)
            .count()
    };
    let both = |flood, tcp| [1200, 200].map(|length| cushions(flood, tcp, length));
    assert_eq!(both(false, true), [0, 0]);
    assert_eq!(both(false, false), [1, 2]);
    assert_eq!(both(true, false), [0, 1]);
    assert_eq!(both(true, true), [1, 2]);
}

#[test]
fn an_idle_link_earns_slack_only_for_a_long_path() {
    let with_socket = |handshake, socket| {
        let (mut flow, mut slack) = (holding(3000), Sparing::default());
        flow.waiting.depth = 5000;
        flow.time_handshake(true, 0, 4, &BOUNDS);
        flow.time_handshake(false, handshake, 4, &BOUNDS);
        let packet = Arrival {
            silence: 20,
            ..segment(0)
        };
        slack.arrive(&flow, &packet, &BOUNDS, || socket);
        slack
    };
    let after_a_pause = |handshake| with_socket(handshake, u32::MAX);
    let spares = |slack: Sparing| slack.spares(&holding(9000), false, &segment(15_000), &BOUNDS);
    // Five of the ticks were spent in our own queue, and four may be the clock's.
    assert!(!spares(after_a_pause(9)));
    assert!(spares(after_a_pause(25)) && spares(after_a_pause(1999)));
    assert!(!spares(with_socket(25, 0)), "its socket knows better");

    let mut slack = after_a_pause(25);
    for _ in 0..400 {
        slack.arrive(&holding(3000), &segment(3000), &BOUNDS, || u32::MAX);
    }
    assert!(!spares(slack), "a busy link wears it down");
}

#[test]
fn stfq_ranks_a_flow_by_its_lead_and_forgives_it_once_served() {
    let (mut clock, mut finish) = (VirtualClock::default(), 0);
    let fifo = |bytes, enqueued| Fifo { bytes, enqueued };
    let mut send = |fifo: Fifo| {
        let rank = clock.rank(&mut finish, fifo.enqueued == 0, fifo);
        clock.charge(&mut finish, fifo, 640);
        rank
    };
    assert_eq!([0, 640, 1280].map(|it| send(fifo(it, it))), [0, 10, 20]);
    assert_eq!([1920, 2560].map(|it| send(fifo(0, it))), [30, 10]);
    assert_eq!(clock.rank(&mut 9999, true, fifo(640, 3200)), 0);
}

#[test]
fn stfq_takes_a_flow_that_is_gigabytes_behind_for_what_it_is() {
    let mut finish = 0u32.wrapping_sub(3_100_000_000);
    let rank = VirtualClock::default().rank(&mut finish, false, segment(0).fifo);
    assert_eq!(rank, 0);
}
