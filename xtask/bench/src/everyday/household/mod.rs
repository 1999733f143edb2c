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

use anyhow::{Context, Result, anyhow, ensure};

pub use self::chart::chart;
pub use self::programs::Programs;
use self::rows::Row;
use self::scene::Scene;
pub use self::scene::{Route, WARM_UP};
pub use self::targets::targets;
pub use self::tcp::Connection;
pub use self::web::quic_without_end;
use super::{CAKE, Figures, UNFINISHED, attempt};
use crate::Plan;
use crate::modem::Home;
use crate::network::{Base, Queue};
use crate::program::Program;

/// The modem alone, and no load.
const IDLE: &str = "idle line";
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
        IDLE => Queue::Fifo,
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
    let figures = unless_busy(|| runtime.block_on(scene.play(contender != IDLE)))?;
    let whole = (figures.iter()).all(|(name, count)| name != UNFINISHED || *count == 0.0);
    ensure!(
        whole || contender != IDLE,
        "a transfer failed on an idle line"
    );
    Ok(figures)
}

/// Makes a run, and fails if it has measured the CPU.
pub fn unless_busy(run: impl FnOnce() -> Result<Figures>) -> Result<Figures> {
    let before = clocks()?;
    let mut figures = run()?;
    let after = clocks()?;
    let busy = 100.0 - 100.0 * (after[1] - before[1]) / (after[0] - before[0]);
    ensure!(
        busy < MOST_BUSY,
        "the CPU was busy for {busy:.0}% of the time"
    );
    figures.push(("busy_percent".into(), busy));
    Ok(figures)
}

/// The seconds since the machine started, and those of them in which it was idle.
fn clocks() -> Result<[f64; 2]> {
    let clocks = std::fs::read_to_string("/proc/uptime")?;
    let (all, idle) = (clocks.trim().split_once(' ')).context("cannot read the uptime")?;
    Ok([all.parse()?, idle.parse()?])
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
