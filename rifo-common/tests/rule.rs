//! The rule against an independent statement of it, and its invariants.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rifo_common::maps::{CONTENDED, Reason, State, Tally};
use rifo_common::queue::{Backlog, Unit};
use rifo_common::rank;
use rifo_common::rule::{Arithmetic, Params, Registers, Verdict};

/// Small values, and values at the top of the range where a product could overflow.
fn edgy() -> impl Strategy<Value = u32> {
    prop_oneof![0..64u32, any::<u32>(), u32::MAX - 8..=u32::MAX]
}

fn params() -> impl Strategy<Value = Params> {
    (edgy(), edgy(), any::<bool>()).prop_map(|(buffer, guaranteed, pow2)| Params {
        tracking_range: 100,
        buffer: buffer.max(1),
        guaranteed: guaranteed % buffer.max(1),
        arithmetic: if pow2 {
            Arithmetic::Pow2
        } else {
            Arithmetic::Exact
        },
    })
}

fn after(ranks: [u16; 3], params: &Params) -> Registers {
    ranks
        .into_iter()
        .fold(Registers::INITIAL, |it, rank| it.track(rank, params))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 4096,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn verdicts_match_wide_arithmetic(params in params(), ranks: [u16; 3], length in edgy()) {
        let registers = after(ranks, &params);
        let [r, min, max] = [ranks[2], registers.min, registers.max].map(i128::from);
        let [l, b, g] = [length, params.buffer, params.guaranteed].map(i128::from);
        let p = |v: i128| v.checked_ilog2().map_or(0, |bits| 1i128 << bits);
        let passes = match params.arithmetic {
            Arithmetic::Exact => (r - min) * b <= (b - l) * (max - min),
            Arithmetic::Pow2 => p(r - min) * p(b - g) <= p(b - l) * p(max - min),
        };
        let expected = match () {
            () if l >= b => Verdict::DropFull,
            () if max == min || l <= g || passes => Verdict::Admit,
            () => Verdict::DropRank,
        };
        prop_assert_eq!(registers.judge(ranks[2], length, &params), expected);
    }

    #[test]
    fn a_more_urgent_packet_never_fares_worse(params in params(), ranks: [u16; 3], length in edgy()) {
        let registers = after(ranks, &params);
        let admits = |rank| registers.judge(rank, length, &params) == Verdict::Admit;
        prop_assert!(admits(ranks[0].min(ranks[1])) || !admits(ranks[0].max(ranks[1])));
    }

    #[test]
    fn registers_survive_their_word(min: u16, max: u16, counter: u32) {
        let registers = Registers { min, max, counter };
        prop_assert_eq!(Registers::from_word(registers.to_word()), registers);
    }
}

#[test]
fn lowering_t_below_the_counter_starts_a_new_range() {
    let params = Params {
        tracking_range: 5,
        buffer: 9,
        guaranteed: 0,
        arithmetic: Arithmetic::Exact,
    };
    let registers = Registers {
        min: 1,
        max: 90,
        counter: 400,
    }
    .track(7, &params);
    assert_eq!(
        registers,
        Registers {
            min: 7,
            max: 7,
            counter: 1
        }
    );
}

#[test]
fn offloaded_buffers_count_as_their_packets() {
    let length = |buffers, bytes, unit| Backlog { buffers, bytes }.length(unit, || 1514);
    assert_eq!(length(10, 640, Unit::Packets), 10);
    assert_eq!(length(10, 15_140, Unit::Packets), 10);
    assert_eq!(length(1, 45 * 1514, Unit::Packets), 45);
    assert_eq!(length(1, 68_130, Unit::Bytes), 68_130);
}

#[test]
fn fields_are_masked_shifted_and_saturated() {
    assert_eq!(rank::from_field(0, u32::MAX, 0), None);
    assert_eq!(rank::from_field(0xff, 0xff00, 8), None);
    assert_eq!(rank::from_field(0x1234, 0xff00, 8), Some(0x12));
    assert_eq!(rank::from_field(5, u32::MAX, 10), Some(0));
    assert_eq!(rank::from_field(65_536, u32::MAX, 0), Some(65_535));
}

#[test]
fn traffic_classes_are_in_the_documented_order() {
    // CS6, EF, CS5, AF41, AF31, AF21, AF11, default, CS1, LE
    let ranks = [48, 46, 40, 34, 26, 18, 10, 0, 8, 1].map(rank::from_dscp);
    assert!(ranks.is_sorted_by(|a, b| a < b), "{ranks:?}");
    assert_eq!(rank::from_dscp(63), rank::from_dscp(0));
}

/// A later release takes over the maps that this one made.
#[test]
fn the_maps_keep_the_layout_of_format_1() {
    use std::mem::offset_of;

    use rifo_common::flow::{Bucket, Flow};
    assert_eq!(
        [size_of::<State>(), size_of::<Tally>(), size_of::<Bucket>()],
        [128, 16, 64]
    );
    assert_eq!(
        [
            offset_of!(State, registers),
            offset_of!(State, last_length),
            offset_of!(State, enqueued),
            offset_of!(State, clock),
            offset_of!(State, sum_expiry),
            offset_of!(State, sum),
            offset_of!(State, per_cpu_bias),
            offset_of!(State, pulse),
        ],
        [0, 8, 12, 16, 28, 32, 40, 48]
    );
    assert_eq!(
        [
            offset_of!(Flow, tag),
            offset_of!(Flow, seen),
            offset_of!(Flow, attained),
            offset_of!(Flow, finish),
            offset_of!(Flow, position),
            offset_of!(Flow, depth),
            offset_of!(Flow, held),
            offset_of!(Flow, round_trip),
        ],
        [0, 4, 8, 12, 16, 20, 24, 28]
    );
    assert_eq!(Registers::from_word(0), Registers::INITIAL);
    assert_eq!(
        Registers::from_word(0x9_0028_fff5),
        Registers {
            min: 10,
            max: 40,
            counter: 9
        }
    );
    assert!(
        Reason::ALL
            .into_iter()
            .zip(0..)
            .all(|(reason, index)| reason as u32 == index)
    );
    assert_eq!(
        Reason::ALL.map(Reason::name).join(" "),
        "rule spared no_queue full rank observed_full observed_rank ecn no_rank control malformed"
    );
    assert_eq!(CONTENDED, 15);
}

#[test]
fn the_packed_form_tracks_as_the_plain_one_does() {
    let edges = [0, 1, 2, u16::MAX - 1, u16::MAX];
    let ranges = edges.map(|min| edges.map(|max| (min, max)));
    for (tracking_range, counter) in [
        (1, 0),
        (1, 1),
        (9, 8),
        (9, 9),
        (9, 10),
        (u32::MAX, u32::MAX - 1),
        (u32::MAX, u32::MAX),
    ] {
        let params = Params {
            tracking_range,
            buffer: 1,
            guaranteed: 0,
            arithmetic: Arithmetic::Exact,
        };
        for &(min, max) in ranges.as_flattened() {
            let old = Registers { min, max, counter };
            for rank in edges {
                assert_eq!(
                    Registers::track_word(old.to_word(), rank, &params),
                    old.track(rank, &params).to_word()
                );
            }
        }
    }
}
