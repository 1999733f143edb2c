//! A sweep's figures as lines, one panel for each metric.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use super::sweeps::Sweep;
use super::{Figures, mean};

/// They stay apart for the colour-blind.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(86, 180, 233),
    RGBColor(0, 158, 115),
    RGBColor(0, 0, 0),
    RGBColor(230, 159, 0),
    RGBColor(213, 94, 0),
    RGBColor(150, 150, 150),
    RGBColor(204, 121, 167),
];
const FONT: (&str, u32) = ("sans-serif", 14);

pub fn draw(path: &Path, sweep: &Sweep, figures: &[Figures]) -> Result<()> {
    let rows = figures.len().div_ceil(2);
    let page = SVGBackend::new(path, (900, 60 + 280 * rows as u32)).into_drawing_area();
    page.fill(&WHITE)?;
    let (head, body) = page.split_vertically(60);
    head.draw(&Text::new(sweep.title, (12, 8), ("sans-serif", 20)))?;
    let step = 880 / i32::try_from(sweep.contenders.len())?;
    for ((place, (name, _)), colour) in (0..).zip(sweep.contenders).zip(COLOURS) {
        let left = 12 + place * step;
        head.draw(&PathElement::new(
            [(left, 44), (left + 18, 44)],
            colour.stroke_width(3),
        ))?;
        head.draw(&Text::new(*name, (left + 23, 38), FONT))?;
    }
    let (axis, values) = sweep.axis;
    for (area, figures) in body.split_evenly((rows, 2)).iter().zip(figures) {
        let line = |points: &[Vec<f64>]| -> Vec<_> {
            let all = values
                .iter()
                .zip(points)
                .map(|(value, seeds)| (*value, mean(seeds)));
            all.filter(|(_, figure)| figure.is_normal()).collect()
        };
        let points = figures.series.iter().flat_map(|(_, it)| line(it));
        let Some(most) = points.map(|point| point.1).reduce(f64::max) else {
            continue;
        };
        let mut chart = ChartBuilder::on(area)
            .caption(figures.title, ("sans-serif", 16))
            .margin(12)
            .margin_right(24)
            .x_label_area_size(36)
            .y_label_area_size(56)
            .build_cartesian_2d(values[0]..values[values.len() - 1], 0.0..most * 1.05)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_labels(7)
            .y_labels(6)
            .x_desc(axis)
            .label_style(FONT)
            .draw()?;
        // Backwards, so that the first contender lies on top.
        for ((_, points), colour) in figures.series.iter().zip(COLOURS).rev() {
            chart.draw_series(LineSeries::new(line(points), colour.stroke_width(2)))?;
        }
    }
    Ok(page.present()?)
}
