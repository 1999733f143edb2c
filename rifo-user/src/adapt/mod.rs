//! Finds a line's rate from the traffic on it. Nothing here makes a system call or reads a clock.
//!
//! ```text
//! samples --> gauge --> the queue beyond us --> pace --> a rate for each direction
//!    |          ^
//!    +-----> prober --> probes, where the traffic shows too little
//! ```
//!
//! Times are in seconds of the monotonic clock, and rates in bits a second. Each pair has what goes up
//! first, and what comes down second.

#![expect(clippy::cast_precision_loss, reason = "these are estimates")]

pub mod gauge;
pub mod pace;
pub mod prober;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, Ipv6Addr};

use rifo_common::tap::{Counts, Kind, Sample};

use self::gauge::{Gauge, Reading};
use self::pace::{Input, Pace};
use self::prober::{Probe, Prober};
use crate::settings::Probes;

/// The time between two steps while the line is loaded.
pub const TICK: f64 = 0.025;
/// It counts as loaded for so long after a large packet.
const LINGER: f64 = 0.3;

pub fn peer_of(sample: &Sample) -> IpAddr {
    let [high, low] = sample.peer.map(u128::from);
    Ipv6Addr::from(high << 64 | low).to_canonical()
}

fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(it) => it.is_private() || it.is_link_local() || it.is_multicast(),
        IpAddr::V6(it) => it.is_unique_local() || it.is_unicast_link_local() || it.is_multicast(),
    }
}

impl Input {
    /// That of the step after this one, from the tap's counts at the two.
    pub fn next(
        &self,
        now: f64,
        (way, [before, after], bits_a_byte): (usize, [Counts; 2], f64),
        reading: Option<Reading>,
    ) -> Self {
        let bits = |pick: fn(Counts) -> [u64; 2]| {
            pick(after)[way].saturating_sub(pick(before)[way]) as f64 * bits_a_byte
        };
        Self {
            now,
            elapsed: now - self.now,
            bits: bits(|it| it.bytes),
            large_bits: bits(|it| it.large),
            reading,
        }
    }
}

/// Both directions of one line.
pub struct Finder {
    gauge: Gauge,
    prober: Prober,
    /// `None` for a direction that is not followed.
    pub paces: [Option<Pace>; 2],
    /// What the latest step gave them.
    pub inputs: [Input; 2],
    /// What a byte of the tap's comes to in the shaper's bits.
    pub bits_a_byte: f64,
    counts: Counts,
    loaded_until: f64,
    /// Until when there is traffic with a public address.
    public_until: f64,
}

impl Finder {
    /// `seed` sets our probes apart from others'.
    pub fn new(now: f64, counts: Counts, probes: Probes, seed: u16) -> Self {
        Self {
            gauge: Gauge::default(),
            prober: Prober::new(probes, seed),
            paces: [None, None],
            inputs: [Input {
                now,
                ..Input::default()
            }; 2],
            bits_a_byte: 8.0,
            counts,
            loaded_until: now,
            public_until: now,
        }
    }

    /// Takes in what the tap has seen since the last step, and returns a probe if one is due.
    pub fn step(&mut self, now: f64, samples: &[Sample], counts: Counts) -> Option<Probe> {
        for sample in samples {
            // A neighbour shares no queue with the line, and would deny that there is one.
            let time = sample.times[1] as f64 / 1e9;
            if sample.kind != Kind::Ping as u32 {
                if !is_private(peer_of(sample)) {
                    self.public_until = time + LINGER;
                } else if time < self.public_until {
                    continue;
                }
            }
            self.prober.hear(sample);
            self.gauge.add(sample, self.bits_a_byte);
        }
        let readings = self.gauge.read(now);
        let (mut is_urgent, mut is_followed) = (false, false);
        for (way, reading) in readings.into_iter().enumerate() {
            let (before, counts) = (&self.inputs[way], [self.counts, counts]);
            self.inputs[way] = before.next(now, (way, counts, self.bits_a_byte), reading);
            let Some(pace) = &mut self.paces[way] else {
                continue;
            };
            if !pace.step(&self.inputs[way]) {
                self.gauge.excuse(now);
            }
            is_followed |= self.inputs[way].large_bits > 0.0;
            is_urgent |= pace.is_near_the_limit();
        }
        self.counts = counts;
        if is_followed {
            self.loaded_until = now + LINGER;
        }
        let is_blind = !self.gauge.tells_directions(now);
        (is_followed || is_urgent).then(|| self.prober.due(now, is_blind, is_urgent))?
    }

    /// Whether the next step is due after a [`TICK`].
    pub fn is_loaded(&self, now: f64) -> bool {
        now < self.loaded_until || self.paces.iter().flatten().any(Pace::has_queue)
    }

    /// When a rate changes although nothing is sent.
    pub fn next_change(&self, now: f64) -> Option<f64> {
        let all = self.paces.iter().flatten();
        all.filter_map(|it| it.next_change(now)).reduce(f64::min)
    }

    pub fn reading(&self, way: usize) -> Option<Reading> {
        self.inputs[way].reading
    }

    pub fn is_probing(&self, now: f64) -> bool {
        self.prober.is_probing(now)
    }
}
