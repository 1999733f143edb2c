//! What is kept only for callers of earlier releases gives what those releases gave.

use rifo_common::flow::spare::{Limits, Pulse};
use rifo_common::flow::stfq::Clock;
use rifo_common::flow::{Bucket, Fifo, las};

/// Every function, on a seeded sequence of packets. The digest is that of commits f2de81a and edd28b2.
#[test]
fn the_flows_of_the_first_release_give_the_same_results() {
    const LIMITS: Limits = Limits {
        pair: 2250,
        slack: 40_000,
        link_rate: 1000,
        length: u32::MAX,
    };
    let mut random = fastrand::Rng::with_seed(7);
    let (mut table, mut pulse, mut clock) =
        ([Bucket::default(); 2], Pulse::default(), Clock::default());
    let (mut now, mut enqueued, mut digest) = (u32::MAX - 9000, 0, 0u64);
    for sequence in 0..200_000 {
        let pause = random.choice([1, 1, 3, 50]).unwrap() + 3000 * u32::from(sequence % 9973 == 0);
        now = now.wrapping_add(random.u32(..pause));
        let flows = if sequence % 50 == 0 { 9 } else { 3 };
        let (hash, length) = (random.u64(..flows) * 0x1_0000_0001, random.u32(60..9000));
        let bytes = random.choice([0, 2000, 9000, 30_000]).unwrap();
        let fifo = Fifo { bytes, enqueued };
        let (flow, new) = table[Bucket::index(hash, 1) as usize].claim(hash, now);
        let held = flow.holding(fifo);
        let woke = flow.time(random.u8(..) == 0, now, 4, &LIMITS);
        let round_trip = random.u32(..9);
        pulse.arrive(flow, fifo, now, length, &LIMITS, || round_trip);
        let rank = las::rank(flow.attain(now, held, length, 32), sequence);
        let (start, lead) = clock.start(flow, new, fifo);
        let spared = pulse.spares(flow, fifo, held, &LIMITS);
        if spared {
            flow.enqueue(fifo, held, length);
            pulse.enqueued(flow, woke, &LIMITS);
            clock.charge(flow, start, fifo, length);
            enqueued += length;
        } else {
            flow.throttle();
        }
        for result in [
            held,
            start,
            rank.into(),
            lead.into(),
            spared.into(),
            woke.into(),
        ] {
            digest = (digest ^ u64::from(result)).wrapping_mul(0x100_0000_01b3);
        }
    }
    assert_eq!(digest, 12_378_631_257_891_912_208);
}
