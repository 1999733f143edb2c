//! A transfer's time over its time on an idle line, against its size.

use std::path::Path;

use anyhow::{Result, ensure};
use plotters::prelude::*;

use crate::chart::OURS;
use crate::report::Draw;

const THEIRS: RGBColor = RGBColor(213, 94, 0);
const FONT: (&str, u32) = ("sans-serif", 14);

/// A contender's name, and its ratio at each size in bytes.
pub type Curve = (&'static str, Vec<(f64, f64)>);

pub struct Curves {
    pub name: &'static str,
    /// Each has a title. They share their scales.
    pub panels: Vec<(String, Vec<Curve>)>,
}

/// As people say it: `30 KB`, `1 MB`.
pub fn size(bytes: f64) -> String {
    match bytes.round() {
        bytes @ ..1e6 => format!("{} KB", bytes / 1e3),
        bytes => format!("{} MB", bytes / 1e6),
    }
}

impl Draw for Curves {
    fn draw(&self, folder: &Path) -> Result<()> {
        let curves = self.panels.iter().flat_map(|it| &it.1);
        let (sizes, ratios): (Vec<f64>, Vec<f64>) = curves.flat_map(|it| it.1.clone()).unzip();
        ensure!(!sizes.is_empty(), "the chart's rows were not measured");
        let least = |all: &[f64]| all.iter().copied().fold(f64::INFINITY, f64::min);
        let most = |all: &[f64]| all.iter().copied().fold(0.0, f64::max);
        let (sizes, top) = (least(&sizes) / 1.3..most(&sizes) * 1.3, most(&ratios) * 1.2);

        let path = folder.join(self.name).with_extension("svg");
        let page = SVGBackend::new(&path, (900, 380)).into_drawing_area();
        page.fill(&WHITE)?;
        let areas = page.split_evenly((1, self.panels.len()));
        for (area, (title, curves)) in areas.iter().zip(&self.panels) {
            let mut chart = ChartBuilder::on(area)
                .caption(title, ("sans-serif", 16))
                .margin(12)
                .x_label_area_size(40)
                .y_label_area_size(48)
                .build_cartesian_2d(sizes.clone().log_scale(), 0.0..top)?;
            (chart.configure_mesh())
                .max_light_lines(0)
                .bold_line_style(BLACK.mix(0.08))
                .label_style(FONT)
                .x_label_formatter(&|it| size(*it))
                .y_label_formatter(&|it| format!("{it}"))
                .y_labels(8)
                .x_desc("size of the transfer")
                .y_desc("time, over that on an idle line")
                .draw()?;
            let idle = [(sizes.start, 1.0), (sizes.end, 1.0)];
            chart.draw_series(DashedLineSeries::new(idle, 4, 4, BLACK.mix(0.6).into()))?;
            for (name, points) in curves {
                let colour = if name.starts_with("RIFO") {
                    OURS
                } else {
                    THEIRS
                };
                let pen = colour.filled().stroke_width(2);
                chart
                    .draw_series(LineSeries::new(points.iter().copied(), pen).point_size(3))?
                    .label(*name)
                    .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], pen));
            }
            (chart.configure_series_labels())
                .position(SeriesLabelPosition::UpperLeft)
                .label_font(FONT)
                .draw()?;
        }
        Ok(page.present()?)
    }
}
