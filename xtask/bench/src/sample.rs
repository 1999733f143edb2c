//! Measurements, and their medians and spread.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

/// One run of one contender in one row of a benchmark.
#[derive(Debug, Serialize, Deserialize)]
pub struct Sample {
    pub row: String,
    pub contender: String,
    pub run: u32,
    /// Puts samples from several machines back in order.
    job: u32,
    pub values: BTreeMap<String, f64>,
}

static JOB: AtomicU32 = AtomicU32::new(0);

pub fn next_job() -> u32 {
    JOB.fetch_add(1, Relaxed)
}

/// Prints a sample. A value that could not be measured is left out.
pub fn emit<'a>(
    row: &str,
    contender: &str,
    run: u32,
    values: impl IntoIterator<Item = (&'a str, f64)>,
) {
    let values = values.into_iter().filter(|(_, value)| value.is_finite());
    let sample = Sample {
        row: row.into(),
        contender: contender.into(),
        run,
        job: JOB.load(Relaxed),
        values: values.map(|(name, value)| (name.into(), value)).collect(),
    };
    println!("{}", serde_json::json!(sample));
}

/// The only value of a run that ended in an error.
pub const FAILED: &str = "failed";

pub struct Samples(pub Vec<Sample>);

impl Samples {
    pub fn read(path: &Path) -> Result<Self> {
        let text = std::fs::read_to_string(path)?;
        let mut samples: Vec<Sample> = text
            .lines()
            .map(serde_json::from_str)
            .collect::<Result<_, _>>()?;
        ensure!(!samples.is_empty(), "nothing was measured; check --only");
        samples.sort_by_key(|sample| sample.job);
        Ok(Self(samples))
    }

    pub fn ensure_none_failed(&self) -> Result<()> {
        let failed = self.0.iter().filter(|it| it.values.contains_key(FAILED));
        let failed: Vec<_> = failed
            .map(|it| format!("\n  {} ({})", it.row, it.contender))
            .collect();
        ensure!(failed.is_empty(), "these runs failed:{}", failed.concat());
        Ok(())
    }

    /// The rows that have this value, in the order in which they were measured.
    pub fn rows(&self, value: &str) -> Vec<&str> {
        distinct(
            self.0
                .iter()
                .filter(|it| it.values.contains_key(value))
                .map(|it| it.row.as_str()),
        )
    }

    pub fn contenders(&self, row: &str) -> Vec<&str> {
        distinct(
            self.0
                .iter()
                .filter(|it| it.row == row)
                .map(|it| it.contender.as_str()),
        )
    }

    fn by_run(&self, row: &str, contender: &str, value: &str) -> BTreeMap<u32, f64> {
        let chosen = self
            .0
            .iter()
            .filter(|it| it.row == row && it.contender == contender);
        chosen
            .filter_map(|it| Some((it.run, *it.values.get(value)?)))
            .collect()
    }

    pub fn spread(&self, row: &str, contender: &str, value: &str) -> Spread {
        Spread::of(self.by_run(row, contender, value).into_values().collect())
    }

    /// One contender over another, taken within each run, so that a slow minute cancels out.
    pub fn ratio(&self, row: &str, over: &str, under: &str, value: &str) -> Spread {
        let under = self.by_run(row, under, value);
        let over = self.by_run(row, over, value).into_iter();
        Spread::of(
            over.filter_map(|(run, over)| Some(over / under.get(&run)?))
                .collect(),
        )
    }
}

fn distinct<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut seen = Vec::new();
    for name in names {
        if !seen.contains(&name) {
            seen.push(name);
        }
    }
    seen
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl Spread {
    fn of(mut values: Vec<f64>) -> Self {
        values.sort_by(f64::total_cmp);
        let at = |index: usize| values.get(index).copied().unwrap_or(f64::NAN);
        let last = values.len().saturating_sub(1);
        Self {
            median: f64::midpoint(at(last / 2), at(last.div_ceil(2))),
            min: at(0),
            max: at(last),
        }
    }

    pub fn percent(self) -> Self {
        Self {
            median: self.median * 100.0,
            min: self.min * 100.0,
            max: self.max * 100.0,
        }
    }
}

/// The median, and the range if it shows at this precision.
impl Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places = f.precision().unwrap_or(1);
        let [median, min, max] =
            [self.median, self.min, self.max].map(|it| format!("{it:.places$}"));
        if self.median.is_nan() {
            f.write_str("-")
        } else if min == max {
            f.write_str(&median)
        } else {
            write!(f, "{median} ({min}-{max})")
        }
    }
}

/// The share of CPU time, in percent, that a hypervisor took during a run. A shaper that is not
/// running sends nothing, so much of it spoils the figures.
pub const STOLEN: &str = "stolen_percent";

/// Stolen ticks, and all ticks.
pub struct Steal(f64, f64);

impl Steal {
    pub fn start() -> Result<Self> {
        let stat = std::fs::read_to_string("/proc/stat")?;
        let ticks = stat.split_whitespace().skip(1).take(8).map(str::parse);
        let ticks: Vec<f64> = ticks.collect::<Result<_, _>>()?;
        Ok(Self(
            ticks.last().copied().unwrap_or(0.0),
            ticks.iter().sum(),
        ))
    }

    pub fn percent(self) -> Result<(&'static str, f64)> {
        let now = Self::start()?;
        Ok((STOLEN, 100.0 * (now.0 - self.0) / (now.1 - self.1)))
    }
}

/// Jain's index of fairness: 1 for equal shares, and 1/n where one of n has everything.
pub fn jain(shares: &[f64]) -> f64 {
    let squares: f64 = shares.iter().map(|share| share * share).sum();
    shares.iter().sum::<f64>().powi(2) / (squares * shares.len() as f64)
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

pub fn p99(values: &[f64]) -> f64 {
    percentile(values, 99)
}

/// By the nearest rank.
pub fn percentile(values: &[f64], percent: usize) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = (sorted.len() * percent).div_ceil(100);
    sorted
        .get(rank.saturating_sub(1))
        .copied()
        .unwrap_or(f64::NAN)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statistics_match_ones_worked_out_by_hand() {
        assert_eq!(
            Spread::of(vec![9.0, 1.0, 2.0, 4.0]).to_string(),
            "3.0 (1.0-9.0)"
        );
        assert_eq!(Spread::of(Vec::new()).to_string(), "-");
        let values: Vec<_> = (1..=200).rev().map(f64::from).collect();
        assert_eq!(
            [mean(&values), p99(&values)].map(|it| it.to_string()),
            ["100.5", "198"]
        );
        assert_eq!(jain(&[3.0, 1.0]).to_string(), "0.8");
    }
}
