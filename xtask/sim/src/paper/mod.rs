//! `sim paper`: many runs, on every core.

mod chart;
mod sweeps;
mod table;

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::io::Write;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::{Mutex, mpsc};
use std::thread;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use indicatif::{ProgressBar, ProgressStyle};

use self::sweeps::{Metric, SWEEPS, Sweep};
use crate::report::Report;
use crate::scenario::{Scenario, positive};

#[derive(clap::Args)]
pub struct Options {
    /// Run each point with this many seeds
    #[arg(long, value_name = "N", default_value = "3")]
    seeds: NonZeroU32,
    /// Let flows arrive for this many times as long
    #[arg(long, value_name = "F", default_value = "1", value_parser = positive)]
    length: f64,
    /// Run only the sweeps whose names contain this
    #[arg(long, value_name = "TEXT", default_value = "")]
    only: String,
    /// Where the charts go, and runs.jsonl with every run's figures
    #[arg(long, value_name = "FOLDER", default_value = "target/sim")]
    out: PathBuf,
    /// Keep the runs that are in that file already
    #[arg(long)]
    resume: bool,
}

impl Options {
    /// The flags of one point's runs, by seed.
    fn runs(&self, sweep: &Sweep, contender: &str, value: f64) -> impl Iterator<Item = String> {
        let flags = format!(
            "{} {contender} --{} {value} --seconds {}",
            sweep.flags,
            sweep.axis.0,
            sweep.seconds * self.length
        );
        (1..=self.seeds.get()).map(move |seed| format!("{flags} --seed {seed}"))
    }
}

/// Reports by their flags. Sweeps share many runs.
type Reports = HashMap<String, Report>;

/// One metric of one sweep: for each contender, for each value of the axis, for each seed.
struct Figures {
    title: &'static str,
    series: Vec<(&'static str, Vec<Vec<f64>>)>,
}

impl Figures {
    fn new(options: &Options, sweep: &Sweep, (title, figure): Metric, reports: &Reports) -> Self {
        let series = |(name, flags): &(&'static str, &str)| {
            let seeds = |value: &f64| {
                let runs = options.runs(sweep, flags, *value);
                runs.map(|run| figure(&reports[&run]).unwrap_or(f64::NAN))
                    .collect()
            };
            (*name, sweep.axis.1.iter().map(seeds).collect())
        };
        Self {
            title,
            series: sweep.contenders.iter().map(series).collect(),
        }
    }
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn simulate(wanted: &BTreeSet<String>, reports: &mut Reports, log: &mut File) -> Result<()> {
    let mut jobs = Vec::new();
    for flags in wanted.iter().filter(|flags| !reports.contains_key(*flags)) {
        let scenario = Scenario::try_parse_from(["sim"].into_iter().chain(flags.split(' ')))?;
        jobs.push((scenario.work() as u64, flags, scenario));
    }
    // The longest first, so that no core is left with one at the end.
    jobs.sort_by_key(|(work, ..)| *work);
    eprintln!("{} runs", jobs.len());
    let style = ProgressStyle::with_template("{wide_bar} {percent}%, {elapsed} gone, {eta} to go")?;
    let bar = ProgressBar::new(jobs.iter().map(|job| job.0).sum()).with_style(style);
    let jobs = Mutex::new(jobs);
    thread::scope(|scope| {
        let (sender, results) = mpsc::channel();
        for _ in 0..thread::available_parallelism()?.get() {
            let (sender, next) = (sender.clone(), || jobs.lock().ok()?.pop());
            scope.spawn(move || {
                let mut done =
                    std::iter::from_fn(next).map(|(work, flags, it)| (work, flags, it.run()));
                // A send fails once another run has.
                done.all(|result| sender.send(result).is_ok())
            });
        }
        drop(sender);
        for (work, flags, report) in results {
            let report = report.with_context(|| flags.clone())?;
            log.write_all((serde_json::to_string(&(flags, &report))? + "\n").as_bytes())?;
            reports.insert(flags.clone(), report);
            bar.inc(work);
        }
        bar.finish_and_clear();
        Ok(())
    })
}

/// Returns the tables.
pub fn run(options: &Options) -> Result<String> {
    let chosen: Vec<_> = SWEEPS
        .iter()
        .filter(|it| it.name.contains(&options.only))
        .collect();
    let names: Vec<_> = SWEEPS.iter().map(|it| it.name).collect();
    ensure!(
        !chosen.is_empty(),
        "no sweep has that name; they are {}",
        names.join(", ")
    );
    let mut wanted = BTreeSet::new();
    for sweep in &chosen {
        for (_, flags) in sweep.contenders {
            wanted.extend(
                sweep
                    .axis
                    .1
                    .iter()
                    .flat_map(|value| options.runs(sweep, flags, *value)),
            );
        }
    }

    let path = options.out.join("runs.jsonl");
    let unwritable = || {
        format!(
            "cannot write {}; choose another folder with --out",
            path.display()
        )
    };
    let earlier = fs::read_to_string(&path)
        .ok()
        .filter(|_| options.resume)
        .unwrap_or_default();
    // Whatever is not a whole report is simply run again.
    let mut reports: Reports = earlier
        .lines()
        .filter_map(|line| serde_json::from_str(line).ok())
        .collect();
    fs::create_dir_all(&options.out)
        .and_then(|()| fs::write(&path, earlier))
        .with_context(unwritable)?;
    simulate(
        &wanted,
        &mut reports,
        &mut File::options().append(true).open(&path)?,
    )?;

    let mut text = Vec::new();
    for sweep in chosen {
        let figures: Vec<_> = sweep
            .metrics
            .iter()
            .map(|it| Figures::new(options, sweep, *it, &reports))
            .collect();
        text.push(format!("## {}", sweep.title));
        text.extend(figures.iter().map(|it| table::render(sweep, it)));
        if sweep.axis.1.len() > 1 {
            chart::draw(
                &options.out.join(format!("sim-{}.svg", sweep.name)),
                sweep,
                &figures,
            )?;
        }
    }
    eprintln!("The charts are in {}", options.out.display());
    Ok(text.join("\n\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_sweep_runs_and_resumes_to_the_same_tables() {
        let out = std::env::temp_dir().join(format!("rifo-sim-{}", std::process::id()));
        let mut options = Options {
            seeds: NonZeroU32::MIN,
            length: 2e-4,
            only: String::new(),
            out,
            resume: false,
        };
        let tables = run(&options).unwrap();
        assert_eq!(tables.matches("## ").count(), SWEEPS.len());
        let log = || fs::read(options.out.join("runs.jsonl")).unwrap();
        let before = log();
        options.resume = true;
        assert_eq!(run(&options).unwrap(), tables);
        assert_eq!(log(), before);
        assert!(
            fs::read_to_string(options.out.join("sim-websearch.svg"))
                .unwrap()
                .contains("SP-PIFO")
        );
        fs::remove_dir_all(options.out).unwrap();
    }
}
