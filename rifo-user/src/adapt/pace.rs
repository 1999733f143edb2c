//! The controller: from what one direction carries, and the queue beyond us, to the shaper's rate.
//!
//! | It sees | It does |
//! |---|---|
//! | no queue so far | nothing: the rate is the ceiling |
//! | a queue that lasts | takes what leaves it for the line's rate, and stays enough below that to drain it |
//! | after that, shortest round trips that keep falling | goes on draining, since they were learnt in a queue |
//! | no queue, and a busy shaper | raises the rate, slowly near the line's last rate and then ever faster |
//! | a delay that does not drain, or ends by itself | puts the rate back, and for a while takes that much for jitter |
//! | no queue for a while | returns to the best rate of late, and in the end to the ceiling |

use std::collections::VecDeque;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::gauge::{Outflow, Reading};

/// The bits of a full frame.
const FRAME: f64 = 12_000.0;
/// Less delay than this and the time of two frames is no queue.
const NOISE: f64 = 0.005;
/// Jitter is taken to grow by at most the first at a time and up to the second, and fades in the third.
const JITTER: [f64; 3] = [0.06, 0.1, 20.0];
/// On a line that holds still, the share of its rate with which each climb starts.
const CRUISE: f64 = 0.9;
/// The share at which it has passed that rate. It takes some excess to make a queue that can be seen.
const OVER: f64 = 1.05;
/// A queue is drained in about so long, but with at least this share of the line left for what is urgent.
const DRAIN: (f64, f64) = (0.12, 0.25);
/// The shaper is busy if it lets through this share of its rate.
const BUSY: f64 = 0.8;
/// On a line that holds still, the rate climbs by this share a second.
const CLIMB: f64 = 0.15;
/// It climbs faster by so much for each share that the line has been changing by, or that it has passed
/// the line's rate by.
const HASTE: f64 = 6.0;
/// But never by more than this share before it can hear of the effect.
const STRIDE: f64 = 0.25;
/// The time that it takes to be sure of a queue.
const NOTICE: f64 = 0.075;
/// After so long without a queue, the latest rate says no more of the line than an earlier one.
const STALE: f64 = 5.0;
/// And after so long none says anything.
const MEMORY: f64 = 600.0;
/// A queue of which there has been no word for so long is over.
const SILENCE: f64 = 1.0;

/// Why the rate last changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Start,
    Queue,
    Drained,
    Room,
    NotOurs,
    Stale,
}

impl Reason {
    /// In the order of their numbers: the name in JSON and metrics, and the words for people.
    pub const NAMES: [(&str, &str); 6] = [
        ("start", "no queue has been seen"),
        ("queue", "a queue formed beyond us"),
        ("drained", "the queue beyond us has drained"),
        ("room", "the line has room"),
        ("not_ours", "the delay did not follow our rate"),
        ("stale", "no queue has been seen of late"),
    ];
}

/// What has happened since the last step.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Input {
    pub now: f64,
    pub elapsed: f64,
    /// What has crossed the line, and the part of that in large packets.
    pub bits: f64,
    pub large_bits: f64,
    pub reading: Option<Reading>,
}

/// What a direction has carried of late.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub rate: f64,
    large: f64,
}

impl Load {
    /// Returns the weight that the step was given.
    pub fn add(&mut self, input: &Input, limit: f64) -> f64 {
        let weight = (input.elapsed / NOTICE.max(8.0 * FRAME / limit)).min(1.0);
        let elapsed = input.elapsed.max(1e-6);
        self.rate += weight * (input.bits / elapsed - self.rate);
        self.large += weight * (input.large_bits / elapsed - self.large);
        weight
    }

    /// Whether this can have made such a queue. Acknowledgements alone are never to blame.
    pub fn explains(&self, delay: f64) -> bool {
        self.large > self.rate / 4.0 && delay > noise(self.rate)
    }
}

fn noise(rate: f64) -> f64 {
    NOISE + 2.0 * FRAME / rate
}

/// A queue, from its first sign to its end.
#[derive(Clone, Debug)]
struct Queue {
    outflow: Outflow,
    latest: Reading,
    heard: f64,
    /// The rate and the line's from before the first cut, once there has been one.
    before: Option<(f64, Option<f64>)>,
    /// When the line's rate was last taken, with the delay and what had been spared by then.
    measured: (f64, f64, f64),
    peak: f64,
    /// For each recent step, the seconds of the line that had been left free by then.
    spared: VecDeque<(f64, f64)>,
    /// Whether several peers have seen it.
    is_confirmed: bool,
}

impl Queue {
    fn new(now: f64, reading: Reading) -> Self {
        Self {
            outflow: Outflow::default(),
            latest: reading,
            heard: now,
            before: None,
            measured: (now, 0.0, 0.0),
            peak: 0.0,
            spared: [(now, 0.0)].into(),
            is_confirmed: false,
        }
    }

