//! The bands of ranks, the histogram of the queue, and the highest rank admitted.

use std::mem::offset_of;

use rifo_common::maps::{Counters, Outcome, Reason};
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
                profile.fill()[(length * 10).div_ceil(buffer) as usize],
                2,
                "{length}/{buffer}"
            );
            let exact = 2 * FULL * u64::from(length) / u64::from(buffer);
            assert!(profile.fill_sum().abs_diff(exact) <= 2, "{length}/{buffer}");
        }
    }
}

#[test]
fn a_packet_counts_under_the_outcome_of_its_reason() {
    for reason in Reason::ALL
        .into_iter()
        .filter(|it| it.outcome() != Outcome::Unranked)
    {
        let mut profile = Profile::default();
        profile.count_band(22, reason, 1);
        let outcomes = [Outcome::Admitted, Outcome::Dropped, Outcome::Marked];
        assert_eq!(
            profile.of_band(22),
            outcomes.map(|it| u64::from(it == reason.outcome()))
        );
    }
}

#[test]
fn the_counters_keep_the_layout_of_format_1() {
    assert_eq!(
        [offset_of!(Counters, profile), size_of::<Counters>()],
        [256, 1536]
    );
    let mut profile = Profile::default();
    profile.count_band(5, Reason::Rank, 7);
    profile.count_fill(3, fill_scale(10), 2);
    let words: [u64; 145] = bytemuck::must_cast(profile);
    let used: Vec<_> = words
        .into_iter()
        .enumerate()
        .filter(|(_, word)| *word != 0)
        .collect();
    assert_eq!(
        used,
        [
            (32 + 5, 7),
            (128 + 13, 2),
            (144, (2 * 3 * 256u64).wrapping_neg())
        ]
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

/// A later release reads the start of these maps.
#[test]
fn the_revision_and_the_gate_keep_their_layout() {
    use rifo_common::gate::Gate;
    use rifo_common::settings::{Live, Revision};
    let revision = [
        offset_of!(Live, revision.rate),
        offset_of!(Live, revision.download),
        offset_of!(Live, revision.time),
        offset_of!(Live, revision.streak),
        offset_of!(Live, revision.tracking_range),
        offset_of!(Live, revision.buffer),
        offset_of!(Live, revision.k_per_myriad),
        size_of::<Revision>(),
    ];
    assert_eq!(revision, [0, 8, 16, 24, 28, 32, 36, 40]);
    let gate = [
        offset_of!(Gate, packets),
        offset_of!(Gate, blanks),
        offset_of!(Gate, received),
        offset_of!(Gate, unseen),
        offset_of!(Gate, latest),
    ];
    assert_eq!(gate, [0, 32, 40, 48, 56]);
}
