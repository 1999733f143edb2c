//! What RIFO must reach in each row.

use std::time::Duration;

use super::load::Load;
use super::rows::{self, Row};
use super::rule::Rule;
use super::watched::Watched;
use super::{AS_A_LINE, IDLE, transfers};
use crate::everyday::link::Traffic;
use crate::everyday::verdicts::{Bound, Columns, Targets};
use crate::everyday::{CAKE, GOODPUT, RIFO, UNFINISHED};

/// Up to this much of the line's time, a transfer should hardly notice the load.
const BRIEF: Duration = Duration::from_secs(1);
/// Beyond this it is one of the long transfers, which pay for that.
const LONG: Duration = Duration::from_secs(5);
const LOSS: Bound = Bound::Below(1.0, 0.3);

fn bounds_under(row: &Row, rule: Rule) -> Vec<(String, Bound)> {
    let kept = rule
        .payload()
        .map_or(Bound::None, |it| Bound::Within(it, 0.05));
    let voice = [
        ("voice_ms", Bound::AtMost(5.0)),
        ("voice_p99_ms", Bound::None),
        ("voice_loss", Bound::AtMost(0.3)),
    ];
    let named: Vec<_> = match (rule, row.watched) {
        (Rule::Background, _) => vec![
            ("share_percent", Bound::AtLeast(90.0)),
            (GOODPUT, Bound::None),
        ],
        (Rule::Urgent, _) => vec![
            ("share_percent", Bound::Within(90.0, 0.08)),
            (GOODPUT, Bound::None),
        ],
        (_, Watched::Long(_)) => vec![("flow_mbit", kept), (GOODPUT, Bound::None)],
        (_, Watched::Mix(Traffic::Flood)) => [
            &voice[..],
            &[("delivered_mbit", kept), ("short_ms", Bound::None)],
        ]
        .concat(),
        (_, Watched::Mix(_)) => [&voice[..], &[(GOODPUT, kept)]].concat(),
        (_, Watched::Transfers(sizes)) => {
            return sizes
                .iter()
                .map(|it| (transfers::figure(*it), Bound::Below(1.1, 0.0)))
                .collect();
        }
        _ => vec![
            ("call_loss", LOSS),
            ("call_p99_ms", Bound::None),
            (GOODPUT, kept),
        ],
    };
    named.into_iter().map(|it| (it.0.into(), it.1)).collect()
}

fn bounds(row: &Row) -> Vec<(String, Bound)> {
    if let Some(rule) = row.rule {
        return bounds_under(row, rule);
    }
    let named = |all: &[(&str, Bound)]| all.iter().map(|it| (it.0.into(), it.1)).collect();
    let mut bounds: Vec<_> = match row.watched {
        Watched::Page(_) | Watched::Objects => named(&[("page_ms", Bound::Third)]),
        Watched::Segments => named(&[("segment_ms", Bound::Third)]),
        Watched::Transfers(sizes) => {
            let bound = |size| match row.time_of(size) {
                time if time <= BRIEF => Bound::Third,
                time if time <= LONG => Bound::Below(1.05, 0.0),
                _ => Bound::None,
            };
            let each = sizes.iter().map(|it| (transfers::figure(*it), bound(*it)));
            each.collect()
        }
        Watched::Long(_) => named(match row.load {
            None => &[],
            Some(Load::Background(_)) => &[("share_percent", Bound::AtLeast(90.0))],
            Some(_) if row.own => &[("flow_mbit", Bound::None)],
            Some(Load::Swarm) => &[("flow_mbit", Bound::Share(0.8))],
            Some(_) => &[("flow_mbit", Bound::Share(0.9))],
        }),
        Watched::Crowd(_) => named(&[("jain", Bound::AtLeast(0.95))]),
        Watched::Irtt => named(&[("call_loss", LOSS), ("call_p99_ms", Bound::None)]),
        Watched::WebRtc => named(&[
            ("call_mbit", Bound::ShareOfIdle(0.8)),
            ("frame_p99_ms", Bound::None),
        ]),
        Watched::Mix(Traffic::Pages) => named(&[("short_ms", Bound::Third), ("voice_loss", LOSS)]),
        Watched::Mix(_) => named(&[("video_loss", LOSS), ("video_p99_ms", Bound::None)]),
    };
    bounds.extend([
        (UNFINISHED.into(), Bound::Never),
        (GOODPUT.into(), Bound::Share(0.97)),
    ]);
    bounds
}

fn columns(row: &Row) -> Columns {
    if let Some(rule) = row.rule {
        // Another device's load would be on that line too.
        let comparable = rule.limit().is_some() && (row.own || row.load.is_none());
        return Columns {
            idle: None,
            shown: &[],
            rivals: if comparable { &[AS_A_LINE] } else { &[] },
            ours: &[RIFO],
        };
    }
    Columns {
        idle: Some(IDLE),
        shown: &[],
        rivals: &[CAKE],
        ours: &[RIFO],
    }
}

/// Those of the row's table, and the idle line only where something is held against it.
pub fn contenders(row: &Row) -> Vec<&'static str> {
    let on_idle = |it: &(_, Bound)| matches!(it.1, Bound::Third | Bound::ShareOfIdle(_));
    let idle = matches!(row.watched, Watched::Transfers(_)) || bounds(row).iter().any(on_idle);
    let mut contenders = columns(row).all();
    contenders.retain(|it| idle || *it != IDLE);
    contenders
}

pub fn targets() -> impl Iterator<Item = Targets> {
    rows::all(true).into_iter().map(|row| Targets {
        row: row.to_string(),
        columns: columns(&row),
        bounds: bounds(&row),
    })
}
