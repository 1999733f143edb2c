//! What RIFO must reach in each row.

use super::rows::{self, Against, Row};
use super::{BACK, FIFO, FQ_CODEL, IDLE, ONE_LANE, Traffic, WITHOUT};
use crate::everyday::verdicts::{Bound, Columns, Targets};
use crate::everyday::{CAKE, GOODPUT, RIFO};
use crate::network::RoundTrip;

fn bounds(row: &Row) -> Vec<(&'static str, Bound)> {
    let saturated = row.uploads > 0;
    let mut targets = match row.against {
        Against::Rivals | Against::Cake => {
            let short = match row.traffic {
                Traffic::Pages if row.uploads < 40 => Bound::Third,
                Traffic::Tiny => Bound::Below(1.03, 0.0),
                _ => Bound::Below(1.0, 0.0),
            };
            let long = if row.traffic == Traffic::File {
                Bound::Below(1.03, 0.0)
            } else {
                Bound::None
            };
            let mut targets = vec![
                ("short_ms", short),
                ("long_ms", long),
                ("voice_ms", Bound::Below(1.0, 0.5)),
                ("video_loss", Bound::Below(1.0, 0.3)),
                ("video_p99_ms", Bound::Below(1.1, 0.0)),
                ("message_ms", Bound::Below(0.5, 0.0)),
            ];
            let mixed = row.setup.round_trip == RoundTrip::Mixed;
            targets.extend(mixed.then_some(("jain", Bound::AtLeast(0.9))));
            targets
        }
        Against::Base(_) | Against::Fifo => vec![
            ("short_ms", Bound::None),
            ("voice_loss", Bound::Below(1.0, 1.0)),
            ("video_loss", Bound::Below(1.0, 1.0)),
        ],
        Against::FifoLanes | Against::Here => vec![
            ("short_ms", Bound::None),
            ("voice_loss", Bound::AtMost(3.0)),
            ("video_loss", Bound::AtMost(1.5)),
        ],
    };
    targets.extend(saturated.then_some((GOODPUT, Bound::Share(0.97))));
    targets.push((BACK, Bound::Share(0.97)));
    targets
}

fn columns(against: Against) -> Columns {
    let (idle, shown, rivals, ours): (_, &[_], &[_], &[_]) = match against {
        Against::Rivals => (Some(IDLE), &[FIFO], &[FQ_CODEL, CAKE], &[RIFO]),
        Against::Cake => (Some(IDLE), &[FIFO], &[CAKE], &[RIFO]),
        Against::Base(_) | Against::Fifo | Against::FifoLanes => (None, &[], &[WITHOUT], &[RIFO]),
        Against::Here => (None, &[], &[FIFO], &[ONE_LANE, RIFO]),
    };
    Columns {
        idle,
        shown,
        rivals,
        ours,
    }
}

pub fn targets() -> impl Iterator<Item = Targets> {
    rows::all(true).into_iter().map(|row| Targets {
        row: row.to_string(),
        columns: columns(row.against),
        bounds: (bounds(&row).into_iter())
            .map(|it| (it.0.into(), it.1))
            .collect(),
    })
}
