//! The flow table and its policies, on a clock that the tests turn.

use rifo_common::flow::spare::{Limits, Pulse};
use rifo_common::flow::stfq::Clock;
use rifo_common::flow::{Bucket, Fifo, Flow, IDLE, las};

/// 256 kbit/s, the least that the loader gives.
const SPARSE_RATE: u32 = 32;

struct Table(Vec<Bucket>);

impl Table {
    fn new() -> Self {
        Self(vec![Bucket::default(); 1 << 14])
    }

    /// The rank of a packet whose flow has `held` bytes in the queue.
    fn send(&mut self, hash: u64, now: u32, length: u32, held: u32) -> u16 {
        let bucket = &mut self.0[Bucket::index(hash, (1 << 14) - 1) as usize];
        let (flow, _) = bucket.claim(hash, now);
        let rank = las::rank(flow.attain(now, held, length, SPARSE_RATE), 1);
        flow.held = held + length;
        rank
    }

    fn bulk(&mut self, hash: u64, now: u32) -> Vec<u16> {
        (0..200).map(|_| self.send(hash, now, 1500, 3000)).collect()
    }
}

const FLOW: u64 = 0x1234_5678_9abc_def0;

#[test]
fn the_rank_grows_from_urgent_to_bulk() {
    let ranks = Table::new().bulk(FLOW, 0);
    assert!(ranks.is_sorted());
    assert_eq!((ranks[20], ranks[199]), (0, u16::MAX));
}

#[test]
fn a_call_stays_urgent_for_an_hour_even_in_a_standing_queue() {
    let mut table = Table::new();
    assert!((0..180_000).all(|packet| table.send(FLOW, packet * 20, 214, 428) == 0));
}

#[test]
fn a_slow_flow_that_is_backlogged_is_bulk() {
    let mut table = Table::new();
    let last = (0..200)
        .map(|packet| table.send(FLOW, packet * 100, 1500, 1500))
        .last();
    assert_eq!(last, Some(u16::MAX));
}

#[test]
fn a_bulk_flow_recovers_by_idling_or_by_turning_sparse() {
    for start in [0, u32::MAX - 500] {
        let mut table = Table::new();
        table.bulk(FLOW, start);
        assert_eq!(
            table.send(FLOW, start.wrapping_add(400), 100, 0),
            u16::MAX,
            "one timeout"
        );
        assert_eq!(table.send(FLOW, start.wrapping_add(400 + IDLE), 100, 0), 0);
    }
    let mut table = Table::new();
    table.bulk(FLOW, 0);
    let keystrokes = (1..=50).map(|key| table.send(FLOW, key * 200, 100, 0));
    assert_eq!(keystrokes.last(), Some(0));
}

#[test]
fn a_pause_that_we_caused_earns_no_credit() {
    let bulk = Flow {
        attained: las::BULK,
        held: 3000,
        ..Flow::default()
    };
    let after_a_second = |mut flow: Flow| flow.attain(1000, 0, 1500, SPARSE_RATE);
    assert_eq!(after_a_second(bulk), las::BULK - 32_000);
    assert_eq!(
        after_a_second(Flow {
            depth: 320_000,
            ..bulk
        }),
        las::BULK - 22_000
    );
    let mut dropped = bulk;
    dropped.throttle();
    assert!(after_a_second(dropped) >= las::BULK);
}

#[test]
fn another_cpus_later_clock_is_no_silence() {
    let mut table = Table::new();
    table.bulk(FLOW, 1004);
    assert_eq!(table.send(FLOW, 1000, 1500, 0), u16::MAX);
}

#[test]
fn a_million_small_flows_leave_the_ranks_right() {
    let (mut table, mut random) = (Table::new(), fastrand::Rng::with_seed(3));
    let old: Vec<_> = (0..100).map(|_| random.u64(..)).collect();
    let new: Vec<_> = (0..100).map(|_| random.u64(..)).collect();
    for flow in &old {
        table.bulk(*flow, 0);
    }
    let mut last = [Vec::new(), Vec::new()];
    for now in 0..1000 {
        assert!((0..1000).all(|_| table.send(random.u64(..), now, 200, 0) == 0));
        last = [&old, &new].map(|flows| {
            flows
                .iter()
                .map(|it| table.send(*it, now, 1500, 1500))
                .collect()
        });
    }
    // Two bulk flows that share a bucket leave the storm no slot of its own.
    for ranks in last {
        assert!(ranks.iter().filter(|rank| **rank == u16::MAX).count() >= 98);
    }
}

#[test]
fn bulk_flows_alone_keep_the_range_open() {
    let ranks: Vec<_> = (0..8)
        .map(|sequence| las::rank(las::BULK, sequence))
        .collect();
    assert_eq!(
        ranks.iter().filter(|rank| **rank == u16::MAX - 1).count(),
        1
    );
    assert_eq!(ranks.iter().filter(|rank| **rank == u16::MAX).count(), 7);
}

