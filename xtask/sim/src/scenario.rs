//! One run: its settings, and the network that they make.

use std::num::NonZeroU32;

use anyhow::{Result, ensure};
use clap::{ValueEnum, value_parser};
use rifo_common::rule::Params;
use rifo_user::settings::{Arithmetic, Lanes, Share};

use crate::agenda::HORIZON;
use crate::fabric::Fabric;
use crate::network::{Network, Policy, Ranking};
use crate::packet::{SECOND, Time};
use crate::report::{Classes, Report};
use crate::scheduler::{
    Afq, Aifo, Fifo, Lenient, Packs, Pifo, Rifo, Scheduler, SpPifo, TailDrop, TwoLanes,
};
use crate::transport::{Timeout, Transport};
use crate::workload::{self, Arrival, Workload};

const FULL_PACKET: u64 = 1500;
/// The queues of SP-PIFO and of PACKS.
const PRIORITIES: usize = 8;
const AFQ_QUEUES: usize = 32;
/// Each takes some 300 bytes.
const MOST_FLOWS: f64 = 2e7;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Kind {
    /// The rule of rifo-common
    Rifo,
    /// The test in the authors' simulator, which admits more as the queue fills
    RifoLenient,
    Pifo,
    /// Eight queues, which share B
    #[value(alias = "sppifo")]
    SpPifo,
    Aifo,
    /// AIFO's window over eight priority queues, which share B
    Packs,
    /// 32 queues and rounds of 1500 bytes
    Afq,
    #[value(aliases = ["taildrop", "fifo"])]
    TailDrop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Ranks {
    /// The flow's bytes remaining
    Srpt,
    /// Start-time fair queueing, at each port
    Stfq,
}

pub fn positive(text: &str) -> Result<f64, &'static str> {
    let number = text
        .parse()
        .ok()
        .filter(|it: &f64| it.is_finite() && *it > 0.0);
    number.ok_or("give a number above 0")
}

#[derive(Clone, Debug, clap::Parser)]
pub struct Scenario {
    /// What every port runs
    #[arg(long, default_value = "rifo", ignore_case = true)]
    scheduler: Kind,
    /// T: the packets after which RIFO's range starts afresh
    #[arg(short = 'T', long, value_name = "N", default_value = "500")]
    tracking_range: NonZeroU32,
    /// B: the packets that a port holds (default: 20 for rifo and aifo, and otherwise 80)
    #[arg(short = 'B', long, value_name = "N")]
    buffer: Option<NonZeroU32>,
    /// k: the share of B that rifo, aifo and packs open to every rank
    #[arg(short = 'k', long, value_name = "F", default_value = "0.1")]
    guaranteed: Share,
    /// The form of RIFO's score test
    #[arg(long, default_value = "exact")]
    arithmetic: Arithmetic,
    /// For rifo, one FIFO as in the paper, or an urgent and a bulk lane
    #[arg(long, default_value = "1")]
    lanes: Lanes,
    /// Where ranks come from (default: stfq for afq, and otherwise srpt)
    #[arg(long)]
    rank: Option<Ranks>,
    /// Shift ranks right (default: for rifo, as little as fits 16 bits; otherwise 0)
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(0..32))]
    rank_shift: Option<u8>,
    /// The ranks that aifo and packs remember
    #[arg(long, value_name = "N", default_value = "20")]
    aifo_window: NonZeroU32,
    /// They remember one rank in this many
    #[arg(long, value_name = "N", default_value = "15")]
    aifo_sample: NonZeroU32,

    /// What the hosts run
    #[arg(
        long,
        default_value = "pfabric",
        ignore_case = true,
        help_heading = "Traffic"
    )]
    transport: Transport,
    /// The retransmission timeout
    #[arg(long, default_value = "adaptive", help_heading = "Traffic")]
    timeout: Timeout,
    /// Keep data that overtakes the end of the handshake, as real TCP does and Netbench does not
    #[arg(long, help_heading = "Traffic")]
    accept_early_data: bool,
    /// For dctcp, mark from this many full packets of queue
    #[arg(long, value_name = "N", default_value_t = 10, help_heading = "Traffic")]
    mark_from: u32,
    /// The sizes of flows
    #[arg(
        long,
        default_value = "websearch",
        ignore_case = true,
        help_heading = "Traffic"
    )]
    workload: Workload,
    /// The payload offered, as a share of the hosts' links
    #[arg(long, value_name = "F", default_value = "0.5", value_parser = positive, help_heading = "Traffic")]
    load: f64,
    /// The flows that start each second, in place of --load
    #[arg(long, value_name = "N", value_parser = positive, conflicts_with = "load", help_heading = "Traffic")]
    flows_per_second: Option<f64>,
    /// For how long flows arrive (default: as long as a host's link takes to send 125 MB)
    #[arg(long, value_name = "S", value_parser = positive, help_heading = "Traffic")]
    seconds: Option<f64>,
    /// Then run on until every flow has finished
    #[arg(long, help_heading = "Traffic")]
    drain: bool,
    /// The same seed gives the same flows, whatever the scheduler
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = "Traffic")]
    seed: u64,

    #[command(flatten)]
    fabric: Fabric,
}

impl Scenario {
    fn is_rifo(&self) -> bool {
        matches!(self.scheduler, Kind::Rifo | Kind::RifoLenient)
    }

    fn buffer(&self) -> u32 {
        let default = if self.is_rifo() || self.scheduler == Kind::Aifo {
            20
        } else {
            80
        };
        self.buffer.map_or(default, NonZeroU32::get)
    }

