//! From round trips to the queue that packets meet beyond us, in each direction.
//!
//! A peer's queue is its round trip less the shortest. Its timestamps, if they keep time, say on which
//! way that was spent. Our line's queue is in every peer's, so it is at most the least of them.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use rifo_common::tap::{Kind, Sample};
use serde::{Deserialize, Serialize};

use super::peer_of;

/// A peer speaks for the line for so long after its latest sample.
const FRESH: f64 = 0.15;
/// One that is silent for so long is a stranger again.
const FORGOTTEN: f64 = 10.0;
/// A shortest time rises by this share of the time that passes. That outruns the drift of any clock, and
/// ends a shortest time that was false.
const LEAK: f64 = 0.001;
/// With less queue than this, the line is fit to learn a shortest time from.
const CALM: f64 = 0.01;
/// By so much the two ways' shortest times may fall short of the shortest round trip.
const SLACK: f64 = 0.02;

/// So many bits had crossed the line by this time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Point {
    pub time: f64,
    pub bits: f64,
}

/// What the peers say of one direction.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    pub delay: f64,
    /// The shortest of the farthest peer, which is how long it takes for all to notice a change.
    pub round_trip: f64,
    pub point: Point,
    pub peers: u32,
    /// By how much all their shortest round trips have just fallen, as when those were learnt in a queue.
    pub fall: f64,
    /// The one with the least delay.
    pub witness: IpAddr,
}

/// The shortest of some times. One odd sample does not lower it.
#[derive(Clone, Copy)]
struct Least {
    value: f64,
    latest: f64,
    at: f64,
    /// By how much it has fallen of late.
    fall: f64,
}

impl Least {
    fn new(at: f64, value: f64) -> Self {
        Self {
            value,
            latest: value,
            at,
            fall: 0.0,
        }
    }

    /// Takes in a time, and returns by how much it is longer.
    fn excess(&mut self, now: f64, time: f64) -> f64 {
        let before = self.value + LEAK * (now - self.at);
        self.value = before.min(time.max(self.latest));
        self.fall = self.fall * ((self.at - now) / FRESH).exp() + before - self.value;
        (self.latest, self.at) = (time, now);
        (time - self.value).max(0.0)
    }
}

/// The timestamps of one connection. They are taken for milliseconds until they prove otherwise.
struct Clock {
    origin: u32,
    ways: [Least; 2],
    doubted_until: f64,
}

impl Clock {
    fn new(stamp: u32, [sent, now]: [f64; 2], doubted_until: f64) -> Self {
        Self {
            origin: stamp,
            ways: [-sent, now].map(|it| Least::new(now, it)),
            doubted_until,
        }
    }

    /// The least that the sample can have waited on each way.
    fn split(&mut self, stamp: u32, [sent, now]: [f64; 2], round_trip: f64) -> Option<[f64; 2]> {
        let turned = f64::from(stamp.wrapping_sub(self.origin).cast_signed()) / 1e3;
        let [up, down] = &mut self.ways;
        let waits = [
            up.excess(now, turned - sent),
            down.excess(now, now - turned),
        ];
        // A clock that runs at another speed, or jumps, makes one way seem shorter than it can be.
        if up.value + down.value < round_trip - SLACK {
            *self = Self::new(stamp, [sent, now], now + FORGOTTEN);
        }
        (now >= self.doubted_until).then_some(waits)
    }
}

struct Peer {
    round_trip: Least,
    clocks: BTreeMap<u32, Clock>,
    /// The least delay of each way since the last reading, or else from before it.
    seen: [(f64, Point); 2],
    is_read: bool,
    /// When its TCP last told the directions apart.
    split_at: f64,
    /// Whether it has been heard on a calm line. If not, its shortest time may have a queue in it.
    is_anchored: bool,
}

impl Peer {
    fn speaks(&self, now: f64) -> bool {
        now - self.round_trip.at < FRESH
    }
}

#[derive(Default)]
pub struct Gauge {
    peers: BTreeMap<IpAddr, Peer>,
    swept: f64,
}

