//! `bench tuning`: what each default buys, and what the sender is waiting for when a link idles.

use std::collections::HashMap;

use anyhow::Result;
use rifo_user::lab::Host;

use crate::Plan;
use crate::flows::{self, Workload};
use crate::network::{Network, Path, Queue, Setup};
use crate::report::Report;
use crate::sample::{Samples, emit};

const SETTINGS: [&str; 6] = [
    "-T 500 -B 20 -k 0.1 --spare off",
    "-B 100 -k 0.1 --spare off",
    "--spare off",
    "-T 500 -B 20 -k 0.1",
    "",
    "--arithmetic pow2",
];

pub fn measure(plan: &Plan) -> Result<()> {
    for run in plan.runs(3) {
        for (row, path) in [("local", Path::Local), ("forwarded", Path::Forwarded)] {
            for flags in SETTINGS {
                let name = if flags.is_empty() { "defaults" } else { flags };
                if !plan.wants(&format!("{row} {name}")) {
                    continue;
                }
                eprintln!("run {}: {row} {name}", run + 1);
                let setup = Setup {
                    path,
                    megabits: 100,
                    round_trip_ms: 0,
                    ecn: false,
                };
                let network = Network::new(setup, Queue::Rifo(flags))?;
                let mut values = flows::run(&network.pair, &Workload::mixed("cubic", 4, run))?;
                let (sender, receiver) = (
                    netstat(&network.pair.sender)?,
                    netstat(&network.pair.receiver)?,
                );
                values.extend([
                    ("probe_timers", sender["TCPWinProbe"]),
                    ("timeouts", sender["TCPTimeouts"] + sender["TCPLossProbes"]),
                    ("delayed_acks", receiver["DelayedACKs"]),
                ]);
                emit(row, name, run, values);
            }
        }
    }
    Ok(())
}

/// The kernel's TCP counters: a line of names, then a line of values.
fn netstat(host: &Host) -> Result<HashMap<String, f64>> {
    let text = host.run(|| std::fs::read_to_string("/proc/thread-self/net/netstat"))?;
    let mut lines = text.lines().map(str::split_whitespace);
    let pairs = lines
        .next()
        .into_iter()
        .flatten()
        .zip(lines.next().into_iter().flatten());
    Ok(pairs
        .filter_map(|(name, value)| Some((name.to_owned(), value.parse().ok()?)))
        .collect())
}

pub fn report(samples: &Samples) -> Report {
    let mut report = Report::default();
    for row in samples.rows("goodput_mbit") {
        let line = |flags: &str| {
            let of = |value| samples.spread(row, flags, value);
            let count = |value| format!("{:.0}", of(value).median);
            vec![
                format!("`{flags}`"),
                format!("{:.1}", of("short_mean_ms")),
                format!("{:.0}", of("goodput_mbit")),
                count("probe_timers"),
                count("timeouts"),
                count("delayed_acks"),
            ]
        };
        report.table(
            &[
                row,
                "Short mean, ms",
                "Goodput, Mbit/s",
                "Probe timers",
                "Loss timers",
                "Delayed ACKs",
            ],
            samples.contenders(row).into_iter().map(line).collect(),
        );
    }
    report
}
