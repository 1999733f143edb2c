//! The layouts of the stored formats, and the way from the older ones to today's.

use std::mem::offset_of;

use rifo_common::devices::Devices;
use rifo_common::flow as old;
use rifo_common::flows::table::{Bucket, Flow, Waiting};
use rifo_common::maps::{Shared, State};
use rifo_common::ruling::{RuleTally, SLOTS};

#[test]
fn the_state_of_an_older_format_is_taken_over_in_place() {
    macro_rules! offsets {
        ($type:ty: $($field:ident)*) => { [$(offset_of!($type, $field),)* size_of::<$type>()] };
    }
    assert_eq!(
        offsets!(Shared: registers last_length enqueued clock sum_expiry sum per_cpu_bias budgets),
        offsets!(State: registers last_length enqueued clock sum_expiry sum per_cpu_bias reserved)
    );
    assert_eq!(
        offsets!(Shared: sparing budgets share span),
        [52, 60, 76, 116, 128]
    );
    assert_eq!(
        offsets!(Flow: tag seen debt policy waiting age heavy demoted round_trip),
        [0, 4, 8, 12, 16, 28, 29, 30, 31, 32]
    );
    assert_eq!(size_of::<Bucket>(), 64);
    assert_eq!(
        offsets!(Devices: seats company next_bucket busiest),
        [0, 1024, 1044, 1048, 2080]
    );
}

fn migrated(attained: u32, finish: u32, round_trip: u32, has_debt: bool) -> Flow {
    let words = [7, 800, attained, finish, 11, 12, 13, round_trip];
    let flow = bytemuck::must_cast::<_, old::Flow>(words).migrated(has_debt);
    let waiting = Waiting {
        position: 11,
        depth: 12,
        held: 13,
    };
    assert_eq!((flow.tag, flow.seen, flow.waiting), (7, 800, waiting));
    flow
}

#[test]
fn a_flow_of_format_2_keeps_its_debt_its_age_and_its_lane() {
    let upload = migrated(150_000, 0xb201_2000, 41, true);
    assert_eq!(
        (upload.debt, upload.heavy, upload.round_trip),
        (150_000, 1, 41)
    );
    assert!(!upload.is_new() && upload.demoted != 0 && upload.policy == 0);

    let opening = migrated(74, 74, u32::MAX, true);
    assert_eq!((opening.debt, opening.heavy, opening.demoted), (74, 0, 0));
    assert!(opening.is_new() && opening.round_trip == u8::MAX);
    assert_eq!(migrated(0, 0, 900, true).round_trip, u8::MAX - 1);
}

#[test]
fn a_flow_of_format_1_keeps_its_count_and_its_tag() {
    let throttled = migrated((1 << 31) + 229_376, 0xdead_beef, 0, false);
    assert_eq!((throttled.debt, throttled.policy), (114_688, 0xdead_beef));
    assert!(throttled.heavy == 1 && !throttled.is_new());
    let small = migrated(3000, 0xdead_beef, 0, false);
    assert!(small.heavy == 0 && small.is_new());
}

#[test]
fn a_rules_counts_are_taken_over_in_place() {
    let tally: RuleTally = bytemuck::must_cast([1_u64, 2, 3]);
    assert_eq!(
        (tally.packets, tally.bytes, tally.dropped, SLOTS),
        (1, 2, 3, 2048)
    );
}
