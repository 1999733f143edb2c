//! What a run shows.

use std::fmt::{self, Display};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::packet::{SECOND, Time};

pub struct Completion {
    pub bytes: u64,
    /// From the SYN to the last acknowledgement, if that has come.
    pub took: Option<Time>,
}

/// Packets, with acknowledgements and repeats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub sent: u64,
    pub delivered: u64,
    pub dropped: u64,
    pub in_flight: u64,
    /// One for each link that a packet crossed.
    pub transmissions: u64,
    pub timeouts: u64,
}

/// The flows of one range of sizes. The times are those of the finished ones.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Class {
    pub started: usize,
    pub finished: usize,
    pub unfinished: usize,
    pub mean_ms: Option<f64>,
    pub p99_ms: Option<f64>,
    /// Their bits over the sum of their times.
    pub throughput_gbit: Option<f64>,
}

impl Class {
    fn of(flows: &[Completion], sizes: Range<u64>) -> Self {
        let flows: Vec<_> = flows
            .iter()
            .filter(|flow| sizes.contains(&flow.bytes))
            .collect();
        let mut times: Vec<_> = flows.iter().filter_map(|flow| flow.took).collect();
        times.sort_unstable();
        let ms = |time: &Time| *time as f64 * 1e3 / SECOND as f64;
        let total_ms = (!times.is_empty()).then(|| times.iter().map(ms).sum::<f64>());
        let bytes: u64 = flows
            .iter()
            .filter(|flow| flow.took.is_some())
            .map(|flow| flow.bytes)
            .sum();
        Self {
            started: flows.len(),
            finished: times.len(),
            unfinished: flows.len() - times.len(),
            mean_ms: total_ms.map(|total| total / times.len() as f64),
            p99_ms: times
                .get((times.len() * 99).div_ceil(100).wrapping_sub(1))
                .map(ms),
            throughput_gbit: total_ms.map(|total| bytes as f64 * 8e-6 / total),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Classes {
    pub small: Class,
    pub medium: Class,
    pub large: Class,
}

impl Classes {
    pub fn of(flows: &[Completion]) -> Self {
        Self {
            small: Class::of(flows, 0..100_000),
            medium: Class::of(flows, 100_000..1_000_000),
            large: Class::of(flows, 1_000_000..u64::MAX),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub schema: u32,
    pub load: f64,
    pub flows_per_second: f64,
    pub rank_shift: u8,
    #[serde(flatten)]
    pub flows: Classes,
    /// With `--drain`, the flows as they stood when arrivals stopped.
    pub before_drain: Option<Classes>,
    pub packets: Counts,
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "load {:.2}, {:.0} flows a second\n",
            self.load, self.flows_per_second
        )?;
        writeln!(
            f,
            "flows          started  finished  unfinished     mean ms      p99 ms    Gbit/s"
        )?;
        let Classes {
            small,
            medium,
            large,
        } = self.flows;
        for (name, it) in [
            ("below 100 KB", small),
            ("between", medium),
            ("from 1 MB", large),
        ] {
            let [mean, p99, rate] = [it.mean_ms, it.p99_ms, it.throughput_gbit]
                .map(|it| it.map_or("-".into(), |it| format!("{it:.4}")));
            let Class {
                started,
                finished,
                unfinished,
                ..
            } = it;
            writeln!(
                f,
                "{name:12} {started:9} {finished:9} {unfinished:11} {mean:>11} {p99:>11} {rate:>9}"
            )?;
        }
        if small.unfinished + medium.unfinished + large.unfinished > 0 {
            writeln!(
                f,
                "The times leave out the unfinished flows; --drain waits for them."
            )?;
        }
        let Counts {
            sent,
            delivered,
            dropped,
            in_flight,
            timeouts,
            ..
        } = self.packets;
        write!(
            f,
            "\npackets: {sent} sent, {delivered} delivered, {dropped} dropped, {in_flight} in flight; {timeouts} timeouts"
        )
    }
}
