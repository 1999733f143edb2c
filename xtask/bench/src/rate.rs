//! `bench rate`: how fast small UDP packets can be sent through a qdisc, with and without RIFO.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use rifo_user::lab::Pair;
use rifo_user::snapshot::Snapshot;
use socket2::SockRef;

use crate::report::{Report, verdict};
use crate::sample::{Samples, emit};
use crate::{Plan, in_parallel, network};

const RUN: Duration = Duration::from_millis(450);
/// Short, so that the machine is the same for every contender.
const TURN: Duration = Duration::from_millis(3);
const WITHOUT: &str = "without";
const BATCH: u64 = 32;
const ROWS: [(&str, usize, f64); 2] = [("one CPU", 1, 97.0), ("two CPUs", 2, 95.0)];
const CONTENDERS: [&str; 3] = [WITHOUT, "mark", "las"];

pub fn pin(cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &set)?)
}

/// One contender's link, with a socket for each CPU.
struct Link {
    pair: Pair,
    sources: Vec<UdpSocket>,
    /// Nobody reads them, which is the cheapest end for a packet that is delivered.
    _sinks: Vec<UdpSocket>,
}

impl Link {
    fn new(contender: &str, cpus: usize) -> Result<Self> {
        let pair = Pair::new()?;
        pair.sender.sh(&format!(
            "tc qdisc add dev {} root pfifo limit 1000",
            Pair::LINK
        ))?;
        if contender != WITHOUT {
            network::attach(&pair.sender, &format!("--rank {contender}"))?;
        }
        let (mut sources, mut sinks) = (Vec::new(), Vec::new());
        for port in (9000..).take(cpus) {
            let sink = pair
                .receiver
                .run(|| UdpSocket::bind((Pair::RECEIVER[0], port)))?;
            let source = pair.sender.run(|| UdpSocket::bind((Pair::SENDER[0], 0)))?;
            source.connect(sink.local_addr()?)?;
            SockRef::from(&source).set_mark(port.into())?;
            sources.push(source);
            sinks.push(sink);
        }
        Ok(Self {
            pair,
            sources,
            _sinks: sinks,
        })
    }

    /// The share of `sent` packets that went on. A drop is cheap, and must not flatter the rate.
    fn passed(&self, sent: u64) -> Result<f64> {
        let counted = self.pair.sender.run(|| Snapshot::take(Pair::LINK))?.packets;
        ensure!(
            counted.admitted + counted.dropped == sent,
            "RIFO did not rank every packet"
        );
        Ok(counted.admitted as f64 / sent as f64)
    }
}

pub fn measure(plan: &Plan) -> Result<()> {
    for (row, cpus, _) in ROWS.into_iter().filter(|(row, ..)| plan.wants(row)) {
        for run in plan.runs(21) {
            // New links for each run, since two alike can differ by where their memory lies.
            let links = CONTENDERS
                .iter()
                .map(|it| Link::new(it, cpus))
                .collect::<Result<Vec<_>>>()?;
            let start = Instant::now();
            let timings = in_parallel(0..cpus, |cpu| blast(&links, cpu, start))?;
            for (index, contender) in CONTENDERS.into_iter().enumerate() {
                let mut batches: Vec<_> = timings.iter().flat_map(|it| &it[index]).collect();
                // The median batch, since a hypervisor's pauses are far larger than what is measured.
                batches.sort();
                let mut rate =
                    cpus as f64 * BATCH as f64 / batches[batches.len() / 2].as_secs_f64();
                if contender != WITHOUT {
                    rate *= links[index].passed(batches.len() as u64 * BATCH)?;
                }
                emit(row, contender, run, [("packets_a_second", rate)]);
            }
        }
    }
    Ok(())
}

/// Times batches on each link. The clock says whose turn it is, so all CPUs send on the same one.
fn blast(links: &[Link], cpu: usize, start: Instant) -> Result<Vec<Vec<Duration>>> {
    pin(cpu)?;
    let mut timings = vec![Vec::new(); links.len()];
    while start.elapsed() < RUN {
        let turn = (start.elapsed().as_micros() / TURN.as_micros()) as usize % links.len();
        let batch_start = Instant::now();
        for _ in 0..BATCH {
            links[turn].sources[cpu].send(&[0; 18])?;
        }
        timings[turn].push(batch_start.elapsed());
    }
    Ok(timings)
}

pub fn report(samples: &Samples) -> Report {
    const VALUE: &str = "packets_a_second";
    let mut lines = Vec::new();
    for (row, _, target) in ROWS
        .into_iter()
        .filter(|(row, ..)| samples.rows(VALUE).contains(row))
    {
        for contender in &CONTENDERS[1..] {
            let ratio = samples.ratio(row, contender, WITHOUT, VALUE).percent();
            let thousands = |it| format!("{:.0}", samples.spread(row, it, VALUE).median / 1e3);
            lines.push(vec![
                row.into(),
                (*contender).into(),
                thousands(WITHOUT),
                thousands(contender),
                format!("{ratio:.1}"),
                verdict([(format!("{target}").as_str(), ratio.median >= target)]),
            ]);
        }
    }
    let mut report = Report::default();
    report.table(
        &[
            "Senders",
            "Rank",
            "Without, kpps",
            "With, kpps",
            "Ratio, %",
            "Target",
        ],
        lines,
    );
    report
}