impl Gauge {
    pub fn add(&mut self, sample: &Sample, bits_a_byte: f64) {
        if sample.kind == Kind::Sighting as u32 {
            return;
        }
        let times @ [sent, now] = sample.times.map(|it| it as f64 / 1e9);
        let peer = self.peers.entry(peer_of(sample)).or_insert_with(|| Peer {
            round_trip: Least::new(now, now - sent),
            clocks: BTreeMap::new(),
            seen: Default::default(),
            is_read: true,
            // A handshake tells no directions, but what follows it is likely to.
            split_at: if sample.kind == Kind::Tcp as u32 {
                now
            } else {
                f64::MIN
            },
            is_anchored: false,
        });
        let excess = peer.round_trip.excess(now, now - sent);
        let waits = (sample.has_stamp != 0).then(|| {
            let clock = peer.clocks.entry(sample.connection);
            let clock = clock.or_insert_with(|| Clock::new(sample.stamp, times, now));
            clock.split(sample.stamp, times, peer.round_trip.value.min(now - sent))
        });
        if waits.flatten().is_some() && sample.kind == Kind::Tcp as u32 {
            peer.split_at = now;
        }
        // What is not known to be of the other way may be of this one.
        let [up, down] = waits.flatten().unwrap_or_default();
        let delays = [down, up].map(|other| (excess - other).max(0.0));
        for (way, time) in [sent + delays[0], now].into_iter().enumerate() {
            if peer.is_read || delays[way] <= peer.seen[way].0 {
                let bits = sample.bytes[way] as f64 * bits_a_byte;
                peer.seen[way] = (delays[way], Point { time, bits });
            }
        }
        peer.is_read = false;
    }

    pub fn read(&mut self, now: f64) -> [Option<Reading>; 2] {
        if now > self.swept + 1.0 {
            self.swept = now;
            self.peers.retain(|_, peer| {
                peer.clocks.retain(|_, it| now - it.ways[0].at < FORGOTTEN);
                now - peer.round_trip.at < FORGOTTEN
            });
        }
        let mut speakers: Vec<_> = self
            .peers
            .iter_mut()
            .filter(|it| it.1.speaks(now))
            .collect();
        let any_anchored = speakers.iter().any(|it| it.1.is_anchored);
        let readings = [0, 1].map(|way| {
            let witnesses = || {
                speakers
                    .iter()
                    .filter(|it| it.1.is_anchored == any_anchored)
            };
            let least = witnesses().min_by(|a, b| a.1.seen[way].0.total_cmp(&b.1.seen[way].0))?;
            Some(Reading {
                delay: least.1.seen[way].0,
                round_trip: witnesses()
                    .map(|it| it.1.round_trip.value)
                    .fold(0.0, f64::max),
                point: least.1.seen[way].1,
                peers: witnesses().map(|_| 1).sum(),
                fall: witnesses()
                    .map(|it| it.1.round_trip.fall)
                    .fold(f64::MAX, f64::min),
                witness: *least.0,
            })
        });
        let is_calm = readings.iter().flatten().all(|it| it.delay < CALM);
        for (_, peer) in &mut speakers {
            (peer.is_read, peer.is_anchored) = (true, peer.is_anchored || is_calm);
        }
        readings
    }

    /// Whether the traffic itself shows which direction a queue is in.
    pub fn tells_directions(&self, now: f64) -> bool {
        (self.peers.values()).any(|it| now - it.split_at < 2.0 * FRESH)
    }

    /// Takes the delay that the peers have now for a part of their paths.
    pub fn excuse(&mut self, now: f64) {
        for peer in self.peers.values_mut().filter(|it| it.speaks(now)) {
            peer.round_trip.value = peer.round_trip.latest;
            peer.clocks.clear();
        }
    }
}

/// The latest points of a line that has a queue, and so carries all that it can.
#[derive(Clone, Debug, Default)]
pub struct Outflow(VecDeque<Point>);

impl Outflow {
    /// A rate is taken over at least and at most about so long.
    const SPAN: [f64; 2] = [0.045, 0.15];
    /// And over at least four frames.
    const BITS: f64 = 48_000.0;

    /// Takes in a point, and returns the line's rate if that is new.
    pub fn add(&mut self, point: Point) -> Option<f64> {
        // A farther peer tells of an earlier time.
        if self.0.back().is_some_and(|it| point.bits <= it.bits) {
            return None;
        }
        self.0.push_back(point);
        let spans = |from: &Point, time| {
            point.time - from.time >= time && point.bits - from.bits >= Self::BITS
        };
        while self.0.get(1).is_some_and(|it| spans(it, Self::SPAN[1])) {
            self.0.pop_front();
        }
        let first = self.0.front().filter(|it| spans(it, Self::SPAN[0]))?;
        Some((point.bits - first.bits) / (point.time - first.time))
    }
}
