//! Which figures the chart shows.

use super::rows::{self, Row};
use super::watched::Watched;
use super::{IDLE, transfers};
use crate::curves::{Curve, Curves};
use crate::everyday::{CAKE, RIFO};
use crate::sample::Samples;

fn curve(samples: &Samples, rows: &[Row], contender: &'static str) -> Curve {
    let mut points = Vec::new();
    for row in rows {
        let Watched::Transfers(sizes) = row.watched else {
            continue;
        };
        points.extend(sizes.iter().map(|size| {
            let ratio = samples.ratio(&row.to_string(), contender, IDLE, &transfers::figure(*size));
            (*size as f64, ratio.median)
        }));
    }
    points.retain(|it| it.1.is_finite());
    (contender, points)
}

pub fn chart(samples: &Samples) -> Curves {
    let panel = |rows: [Row; 2]| {
        let (company, megabits) = (rows[0].company(), rows[0].rate() / 1_000_000);
        let title = format!("Beside {}, {megabits} Mbit/s", company.unwrap_or_default());
        let curves = [CAKE, RIFO].map(|it| curve(samples, &rows, it));
        (title, curves.into())
    };
    Curves {
        name: "everyday",
        panels: rows::charted().map(panel).into(),
    }
}
