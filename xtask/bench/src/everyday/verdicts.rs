//! The tables that say whether RIFO reached its targets.

use crate::report::Report;
use crate::sample::Samples;

/// The other is the best of a row's rivals.
#[derive(Clone, Copy)]
pub enum Bound {
    /// At most the other's times the first number, plus the second.
    Below(f64, f64),
    /// At least this share of the other's.
    Share(f64),
    /// What it adds to the idle figure is at most a third of what the other adds.
    Third,
    /// At least this share of the idle figure.
    ShareOfIdle(f64),
    /// At most so many times the idle figure.
    TimesIdle(f64),
    /// Off the first number by at most the second as a share of it.
    Within(f64, f64),
    AtMost(f64),
    AtLeast(f64),
    /// The figure counts mishaps, and is shown only if there were some.
    Never,
    /// The figure is shown, and not judged.
    None,
}

impl Bound {
    /// The limit, and whether it is an upper one. There is none if what it rests on was not
    /// measured. Of two, it is that on the side of `ours`.
    fn limit(self, others: &[f64], idle: f64, ours: f64) -> Option<(f64, bool)> {
        let best = |better: fn(f64, f64) -> f64| others.iter().copied().fold(f64::NAN, better);
        let (limit, upper) = match self {
            Self::Below(times, plus) => (best(f64::min) * times + plus, true),
            Self::Share(share) => (best(f64::max) * share, false),
            Self::Third => {
                let added = (best(f64::min) - idle).clamp(0.0, f64::INFINITY);
                (idle + added / 3.0, true)
            }
            Self::ShareOfIdle(share) => (idle * share, false),
            Self::TimesIdle(times) => (idle * times, true),
            Self::Within(aim, off) if ours > aim => (aim * (1.0 + off), true),
            Self::Within(aim, off) => (aim * (1.0 - off), false),
            Self::AtMost(most) => (most, true),
            Self::AtLeast(least) => (least, false),
            Self::Never => (0.0, true),
            Self::None => return None,
        };
        (!limit.is_nan()).then_some((limit, upper))
    }
}

/// The contenders of a table. Rows that have the same share one.
#[derive(Clone, Copy, PartialEq)]
pub struct Columns {
    /// The one that has no load beside it.
    pub idle: Option<&'static str>,
    pub shown: &'static [&'static str],
    /// Those that set the bar.
    pub rivals: &'static [&'static str],
    pub ours: &'static [&'static str],
}

impl Columns {
    pub fn all(self) -> Vec<&'static str> {
        [self.idle.as_slice(), self.shown, self.rivals, self.ours].concat()
    }
}

/// What RIFO must reach in one row. A figure that no contender yields is left out.
pub struct Targets {
    pub row: String,
    pub columns: Columns,
    pub bounds: Vec<(String, Bound)>,
}

fn number(value: f64) -> String {
    match value {
        _ if value.is_nan() => "-".into(),
        ..10.0 => format!("{value:.2}"),
        ..1000.0 => format!("{value:.1}"),
        _ => format!("{value:.0}"),
    }
}

/// One line for each figure, and whether it met its target, if it has one.
fn lines(samples: &Samples, targets: &Targets) -> Vec<(Vec<String>, Option<bool>)> {
    let Targets { row, columns, .. } = targets;
    let measured = samples.contenders(row);
    let ours = || columns.ours.iter().filter(|it| measured.contains(it));
    let mut lines = Vec::new();
    for (figure, bound) in &targets.bounds {
        let mishaps = matches!(bound, Bound::Never);
        let of = |contender: &&str| {
            let spread = samples.spread(row, contender, figure);
            if mishaps { spread.max } else { spread.median }
        };
        let values: Vec<_> = columns.all().iter().map(of).collect();
        if (values.iter()).all(|it| it.is_nan() || (mishaps && *it == 0.0)) {
            continue;
        }
        let rivals: Vec<_> = columns.rivals.iter().map(of).collect();
        let limit = bound.limit(
            &rivals,
            columns.idle.as_ref().map_or(f64::NAN, of),
            ours().next().map_or(f64::NAN, of),
        );
        let verdict = limit.filter(|_| ours().count() > 0).map(|(limit, upper)| {
            // A run that did not yield the figure is within neither limit.
            let within = |it: f64| if upper { it <= limit } else { it >= limit };
            (ours().map(of).all(within), limit)
        });
        let mut line = vec![row.clone(), figure.clone()];
        line.extend(values.into_iter().map(number));
        line.push(match verdict {
            None => String::new(),
            Some((true, _)) => "met".into(),
            Some((false, limit)) => format!("MISSED: {}", number(limit)),
        });
        lines.push((line, verdict.map(|it| it.0)));
    }
    lines
}

pub fn report(samples: &Samples, rows: &[Targets]) -> Report {
    let (mut report, mut verdicts, mut done) = (Report::default(), Vec::new(), Vec::new());
    for columns in rows.iter().map(|it| it.columns) {
        if done.contains(&columns) {
            continue;
        }
        done.push(columns);
        let rows = rows.iter().filter(|it| it.columns == columns);
        let (lines, met): (Vec<_>, Vec<_>) = rows.flat_map(|it| lines(samples, it)).unzip();
        verdicts.extend(met.into_iter().flatten());
        let heading = [&["Row", "Figure"][..], &columns.all(), &["Target"]].concat();
        report.table(&heading, lines);
    }
    let met = verdicts.iter().filter(|met| **met).count();
    let missed = verdicts.len() - met;
    report.table(
        &["Targets met", "Missed"],
        vec![vec![met.to_string(), missed.to_string()]],
    );
    (report.headline).extend([("met".into(), met.into()), ("missed".into(), missed.into())]);
    report
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn verdict(bound: Bound, times: &[(&str, Option<f64>)]) -> Option<bool> {
        let sample = |(contender, time): &(&str, Option<f64>)| {
            let values = time.map_or(json!({}), |it| json!({ "ms": it }));
            let sample =
                json!({"row": "row", "contender": contender, "run": 0, "job": 0, "values": values});
            serde_json::from_value(sample).unwrap()
        };
        let targets = Targets {
            row: "row".into(),
            columns: Columns {
                idle: Some("idle"),
                shown: &[],
                rivals: &["cake"],
                ours: &["RIFO"],
            },
            bounds: vec![("ms".into(), bound)],
        };
        lines(&Samples(times.iter().map(sample).collect()), &targets)[0].1
    }

    #[test]
    fn a_figure_that_rifo_did_not_yield_misses_its_target() {
        let with = |ours| [("idle", Some(100.0)), ("cake", Some(400.0)), ("RIFO", ours)];
        assert_eq!(verdict(Bound::Third, &with(Some(200.0))), Some(true));
        assert_eq!(verdict(Bound::Third, &with(Some(201.0))), Some(false));
        assert_eq!(verdict(Bound::Third, &with(None)), Some(false));
    }

    #[test]
    fn nothing_is_judged_against_a_rival_that_was_not_run() {
        let alone = [("idle", Some(100.0)), ("RIFO", Some(100.0))];
        assert_eq!(verdict(Bound::Third, &alone), None);
        assert_eq!(verdict(Bound::ShareOfIdle(0.8), &alone), Some(true));
    }
}
