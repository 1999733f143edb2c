//! `bench tcp`: the defaults against a FIFO of 100 packets.

use std::time::Duration;

use anyhow::Result;
use rifo_user::lab::Pair;
use rifo_user::lab::udp::{Flow, Traffic};
use rifo_user::settings::Rate;

use crate::chart::Chart;
use crate::flows::{self, Workload};
use crate::network::{Network, Path, Queue, Setup};
use crate::report::{Report, verdict};
use crate::sample::{Samples, emit};
use crate::{Plan, footprint, in_parallel};

const FAIRNESS: &str = "8 UDP flows at 20 to 160% of the link";
const CONTENDERS: [(&str, Queue<'static>, bool); 3] = [
    ("FIFO", Queue::Fifo, false),
    ("RIFO", Queue::Rifo(""), false),
    ("RIFO, ECN", Queue::Rifo("--ecn on"), true),
];

/// Congestion control, Mbit/s, long flows and added round trip.
type Row = (&'static str, u64, usize, u32);

const HERE: [Row; 8] = [
    ("cubic", 100, 4, 0),
    ("bbr", 100, 4, 0),
    ("cubic", 100, 1, 0),
    ("cubic", 100, 16, 0),
    ("cubic", 10, 1, 0),
    ("cubic", 10, 16, 0),
    ("cubic", 1000, 1, 0),
    ("cubic", 1000, 16, 0),
];
const IN_VM: [Row; 2] = [("cubic", 20, 1, 20), ("cubic", 20, 16, 20)];

fn name((algorithm, megabits, long, round_trip): Row, path: Path) -> String {
    let path = if path == Path::Local {
        "local"
    } else {
        "forwarded"
    };
    let delay = (round_trip > 0).then(|| format!(", {round_trip} ms"));
    format!(
        "{algorithm}, {megabits}M, {long} long, {path}{}",
        delay.unwrap_or_default()
    )
}

pub fn measure(plan: &Plan) -> Result<()> {
    for run in plan.runs(3) {
        for &row in if plan.in_vm { &IN_VM[..] } else { &HERE[..] } {
            for path in [Path::Local, Path::Forwarded] {
                let (name, (algorithm, megabits, long, round_trip_ms)) = (name(row, path), row);
                if !plan.takes(&name) {
                    continue;
                }
                eprintln!("run {}: {name}", run + 1);
                let mut workload = Workload::mixed(algorithm, long, run);
                workload.warm_up += Duration::from_millis(50) * round_trip_ms;
                if megabits < 20 {
                    // The FIFO holds the short flows back for seconds here. The long flows' goodput
                    // is comparable only once both queues have delivered the same short flows.
                    workload.window += Duration::from_secs(6);
                }
                // This BBR takes no notice of marks.
                let contenders = CONTENDERS
                    .iter()
                    .filter(|(.., ecn)| !(*ecn && algorithm == "bbr"));
                let mut networks = Vec::new();
                for &(contender, queue, ecn) in contenders {
                    let setup = Setup {
                        path,
                        megabits,
                        round_trip_ms,
                        ecn,
                    };
                    networks.push((contender, Network::new(setup, queue)?));
                }
                // Where the CPUs have room, side by side: a stall of the machine then hits all alike.
                let together = if plan.in_vm || megabits > 100 {
                    1
                } else {
                    networks.len()
                };
                for group in networks.chunks(together) {
                    let results =
                        in_parallel(group, |(_, network)| flows::run(&network.pair, &workload))?;
                    for ((contender, _), figures) in group.iter().zip(results) {
                        emit(&name, contender, run, figures);
                    }
                }
            }
        }
        if !plan.in_vm && plan.wants(FAIRNESS) {
            for (contender, queue) in [("FIFO", Queue::Fifo), ("stfq", Queue::Rifo("--rank stfq"))]
            {
                emit(FAIRNESS, contender, run, fairness(queue)?);
            }
        }
    }
    if !plan.in_vm && plan.wants(footprint::CYCLES) {
        footprint::cycles(plan)?;
    }
    Ok(())
}

fn fairness(queue: Queue<'_>) -> Result<[(&'static str, f64); 1]> {
    let setup = Setup {
        path: Path::Local,
        megabits: 20,
        round_trip_ms: 0,
        ecn: false,
    };
    let network = Network::new(setup, queue)?;
    let flow = |step: u64| Flow {
        rank: 1,
        rate: Rate::from_bits(4_000_000 * step),
        start: Duration::ZERO,
    };
    let flows: Vec<_> = (1..=8).map(flow).collect();
    let mut traffic = Traffic::start(
        &network.pair,
        Pair::RECEIVER[0],
        &flows,
        Duration::from_secs(3),
    )?;
    traffic.wait();
    let shares: Vec<_> = traffic
        .received()
        .into_iter()
        .map(|count| count as f64)
        .collect();
    let squares: f64 = shares.iter().map(|share| share * share).sum();
    Ok([(
        "jain",
        shares.iter().sum::<f64>().powi(2) / (squares * shares.len() as f64),
    )])
}

/// How many times better the short flows' mean must be.
fn wanted_gain(row: &str, ecn: bool) -> f64 {
    match (
        row.starts_with("cubic, 100M, 4 long"),
        row.starts_with("bbr"),
    ) {
        (true, _) if ecn => 5.0,
        (true, _) => 3.0,
        (_, true) => 1.5,
        _ => 0.0,
    }
}

pub fn report(samples: &Samples) -> Report {
    let mut rows = samples.rows("short_mean_ms");
    rows.sort_by_key(|row| row.ends_with(" ms"));
    let mut lines = Vec::new();
    for row in &rows {
        for contender in samples
            .contenders(row)
            .into_iter()
            .filter(|it| *it != "FIFO")
        {
            let ecn = contender.ends_with("ECN");
            let of = |value| samples.spread(row, contender, value);
            let gain = samples.ratio(row, "FIFO", contender, "short_mean_ms");
            let goodput = samples
                .ratio(row, contender, "FIFO", "long_goodput_mbit")
                .percent();
            let least = of("least_share").percent();
            let fifo = |value| samples.spread(row, "FIFO", value).median;
            lines.push(vec![
                format!("{row}{}", if ecn { ", ECN" } else { "" }),
                format!(
                    "{:.1} / {:.1}",
                    fifo("short_mean_ms"),
                    of("short_mean_ms").median
                ),
                format!(
                    "{:.0} / {:.0}",
                    fifo("short_p99_ms"),
                    of("short_p99_ms").median
                ),
                format!("{gain:.1}"),
                format!("{goodput:.0}"),
                format!("{:.0} / {:.0}", fifo("least_share") * 100.0, least.median),
                verdict([
                    ("gain", gain.median >= wanted_gain(row, ecn)),
                    ("goodput", goodput.median >= 95.0),
                    ("starved", least.median >= 25.0),
                    ("unfinished", of("unfinished").median == 0.0),
                ]),
            ]);
        }
    }
    let mut report = Report::default();
    report.table(
        &[
            "Row",
            "Short mean, ms",
            "Short p99, ms",
            "Gain",
            "Long goodput, %",
            "Least share, %",
            "Targets",
        ],
        lines,
    );
    let jain = |it: &str| {
        vec![
            it.to_owned(),
            format!("{:.4}", samples.spread(FAIRNESS, it, "jain")),
        ]
    };
    report.table(
        &[FAIRNESS, "Jain's index"],
        samples.contenders(FAIRNESS).into_iter().map(jain).collect(),
    );
    footprint::report_cycles(samples, &mut report);
    let headline: Vec<_> = rows
        .into_iter()
        .filter(|row| wanted_gain(row, false) > 0.0)
        .collect();
    report.chart = Some(Chart::new(
        "tcp",
        "short flows, mean ms",
        samples,
        &headline,
        "short_mean_ms",
    ));
    report
}
