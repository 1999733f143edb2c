//! `bench everyday`: the defaults beside a FIFO, `fq_codel` and `cake`, on what people really send.

mod rows;
mod targets;
mod traffic;

use anyhow::Result;
use rifo_user::lab::Pair;
use rifo_user::lab::mix::Mix;

use self::rows::{Against, Row};
pub use self::targets::report;
use self::traffic::Traffic;
pub use self::traffic::figures;
use crate::network::{Base, Network, QUEUES, Queue};
use crate::sample::{Steal, emit};
use crate::{Plan, in_parallel};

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
        Against::Cake => {
            let idle = (row.traffic == Traffic::Pages).then_some((IDLE, Queue::Fifo));
            let others = [fifo, (RIVALS[1], Queue::Base(Base::Cake)), rifo];
            idle.into_iter().chain(others).collect()
        }
        Against::Base(base) => vec![(WITHOUT, Queue::Base(base)), (RIFO, Queue::RifoOn(base))],
        Against::Fifo => vec![(WITHOUT, Queue::Fifo), (RIFO, one_lane)],
        Against::Here => vec![fifo, (ONE_LANE, one_lane), rifo],
    }
}

/// If `busy`, a modem's other direction is kept full.
fn run(row: &Row, queue: Queue<'_>, mix: &Mix, busy: bool) -> Result<Vec<(&'static str, f64)>> {
    let network = Network::new(row.setup, queue)?;
    let mut mix = mix.clone();
    (mix.to, mix.congestion_control) = (network.destination(), row.congestion_control);
    let steal = Steal::start()?;
    let mut values = if busy && row.setup.modem.is_some() {
        let (pair, mut back) = (&network.pair, Mix::new(mix.warm_up, mix.window));
        (back.to, back.uploads) = (Pair::SENDER[0], 2);
        let reversed = Pair {
            sender: pair.receiver.twin()?,
            receiver: pair.sender.twin()?,
        };
        let both = [(&mix, pair), (&back, &reversed)];
        let mut both = in_parallel(both, |(mix, pair)| Ok(figures(mix, &mix.run(pair)?)))?;
        let back = both
            .pop()
            .into_iter()
            .flatten()
            .find(|it| it.0 == targets::GOODPUT);
        both.concat()
            .into_iter()
            .chain(back.map(|it| (targets::BACK, it.1)))
            .collect()
    } else {
        figures(&mix, &mix.run(&network.pair)?)
    };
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
                if row.against == Against::Base(Base::MqOverShapers) {
                    mix.ports = QUEUES;
                }
                if contender == IDLE {
                    (mix.uploads, mix.streams) = (0, Vec::new());
                }
                if contender.contains(&plan.contender) {
                    emit(
                        &name,
                        contender,
                        seed,
                        run(&row, queue, &mix, contender != IDLE)?,
                    );
                }
            }
        }
    }
    Ok(())
}
