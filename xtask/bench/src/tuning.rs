//! `bench tuning`: what each default buys, and what the sender is waiting for when a link idles.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Result, anyhow};
use rifo_user::lab::Host;

use crate::flows::{self, Figures, Workload};
use crate::network::{Network, Path, Queue, Setup};
use crate::report::Report;
use crate::sample::{Samples, emit, mean};
use crate::{Plan, in_parallel};

const LONG: usize = 4;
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
            let wanted = SETTINGS
                .into_iter()
                .filter(|flags| plan.wants(&format!("{row} {flags}")));
            eprintln!("run {}: {row}", run + 1);
            // Two at a time leave the CPUs room to spare.
            for pair in wanted.collect::<Vec<_>>().chunks(2) {
                let results = in_parallel(pair, |flags| observe(path, flags, run))?;
                for (flags, values) in pair.iter().zip(results) {
                    emit(
                        row,
                        if flags.is_empty() { "defaults" } else { flags },
                        run,
                        values,
                    );
                }
            }
        }
    }
    Ok(())
}

fn observe(path: Path, flags: &str, run: u32) -> Result<Figures> {
    let setup = Setup {
        path,
        megabits: 100,
        round_trip_ms: 0,
        ecn: false,
    };
    let network = Network::new(setup, Queue::Rifo(flags))?;
    let pair = &network.pair;
    let mut probing = Vec::new();
    let mut values = std::thread::scope(|scope| {
        let traffic = scope.spawn(|| flows::run(pair, &Workload::mixed("cubic", LONG, run)));
        while !traffic.is_finished() {
            probing.push(on_probe_timer(&pair.sender)?);
            std::thread::sleep(Duration::from_millis(70));
        }
        traffic.join().map_err(|_| anyhow!("a run panicked"))?
    })?;
    let (sender, receiver) = (netstat(&pair.sender)?, netstat(&pair.receiver)?);
    values.extend([
        ("probing_percent", 100.0 * mean(&probing) / LONG as f64),
        ("timeouts", sender["TCPTimeouts"] + sender["TCPLossProbes"]),
        ("delayed_acks", receiver["DelayedACKs"]),
    ]);
    Ok(values)
}

/// The sockets that have data to send and are waiting for the probe timer, which is number 4.
fn on_probe_timer(host: &Host) -> Result<f64> {
    let table = host.run(|| std::fs::read_to_string("/proc/thread-self/net/tcp"))?;
    let timers = table
        .lines()
        .filter_map(|line| line.split_whitespace().nth(5));
    Ok(timers.filter(|timer| timer.starts_with("04:")).count() as f64)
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
                count("probing_percent"),
                count("timeouts"),
                count("delayed_acks"),
            ]
        };
        report.table(
            &[
                row,
                "Short mean, ms",
                "Goodput, Mbit/s",
                "On the probe timer, %",
                "Loss timers",
                "Delayed ACKs",
            ],
            samples.contenders(row).into_iter().map(line).collect(),
        );
    }
    report
}
