//! What is read from a running switch. The table, the JSON and the metrics all show this.

use serde::Serialize;

/// A switch at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Reading {
    /// The settings that its packets meet.
    pub config: InForce,
    /// The pipes that run RIFO, in the order of each list that has a value for each pipe.
    pub pipes: Vec<u32>,
    /// Each port that was asked for, or else each that is scheduled.
    pub ports: Vec<PortReading>,
}

/// The settings, as the switch holds them.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct InForce {
    /// The chip, as `--target` names it.
    pub target: &'static str,
    /// `T`.
    pub tracking_range: u32,
    /// `B`.
    pub buffer: u32,
    /// Always `cells`.
    pub buffer_unit: &'static str,
    /// `k`.
    pub guaranteed: f64,
    /// As `--rank` names it.
    pub rank: String,
    /// As `--arithmetic` names it.
    pub arithmetic: String,
    /// Whether it decides and counts, but drops nothing.
    pub observe: bool,
    /// All of it in one line.
    #[serde(skip)]
    pub summary: String,
}

/// One port.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PortReading {
    /// The device port. Port 511 counts what had no route.
    pub port: u16,
    /// `Min`, `Max` and `Counter`.
    pub registers: PipeRegisters,
    /// The queue.
    pub queue: PipeLengths,
    /// Packets by outcome, summed over the pipes.
    pub packets: Counts,
    /// Their bytes.
    pub bytes: Counts,
}

/// The three registers, with one value for each pipe.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PipeRegisters {
    /// `Min`.
    pub min: Vec<u64>,
    /// `Max`.
    pub max: Vec<u64>,
    /// `Counter`.
    pub counter: Vec<u64>,
}

/// What each pipe last heard of a queue.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PipeLengths {
    /// In cells.
    pub length: Vec<u64>,
}

/// Counts by outcome.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Counts {
    /// Admitted by the rule.
    pub admitted: u64,
    /// The sum of the next two.
    pub dropped: u64,
    /// Found the queue at `B`.
    pub dropped_full: u64,
    /// Failed the score test.
    pub dropped_rank: u64,
    /// Had no rank.
    pub unranked: u64,
}
