//! The rows that have one sender, one receiver and one queue between them.

mod rows;
mod targets;
mod traffic;

use anyhow::Result;
use rifo_user::lab::mix::Mix;

use self::rows::{Against, Row};
pub use self::targets::targets;
pub use self::traffic::{Traffic, figures};
use super::{CAKE, Figures, GOODPUT, RIFO, attempt};
use crate::network::{Base, Network, QUEUES, Queue};
use crate::program::Program;
use crate::sample::Steal;
use crate::{Plan, in_parallel};

const ONE_LANE: &str = "RIFO, one lane";
const FIFO: &str = "FIFO";
const FQ_CODEL: &str = "fq_codel";
/// The qdiscs by themselves.
const WITHOUT: &str = "without";
/// A row's short flows with nothing beside them.
const IDLE: &str = "idle link";
/// The goodput of the direction that is only kept full.
const BACK: &str = "goodput_back_mbit";

fn contenders(row: &Row) -> Vec<(&'static str, Queue<'static>)> {
    let (fifo, rifo) = ((FIFO, Queue::Fifo), (RIFO, Queue::Rifo("")));
    let (cake, one_lane) = ((CAKE, Queue::Base(Base::Cake)), Queue::Rifo("--lanes 1"));
    let idle = matches!(row.traffic, Traffic::Pages | Traffic::Flood);
    let idle = idle.then_some((IDLE, Queue::Fifo)).into_iter();
    match row.against {
        Against::Rivals => {
            let fq_codel = (FQ_CODEL, Queue::Base(Base::FqCodel));
            idle.chain([fifo, fq_codel, cake, rifo]).collect()
        }
        Against::Cake => idle.chain([fifo, cake, rifo]).collect(),
        Against::Base(base) => vec![(WITHOUT, Queue::Base(base)), (RIFO, Queue::RifoOn(base))],
        Against::Fifo => vec![(WITHOUT, Queue::Fifo), (RIFO, one_lane)],
        Against::FifoLanes => vec![(WITHOUT, Queue::Fifo), rifo],
        Against::Here => vec![fifo, (ONE_LANE, one_lane), rifo],
    }
}

fn run(plan: &Plan, row: &Row, queue: Queue<'_>, idle: bool, seed: u32) -> Result<Figures> {
    let program = Program {
        path: &plan.rifo,
        fifo_lanes: row.against == Against::FifoLanes,
    };
    let network = Network::with(row.setup, queue, &|host, flags| program.attach(host, flags))?;
    let mut mix = row.traffic.mix(row.uploads, &row.setup, seed);
    (mix.to, mix.congestion_control) = (network.destination, row.congestion_control);
    if row.against == Against::Base(Base::MqOverShapers) {
        mix.ports = QUEUES;
    }
    if idle {
        (mix.uploads, mix.streams) = (0, Vec::new());
    }
    let steal = Steal::start()?;
    let mut values = match network.home.as_ref().zip(row.setup.line) {
        // A modem's other direction is kept full.
        Some((home, line)) if !idle => {
            let (reversed, to) = home.ends(line.measured.opposite())?;
            let mut back = Mix::new(mix.warm_up, mix.window);
            (back.to, back.uploads) = (to, 2);
            let both = [(&mix, &network.pair), (&back, &reversed)];
            let mut both = in_parallel(both, |(mix, pair)| Ok(figures(mix, &mix.run(pair)?)))?;
            let back = both.pop().into_iter().flatten().find(|it| it.0 == GOODPUT);
            let forth = both.concat().into_iter();
            forth.chain(back.map(|it| (BACK, it.1))).collect()
        }
        _ => figures(&mix, &mix.run(&network.pair)?),
    };
    if idle {
        values.retain(|(name, _)| name.starts_with("short_"));
    }
    values.push(steal.percent()?);
    Ok(values.into_iter().map(|it| (it.0.into(), it.1)).collect())
}

pub fn measure(plan: &Plan) {
    let mut rows = rows::all(plan.full);
    rows.retain(|row| plan.in_vm != (row.against == Against::Here));
    for seed in plan.runs(1) {
        for row in &rows {
            for (contender, queue) in contenders(row) {
                attempt(plan, &row.to_string(), contender, seed, || {
                    run(plan, row, queue, contender == IDLE, seed)
                });
            }
        }
    }
}
