//! Markdown tables, or the same figures as JSON.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;
use serde_json::{Map, Value, json};

use crate::sample::{STOLEN, Samples, mean};

pub trait Draw {
    /// Writes an SVG file in the folder.
    fn draw(&self, folder: &Path) -> Result<()>;
}

#[derive(Default)]
pub struct Report {
    /// The first row of each is its heading.
    pub tables: Vec<Vec<Vec<String>>>,
    /// Figures for the top level of the JSON.
    pub headline: Map<String, Value>,
    pub chart: Option<Box<dyn Draw>>,
}

impl Report {
    pub fn table(&mut self, heading: &[&str], rows: Vec<Vec<String>>) {
        if !rows.is_empty() {
            let heading = heading.iter().map(ToString::to_string).collect();
            self.tables
                .push([heading].into_iter().chain(rows).collect());
        }
    }

    pub fn print(mut self, samples: &Samples, as_json: bool) -> Result<()> {
        let mut out = io::stdout().lock();
        if as_json {
            let mut rows = json!({});
            for sample in &samples.0 {
                for value in sample.values.keys() {
                    rows[&sample.row][&sample.contender][value] =
                        json!(samples.spread(&sample.row, &sample.contender, value));
                }
            }
            self.headline.insert("rows".into(), rows);
            return Ok(writeln!(out, "{:#}", Value::Object(self.headline))?);
        }
        for table in &self.tables {
            let width =
                |column: usize| table.iter().map(|row| row[column].len()).max().unwrap_or(0);
            let widths: Vec<_> = (0..table[0].len()).map(width).collect();
            let rule: Vec<_> = widths.iter().map(|width| "-".repeat(*width)).collect();
            for row in table[..1].iter().chain([&rule]).chain(&table[1..]) {
                for (cell, width) in row.iter().zip(&widths) {
                    write!(out, "| {cell:width$} ")?;
                }
                writeln!(out, "|")?;
            }
            writeln!(out)?;
        }
        let stolen: Vec<_> = samples
            .0
            .iter()
            .filter_map(|it| it.values.get(STOLEN).copied())
            .collect();
        if mean(&stolen) >= 1.0 {
            writeln!(
                out,
                "A hypervisor took {:.0}% of the CPU time during these runs.",
                mean(&stolen)
            )?;
        }
        Ok(())
    }
}

/// `met`, or which of the named targets were missed.
pub fn verdict<'a>(targets: impl IntoIterator<Item = (&'a str, bool)>) -> String {
    let missed: Vec<_> = targets
        .into_iter()
        .filter(|(_, met)| !met)
        .map(|(name, _)| name)
        .collect();
    if missed.is_empty() {
        "met".into()
    } else {
        format!("MISSED: {}", missed.join(", "))
    }
}