    fn seconds(&self) -> f64 {
        self.seconds
            .unwrap_or(1e9 / self.fabric.access.bits() as f64)
    }

    /// The flows a second that make a load of 1.
    fn capacity(&self) -> f64 {
        f64::from(self.fabric.hosts()) * self.fabric.access.bits() as f64
            / 8.0
            / self.workload.mean()
    }

    fn flows_per_second(&self) -> f64 {
        self.flows_per_second.unwrap_or(self.load * self.capacity())
    }

    /// The bytes that a run is likely to carry, as a guide to how long it takes.
    pub fn work(&self) -> f64 {
        self.flows_per_second().min(self.capacity()) * self.seconds() * self.workload.mean()
    }

    fn policy(&self) -> Policy {
        let fair = self
            .rank
            .map_or(self.scheduler == Kind::Afq, |it| it == Ranks::Stfq);
        let (ranking, largest) = match (fair, self.is_rifo()) {
            (false, true) => (Ranking::Remaining, self.workload.quantile(1.0)),
            (false, false) => (Ranking::Remaining, 0),
            (true, true) => (Ranking::Lead, u64::from(self.buffer()) * FULL_PACKET),
            (true, false) => (Ranking::Start, 0),
        };
        Policy {
            transport: (self.transport, self.timeout),
            accept_early_data: self.accept_early_data,
            ranking,
            rank_shift: self
                .rank_shift
                .unwrap_or((u64::BITS - (largest >> 16).leading_zeros()) as u8),
            mark_from: u64::from(self.mark_from) * FULL_PACKET,
        }
    }

    fn check(&self) -> Result<()> {
        self.fabric.check()?;
        ensure!(
            self.seconds() <= 100.0,
            "a run covers at most 100 seconds; lower --seconds"
        );
        let slowest = self
            .fabric
            .core
            .map_or(self.fabric.access, |core| core.min(self.fabric.access));
        ensure!(
            slowest.bits() >= 10_000_000,
            "the transports' timers suit no link below 10mbit; raise the rate"
        );
        ensure!(
            self.flows_per_second() * self.seconds() <= MOST_FLOWS,
            "that is more than 20 million flows; lower --seconds or the load"
        );
        ensure!(
            self.scheduler != Kind::Afq
                || (self.rank != Some(Ranks::Srpt) && self.policy().rank_shift == 0),
            "afq is a fair queue and makes its own ranks; leave out --rank and --rank-shift"
        );
        ensure!(
            !matches!(self.scheduler, Kind::SpPifo | Kind::Packs)
                || self.buffer() as usize >= PRIORITIES,
            "this scheduler has {PRIORITIES} queues; give it a B of at least that"
        );
        ensure!(
            self.lanes == Lanes::One || self.scheduler == Kind::Rifo,
            "only rifo has two lanes; leave out --lanes"
        );
        Ok(())
    }

    pub fn run(&self) -> Result<Report> {
        self.check()?;
        Ok(self.carry(workload::arrivals(
            self.workload,
            self.flows_per_second(),
            &self.fabric,
            self.seed,
        )))
    }

    fn carry(&self, flows: impl Iterator<Item = Arrival>) -> Report {
        let (buffer, packets) = (self.buffer(), self.buffer() as usize);
        let rule = Params {
            tracking_range: self.tracking_range.get(),
            buffer,
            guaranteed: self.guaranteed.of(buffer),
            arithmetic: self.arithmetic.into(),
        };
        let aifo = || {
            Aifo::new(
                rule,
                self.aifo_window.get() as usize,
                self.aifo_sample.get(),
            )
        };
        match self.scheduler {
            Kind::Rifo if self.lanes == Lanes::Two => {
                self.simulate(&TwoLanes::new(Rifo::new(rule)), flows)
            }
            Kind::Rifo => self.simulate(&Fifo::new(Rifo::new(rule), buffer), flows),
            Kind::RifoLenient => self.simulate(&Fifo::new(Lenient::new(rule), buffer), flows),
            Kind::Aifo => self.simulate(&Fifo::new(aifo(), buffer), flows),
            Kind::Packs => {
                self.simulate(&Packs::new(aifo(), PRIORITIES, packets / PRIORITIES), flows)
            }
            Kind::TailDrop => self.simulate(&Fifo::new(TailDrop, buffer), flows),
            Kind::Pifo => self.simulate(&Pifo::new(packets), flows),
            Kind::SpPifo => self.simulate(&SpPifo::new(PRIORITIES, packets / PRIORITIES), flows),
            Kind::Afq => self.simulate(&Afq::new(AFQ_QUEUES, FULL_PACKET, packets), flows),
        }
    }

    fn simulate(&self, scheduler: &impl Scheduler, flows: impl Iterator<Item = Arrival>) -> Report {
        let end = (self.seconds() * SECOND as f64) as Time;
        let mut network = Network::new(&self.fabric, scheduler, self.policy());
        for flow in flows.take_while(|flow| flow.time < end) {
            network.start(&flow);
        }
        network.run_until(end);
        let before_drain = self.drain.then(|| Classes::of(&network.completions()));
        if self.drain {
            network.run_until(HORIZON - 1);
        }
        Report {
            schema: 1,
            load: self.flows_per_second() / self.capacity(),
            flows_per_second: self.flows_per_second(),
            rank_shift: self.policy().rank_shift,
            flows: Classes::of(&network.completions()),
            before_drain,
            packets: network.into_counts(),
        }
    }
}

#[cfg(test)]
mod tests;