    /// What has been spared in all, and the part of it that the latest delay can show.
    fn spared(&self) -> (f64, f64) {
        let shown = self.heard - self.latest.delay - self.latest.round_trip;
        let known = self
            .spared
            .iter()
            .rfind(|it| it.0 <= shown)
            .or(self.spared.front());
        let seconds = |it: Option<&(f64, f64)>| it.map_or(0.0, |it| it.1);
        (seconds(self.spared.back()), seconds(known))
    }

    /// Whether it stands still although enough has been spared to empty it.
    fn is_deaf(&self, noise: f64) -> bool {
        let (_, delay, spared) = self.measured;
        // A sender that paces itself has up to a round trip more in flight before it slows down.
        let shown = self.spared().1 - self.latest.round_trip - noise;
        // Jitter may make it seem to move all the time.
        shown - spared > 1.5 * delay || shown > 3.0 * self.peak
    }
}

/// The best rate that the line has had of late.
#[derive(Clone, Copy, Debug)]
struct Memory {
    capacity: f64,
    until: f64,
    /// The one peer on whose word that rests. The queue may have been at its end.
    only: Option<IpAddr>,
}

#[derive(Clone, Debug)]
pub struct Pace {
    floor: f64,
    ceiling: f64,
    pub rate: f64,
    pub reason: Reason,
    /// The line's rate when it was last measured.
    pub capacity: Option<f64>,
    load: Load,
    /// The share of the rate that is used.
    usage: f64,
    queue: Option<Queue>,
    /// When the last one ended.
    calm_since: f64,
    sinks: bool,
    /// By what share the line's rate has been changing from one queue to the next, and did the last time.
    unrest: f64,
    change: f64,
    /// The delay that comes and goes whatever we send.
    jitter: f64,
    /// When a delay last failed to drain.
    excused: f64,
    round_trip: f64,
    memory: Option<Memory>,
}

impl Pace {
    pub fn new(floor: f64, ceiling: f64) -> Self {
        Self {
            floor: floor.min(ceiling),
            ceiling,
            rate: ceiling,
            reason: Reason::Start,
            capacity: None,
            load: Load::default(),
            usage: 0.0,
            queue: None,
            calm_since: f64::MIN,
            sinks: false,
            unrest: 0.0,
            change: 0.0,
            jitter: 0.0,
            excused: f64::MIN,
            round_trip: 0.0,
            memory: None,
        }
    }

    /// Returns `false` if the delay has turned out not to be ours.
    pub fn step(&mut self, input: &Input) -> bool {
        let (now, weight) = (input.now, self.load.add(input, self.rate));
        self.usage += weight * (input.bits / input.elapsed.max(1e-6) / self.rate - self.usage);
        self.jitter *= (-input.elapsed / JITTER[2]).exp();
        let is_silent = self
            .queue
            .as_ref()
            .is_some_and(|it| now > it.heard + SILENCE);
        match input.reading {
            Some(reading) => self.hear(now, reading),
            None if is_silent => self.end(now),
            None => {}
        }
        if self.queue.is_some() {
            return self.drain(now, input.elapsed);
        }
        let falls = input
            .reading
            .is_some_and(|it| it.fall > NOISE + self.jitter);
        let sinks = falls && now < self.calm_since + SILENCE;
        let sank = std::mem::replace(&mut self.sinks, sinks);
        if let Some(capacity) = self.capacity.filter(|_| sinks || sank) {
            // The queue was longer than we could know.
            if sinks {
                self.set(capacity / 2.0, Reason::Queue);
            } else {
                self.set(self.cruise() * capacity, Reason::Drained);
            }
            self.calm_since = now;
        } else if self.usage > BUSY {
            self.climb(input);
        } else if now >= self.calm_since + STALE {
            self.set(self.rate.max(self.resting(now)), Reason::Stale);
        }
        true
    }

    fn set(&mut self, rate: f64, reason: Reason) {
        let rate = rate.clamp(self.floor, self.ceiling);
        if (rate - self.rate).abs() > 0.0 {
            (self.rate, self.reason) = (rate, reason);
        }
    }

    /// A line that keeps changing gets a wider margin.
    fn cruise(&self) -> f64 {
        CRUISE - self.unrest
    }

    /// The line's rate, if the shaper is draining a queue.
    fn draining(&self) -> Option<f64> {
        self.queue.as_ref()?.before.and(self.capacity)
    }

    fn hear(&mut self, now: f64, reading: Reading) {
        self.round_trip = reading.round_trip;
        let is_new = |peer| reading.peers > 1 || reading.witness != peer;
        if self
            .memory
            .take_if(|it| it.only.is_some_and(is_new))
            .is_some()
        {
            // The others may have a faster line than that one peer.
            self.unrest = STRIDE;
        }
        let is_queue = match self.draining() {
            Some(capacity) => reading.delay - self.jitter > noise(capacity),
            None => self.load.explains(reading.delay - self.jitter),
        };
        if !is_queue {
            return self.end(now);
        }
        let queue = self.queue.get_or_insert_with(|| Queue::new(now, reading));
        (queue.latest, queue.heard) = (reading, now);
        queue.peak = queue.peak.max(reading.delay);
        queue.is_confirmed |= reading.peers > 1;
        let Some(carried) = queue.outflow.add(reading.point) else {
            return;
        };
        // A delay that hardly moves shows only what we send. One that grows shows no faster line, but at
        // most packets that a full modem has lost.
        let change = reading.delay - queue.measured.1;
        if queue.before.is_some()
            && change.abs() < NOISE.max((1.0 - CRUISE) * (now - queue.measured.0))
        {
            return;
        }
        let most = queue.before.and(self.capacity).filter(|_| change > 0.0);
        queue.before.get_or_insert((self.rate, self.capacity));
        queue.measured = (now, reading.delay, queue.spared().1);
        self.capacity = Some(most.map_or(carried, |it| it.min(carried)));
    }

