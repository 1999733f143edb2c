//! The sampler behind the count of flows.

use rifo_common::census::Sampler;

/// The packets that are picked in one second, and the packets that they stand for.
fn second(sampler: &mut Sampler, which: u64, packets: u64) -> (u64, u64) {
    let mut random = fastrand::Rng::with_seed(which);
    let times = (0..packets).map(|it| 1_000_000_000 * which + 1_000_000_000 * it / packets);
    let weights = times.map(|now| sampler.weight(now, random.u32(..)));
    weights.fold((0, 0), |(picked, sum), it| (picked + it.min(1), sum + it))
}

#[test]
fn a_cpu_that_is_a_moment_behind_does_not_start_it_afresh() {
    let mut sampler = Sampler::default();
    second(&mut sampler, 0, 10_000_000);
    let weight = sampler.weight(999_999_999, 0);
    assert!(weight > 100 && sampler.weight(999_999_999 - (1 << 24), 0) >= weight);
}

#[test]
fn the_work_is_bounded_and_the_count_stays_true() {
    let mut sampler = Sampler::default();
    assert_eq!(second(&mut sampler, 0, 25_000), (25_000, 25_000));
    for (which, packets) in [(1, 100_000), (2, 10_000_000), (3, 40_000)] {
        let (picked, counted) = second(&mut sampler, which, packets);
        assert!((7000..35_000).contains(&picked), "{picked} of {packets}");
        assert!(counted.abs_diff(packets) < packets / 20, "{counted}");
    }
    // A flood that has ended hides nothing.
    second(&mut sampler, 4, 10_000_000);
    second(&mut sampler, 5, 50);
    assert_eq!(second(&mut sampler, 6, 50), (50, 50));
}
