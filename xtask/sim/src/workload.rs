//! Flows: their sizes, their ends, and when they start.

use fastrand::Rng;

use crate::fabric::{Fabric, Route};
use crate::packet::{SECOND, Time};

/// Cumulative probabilities and sizes. A draw takes the first step that covers it.
#[rustfmt::skip]
const WEB_SEARCH: &[(f64, u64)] = &[
    (0.15, 1), (0.2, 10_000), (0.3, 20_000), (0.4, 30_000), (0.53, 50_000), (0.6, 80_000),
    (0.7, 200_000), (0.8, 1_000_000), (0.9, 2_000_000), (0.97, 5_000_000), (1.0, 10_000_000),
];
#[rustfmt::skip]
const DATA_MINING: &[(f64, u64)] = &[
    (0.1, 180), (0.2, 216), (0.3, 560), (0.4, 900), (0.5, 1100), (0.6, 1870), (0.7, 3160),
    (0.8, 10_000), (0.9, 400_000), (0.95, 3_160_000), (0.98, 100_000_000), (1.0, 1_000_000_000),
];
const SHAPE: f64 = 1.05;
/// The least size, for a mean of 100 KB before the tail is cut.
const SCALE: f64 = 100_000.0 * (SHAPE - 1.0) / SHAPE;
const LARGEST_PARETO: u64 = 1_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Workload {
    Websearch,
    Datamining,
    /// Shape 1.05, from 4.8 KB to 1 GB
    Pareto,
}

impl Workload {
    fn steps(self) -> Option<&'static [(f64, u64)]> {
        match self {
            Self::Websearch => Some(WEB_SEARCH),
            Self::Datamining => Some(DATA_MINING),
            Self::Pareto => None,
        }
    }

    /// The size below which this share of flows lies.
    pub fn quantile(self, share: f64) -> u64 {
        match self.steps() {
            Some(steps) => steps[steps.partition_point(|(covered, _)| *covered < share)].1,
            None => ((SCALE / (1.0 - share).powf(1.0 / SHAPE)) as u64).min(LARGEST_PARETO),
        }
    }

    pub fn mean(self) -> f64 {
        let Some(steps) = self.steps() else {
            let cut = (SCALE / LARGEST_PARETO as f64).powf(SHAPE - 1.0);
            return SCALE * (SHAPE - cut) / (SHAPE - 1.0);
        };
        let before = [0.0].into_iter().chain(steps.iter().map(|step| step.0));
        steps
            .iter()
            .zip(before)
            .map(|((covered, size), before)| (covered - before) * *size as f64)
            .sum()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub time: Time,
    pub bytes: u64,
    pub route: Route,
}

/// Poisson arrivals between all pairs of hosts. They depend on nothing but these arguments, so
/// every scheduler meets the same flows.
pub fn arrivals(
    workload: Workload,
    per_second: f64,
    fabric: &Fabric,
    seed: u64,
) -> impl Iterator<Item = Arrival> {
    let (mut random, mut seconds) = (Rng::with_seed(seed), 0.0);
    std::iter::repeat_with(move || {
        seconds -= (1.0 - random.f64()).ln() / per_second;
        let from = random.u16(..fabric.hosts());
        let to = (from + random.u16(1..fabric.hosts())) % fabric.hosts();
        let spines = [(); 2].map(|()| random.u16(..fabric.spines));
        Arrival {
            time: (seconds * SECOND as f64) as Time,
            bytes: workload.quantile(random.f64()),
            route: fabric.route(from, to, spines),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mean_is_that_of_its_sizes() {
        assert!((Workload::Websearch.mean() - 987_600.15).abs() < 0.01);
        for workload in [Workload::Websearch, Workload::Datamining, Workload::Pareto] {
            // Ever finer slices towards the tail, where Pareto has its weight.
            let edge = |slice: i32| 1.0 - 0.9999f64.powi(slice);
            let part =
                |slice| (edge(slice + 1) - edge(slice)) * workload.quantile(edge(slice)) as f64;
            let mean: f64 = (0..250_000).map(part).sum();
            assert!(
                (mean / workload.mean() - 1.0).abs() < 1e-3,
                "{workload:?}: {mean}"
            );
        }
    }
}