    fn drain(&mut self, now: f64, elapsed: f64) -> bool {
        let (Some(capacity), Some(queue)) = (self.draining(), &mut self.queue) else {
            return true;
        };
        // A floor may keep us from sparing anything, and a delay that is not ours must not hold us there.
        let free = elapsed * (1.0 - self.rate / capacity).max(1.0 - CRUISE);
        queue.spared.push_back((now, queue.spared().0 + free));
        queue.spared.retain(|it| it.0 > now - STALE);
        if let Some((rate, before)) = queue.before
            && queue.is_deaf(noise(capacity))
        {
            // Once is a new route.
            if now < std::mem::replace(&mut self.excused, now) + JITTER[2] {
                self.jitter = (self.jitter + queue.latest.delay).min(JITTER[1]);
            }
            (self.queue, self.capacity) = (None, before);
            self.memory.take_if(|it| it.only.is_some());
            self.set(rate.max(self.resting(now)), Reason::NotOurs);
            return false;
        }
        // The delay that we hear of is old, and some of it has been drained since.
        let (spared, shown) = queue.spared();
        let left = (queue.latest.delay - (spared - shown)).max(0.0);
        let share = (self.cruise() - left / DRAIN.0).max(DRAIN.1);
        self.set(share * capacity, Reason::Queue);
        true
    }

    fn end(&mut self, now: f64) {
        let (Some(capacity), Some(queue)) = (self.draining(), self.queue.take()) else {
            return;
        };
        let Some((rate, before)) = queue.before else {
            return;
        };
        // A delay that ends without our help, as a radio's does, was no sign of a slower line. One that
        // comes before we have reached the line's rate may be none either. A far longer one was a pause.
        let height = queue.peak - noise(capacity);
        let is_free = height - self.jitter > queue.spared().0 + NOISE;
        let is_early = before.is_some_and(|it| rate < it);
        if (is_free || is_early) && (self.jitter..self.jitter + JITTER[0]).contains(&height) {
            self.jitter = self.jitter.midpoint(height).min(JITTER[1]);
        }
        if is_free {
            self.capacity = before;
            let most = before.map_or(rate, |it| CRUISE * it.max(capacity));
            return self.set(rate.min(most), Reason::NotOurs);
        }
        if let Some(before) = before {
            // One step is no unrest.
            let change = (capacity / before).ln().abs().min(0.5);
            self.unrest = self.unrest.midpoint(change.min(self.change));
            self.change = change;
        }
        if self
            .memory
            .is_none_or(|it| now > it.until || capacity > 0.9 * it.capacity)
        {
            self.memory = Some(Memory {
                capacity,
                until: now + MEMORY,
                only: (!queue.is_confirmed).then_some(queue.latest.witness),
            });
        }
        self.calm_since = now;
        self.set(self.cruise() * capacity, Reason::Drained);
    }

    fn climb(&mut self, input: &Input) {
        let passed = self.capacity.map_or(1.0, |it| self.rate / it - OVER);
        let is_clear = input
            .reading
            .is_none_or(|it| it.delay < self.jitter + noise(self.rate) / 2.0);
        let haste = if is_clear {
            HASTE * (self.unrest + passed.max(0.0))
        } else {
            0.0
        };
        let speed = (CLIMB + haste).min(STRIDE / (self.round_trip + NOTICE));
        self.set(
            self.rate * (1.0 + speed * input.elapsed.min(NOTICE)),
            Reason::Room,
        );
    }

    fn resting(&self, now: f64) -> f64 {
        let memory = self.memory.filter(|it| now < it.until);
        memory.map_or(self.ceiling, |it| CRUISE * it.capacity)
    }

    /// The rate without what is being drained.
    pub fn nominal(&self) -> f64 {
        (self.draining()).map_or(self.rate, |it| {
            (CRUISE * it).clamp(self.floor, self.ceiling)
        })
    }

    pub fn has_queue(&self) -> bool {
        self.queue.is_some()
    }

    /// Whether there is a queue, or may soon be one.
    pub fn is_near_the_limit(&self) -> bool {
        self.has_queue() || self.usage > BUSY
    }

    /// When the rate changes next if nothing is sent.
    pub fn next_change(&self, now: f64) -> Option<f64> {
        let times = [
            Some(self.calm_since + STALE),
            self.memory.map(|it| it.until),
        ];
        (times.into_iter().flatten()).find(|it| *it > now && self.rate < self.ceiling)
    }
}
