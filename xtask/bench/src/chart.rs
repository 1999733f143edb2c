//! Horizontal bars with the range of the runs.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use crate::report::Draw;
use crate::sample::{Samples, Spread};

pub const OURS: RGBColor = RGBColor(0, 114, 178);
const THEIRS: RGBColor = RGBColor(175, 175, 175);
const BAR_HEIGHT: u32 = 19;

pub struct Chart {
    name: &'static str,
    panels: Vec<Panel>,
}

/// A title, what the axis shows, and the bars. Each has a scale of its own.
type Panel = (String, &'static str, Vec<(String, Spread)>);

impl Chart {
    /// A panel for each row, value and axis, with a bar for each contender.
    pub fn new(
        name: &'static str,
        samples: &Samples,
        panels: &[(&str, &str, &'static str)],
    ) -> Self {
        let panel = |(row, value, axis): &(&str, &str, &'static str)| {
            let bar = |it: &str| (it.to_owned(), samples.spread(row, it, value));
            let bars = samples.contenders(row).into_iter().map(bar).collect();
            ((*row).to_owned(), *axis, bars)
        };
        Self {
            name,
            panels: panels.iter().map(panel).collect(),
        }
    }
}

impl Draw for Chart {
    fn draw(&self, folder: &Path) -> Result<()> {
        let path = folder.join(self.name).with_extension("svg");
        let bars = self
            .panels
            .iter()
            .map(|(.., bars)| bars.len())
            .max()
            .unwrap_or(0) as u32;
        let columns = self.panels.len().clamp(1, 2);
        let rows = self.panels.len().div_ceil(columns).max(1);
        let size = (450 * columns as u32, (bars * BAR_HEIGHT + 85) * rows as u32);
        let page = SVGBackend::new(&path, size).into_drawing_area();
        page.fill(&WHITE)?;
        for (area, (title, axis, bars)) in
            page.split_evenly((rows, columns)).iter().zip(&self.panels)
        {
            let longest = bars
                .iter()
                .map(|(_, it)| it.max)
                .fold(f64::MIN_POSITIVE, f64::max);
            let count = bars.len() as f64;
            let mut chart = ChartBuilder::on(area)
                .caption(title, ("sans-serif", 16))
                .margin(10)
                .x_label_area_size(36)
                .y_label_area_size(90)
                .build_cartesian_2d(0.0..longest * 1.18, 0.0..count)?;
            let mut mesh = chart.configure_mesh();
            mesh.disable_mesh()
                .y_labels(0)
                .x_labels(5)
                .label_style(("sans-serif", 13));
            mesh.x_desc(*axis).draw()?;
            let font = ("sans-serif", 14);
            for (index, (name, spread)) in bars.iter().enumerate() {
                let y = count - index as f64 - 0.5;
                let foreign = ["FIFO", "fq", "cake", "empty", "idle", "without"]
                    .iter()
                    .any(|it| name.starts_with(it));
                let colour = if foreign { THEIRS } else { OURS };
                let plot = chart.plotting_area();
                plot.draw(&Rectangle::new(
                    [(0.0, y - 0.38), (spread.median, y + 0.38)],
                    colour.filled(),
                ))?;
                plot.draw(&PathElement::new([(spread.min, y), (spread.max, y)], BLACK))?;
                let (left, middle) = chart.backend_coord(&(0.0, y));
                let (right, _) = chart.backend_coord(&(spread.max, y));
                page.draw(&Text::new(name.as_str(), (left - 85, middle - 6), font))?;
                page.draw(&Text::new(
                    format!("{:.1}", spread.median),
                    (right + 5, middle - 6),
                    font,
                ))?;
            }
        }
        Ok(page.present()?)
    }
}
