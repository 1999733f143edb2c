//! A sweep's figures as Markdown.

use super::sweeps::Sweep;
use super::{Figures, mean};

/// To three significant digits.
fn number(value: f64) -> String {
    if !value.is_normal() {
        return "-".into();
    }
    let places = (2.0 - value.log10().floor()).max(0.0) as usize;
    format!("{value:.places$}")
}

/// Each cell is the mean over the seeds. Below the first row, the range of its ratio to the first
/// follows, taken seed by seed.
pub fn render(sweep: &Sweep, figures: &Figures) -> String {
    let (axis, values) = sweep.axis;
    let mut rows = vec![
        (
            figures.title,
            values
                .iter()
                .map(|value| format!("{axis} {value}"))
                .collect(),
        ),
        ("---", vec!["---".to_owned(); values.len()]),
    ];
    for (index, (name, points)) in figures.series.iter().enumerate() {
        let cell = |(seeds, first): (&Vec<f64>, &Vec<f64>)| {
            let ratios = || seeds.iter().zip(first).map(|(it, first)| it / first);
            let (least, most) = (
                ratios().fold(f64::NAN, f64::min),
                ratios().fold(f64::NAN, f64::max),
            );
            let range =
                (index > 0 && least.is_finite()).then(|| format!(" ({least:.2}-{most:.2})"));
            number(mean(seeds)) + &range.unwrap_or_default()
        };
        rows.push((
            name,
            points.iter().zip(&figures.series[0].1).map(cell).collect(),
        ));
    }
    let line = |(name, cells): &(&str, Vec<String>)| format!("| {name} | {} |", cells.join(" | "));
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
