//! The rows in which real programs on several devices share a home's line.
//!
//! In each, one device's traffic is [`watched`] while a [`load`] fills the line. [`rows`] lists
//! them, and is the only file that a new one needs.

mod chart;
mod irtt;
mod load;
mod programs;
mod rows;
mod rule;
mod scene;
mod targets;
mod tcp;
mod transfers;
mod watched;
mod web;
mod webrtc;

use std::sync::LazyLock;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};

pub use self::chart::chart;
use self::programs::Programs;
use self::rows::{Row, STEP};
use self::scene::{Scene, WARM_UP};
pub use self::targets::targets;
use super::{CAKE, Figures, UNFINISHED, attempt};
use crate::Plan;
use crate::modem::Home;
use crate::network::{Base, Queue};
use crate::program::Program;

/// The modem alone, and no load.
const IDLE: &str = "idle line";
/// The modem alone.
const UNSHAPED: &str = "no shaper";
/// It is given each new rate of a line that changes, which is the best that adapting could do.
const TOLD: &str = "RIFO, told each rate";
/// It has no rule, and shapes the whole line to the row's limit.
const AS_A_LINE: &str = "a line of that rate";
/// All the hosts share one CPU. Beyond this percentage, a run would measure it and not the line.
const MOST_BUSY: f64 = 75.0;

fn run(plan: &Plan, programs: &Programs, row: &Row, contender: &str, seed: u32) -> Result<Figures> {
    let rifo = Program {
        path: &plan.rifo,
        fifo_lanes: row.fifo_lanes,
    };
    let queue = match contender {
        IDLE | UNSHAPED => Queue::Fifo,
        CAKE => Queue::Base(Base::Cake),
        _ => Queue::Rifo(row.flags),
    };
    let attach = |host: &_, flags: &_| rifo.attach(host, flags);
    let home = Home::new(row.line(), row.devices(), queue, &attach)?;
    match row.rule.map(|it| (it, it.limit())) {
        Some((_, Some(limit))) if contender == AS_A_LINE => {
            rifo.set(
                &home.router,
                &format!("--rate {limit}mbit --download {limit}mbit"),
            )?;
        }
        Some((rule, _)) => rifo.add_rule(&home.router, &rule.arguments())?,
        None => {}
    }
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let scene = runtime.block_on(Scene::new(row, &home, programs, seed))?;
    let start = scene.start;
    let before = clocks()?;
    let mut figures = std::thread::scope(|scope| {
        let told = (contender == TOLD).then_some(rifo);
        let home = &home;
        let changes = scope.spawn(move || change(row, home, told, start));
        let figures = runtime.block_on(scene.play(contender != IDLE));
        changes.join().map_err(|_| anyhow!("a thread panicked"))??;
        figures
    })?;
    let after = clocks()?;
    let busy = 100.0 - 100.0 * (after[1] - before[1]) / (after[0] - before[0]);
    ensure!(
        busy < MOST_BUSY,
        "the CPU was busy for {busy:.0}% of the time"
    );
    figures.push(("busy_percent".into(), busy));
    let whole = (figures.iter()).all(|(name, count)| name != UNFINISHED || *count == 0.0);
    ensure!(
        whole || contender != IDLE,
        "a transfer failed on an idle line"
    );
    Ok(figures)
}

/// The seconds since the machine started, and those of them in which it was idle.
fn clocks() -> Result<[f64; 2]> {
    let clocks = std::fs::read_to_string("/proc/uptime")?;
    let (all, idle) = (clocks.trim().split_once(' ')).context("cannot read the uptime")?;
    Ok([all.parse()?, idle.parse()?])
}

/// Takes the line through the row's later rates, if it has any.
fn change(row: &Row, home: &Home, told: Option<Program<'_>>, start: Instant) -> Result<()> {
    for (line, step) in row.later_lines().zip(1_u32..) {
        let due = WARM_UP + STEP * step;
        std::thread::sleep(due.saturating_sub(start.elapsed()));
        home.carry(line.carries)?;
        if let Some(rifo) = told {
            rifo.set(&home.router, &format!("--rate {}", line.shaped.up))?;
        }
    }
    Ok(())
}

pub fn measure(plan: &Plan) -> Result<()> {
    let packages = plan.packages.as_ref().context("--packages is missing")?;
    // An emulator takes seconds over this, and `--only` may leave no row that needs it.
    let programs = LazyLock::new(|| Programs::install(packages));
    for seed in plan.runs(1) {
        for row in rows::all(plan.full) {
            for contender in targets::contenders(&row) {
                attempt(plan, &row.to_string(), contender, seed, || {
                    let programs = programs.as_ref().map_err(|it| anyhow!("{it:#}"))?;
                    run(plan, programs, &row, contender, seed)
                });
            }
        }
    }
    Ok(())
}
