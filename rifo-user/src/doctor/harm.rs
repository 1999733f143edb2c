//! Whether traffic is worse off than it need be, and which flag would help.

#![expect(clippy::cast_precision_loss, reason = "these figures are for reading")]

use std::collections::HashMap;

use crate::settings::Rank;
use crate::snapshot::Snapshot;
use crate::text::Plain;
use crate::warning::{Code, Warning};
use crate::watch::devices::HOST;
use crate::watch::meter::Load;
use crate::watch::{Device, Flow, Usage};

/// A call is audibly worse from this share of loss on.
const LOSS: f64 = 0.03;
/// TCP spends much of its time on repairs from this share on. A few healthy uploads through a slow
/// FIFO can lose a tenth.
const HEAVY_LOSS: f64 = 0.2;
/// Fewer drops than this are chance.
const FEWEST_DROPS: f64 = 5.0;
/// On a busy link few of a flow's packets are counted, and fewer than this say nothing.
const FEWEST_SAMPLES: f64 = 40.0;
/// A connection with smaller packets only acknowledges, and does not measure its round trip.
const DATA_BITS: f64 = 8.0 * 400.0;
/// Jitter and delayed acknowledgements explain less than this many seconds.
const DELAY: f64 = 0.03;
/// The rank of CS1, from which on a sender has asked to come last.
const SCAVENGER: u16 = 90;

/// A flow that was there each time that the flows were counted.
struct Lasting {
    latest: Flow,
    /// The least and the most bits a second that it offered.
    offered: [f64; 2],
    samples: f64,
    packets: f64,
    drops: f64,
    least_excess: f64,
}

/// What was seen in the course of the watch.
#[derive(Default)]
pub struct History {
    pub load: Load,
    /// At the latest count.
    pub devices: Vec<Device>,
    flows: Vec<Lasting>,
    /// The samples, packets and drops of the TCP flows from elsewhere, and the most of them at one count.
    tcp: [f64; 4],
    counts: u32,
    slices: u32,
    /// Those in which RIFO dropped packets although the link had room.
    wasteful: u32,
}

impl History {
    /// A link that is full at one time and idle at another is healthy, so short slices are judged.
    pub fn add_slice(&mut self, load: Load, usage: Option<Usage>) {
        let wasteful = |it: Usage| {
            it.drops_per_second > 0.01 * load.packets_a_second()
                && load.empty_share() >= 0.2
                && it.used.is_none_or(|used| used < 0.8)
        };
        self.load += load;
        self.slices += 1;
        self.wasteful += u32::from(usage.is_some_and(wasteful));
    }

    pub fn forget_flows(&mut self) {
        (self.flows, self.counts) = (Vec::new(), 0);
    }

    pub fn add(&mut self, mut flows: Vec<Flow>, seconds: f64, incoming: bool) {
        self.devices = Device::all(&flows);
        flows.retain(|it| !it.aside);
        if self.counts == 0 {
            let start = |flow: &Flow| Lasting {
                latest: flow.clone(),
                offered: [f64::MAX, 0.0],
                samples: 0.0,
                packets: 0.0,
                drops: 0.0,
                least_excess: f64::MAX,
            };
            self.flows = flows.iter().map(start).collect();
        }
        self.counts += 1;
        // A sender on this host is told of a drop at once, and loses nothing by it.
        let suffers = |it: &&Flow| incoming || it.device.as_deref() != Some(HOST);
        let tcp = || {
            flows
                .iter()
                .filter(|it| it.protocol == "tcp")
                .filter(suffers)
        };
        let [samples, packets, drops, count] = &mut self.tcp;
        *samples += tcp().map(|it| it.samples as f64).sum::<f64>();
        *packets += tcp().map(|it| it.packets_per_second * seconds).sum::<f64>();
        *drops += tcp().map(|it| it.drops_per_second * seconds).sum::<f64>();
        *count = count.max(tcp().count() as f64);
        let mut flows: HashMap<_, _> = flows.into_iter().map(|it| (it.ends, it)).collect();
        self.flows.retain_mut(|it| {
            let Some(flow) = flows.remove(&it.latest.ends) else {
                return false;
            };
            let bits = flow.offered_bits_per_second;
            it.offered = [it.offered[0].min(bits), it.offered[1].max(bits)];
            it.samples += flow.samples as f64;
            it.packets += flow.packets_per_second * seconds;
            it.drops += flow.drops_per_second * seconds;
            it.least_excess = it.least_excess.min(flow.excess_seconds);
            it.latest = flow;
            true
        });
    }
}

