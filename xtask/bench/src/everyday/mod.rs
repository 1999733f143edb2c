//! `bench everyday`: the defaults beside their rivals, on what people really send.
//!
//! The rows of [`household`] have real programs on several devices behind a modem. Those of
//! [`link`] have one sender, and cover more kinds of queue and of traffic.

pub mod changing;
mod household;
mod link;
mod server;
mod verdicts;

use anyhow::Result;

pub use self::link::figures;
use crate::Plan;
use crate::report::Report;
use crate::sample::{FAILED, Samples, emit};

const RIFO: &str = "RIFO";
const CAKE: &str = "cake";
const GOODPUT: &str = "goodput_mbit";
/// The number of timed transfers that were given up, or that came out short.
const UNFINISHED: &str = "unfinished";

/// What one run found. A figure that its traffic does not have is not a number.
type Figures = Vec<(String, f64)>;

/// Makes one run and prints its sample, if it is wanted and is this machine's turn. An error does
/// not cost the other runs their results: the report ends with it.
fn attempt(
    plan: &Plan,
    row: &str,
    contender: &str,
    seed: u32,
    run: impl FnOnce() -> Result<Figures>,
) {
    if !contender.contains(&plan.contender) || !plan.takes(row) {
        return;
    }
    eprintln!("run {}: {row} ({contender})", seed + 1);
    let figures = run().unwrap_or_else(|error| {
        eprintln!("FAILED: {row} ({contender}): {error:#}");
        vec![(FAILED.into(), 1.0)]
    });
    let figures = figures.iter().map(|(name, value)| (name.as_str(), *value));
    emit(row, contender, seed, figures);
}

pub fn measure(plan: &Plan) -> Result<()> {
    // This machine's own kernel may have neither `netem` nor `cake`.
    if plan.in_vm {
        household::measure(plan)?;
        server::measure(plan);
    }
    link::measure(plan);
    Ok(())
}

pub fn report(samples: &Samples) -> Report {
    let rows = household::targets()
        .chain(server::targets())
        .chain(link::targets());
    let mut report = verdicts::report(samples, &rows.collect::<Vec<_>>());
    report.chart = Some(Box::new(household::chart(samples)));
    report
}