#[test]
fn a_flow_holds_its_share_until_its_last_packet_leaves() {
    let (mut flow, start) = (Flow::default(), u32::MAX - 100);
    flow.enqueue(
        Fifo {
            bytes: 3000,
            enqueued: start,
        },
        1000,
        1000,
    );
    let later = |bytes, behind: u32| {
        flow.holding(Fifo {
            bytes,
            enqueued: start.wrapping_add(1000 + behind),
        })
    };
    assert_eq!(
        [later(9000, 5000), later(7000, 5000), later(5000, 5000)],
        [2000, 1000, 0]
    );
}

const LIMITS: Limits = Limits {
    pair: 2250,
    slack: 40_000,
    link_rate: 1000,
    length: u32::MAX,
};

fn queue(bytes: u32) -> Fifo {
    Fifo {
        bytes,
        enqueued: 100_000,
    }
}

#[test]
fn a_deep_queue_spares_lone_packets_and_one_runners_pair() {
    let bulk = |position| Flow {
        attained: las::BULK,
        position,
        held: 1500,
        ..Flow::default()
    };
    let (mut pulse, one, other) = (Pulse::default(), bulk(99_000), bulk(100_000));
    let spares = |pulse: &Pulse, flow, bytes, held| pulse.spares(flow, queue(bytes), held, &LIMITS);
    assert!(spares(&pulse, &one, 9000, 1500), "nobody runs yet");
    assert!(!spares(&pulse, &one, 9000, 3000));

    pulse.enqueued(&other, true, &LIMITS);
    assert!(spares(&pulse, &other, 9000, 1500));
    assert!(!spares(&pulse, &one, 9000, 1500));
    assert!(spares(&pulse, &one, 9000, 0));
    assert!(spares(&pulse, &one, 2900, 1500), "the queue is under 3 ms");

    pulse.enqueued(&Flow { attained: 0, ..one }, true, &LIMITS);
    assert!(
        !spares(&pulse, &one, 9000, 1500),
        "a short flow cannot take the role"
    );
}

#[test]
fn an_idle_link_earns_slack_only_for_a_long_path() {
    let after_handshake = |ticks| {
        let mut flow = Flow {
            attained: las::BULK,
            held: 3000,
            depth: 5000,
            ..Flow::default()
        };
        flow.time(true, 0, 4, &LIMITS);
        flow.time(false, ticks, 4, &LIMITS);
        flow
    };
    // Five of the ticks were spent in our own queue, and four may be the clock's.
    let (far, near) = (after_handshake(25), after_handshake(9));
    let after_pauses = |flow: &Flow, pauses: u32, socket| {
        let mut pulse = Pulse::default();
        for pause in 1..=pauses {
            pulse.arrive(flow, queue(0), pause * 500, 1500, &LIMITS, || socket);
        }
        pulse
    };
    let spares = |pulse: Pulse| pulse.spares(&near, queue(15_000), 9000, &LIMITS);
    assert!(
        !spares(after_pauses(&far, 1, u32::MAX)),
        "one long pause earns little"
    );
    assert!(
        spares(after_pauses(&far, 2, u32::MAX)),
        "for every flow alike"
    );
    assert!(!spares(after_pauses(&near, 9, u32::MAX)));
    assert!(!spares(after_pauses(&far, 9, 0)), "its socket knows better");

    let mut pulse = after_pauses(&far, 2, u32::MAX);
    for _ in 0..200 {
        pulse.arrive(&far, queue(3000), 1000, 1500, &LIMITS, || u32::MAX);
    }
    assert!(!spares(pulse), "a busy link wears it down");
}

#[test]
fn stfq_ranks_a_flow_by_its_lead_and_forgives_it_once_served() {
    let (mut clock, mut greedy) = (Clock::default(), Flow::default());
    let mut ranks = Vec::new();
    for bytes in [0, 640, 1280] {
        let fifo = Fifo {
            bytes,
            enqueued: bytes,
        };
        let (start, rank) = clock.start(&mut greedy, bytes == 0, fifo);
        clock.charge(&mut greedy, start, fifo, 640);
        ranks.push(rank);
    }
    assert_eq!(ranks, [0, 10, 20]);
    assert_eq!(
        clock
            .start(
                &mut Flow::default(),
                true,
                Fifo {
                    bytes: 1920,
                    enqueued: 1920
                }
            )
            .1,
        0
    );

    let drained = |enqueued| Fifo { bytes: 0, enqueued };
    let (start, _) = clock.start(&mut greedy, false, drained(1920));
    clock.charge(&mut greedy, start, drained(1920), 640);
    assert_eq!(clock.start(&mut greedy, false, drained(2560)).1, 10);
}

#[test]
fn stfq_takes_a_flow_that_is_gigabytes_behind_for_what_it_is() {
    let mut quiet = Flow {
        finish: 0u32.wrapping_sub(3_100_000_000),
        ..Flow::default()
    };
    assert_eq!(Clock::default().start(&mut quiet, false, queue(0)).1, 0);
}
