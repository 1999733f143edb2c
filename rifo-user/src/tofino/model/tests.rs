//! What `replay` cannot show: the model against the rule while its tables change.

use rifo_common::rule::{Params, Verdict};

use super::*;
use crate::settings::Tuning;

fn settings(buffer: &str, arithmetic: crate::settings::Arithmetic) -> Settings {
    let tuning = Tuning {
        buffer: buffer.parse().ok(),
        arithmetic: Some(arithmetic),
        ..Tuning::default()
    };
    tuning.or_paper()
}

const BOTH: [crate::settings::Arithmetic; 2] = [
    crate::settings::Arithmetic::Exact,
    crate::settings::Arithmetic::Pow2,
];

/// Whether the model decides as the rule does on a packet that falls between `min` and `max`.
fn agrees(model: &mut Tofino, params: &Params, [min, rank, max]: [u16; 3], length: u32) -> bool {
    model.min = Bound {
        counter: 1,
        rank: min,
    };
    model.max = Bound {
        counter: 1,
        rank: max,
    };
    let verdict = Registers {
        min,
        max,
        counter: 2,
    }
    .judge(rank, length, params);
    model.process(rank, length) == (verdict == Verdict::Admit)
}

#[test]
fn every_step_of_a_retune_leaves_the_old_rule_or_the_new() {
    for arithmetic in BOTH {
        let (old, new) = (
            settings("100", arithmetic),
            settings("300", arithmetic).rule(),
        );
        let mut model = Tofino::new(&old).unwrap();
        let follows = |model: &mut Tofino, params: &Params| {
            let mut cases = (0..4000)
                .step_by(97)
                .flat_map(|rank| [30, 70, 200].map(|it| (rank, it)));
            cases.all(|(rank, length)| agrees(model, params, [0, rank, 4000], length))
        };
        assert!(!follows(&mut model, &new));
        let rule = Rule {
            params: new,
            header_port: 1,
            enforce: true,
        };
        for change in rule.retune() {
            model.apply(change);
            assert!(follows(&mut model, &old.rule()) || follows(&mut model, &new));
        }
        assert!(follows(&mut model, &new));
    }
}

#[test]
fn the_verdict_turns_at_the_right_rank_for_the_largest_buffers() {
    let mut random = fastrand::Rng::with_seed(5);
    for (arithmetic, buffer) in BOTH.into_iter().zip(["4096", "65535"]) {
        let params = settings(buffer, arithmetic).rule();
        let mut model = Tofino::new(&settings(buffer, arithmetic)).unwrap();
        for _ in 0..5000 {
            // Each magnitude is as likely as any other.
            let max = random.u16(..) >> random.u32(..16);
            let length = params.buffer - (random.u32(..=params.buffer) >> random.u32(..12));
            let registers = Registers {
                min: 0,
                max,
                counter: 2,
            };
            let (mut admitted, mut dropped) = (0, max);
            while dropped - admitted > 1 {
                let middle = admitted.midpoint(dropped);
                match registers.judge(middle, length, &params) {
                    Verdict::Admit => admitted = middle,
                    _ => dropped = middle,
                }
            }
            for rank in [admitted, dropped] {
                assert!(
                    agrees(&mut model, &params, [0, rank, max], length),
                    "{rank} {max} {length}"
                );
            }
        }
    }
}

#[test]
fn a_wrong_entry_changes_a_verdict() {
    let settings = settings("20", BOTH[0]);
    let mut model = Tofino::new(&settings).unwrap();
    assert!(agrees(&mut model, &settings.rule(), [0, 9, 10], 15));
    model.apply(Change::Modify(
        tables::LEFT[0][0],
        vec![Entry::exact(&[15, 10], &[0])],
    ));
    assert!(!agrees(&mut model, &settings.rule(), [0, 9, 10], 15));
}
