//! The entries that make up the score test and the verdict. The P4 file of each arithmetic explains
//! its tables.

use rifo_common::rule::Arithmetic;

use super::tables::{self, Action, Change, Entry, Lookup, Match, Table};

/// The bits in each of the two pieces of `l`.
const PIECE: u32 = 6;

/// The largest `B` that the tables serve.
pub const fn largest_buffer(arithmetic: Arithmetic) -> u32 {
    match arithmetic {
        Arithmetic::Exact => 1 << (2 * PIECE),
        Arithmetic::Pow2 => u16::MAX as u32,
    }
}

/// A table that a program has only if it was compiled for this arithmetic.
#[must_use]
pub const fn hallmark(arithmetic: Arithmetic) -> Table {
    match arithmetic {
        Arithmetic::Exact => tables::RIGHT[0].0,
        Arithmetic::Pow2 => tables::SPAN_LOG.0,
    }
}

/// Every table of the arithmetic, with each of its actions.
#[cfg(feature = "switch")]
#[must_use]
pub fn lookups(arithmetic: Arithmetic) -> Vec<Lookup> {
    let (mut all, verdict) = match arithmetic {
        Arithmetic::Exact => (
            [tables::LEFT.as_flattened(), &tables::RIGHT].concat(),
            tables::EXACT_VERDICT,
        ),
        Arithmetic::Pow2 => (
            vec![tables::POSITION_LOG, tables::SPAN_LOG, tables::ROOM_LOG],
            tables::POW2_VERDICT,
        ),
    };
    all.extend([tables::ADMIT, tables::DROP_FULL, tables::DROP_RANK].map(|it| (verdict, it)));
    all
}

/// Empties every table of the arithmetic, and fills it.
pub fn install(arithmetic: Arithmetic, buffer: u32) -> Vec<Change> {
    let (lookups, verdict, rules) = match arithmetic {
        Arithmetic::Exact => (products(buffer), tables::EXACT_VERDICT, exact_verdicts()),
        Arithmetic::Pow2 => (logarithms(), tables::POW2_VERDICT, pow2_verdicts()),
    };
    let mut changes = Vec::new();
    for (lookup, entries) in lookups {
        changes.extend([Change::Clear(lookup.0), Change::Add(lookup, entries)]);
    }
    changes.push(Change::Clear(verdict));
    for (priority, (action, keys)) in (1..).zip(rules) {
        let entry = |key| Entry {
            key,
            priority: Some(priority),
            data: Vec::new(),
        };
        changes.push(Change::Add(
            (verdict, action),
            keys.into_iter().map(entry).collect(),
        ));
    }
    changes
}

fn products(buffer: u32) -> Vec<(Lookup, Vec<Entry>)> {
    let mut all = Vec::new();
    for (length_shift, row) in [0, PIECE].into_iter().zip(tables::LEFT) {
        for (span_shift, lookup) in [0, 8].into_iter().zip(row) {
            // A miss gives 0, so a factor of 0 needs no entry.
            let pairs = (1..1 << PIECE).flat_map(|piece| (1..256).map(move |byte| (piece, byte)));
            let entry = |(piece, byte): (u32, u32)| {
                Entry::exact(
                    &[piece, byte],
                    &[(piece << length_shift) * (byte << span_shift)],
                )
            };
            all.push((lookup, pairs.map(entry).collect()));
        }
    }
    for ((lookup, first), (_, second)) in bank(0, buffer).into_iter().zip(bank(1, buffer)) {
        all.push((lookup, [first, second].concat()));
    }
    all
}

/// `B` times each byte of `Max - r`.
pub fn bank(number: u32, buffer: u32) -> [(Lookup, Vec<Entry>); 2] {
    [(tables::RIGHT[0], 0), (tables::RIGHT[1], 8)].map(|(lookup, shift)| {
        let entry = |byte: u32| Entry::exact(&[number, byte], &[buffer * (byte << shift)]);
        (lookup, (0..256).map(entry).collect())
    })
}

fn logarithms() -> Vec<(Lookup, Vec<Entry>)> {
    let by_exponent = |result: fn(u32) -> u32| {
        let entry = |exponent: u32| {
            let leading_one = Match::Prefix {
                value: 1u128 << exponent,
                length: 16 - exponent,
            };
            Entry::new(vec![leading_one], vec![result(exponent)])
        };
        (0..16).map(entry).collect()
    };
    vec![
        (tables::POSITION_LOG, by_exponent(|exponent| exponent + 1)),
        (
            tables::SPAN_LOG,
            by_exponent(|exponent| (2 << exponent) - 1),
        ),
        (
            tables::ROOM_LOG,
            by_exponent(|exponent| exponent.wrapping_neg() & 0xff),
        ),
    ]
}

/// Actions in the order of their priority, each with the keys that lead to it.
type Verdicts = Vec<(Action, Vec<Vec<Match>>)>;

const ANY: Match = bits(0, 0);
const NO: Match = bits(0, 1);
const YES: Match = bits(1, 1);

const fn bits(value: u32, mask: u32) -> Match {
    Match::Ternary { value, mask }
}

fn exact_verdicts() -> Verdicts {
    vec![
        (tables::DROP_FULL, vec![vec![NO, ANY, ANY]]),
        (tables::DROP_RANK, vec![vec![ANY, YES, YES]]),
    ]
}

fn pow2_verdicts() -> Verdicts {
    let (position_is, shortfall_is) = (|it| bits(it, 0x1f), |it| bits(it, 0xf));
    let mut admitted = vec![
        vec![ANY, NO, ANY, ANY, ANY],
        vec![ANY, ANY, position_is(0), ANY, ANY],
        // `r - Min` never exceeds `Max - Min`.
        vec![ANY, ANY, ANY, shortfall_is(0), ANY],
    ];
    for exponent in 0..16 {
        for shortfall in 1..16 - exponent {
            let needed = 1 << (exponent + shortfall);
            let (position, span) = (position_is(exponent + 1), bits(needed, needed));
            admitted.push(vec![ANY, ANY, position, shortfall_is(shortfall), span]);
        }
    }
    vec![
        (tables::DROP_FULL, vec![vec![NO, ANY, ANY, ANY, ANY]]),
        (tables::ADMIT, admitted),
        (tables::DROP_RANK, vec![vec![ANY; 5]]),
    ]
}
