//! `bench retune`: what a change of rate costs, and what many of them do to a call.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use rifo_user::lab::Pair;
use rifo_user::lab::mix::{Mix, Stream};

use crate::footprint::census;
use crate::network::{Network, Path, Queue, Setup};
use crate::report::{Report, verdict};
use crate::sample::{Samples, emit};
use crate::{Plan, everyday};

const COST: &str = "one change";
const CALL: &str = "twenty changes a second";
const TC: &str = "tc qdisc change";
const TIMES: u32 = 50;
const MINUTE: Duration = Duration::from_mins(1);
const TICK: Duration = Duration::from_millis(50);

/// Runs a program in the calling thread's namespace.
pub fn run(program: &std::path::Path, arguments: &str) -> Result<()> {
    let mut command = Command::new(program);
    let status = command
        .args(arguments.split(' '))
        .stderr(Stdio::null())
        .status()?;
    ensure!(status.success(), "`{arguments}` failed");
    Ok(())
}

/// In the kernel and outside it, by all the programs that have ended.
pub fn cpu_ms() -> Result<f64> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    Ok((usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e3)
}

fn cost(plan: &Plan) -> Result<()> {
    let setup = Setup::new(Path::Local, 20, 0);
    let theirs = Network::new(setup, Queue::Fifo)?;
    let ours = Network::new(setup, Queue::Rifo("--download 50mbit"))?;
    let (tc, link) = (theirs.pair.sender.sh("command -v tc")?, Pair::LINK);
    let change = format!("qdisc change dev {link} root handle 71f0: tbf burst 9k limit 1mb rate");
    let contenders = [
        (TC, &theirs, tc.trim().as_ref(), change),
        (
            "set --rate",
            &ours,
            &*plan.rifo,
            format!("set {link} --rate"),
        ),
        (
            "set --download",
            &ours,
            &*plan.rifo,
            format!("set {link} --download"),
        ),
    ];
    for round in plan.runs(11) {
        for (name, network, program, arguments) in &contenders {
            let before = cpu_ms()?;
            let once = |time| run(program, &format!("{arguments} {}mbit", 5 + time * 37 % 200));
            network.pair.sender.run(|| (0..TIMES).try_for_each(once))?;
            emit(
                COST,
                name,
                round,
                [("cpu_ms", (cpu_ms()? - before) / f64::from(TIMES))],
            );
        }
    }
    Ok(())
}

/// The rate wanders between 2 and 200 Mbit/s, and now and then jumps.
fn wander(plan: &Plan, start: Instant) -> Result<u32> {
    let (mut random, mut level, mut changes) = (fastrand::Rng::with_seed(1), 0.5_f64, 0);
    while TICK * changes < MINUTE {
        std::thread::sleep((TICK * changes).saturating_sub(start.elapsed()));
        level = match random.u8(..20) {
            0 => random.f64(),
            _ => (level + (random.f64() - 0.5) / 10.0).clamp(0.0, 1.0),
        };
        let kilobits = 2000.0 * 100_f64.powf(level);
        run(
            &plan.rifo,
            &format!("set {} --rate {kilobits:.0}kbit", Pair::LINK),
        )?;
        changes += 1;
    }
    Ok(changes)
}

fn call(plan: &Plan) -> Result<()> {
    let network = Network::new(Setup::new(Path::Local, 20, 0), Queue::Rifo(""))?;
    let (pair, mut mix) = (&network.pair, Mix::new(Duration::ZERO, MINUTE));
    (mix.uploads, mix.streams) = (4, vec![Stream::Voice]);
    let qdiscs = || Ok::<_, anyhow::Error>(pair.sender.sh("tc qdisc show")?.lines().count());
    let (before, qdiscs_before, start) = (census(), qdiscs()?, Instant::now());
    let (changes, outcome) = std::thread::scope(|scope| {
        let traffic = scope.spawn(|| mix.run(pair));
        let changes = pair.sender.run(|| wander(plan, start));
        let changes = changes.map(|it| (it, start.elapsed()));
        (
            changes,
            traffic.join().expect("the traffic's thread panicked"),
        )
    });
    let (outcome, (changes, took), after) = (outcome?, changes?, census());
    let left = (0..2).map(|it| after[it].difference(&before[it]).count());
    let heard = &outcome.streams[0];
    let mut values = everyday::figures(&mix, &outcome);
    values.extend([
        ("changes", changes.into()),
        ("seconds", took.as_secs_f64()),
        ("sent", heard.sent as f64),
        ("lost", (heard.sent - heard.delays.len()) as f64),
        (
            "left",
            (left.sum::<usize>() + qdiscs()?.abs_diff(qdiscs_before)) as f64,
        ),
    ]);
    emit(CALL, "RIFO", 0, values);
    Ok(())
}

pub fn measure(plan: &Plan) -> Result<()> {
    if plan.wants(COST) {
        cost(plan)?;
    }
    if plan.wants(CALL) {
        call(plan)?;
    }
    Ok(())
}

pub fn report(samples: &Samples) -> Report {
    let mut report = Report::default();
    let line = |name: &str| {
        let ratio = samples.ratio(COST, name, TC, "cpu_ms");
        let target = (name != TC).then(|| verdict([("5 times", ratio.median <= 5.0)]));
        let cpu = format!("{:.2}", samples.spread(COST, name, "cpu_ms"));
        vec![
            name.into(),
            cpu,
            format!("{ratio:.1}"),
            target.unwrap_or_default(),
        ]
    };
    let lines = samples.contenders(COST).into_iter().map(line).collect();
    report.table(&["Command", "CPU, ms", "Times tc", "Target"], lines);
    let line = |name: &str| {
        let of = |value| samples.spread(CALL, name, value);
        let counts =
            ["changes", "seconds", "sent", "lost", "left"].map(|it| format!("{:.0}", of(it)));
        let target = verdict(["lost", "left"].map(|it| (it, of(it).max < 0.5)));
        [&counts[..], &[format!("{:.2}", of("voice_ms")), target]].concat()
    };
    let heading = [
        "Changes",
        "Seconds",
        "Voice packets",
        "Lost",
        "Programs, maps and qdiscs left",
        "Mean delay, ms",
        "Targets",
    ];
    report.table(
        &heading,
        samples.contenders(CALL).into_iter().map(line).collect(),
    );
    report
}