/// What was seen of one direction of an interface.
pub struct Evidence<'a> {
    pub before: &'a Snapshot,
    pub now: &'a Snapshot,
    pub incoming: bool,
    pub history: &'a History,
}

fn megabits(bits: f64) -> String {
    format!("{:.1} Mbit/s", bits / 1e6)
}

impl Evidence<'_> {
    pub fn harms(&self) -> Vec<Warning> {
        let loss = [self.steady_loss(), self.idle_link()];
        // Either of those says more of the same drops.
        let heavy = self
            .heavy_loss()
            .filter(|_| loss.iter().all(Option::is_none));
        let all = loss.into_iter().chain([heavy, self.delay_elsewhere()]);
        all.flatten().collect()
    }

    /// TCP needs a drop now and then. One in five means more connections than the line has room for.
    fn heavy_loss(&self) -> Option<Warning> {
        let [samples, packets, drops, count] = self.history.tcp;
        // Ranks that someone gave are meant to cost the worst of them dearly.
        let ours = matches!(self.now.config.rank, Rank::Las | Rank::Stfq);
        (ours && samples >= 2.0 * FEWEST_SAMPLES && drops >= HEAVY_LOSS * packets).then(|| {
            let percent = 100.0 * drops / packets;
            let wasted = if self.incoming {
                ", each of which has used the line"
            } else {
                ""
            };
            Code::HeavyLoss.because(
                format!("{count} TCP connections lose {percent:.0}% of their packets{wasted}"),
                "there are more of them than this rate has room for; `rifo-user top` shows whose \
                 they are, and fewer of them, or ECN at both ends, would lose less",
            )
        })
    }

    fn set(&self, flags: &str) -> String {
        format!("`rifo-user set {} {flags}`", Plain(&self.now.interface))
    }

    /// TCP needs its drops, and a flood deserves them. A call has no use for them.
    fn steady_loss(&self) -> Option<Warning> {
        let config = &self.now.config;
        let is_meant = |rank: Option<u16>| match config.rank {
            Rank::Las | Rank::Stfq => false,
            Rank::Dscp => rank.is_some_and(|it| it >= SCAVENGER),
            _ => rank.is_some_and(|it| it > self.now.registers.min),
        };
        let suffers = |it: &&Lasting| {
            let [least, most] = it.offered;
            it.latest.protocol != "tcp"
                && most <= (1.5 * least).min(config.link_rate as f64 / 2.0)
                && it.samples >= FEWEST_SAMPLES
                && it.drops / it.packets >= LOSS.max(FEWEST_DROPS / it.samples)
                && !is_meant(it.latest.rank)
        };
        let enough = self.history.counts >= 2;
        let sufferers = self.history.flows.iter().filter(|it| enough && suffers(it));
        let worst = sufferers.max_by(|a, b| a.drops.total_cmp(&b.drops))?;
        let remedy = match config.rank {
            Rank::Las | Rank::Stfq if !config.spare => format!("run {}", self.set("--spare on")),
            Rank::Las if config.graded => {
                "it sends more than an unmarked call may; if it is one, give it a rule with --class urgent, \
                 have it marked EF or AF41, or lower its rate"
                    .into()
            }
            Rank::Las | Rank::Stfq => format!(
                "it sends more than its fair share; if it is a call, have it marked EF or AF41, \
                 and run {}",
                self.set("--rank dscp --lanes 2")
            ),
            Rank::Dscp if worst.latest.lane == Some("bulk") => {
                "if it is a call, have it marked EF or AF41, which --rank dscp puts first".into()
            }
            _ if config.lanes < 2 => format!("run {}", self.set("--lanes 2")),
            _ => {
                "the most urgent traffic alone overfills the queue; rank less of it as urgent, or \
                  raise -B"
                    .into()
            }
        };
        let [from, to] = worst.latest.named_ends();
        let cause = format!(
            "a steady {} flow of {}, from {from} to {to}, loses {:.0}% of its packets",
            worst.latest.protocol,
            megabits(worst.latest.offered_bits_per_second),
            100.0 * worst.drops / worst.packets
        );
        Some(Code::SteadyFlowLoses.because(cause, remedy))
    }

    fn idle_link(&self) -> Option<Warning> {
        let (usage, config) = (
            Usage::new(self.before, self.now, &self.history.load),
            &self.now.config,
        );
        let drops = usage.drops_per_second;
        let harmful = drops * self.history.load.seconds >= FEWEST_DROPS
            && 2 * self.history.wasteful > self.history.slices;
        let remedy = if !config.spare && config.lanes < 2 {
            format!(
                "run {}; if bursts overflow the buffer, raise -B too, or attach again without it",
                self.set("--spare on")
            )
        } else if config.lanes < 2 {
            format!("run {}, or raise -k", self.set("--lanes 2"))
        } else {
            "raise -B and -k, or attach again without them".into()
        };
        let cause = format!(
            "RIFO drops {drops:.0} packets a second, although the queue is empty {:.0}% of the \
             time and the link carries only {}",
            100.0 * self.history.load.empty_share(),
            megabits(usage.bits_per_second)
        );
        harmful.then(|| Code::IdleWhileDropping.because(cause, remedy))
    }

    /// A local socket knows its round trip. What our queue does not explain of it is another's.
    fn delay_elsewhere(&self) -> Option<Warning> {
        let waits = self.history.load.waits(self.now.config.lanes);
        let here = waits.iter().filter_map(|it| it.1).fold(0.0, f64::max);
        let delayed = |it: &&Lasting| {
            it.packets >= 100.0
                && it.latest.offered_bits_per_second >= DATA_BITS * it.latest.packets_per_second
                && it.least_excess > DELAY + 2.0 * here
        };
        let delayed: Vec<_> = self.history.flows.iter().filter(delayed).collect();
        let bits: f64 = delayed.iter().map(|it| it.latest.bits_per_second).sum();
        let sent = self.history.load.bits_a_second();
        if self.incoming || bits < sent / 2.0 {
            return None;
        }
        let excess = delayed.iter().map(|it| it.least_excess).reduce(f64::min)?;
        let cause = format!(
            "round trips are {:.0} ms above their shortest, and packets wait only {:.1} ms here, so \
             a queue builds somewhere else",
            1000.0 * excess,
            1000.0 * here
        );
        let remedy = format!(
            "if your own line carries only {}, run {} to bring the queue here; if downloads fill \
             it, use --download; if it is the other end's line, no flag will help",
            megabits(sent),
            self.set(&format!("--rate {:.0}kbit", 0.95 * sent / 1000.0))
        );
        Some(Code::DelayElsewhere.because(cause, remedy))
    }
}

#[test]
fn a_link_that_is_full_and_then_idle_wastes_nothing() {
    let slice = |empty: bool, drops_per_second| {
        let used = if empty { 0.0 } else { 1.0 };
        let usage = Usage {
            full: !empty,
            bits_per_second: used,
            toll_bits_per_second: 0.0,
            rate: Some(1),
            used: Some(used),
            queued: used,
            drops_per_second,
        };
        let mut history = History::default();
        history.add_slice(Load::of_one_second(empty), Some(usage));
        history.wasteful
    };
    assert_eq!(
        [slice(false, 50.0), slice(true, 0.0), slice(true, 50.0)],
        [0, 0, 1]
    );
}
