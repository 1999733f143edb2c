//! `bench footprint`: kernel memory and the time that commands take. `bench leaks`: what many of them leave.

use std::collections::BTreeSet;
use std::os::fd::{AsFd, AsRawFd};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aya::maps::{MapData, loaded_maps};
use aya::programs::loaded_programs;
use rifo_user::lab::Pair;
use rifo_user::lab::udp::{Flow, Traffic};
use rifo_user::settings::Rate;
use rifo_user::snapshot::Snapshot;

use crate::Plan;
use crate::report::{Report, verdict};
use crate::sample::{Samples, emit};

const CYCLES: &str = "attach, set and detach under traffic";
const ROW: &str = "footprint";

/// Runs `rifo-user VERB LINK FLAGS`, and returns the milliseconds that it took.
fn command(plan: &Plan, pair: &Pair, verb: &str, flags: &str) -> Result<f64> {
    let mut command = Command::new(&plan.rifo);
    command
        .args([verb, Pair::LINK])
        .args(flags.split_whitespace())
        .stdout(Stdio::null());
    pair.sender.run(|| {
        let start = Instant::now();
        let output = command.output()?;
        ensure!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(start.elapsed().as_secs_f64() * 1e3)
    })
}

pub fn measure(plan: &Plan) -> Result<()> {
    let pair = Pair::new()?;
    for run in plan.runs(11) {
        for rank in ["mark", "header", "dscp", "las", "stfq"]
            .into_iter()
            .filter(|it| plan.wants(it))
        {
            let values = [
                (
                    "attach_ms",
                    command(
                        plan,
                        &pair,
                        "attach",
                        &format!("--rate 100mbit --rank {rank}"),
                    )?,
                ),
                ("set_ms", command(plan, &pair, "set", "-T 1000")?),
                ("stats_ms", command(plan, &pair, "stats", "--json")?),
                (
                    "kib",
                    memory(pair.sender.run(|| Snapshot::take(Pair::LINK))?.program.id)?,
                ),
                ("detach_ms", command(plan, &pair, "detach", "")?),
            ];
            emit(ROW, rank, run, values);
        }
    }
    Ok(())
}

/// What the kernel accounts to a program and its maps, and the program's machine code.
fn memory(id: u32) -> Result<f64> {
    let program = loaded_programs()
        .flatten()
        .find(|it| it.id() == id)
        .context("the program is gone")?;
    let mut bytes = u64::from(program.memory_locked()? + program.size_jitted());
    for id in program.map_ids()?.unwrap_or_default() {
        let map = MapData::from_id(id)?;
        let info = std::fs::read_to_string(format!(
            "/proc/self/fdinfo/{}",
            map.fd().as_fd().as_raw_fd()
        ))?;
        let locked = info.lines().find_map(|line| line.strip_prefix("memlock:"));
        bytes += locked
            .context("no memlock in fdinfo")?
            .trim()
            .parse::<u64>()?;
    }
    Ok(bytes as f64 / 1024.0)
}

pub fn report(samples: &Samples) -> Report {
    let line = |rank: &str| {
        let of = |value| samples.spread(ROW, rank, value);
        // Two lanes need a table of flows, and `las` has one of devices too.
        let allowed = match rank {
            "las" => 4096.0,
            "stfq" | "dscp" => 2048.0,
            _ => 64.0,
        };
        let figures = ["kib", "attach_ms", "set_ms", "stats_ms", "detach_ms"]
            .map(|it| format!("{:.0}", of(it)));
        let targets = verdict([
            ("memory", of("kib").max < allowed),
            ("attach", of("attach_ms").median < 200.0),
            ("stats", of("stats_ms").median < 20.0),
        ]);
        [rank.to_owned()]
            .into_iter()
            .chain(figures)
            .chain([targets])
            .collect()
    };
    let mut report = Report::default();
    report.table(
        &[
            "Rank",
            "Kernel memory, KiB",
            "attach, ms",
            "set, ms",
            "stats, ms",
            "detach, ms",
            "Targets",
        ],
        samples.contenders(ROW).into_iter().map(line).collect(),
    );
    report
}

/// The numbers of every program and map on the machine.
pub fn census() -> [BTreeSet<u32>; 2] {
    [
        loaded_programs().flatten().map(|it| it.id()).collect(),
        loaded_maps().flatten().map(|it| it.id()).collect(),
    ]
}

pub fn cycles(plan: &Plan) -> Result<()> {
    const COUNT: u32 = 1000;
    eprintln!("{COUNT} cycles of {CYCLES}");
    let pair = Pair::new()?;
    let qdiscs = || pair.sender.sh("tc qdisc show");
    let (before, qdiscs_before) = (census(), qdiscs()?);
    let flows = [10, 20].map(|rank| Flow {
        rank,
        rate: Rate::from_bits(15_000_000),
        start: Duration::ZERO,
    });
    let traffic = Traffic::start(&pair, Pair::RECEIVER[0], &flows, Duration::from_mins(30))?;
    for cycle in 0..COUNT {
        let flags = [
            "--rate 20mbit --download 20mbit",
            "--rate 20mbit --rank mark --hook clsact",
        ][cycle as usize % 2];
        command(plan, &pair, "attach", flags)?;
        command(plan, &pair, "set", "-B 50 --rate 10mbit")?;
        command(plan, &pair, "detach", "")?;
    }
    // The kernel frees them after a grace period.
    std::thread::sleep(Duration::from_secs(2));
    let after = census();
    let leaked = |which: usize| after[which].difference(&before[which]).count() as f64;
    let strays = qdiscs()?
        .lines()
        .filter(|line| !qdiscs_before.contains(line))
        .count();
    let values = [
        ("cycles", COUNT.into()),
        ("delivered", traffic.received().iter().sum::<u64>() as f64),
        ("programs", leaked(0)),
        ("maps", leaked(1)),
        ("qdiscs", strays as f64),
    ];
    emit(CYCLES, "RIFO", 0, values);
    Ok(())
}

pub fn report_cycles(samples: &Samples) -> Report {
    let mut report = Report::default();
    let line = |it: &str| {
        let values = ["cycles", "delivered", "programs", "maps", "qdiscs"];
        values
            .map(|value| format!("{:.0}", samples.spread(CYCLES, it, value)))
            .to_vec()
    };
    report.table(
        &[
            "Cycles",
            "Packets delivered",
            "Programs left",
            "Maps left",
            "Qdiscs left",
        ],
        samples.contenders(CYCLES).into_iter().map(line).collect(),
    );
    report
}
