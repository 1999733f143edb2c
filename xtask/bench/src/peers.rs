//! `bench peers`: against the schedulers that the kernel already has.

use std::time::Duration;

use anyhow::Result;
use rifo_user::lab::Pair;
use rifo_user::lab::udp::{Flow, Traffic};
use rifo_user::settings::Rate;

use crate::Plan;
use crate::chart::Chart;
use crate::flows::{self, Workload};
use crate::network::{Network, Path, Queue, Setup};
use crate::report::{Report, verdict};
use crate::sample::{Samples, emit};

const MEGABITS: u64 = 20;
const RIVALS: [&str; 3] = ["fq_codel", "fq", "cake"];

/// Flow sizes by cumulative percent, from the RIFO paper's simulator, and the factor by which the
/// part of a size above 100 KB is shrunk to fit a slow link. Short flows keep their true sizes.
struct Sizes(&'static [(usize, u64)], u64);

#[rustfmt::skip]
const WEB_SEARCH: Sizes = Sizes(&[
    (15, 1), (20, 10_000), (30, 20_000), (40, 30_000), (53, 50_000), (60, 80_000), (70, 200_000),
    (80, 1_000_000), (90, 2_000_000), (97, 5_000_000), (100, 10_000_000),
], 10);
#[rustfmt::skip]
const DATA_MINING: Sizes = Sizes(&[
    (10, 180), (20, 216), (30, 560), (40, 900), (50, 1_100), (60, 1_870), (70, 3_160), (80, 10_000),
    (90, 400_000), (95, 3_160_000), (98, 100_000_000), (100, 1_000_000_000),
], 300);

impl Sizes {
    /// One flow from each percentile, at random times, so that every run has exactly this load.
    fn workload(&self, load: f64, seed: u32) -> Workload {
        let Self(steps, shrink) = self;
        let size = |percent| {
            let size = steps
                .iter()
                .find(|(up_to, _)| percent < *up_to)
                .map_or(0, |it| it.1);
            size.min(100_000) + size.saturating_sub(100_000) / shrink
        };
        let sizes: Vec<_> = (0..100).map(size).collect();
        let bits = sizes.iter().sum::<u64>() as f64 * 8.0;
        let span = Duration::from_secs_f64(bits / (load * MEGABITS as f64 * 1e6));
        let mut random = fastrand::Rng::with_seed(seed.into());
        Workload {
            congestion_control: "cubic",
            endless: 0,
            warm_up: Duration::from_millis(100),
            finite: sizes
                .into_iter()
                .map(|size| (span.mul_f64(random.f64()), size))
                .collect(),
            window: span,
            grace: Duration::from_secs(5),
        }
    }
}

pub fn measure(plan: &Plan) -> Result<()> {
    for run in plan.runs(3) {
        let mixed = |long| Workload::mixed("cubic", long, run);
        let rows = [
            ("4 long", false, mixed(4)),
            ("4 long, ECN", true, mixed(4)),
            ("16 long", false, mixed(16)),
            ("16 long, ECN", true, mixed(16)),
            ("flood", false, mixed(0)),
            ("web search 0.5", false, WEB_SEARCH.workload(0.5, run)),
            ("web search 0.8", false, WEB_SEARCH.workload(0.8, run)),
            ("data mining 0.5", false, DATA_MINING.workload(0.5, run)),
            ("data mining 0.8", false, DATA_MINING.workload(0.8, run)),
        ];
        for (row, ecn, workload) in rows.iter().filter(|(row, ..)| plan.takes(row)) {
            eprintln!("run {}: {row}", run + 1);
            let cake = format!("cake bandwidth {MEGABITS}mbit besteffort");
            // Whether marks are used is up to the endpoints, and is the same for all.
            let contenders = [
                ("FIFO", Queue::Fifo),
                ("fq_codel", Queue::Shaped("fq_codel")),
                ("fq", Queue::Shaped("fq")),
                ("cake", Queue::Root(&cake)),
                ("RIFO", Queue::Rifo(if *ecn { "--ecn on" } else { "" })),
            ];
            for (contender, queue) in contenders {
                let setup = Setup {
                    path: Path::Local,
                    megabits: MEGABITS,
                    round_trip_ms: 0,
                    ecn: *ecn,
                };
                let network = Network::new(setup, queue)?;
                let _flood = (*row == "flood")
                    .then(|| flood(&network.pair, workload))
                    .transpose()?;
                emit(row, contender, run, flows::run(&network.pair, workload)?);
            }
        }
    }
    Ok(())
}

/// One UDP flow at one and a half times the link's rate.
fn flood(pair: &Pair, workload: &Workload) -> Result<Traffic> {
    let flow = Flow {
        rank: 0,
        rate: Rate::from_bits(MEGABITS * 1_500_000),
        start: Duration::ZERO,
    };
    Ok(Traffic::start(
        pair,
        Pair::RECEIVER[0],
        &[flow],
        workload.warm_up + workload.window,
    )?)
}

pub fn report(samples: &Samples) -> Report {
    let rows = samples.rows("short_mean_ms");
    let (mut figures, mut ratios) = (Vec::new(), Vec::new());
    for row in &rows {
        for (index, contender) in samples.contenders(row).into_iter().enumerate() {
            let of = |value| samples.spread(row, contender, value);
            let long = Some(of("long_mean_ms").median).filter(|it| it.is_finite());
            figures.push(vec![
                if index == 0 {
                    (*row).to_owned()
                } else {
                    String::new()
                },
                contender.to_owned(),
                format!("{:.1}", of("short_mean_ms")),
                format!("{:.0}", of("short_p99_ms")),
                long.map_or("-".into(), |it| format!("{it:.0}")),
                format!("{:.0}", of("unfinished")),
                format!("{:.1}", of("goodput_mbit").median),
            ]);
        }
        // Each figure is held against whichever rival is best at it.
        let against_best = |value, sign: f64| {
            let ratios = RIVALS.map(|rival| samples.ratio(row, "RIFO", rival, value));
            let worst = ratios
                .into_iter()
                .max_by(|a, b| (sign * a.median).total_cmp(&(sign * b.median)));
            worst.expect("there are rivals")
        };
        let (mean, p99) = (
            against_best("short_mean_ms", 1.0),
            against_best("short_p99_ms", 1.0),
        );
        let goodput = against_best("goodput_mbit", -1.0).percent();
        ratios.push(vec![
            (*row).to_owned(),
            format!("{mean:.2}"),
            format!("{p99:.2}"),
            format!("{goodput:.0}"),
            verdict([
                ("mean", mean.median < 1.0),
                ("p99", p99.median < 1.0),
                ("goodput", goodput.median >= 97.0),
            ]),
        ]);
    }
    let mut report = Report::default();
    report.table(
        &[
            "RIFO over the best rival",
            "Short mean",
            "Short p99",
            "Goodput, %",
            "Targets",
        ],
        ratios,
    );
    report.table(
        &[
            "Workload",
            "Queue",
            "Short mean, ms",
            "Short p99, ms",
            "Long mean, ms",
            "Unfinished",
            "Goodput, Mbit/s",
        ],
        figures,
    );
    report.chart = Some(Chart::new(
        "peers",
        "short flows, mean ms",
        samples,
        &rows,
        "short_mean_ms",
    ));
    report
}
