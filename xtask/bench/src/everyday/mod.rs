//! `bench everyday`: the defaults beside a FIFO, `fq_codel` and `cake`, on what people really send.

mod rows;
mod targets;
mod traffic;

use anyhow::Result;
use rifo_user::lab::mix::Mix;

use self::rows::{Against, Row};
pub use self::targets::report;
use self::traffic::Traffic;
pub use self::traffic::figures;
use crate::Plan;
use crate::network::{Base, Network, Queue};
use crate::sample::{Steal, emit};

const RIFO: &str = "RIFO";
const ONE_LANE: &str = "RIFO, one lane";
const FIFO: &str = "FIFO";
const RIVALS: [&str; 2] = ["fq_codel", "cake"];
/// The qdiscs by themselves.
const WITHOUT: &str = "without";
/// A row's short flows with nothing beside them.
const IDLE: &str = "idle link";

fn contenders(row: &Row) -> Vec<(&'static str, Queue<'static>)> {
    let (fifo, rifo) = ((FIFO, Queue::Fifo), (RIFO, Queue::Rifo("")));
    let one_lane = Queue::Rifo("--lanes 1");
    match row.against {
        Against::Rivals => {
            let rivals = RIVALS
                .into_iter()
                .zip([Queue::Base(Base::FqCodel), Queue::Base(Base::Cake)]);
            let idle = matches!(row.traffic, Traffic::Pages | Traffic::Flood);
            let idle = idle.then_some((IDLE, Queue::Fifo));
            (idle.into_iter().chain([fifo]).chain(rivals).chain([rifo])).collect()
        }
        Against::Base(base) => vec![(WITHOUT, Queue::Base(base)), (RIFO, Queue::RifoOn(base))],
        Against::Fifo => vec![(WITHOUT, Queue::Fifo), (RIFO, one_lane)],
        Against::Here => vec![fifo, (ONE_LANE, one_lane), rifo],
    }
}

fn run(row: &Row, queue: Queue<'_>, mix: &Mix) -> Result<Vec<(&'static str, f64)>> {
    let network = Network::new(row.setup, queue)?;
    let mut mix = mix.clone();
    (mix.to, mix.congestion_control) = (network.destination(), row.congestion_control);
    let steal = Steal::start()?;
    let mut values = figures(&mix, &mix.run(&network.pair)?);
    values.push(steal.percent()?);
    Ok(values)
}

pub fn measure(plan: &Plan) -> Result<()> {
    for seed in plan.runs(1) {
        for row in rows::all(plan.full) {
            let name = row.to_string();
            if plan.in_vm == (row.against == Against::Here) || !plan.takes(&name) {
                continue;
            }
            eprintln!("run {}: {name}", seed + 1);
            for (contender, queue) in contenders(&row) {
                let mut mix = row.traffic.mix(row.uploads, &row.setup, seed);
                if contender == IDLE {
                    (mix.uploads, mix.streams) = (0, Vec::new());
                }
                if contender.contains(&plan.contender) {
                    emit(&name, contender, seed, run(&row, queue, &mix)?);
                }
            }
        }
    }
    Ok(())
}
