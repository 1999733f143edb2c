//! `bench rate`: how fast small UDP packets can be sent through a qdisc, with and without RIFO.

use std::net::UdpSocket;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use rifo_user::control;
use rifo_user::lab::Pair;
use rifo_user::snapshot::Snapshot;
use socket2::SockRef;

use crate::report::{Report, verdict};
use crate::sample::{Samples, emit};
use crate::{Plan, network};

const SLICE: Duration = Duration::from_millis(100);
const BATCH: u64 = 64;
const ROWS: [(&str, usize, f64); 2] = [("one CPU", 1, 97.0), ("two CPUs", 2, 95.0)];
const CONTENDERS: [&str; 3] = ["without", "mark", "las"];

pub fn pin(cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &set)?)
}

pub fn measure(plan: &Plan) -> Result<()> {
    for (row, cpus, _) in ROWS.into_iter().filter(|(row, ..)| plan.wants(row)) {
        // The same link and sockets for all, since two alike can differ by more than RIFO costs.
        let pair = Pair::new()?;
        pair.sender.sh(&format!(
            "tc qdisc add dev {} root pfifo limit 1000",
            Pair::LINK
        ))?;
        let mut sockets = Vec::new();
        for port in (9000..).take(cpus) {
            // Nobody reads the sink, which is the cheapest end for a packet that is delivered.
            let sink = pair
                .receiver
                .run(|| UdpSocket::bind((Pair::RECEIVER[0], port)))?;
            let source = pair.sender.run(|| UdpSocket::bind((Pair::SENDER[0], 0)))?;
            source.connect(sink.local_addr()?)?;
            SockRef::from(&source).set_mark(port.into())?;
            sockets.push((source, sink));
        }
        blast(&sockets)?;
        for run in plan.runs(41) {
            let mut order = CONTENDERS;
            order.rotate_left(run as usize % CONTENDERS.len());
            for contender in order {
                emit(
                    row,
                    contender,
                    run,
                    [("packets_a_second", attempt(&pair, &sockets, contender)?)],
                );
            }
        }
    }
    Ok(())
}

fn attempt(pair: &Pair, sockets: &[(UdpSocket, UdpSocket)], contender: &str) -> Result<f64> {
    // Lets the kernel finish freeing the last contender's program.
    let settle = || std::thread::sleep(Duration::from_millis(30));
    if contender == "without" {
        settle();
        return Ok(blast(sockets)?.1);
    }
    let request = network::request(&format!("--rank {contender}"))?;
    pair.sender.run(|| control::attach(Pair::LINK, &request))?;
    settle();
    let (sent, rate) = blast(sockets)?;
    let counted = pair.sender.run(|| Snapshot::take(Pair::LINK))?.packets;
    pair.sender.run(|| control::detach(Pair::LINK))?;
    ensure!(
        counted.admitted + counted.dropped >= sent,
        "RIFO did not rank every packet"
    );
    // A dropped packet is cheap, and must not flatter the rate.
    Ok(rate * (1.0 - counted.dropped as f64 / sent as f64))
}

/// The packets sent, and their rate.
fn blast(sockets: &[(UdpSocket, UdpSocket)]) -> Result<(u64, f64)> {
    let barrier = Barrier::new(sockets.len());
    let send = |cpu, socket: &UdpSocket| {
        let pinned = pin(cpu);
        barrier.wait();
        pinned?;
        let (start, mut batches) = (Instant::now(), Vec::new());
        while start.elapsed() < SLICE {
            let batch_start = Instant::now();
            for _ in 0..BATCH {
                socket.send(&[0; 18])?;
            }
            batches.push(batch_start.elapsed());
        }
        // The median batch, since a hypervisor's pauses are far larger than what is measured.
        batches.sort();
        let rate = BATCH as f64 / batches[batches.len() / 2].as_secs_f64();
        anyhow::Ok((batches.len() as u64 * BATCH, rate))
    };
    std::thread::scope(|scope| {
        let sockets = sockets.iter().enumerate();
        let threads: Vec<_> = sockets
            .map(|(cpu, (it, _))| scope.spawn(move || send(cpu, it)))
            .collect();
        threads.into_iter().try_fold((0, 0.0), |total, thread| {
            let (count, rate) = thread.join().map_err(|_| anyhow!("a sender panicked"))??;
            Ok((total.0 + count, total.1 + rate))
        })
    })
}

pub fn report(samples: &Samples) -> Report {
    const VALUE: &str = "packets_a_second";
    let mut lines = Vec::new();
    for (row, _, target) in ROWS
        .into_iter()
        .filter(|(row, ..)| samples.rows(VALUE).contains(row))
    {
        for contender in &CONTENDERS[1..] {
            let ratio = samples.ratio(row, contender, "without", VALUE).percent();
            let thousands = |it| format!("{:.0}", samples.spread(row, it, VALUE).median / 1e3);
            lines.push(vec![
                row.into(),
                (*contender).into(),
                thousands("without"),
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
