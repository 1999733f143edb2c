//! The answers to an operator's questions. The field names are the JSON keys of `top`, which stay.

use serde::Serialize;

use super::meter::Load;
use super::{Device, Flow, Group};
use crate::snapshot::{Adaptation, Rates, SCHEMA, Snapshot};

/// One direction of an interface over a second or so.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// [`SCHEMA`].
    pub schema: u32,
    /// The interface.
    pub interface: String,
    /// `out`, or `in` for downloads.
    pub direction: &'static str,
    /// The time that it covers.
    pub seconds: f64,
    /// Whether the link is full.
    pub link: Usage,
    /// How its rate is found, if it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub adapt: Option<Adaptation>,
    /// The urgent and the bulk lane, or one that is named `all`.
    pub lanes: Vec<LaneReport>,
    /// The near ends of all the flows that were seen, the heaviest first.
    pub devices: Vec<Device>,
    /// Their rules, likewise.
    pub rules: Vec<Group>,
    /// Their services and containers, likewise.
    pub services: Vec<Group>,
    /// Their pods, likewise.
    pub pods: Vec<Group>,
    /// The heaviest flows first.
    pub flows: Vec<Flow>,
    /// How many flows were seen.
    pub flow_count: usize,
    /// Why flows, or some of their drops, are missing.
    pub flow_note: Option<String>,
}

/// How much of a link is used.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Usage {
    /// Whether nine tenths of it were used, or a queue stood for half of the time.
    pub full: bool,
    /// What was sent.
    pub bits_per_second: f64,
    /// For downloads, what was left unused besides, to make up for drops.
    pub toll_bits_per_second: f64,
    /// What it can carry, if that is known.
    pub rate: Option<u64>,
    /// Both as a share of that.
    pub used: Option<f64>,
    /// The share of the time for which more than two packets were waiting.
    pub queued: f64,
    /// The packets that RIFO itself dropped.
    pub drops_per_second: f64,
}

/// One lane.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct LaneReport {
    /// `urgent`, `bulk` or `all`.
    pub name: &'static str,
    /// The mean wait, if anything left it.
    pub wait_ms: Option<f64>,
    /// What got through it.
    pub bits_per_second: f64,
    /// What was sent to it, its own drops included.
    pub offered_bits_per_second: f64,
    /// The packets of that.
    pub packets_per_second: f64,
    /// The packets that its qdisc dropped.
    pub drops_per_second: f64,
}

impl Usage {
    pub(crate) fn new(before: &Snapshot, now: &Snapshot, load: &Load) -> Self {
        let config = &now.config;
        let rate = (config.link_rate_source != "assumed").then_some(config.link_rate);
        let used = rate.map(|it| load.bits_a_second() / it as f64);
        let dropped = |it: &Snapshot| it.reasons["rank"].packets + it.reasons["full"].packets;
        let drops = dropped(now).saturating_sub(dropped(before));
        let toll = 8.0 * now.toll.saturating_sub(before.toll) as f64 / load.seconds.max(1e-3);
        let toll = toll.min(load.bits_a_second());
        Self {
            full: used.is_some_and(|it| it >= 0.9) || load.standing_share() >= 0.5,
            bits_per_second: load.bits_a_second() - toll,
            toll_bits_per_second: toll,
            rate,
            used,
            queued: load.standing_share(),
            drops_per_second: drops as f64 / load.seconds.max(1e-3),
        }
    }
}

impl Report {
    /// Without flows.
    pub(super) fn new(
        [before, now]: [&Snapshot; 2],
        incoming: bool,
        rates: &Rates,
        load: &Load,
    ) -> Self {
        let drops = now.queue.drops.saturating_sub(before.queue.drops);
        let whole = (
            rates.passed_bits,
            load.packets_a_second(),
            f64::from(drops) / load.seconds.max(1e-3),
        );
        let link = Usage::new(before, now, load);
        let lane = |(index, (name, wait)): (usize, (_, Option<f64>))| {
            let own = rates.lanes.get(index);
            let (bits, packets, drops) = own.map_or(whole, |it| (it.bits, it.packets, it.drops));
            LaneReport {
                name,
                wait_ms: wait.map(|it| it * 1000.0),
                bits_per_second: match (own, index) {
                    (None, _) => link.bits_per_second,
                    (_, 0) => load.left(0),
                    _ => (load.left(1) - link.toll_bits_per_second).max(0.0),
                },
                offered_bits_per_second: bits,
                packets_per_second: packets,
                drops_per_second: drops,
            }
        };
        let waits = load.waits(now.config.lanes).into_iter();
        Self {
            schema: SCHEMA,
            adapt: now.adapt.clone(),
            interface: now.interface.clone(),
            direction: if incoming { "in" } else { "out" },
            seconds: load.seconds,
            link,
            lanes: waits.enumerate().map(lane).collect(),
            devices: Vec::new(),
            rules: Vec::new(),
            services: Vec::new(),
            pods: Vec::new(),
            flows: Vec::new(),
            flow_count: 0,
            flow_note: None,
        }
    }
}
