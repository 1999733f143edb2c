//! The benchmarks. `measure` needs root and prints samples; `report` turns samples into tables.

#![expect(
    clippy::cast_precision_loss,
    clippy::cast_possible_truncation,
    reason = "counts become statistics"
)]

mod chart;
mod cost;
mod curves;
mod everyday;
mod export;
mod footprint;
mod instructions;
mod modem;
mod network;
mod picture;
mod program;
mod rate;
mod report;
mod retune;
mod sample;
mod service;
mod switch;
mod top;
mod tuning;

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    Everyday,
    Adapt,
    Instructions,
    Cost,
    Rate,
    Footprint,
    Export,
    Leaks,
    Retune,
    Service,
    Switch,
    Top,
    Tuning,
}

#[derive(clap::Args)]
struct Plan {
    /// The rifo-user program
    #[arg(long)]
    rifo: PathBuf,
    /// Where the packages of the household's clients and servers are unpacked
    #[arg(long)]
    packages: Option<PathBuf>,
    /// A program that sets the rates of `cake`
    #[arg(long)]
    rival: Option<PathBuf>,
    #[arg(long)]
    trace: Vec<PathBuf>,
    #[arg(long)]
    runs: Option<u32>,
    #[arg(long, default_value = "")]
    only: String,
    #[arg(long, default_value = "")]
    contender: String,
    #[arg(long)]
    full: bool,
    #[arg(long)]
    in_vm: bool,
    #[arg(long, default_value_t = 0)]
    shard: u32,
    #[arg(long, default_value_t = 1)]
    shards: u32,
}

impl Plan {
    fn runs(&self, default: u32) -> std::ops::Range<u32> {
        0..self.runs.unwrap_or(default)
    }

    fn wants(&self, row: &str) -> bool {
        self.only.split('|').any(|text| row.contains(text))
    }

    /// As [`Self::wants`], for work that several virtual machines share by taking turns.
    fn takes(&self, row: &str) -> bool {
        self.wants(row) && sample::next_job() % self.shards == self.shard
    }
}

/// Does `work` for every item at once, each on a thread of its own.
fn in_parallel<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = items
            .into_iter()
            .map(|item| scope.spawn(move || work(item)))
            .collect();
        threads
            .into_iter()
            .map(|it| it.join().map_err(|_| anyhow!("a thread panicked"))?)
            .collect()
    })
}

#[derive(Parser)]
enum Step {
    Measure {
        benchmark: Benchmark,
        #[command(flatten)]
        plan: Plan,
    },
    /// Print a picture of `top`
    Picture { rifo: PathBuf },
    Report {
        benchmark: Benchmark,
        samples: PathBuf,
        #[arg(long)]
        json: bool,
        #[arg(long)]
        charts: Option<PathBuf>,
    },
}

fn main() -> Result<()> {
    match Step::parse() {
        Step::Measure { benchmark, plan } => match benchmark {
            Benchmark::Everyday => everyday::measure(&plan),
            Benchmark::Adapt => everyday::changing::measure(&plan),
            Benchmark::Instructions => instructions::measure(&plan),
            Benchmark::Cost => cost::measure(&plan),
            Benchmark::Rate => rate::measure(&plan),
            Benchmark::Footprint => footprint::measure(&plan),
            Benchmark::Export => export::measure(&plan),
            Benchmark::Leaks => footprint::cycles(&plan),
            Benchmark::Retune => retune::measure(&plan),
            Benchmark::Service => service::measure(&plan),
            Benchmark::Switch => switch::measure(&plan),
            Benchmark::Top => top::measure(&plan),
            Benchmark::Tuning => tuning::measure(&plan),
        },
        Step::Picture { rifo } => picture::print(&rifo),
        Step::Report {
            benchmark,
            samples,
            json,
            charts,
        } => {
            let samples = sample::Samples::read(&samples)?;
            let report = match benchmark {
                Benchmark::Everyday => everyday::report(&samples),
                Benchmark::Adapt => everyday::changing::report(&samples),
                Benchmark::Instructions => instructions::report(&samples),
                Benchmark::Cost => cost::report(&samples),
                Benchmark::Rate => rate::report(&samples),
                Benchmark::Footprint => footprint::report(&samples),
                Benchmark::Export => export::report(&samples),
                Benchmark::Leaks => footprint::report_cycles(&samples),
                Benchmark::Retune => retune::report(&samples),
                Benchmark::Service => service::report(&samples),
                Benchmark::Switch => switch::report(&samples),
                Benchmark::Top => top::report(&samples),
                Benchmark::Tuning => tuning::report(&samples),
            };
            if let (Some(folder), Some(chart)) = (charts, &report.chart) {
                std::fs::create_dir_all(&folder)?;
                chart.draw(&folder)?;
            }
            report.print(&samples, json)?;
            samples.ensure_none_failed()
        }
    }
}
