//! The bands of ranks, the histogram of the queue, and the highest rank admitted.

use std::mem::offset_of;

use rifo_common::maps::Counters;
use rifo_common::profile::{BANDS, FULL, Profile, band, bands, fill_scale};
use rifo_common::rule::{Arithmetic, Params, Registers, Verdict};

#[test]
fn every_rank_is_in_the_band_that_claims_it() {
    assert!(bands().flatten().eq(0..=u16::MAX));
    assert_eq!(bands().count(), BANDS);
    for (number, ranks) in bands().enumerate() {
        assert!(ranks.clone().all(|rank| band(rank) == number), "{ranks:?}");
    }
}

#[test]
fn a_length_falls_in_the_first_step_that_covers_it() {
    for buffer in [1, 3, 10, 20, 333, 65_535] {
        for length in 0..=buffer {
            let mut profile = Profile::default();
            profile.count_fill(length, fill_scale(buffer), 2);
            assert_eq!(
                profile.fill[(length * 10).div_ceil(buffer) as usize],
                2,
                "{length}/{buffer}"
            );
            let exact = 2 * FULL * u64::from(length) / u64::from(buffer);
            assert!(profile.fill_sum.abs_diff(exact) <= 2, "{length}/{buffer}");
        }
    }
}

#[test]
fn the_profile_keeps_the_layout_of_format_1() {
    let layout = [
        offset_of!(Profile, fill),
        offset_of!(Profile, fill_sum),
        size_of::<Profile>(),
    ];
    assert_eq!(layout, [552, 640, 648]);
    assert_eq!(
        [offset_of!(Counters, profile), size_of::<Counters>()],
        [256, 1024]
    );
}

#[test]
fn the_highest_rank_admitted_is_where_the_verdict_turns() {
    for arithmetic in [Arithmetic::Exact, Arithmetic::Pow2] {
        let params = Params {
            tracking_range: 9,
            buffer: 20,
            guaranteed: 2,
            arithmetic,
        };
        for (min, max) in [(10, 40), (7, 7), (0, u16::MAX), (u16::MAX, 0)] {
            let registers = Registers {
                min,
                max,
                counter: 1,
            };
            for length in 0..=21 {
                let admits =
                    |rank: &u16| { registers }.offer(*rank, length, &params) == Verdict::Admit;
                assert_eq!(
                    registers.highest_admitted(length, &params),
                    (0..=u16::MAX).rfind(admits)
                );
            }
        }
    }
}
