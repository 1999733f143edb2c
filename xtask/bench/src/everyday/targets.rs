//! What RIFO must reach in each row, and the tables that say whether it did.

use super::rows::{self, Against, Row};
use super::{FIFO, IDLE, ONE_LANE, RIFO, RIVALS, Traffic, WITHOUT};
use crate::chart::Chart;
use crate::network::RoundTrip;
use crate::report::Report;
use crate::sample::Samples;

pub const GOODPUT: &str = "goodput_mbit";
/// That of the direction which is only kept full.
pub const BACK: &str = "goodput_back_mbit";

#[derive(Clone, Copy)]
enum Bound {
    /// At most the other's times the first number, plus the second.
    Below(f64, f64),
    /// At least this share of the other's.
    Share(f64),
    /// What it adds to the idle link's is at most a third of what the other adds.
    Third,
    AtMost(f64),
    AtLeast(f64),
    /// The figure is shown, and not judged.
    None,
}

impl Bound {
    /// The least and the most that are allowed.
    fn range(self, other: f64, idle: f64) -> (f64, f64) {
        match self {
            Self::Below(times, plus) => (0.0, other * times + plus),
            Self::Share(share) => (other * share, f64::INFINITY),
            Self::Third => (0.0, idle + (other - idle).max(0.0) / 3.0),
            Self::AtMost(most) => (0.0, most),
            Self::AtLeast(least) => (least, f64::INFINITY),
            Self::None => (0.0, f64::INFINITY),
        }
    }
}

/// The figures of a row. Those that its traffic does not yield are left out later.
fn targets(row: &Row) -> Vec<(&'static str, Bound)> {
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
        Against::Here => vec![
            ("short_ms", Bound::None),
            ("voice_loss", Bound::AtMost(3.0)),
            ("video_loss", Bound::AtMost(1.5)),
        ],
    };
    targets.extend(saturated.then_some((GOODPUT, Bound::Share(0.97))));
    targets.push((BACK, Bound::Share(0.97)));
    targets
}

/// The columns of a table: those shown only, those that set the bar, and ours.
type Columns = [&'static [&'static str]; 3];

fn columns(against: Against) -> Columns {
    match against {
        Against::Rivals => [&[IDLE, FIFO], &RIVALS, &[RIFO]],
        Against::Cake => [&[IDLE, FIFO], &[RIVALS[1]], &[RIFO]],
        Against::Base(_) | Against::Fifo => [&[], &[WITHOUT], &[RIFO]],
        Against::Here => [&[], &[FIFO], &[ONE_LANE, RIFO]],
    }
}

/// One line for each figure, and whether it met its target, if it has one.
fn lines(samples: &Samples, row: &Row) -> Vec<(Vec<String>, Option<bool>)> {
    let (name, [shown, others, ours]) = (row.to_string(), columns(row.against));
    let mut lines = Vec::new();
    for (value, bound) in targets(row) {
        let of = |contender: &str| samples.spread(&name, contender, value).median;
        if of(RIFO).is_nan() {
            continue;
        }
        let better = if [GOODPUT, BACK].contains(&value) {
            f64::max
        } else {
            f64::min
        };
        let best = others.iter().map(|it| of(it)).fold(f64::NAN, better);
        let (least, most) = bound.range(best, of(IDLE));
        let judged = !matches!(bound, Bound::None);
        let met = ours.iter().all(|it| (least..=most).contains(&of(it)));
        let number = |it: f64| match it {
            _ if it.is_nan() => "-".into(),
            ..10.0 => format!("{it:.2}"),
            _ => format!("{it:.1}"),
        };
        let mut line = vec![name.clone(), value.into()];
        for contender in [shown, others, ours].concat() {
            let idle = contender == IDLE && value != "short_ms";
            line.push(number(if idle { f64::NAN } else { of(contender) }));
        }
        line.push(match (judged, met) {
            (false, _) => String::new(),
            (true, true) => "met".into(),
            (true, false) => format!(
                "MISSED: {}",
                number(if most.is_infinite() { least } else { most })
            ),
        });
        lines.push((line, judged.then_some(met)));
    }
    lines
}

pub fn report(samples: &Samples) -> Report {
    let (mut report, all) = (Report::default(), rows::all(true));
    let mut verdicts = Vec::new();
    for kind in [Against::Rivals, Against::Cake, Against::Fifo, Against::Here].map(columns) {
        let rows = all.iter().filter(|row| columns(row.against) == kind);
        let (lines, met): (Vec<_>, Vec<_>) = rows.flat_map(|row| lines(samples, row)).unzip();
        verdicts.extend(met.into_iter().flatten());
        let heading = [&["Row", "Figure"][..], &kind.concat(), &["Target"]].concat();
        report.table(&heading, lines);
    }
    let met = verdicts.iter().filter(|met| **met).count();
    let counts = [met, verdicts.len() - met];
    report.table(
        &["Targets met", "Missed"],
        vec![counts.map(|it| it.to_string()).into()],
    );
    (report.headline).extend([
        ("met".into(), met.into()),
        ("missed".into(), counts[1].into()),
    ]);
    let panels = [
        (
            "short flows, 4 uploads, 20M, 40 ms",
            "short_ms",
            "mean time, ms",
        ),
        (
            "messages, 4 uploads, 20M, 10 ms",
            "message_ms",
            "mean time, ms",
        ),
        (
            "burst video, 2 uploads, 20M, 0 ms",
            "video_p99_ms",
            "p99 delay, ms",
        ),
        (
            "from cold, 1 upload, 20M, 150 ms",
            GOODPUT,
            "goodput, Mbit/s",
        ),
    ];
    report.chart = Some(Chart::new("everyday", samples, &panels));
    report
}
