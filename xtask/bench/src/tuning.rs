//! `bench tuning`: what each default buys, and what the sender is waiting for when a link idles.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Result, anyhow};
use rifo_user::lab::mix::Mix;
use rifo_user::lab::udp::{Flow, Traffic};
use rifo_user::lab::{Host, Pair};
use rifo_user::settings::Rate;

use crate::everyday::figures;
use crate::network::{Network, Path, Queue, Setup};
use crate::report::Report;
use crate::sample::{Samples, Steal, emit, jain, mean};
use crate::{Plan, in_parallel};

const FAIRNESS: &str = "8 UDP flows at 20 to 160% of the link";
const LONG: usize = 4;
const SETTINGS: [&str; 7] = [
    "-T 500 -B 20 -k 0.1 --spare off",
    "-B 100 -k 0.1 --spare off",
    "--lanes 1 --spare off",
    "-T 500 -B 20 -k 0.1",
    "--lanes 1",
    "--lanes 1 --arithmetic pow2",
    "",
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
        for (contender, queue) in [("FIFO", Queue::Fifo), ("stfq", Queue::Rifo("--rank stfq"))] {
            if plan.wants(FAIRNESS) {
                emit(FAIRNESS, contender, run, [("jain", fairness(queue)?)]);
            }
        }
    }
    Ok(())
}

fn fairness(queue: Queue<'_>) -> Result<f64> {
    let network = Network::new(Setup::new(Path::Local, 20, 0), queue)?;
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
    let shares: Vec<_> = traffic.received().iter().map(|it| *it as f64).collect();
    Ok(jain(&shares))
}

fn observe(path: Path, flags: &str, run: u32) -> Result<Vec<(&'static str, f64)>> {
    let network = Network::new(Setup::new(path, 100, 0), Queue::Rifo(flags))?;
    let mut mix = Mix::new(Duration::from_secs(1), Duration::from_secs(4));
    mix.uploads = LONG;
    mix.scatter(200, &[1_000, 10_000, 20_000, 30_000], run.into());
    let steal = Steal::start()?;
    let pair = &network.pair;
    let mut probing = Vec::new();
    let outcome = std::thread::scope(|scope| {
        let traffic = scope.spawn(|| mix.run(pair));
        while !traffic.is_finished() {
            probing.push(on_probe_timer(&pair.sender)?);
            std::thread::sleep(Duration::from_millis(70));
        }
        anyhow::Ok(traffic.join().map_err(|_| anyhow!("a run panicked"))??)
    })?;
    let mut values = figures(&mix, &outcome);
    let (sender, receiver) = (netstat(&pair.sender)?, netstat(&pair.receiver)?);
    values.extend([
        steal.percent()?,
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
                format!("{:.1}", of("short_ms")),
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
    let line = |it: &str| {
        vec![
            it.to_owned(),
            format!("{:.4}", samples.spread(FAIRNESS, it, "jain")),
        ]
    };
    report.table(
        &[FAIRNESS, "Jain's index"],
        samples.contenders(FAIRNESS).into_iter().map(line).collect(),
    );
    report
}
