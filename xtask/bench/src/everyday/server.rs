//! The rows in which a server answers requests beside a backup, which is a unit of its own.

use std::fs;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use rifo_user::lab::Pair;
use rifo_user::lab::mix::Mix;

use super::verdicts::{Bound, Columns, Targets};
use super::{CAKE, Figures, RIFO, UNFINISHED, attempt, figures};
use crate::Plan;
use crate::network::{Base, Network, Path, Queue, Setup};
use crate::program::Program;
use crate::sample::p99;

const IDLE: &str = "idle link";
const NO_RULE: &str = "RIFO, no rule";
const COLUMNS: Columns = Columns {
    idle: Some(IDLE),
    shown: &[CAKE, NO_RULE],
    rivals: &[],
    ours: &[RIFO],
};
const UNIT: &str = "backup.service";
/// The rate in Mbit/s, the round trip in milliseconds, and the sizes of the answers.
const ROWS: [(u64, u32, &[u64]); 2] = [
    (100, 2, &[2_000, 20_000, 200_000]),
    (20, 30, &[1_000, 5_000, 10_000, 30_000]),
];

fn name((megabits, round_trip, sizes): (u64, u32, &[u64])) -> String {
    let largest = sizes.iter().max().map_or(0, |it| it / 1000);
    format!(
        "server: up to {largest} KB, 8 uploads of a unit, {megabits}M, {round_trip} ms, rule: it is background"
    )
}

/// It runs only in the virtual machine, where this process is in the root cgroup.
fn enter(cgroup: &str) -> Result<()> {
    let folder = std::path::Path::new("/sys/fs/cgroup").join(cgroup);
    fs::create_dir_all(&folder)?;
    Ok(fs::write(folder.join("cgroup.procs"), "0")?)
}

fn run(
    plan: &Plan,
    (megabits, round_trip, sizes): (u64, u32, &[u64]),
    contender: &str,
    seed: u32,
) -> Result<Figures> {
    let (path, fifo_lanes) = (&*plan.rifo, false);
    let program = Program { path, fifo_lanes };
    let queue = if contender == CAKE {
        Queue::Base(Base::Cake)
    } else {
        Queue::Rifo("")
    };
    let setup = Setup::new(Path::Local, megabits, round_trip);
    let network = Network::with(setup, queue, &|host, flags| program.attach(host, flags))?;
    if contender == RIFO {
        program.add_rule(
            &network.pair.sender,
            &format!("backup --service {UNIT} --class background"),
        )?;
    }
    let second = Duration::from_secs(1);
    let (mut requests, mut backup) = (
        Mix::new(4 * second, 10 * second),
        Mix::new(5 * second, 10 * second),
    );
    requests.scatter(400, sizes, seed.into());
    // The two must listen on different addresses.
    backup.to = Ipv4Addr::new(192, 0, 2, 3).into();
    (network.pair.receiver).sh(&format!(
        "exec ip address add {}/24 dev {}",
        backup.to,
        Pair::LINK
    ))?;
    backup.uploads = if contender == IDLE { 0 } else { 8 };
    // A socket stays in the cgroup that it was made in.
    enter(UNIT)?;
    let (outcome, sent) = std::thread::scope(|scope| {
        let sending = scope.spawn(|| backup.run(&network.pair));
        std::thread::sleep(second);
        let outcome = enter("").and_then(|()| Ok(requests.run(&network.pair)?));
        anyhow::Ok((outcome?, sending.join().expect("the backup has panicked")?))
    })?;
    let times: Vec<_> = outcome
        .flows
        .iter()
        .map(|it| it.as_secs_f64() * 1e3)
        .collect();
    let goodput = figures(&backup, &sent)
        .into_iter()
        .find(|it| it.0 == super::GOODPUT);
    Ok(vec![
        ("request_p99_ms".into(), p99(&times)),
        ("backup_mbit".into(), goodput.map_or(f64::NAN, |it| it.1)),
        (UNFINISHED.into(), outcome.unfinished as f64),
    ])
}

pub fn measure(plan: &Plan) {
    for seed in plan.runs(1).filter(|_| plan.full) {
        for (row, contender) in ROWS
            .into_iter()
            .flat_map(|row| COLUMNS.all().into_iter().map(move |it| (row, it)))
        {
            attempt(plan, &name(row), contender, seed, || {
                run(plan, row, contender, seed)
            });
        }
    }
}

pub fn targets() -> impl Iterator<Item = Targets> {
    let bounds = [
        ("request_p99_ms", Bound::TimesIdle(1.1)),
        ("backup_mbit", Bound::None),
        (UNFINISHED, Bound::Never),
    ];
    ROWS.into_iter().map(move |row| Targets {
        row: name(row),
        columns: COLUMNS,
        bounds: bounds.map(|it| (it.0.into(), it.1)).into(),
    })
}
