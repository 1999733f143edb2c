//! A model of one loaded direction, a packet at a time, which makes the samples that the tap would.
//!
//! ```text
//! our queue --> tap --> (the path, for downloads) --> modem --> (the path, for uploads) --> tap --+
//!     ^-------------------------------------------------------------------------------------------+
//! ```
//!
//! Senders keep a window of packets in that loop, which grows until one is dropped.

#![expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "times and counts are small"
)]

use std::collections::{BTreeMap, VecDeque};

use rifo_common::tap::{Counts, Kind, Sample};

use crate::adapt::pace::Pace;
use crate::adapt::prober::{Form, Probe};
use crate::adapt::{Finder, TICK};
use crate::settings::Probes;

pub const UP: usize = 0;
pub const DOWN: usize = 1;
pub const FLOOR: f64 = 2e5;
pub const CEILING: f64 = 1e10;
const FRAME: u64 = 1514;
const FRAME_BITS: f64 = 8.0 * FRAME as f64;
const STEP: f64 = 0.001;
/// The clock has run for so long at the start.
const UPTIME: f64 = 1000.0;

/// Its functions take the seconds since the start.
#[derive(Clone, Copy)]
pub struct World<'a> {
    pub way: usize,
    pub seconds: f64,
    /// Nothing is seen before this.
    pub joins: f64,
    /// The line's bits a second.
    pub line: &'a dyn Fn(f64) -> f64,
    /// The round trip of each peer.
    pub peers: &'a [f64],
    /// What the measured way to a peer takes beyond its usual time.
    pub detour: &'a dyn Fn(usize, f64) -> f64,
    /// What a peer's clock shows, in seconds, if it tells.
    pub clock: &'a dyn Fn(usize, f64) -> Option<f64>,
    /// Whether a peer has a transfer.
    pub sends: &'a dyn Fn(usize, f64) -> bool,
    /// If not, only probes can be timed.
    pub is_tcp: bool,
    pub answers: &'a dyn Fn(Form) -> bool,
    pub probes: Probes,
}

#[derive(Clone, Copy, Default)]
pub struct Moment {
    pub rate: f64,
    /// The bits that the line could have carried in this step, and those that it did.
    pub room: f64,
    pub carried: f64,
    /// How long the packet at the modem's head has waited.
    pub wait: f64,
}

pub struct History {
    pub moments: Vec<Moment>,
    pub probes: Vec<(f64, Probe)>,
}

impl History {
    pub fn during(&self, from: f64, to: f64) -> &[Moment] {
        &self.moments[(from / STEP) as usize..(to / STEP) as usize]
    }

    /// The share of the line that was used, and the mean wait in the modem.
    pub fn score(&self, from: f64, to: f64) -> (f64, f64) {
        let moments = self.during(from, to);
        let sum = |pick: fn(&Moment) -> f64| moments.iter().map(pick).sum::<f64>();
        (
            sum(|it| it.carried) / sum(|it| it.room),
            sum(|it| it.wait) / moments.len() as f64,
        )
    }
}

#[derive(Clone, Copy, Default)]
struct Packet {
    peer: usize,
    /// When it passed the tap going out, and the bytes that had.
    mark: (f64, u64),
    /// When it joined its present queue, and when the peer had it.
    queued: f64,
    turned: f64,
    probe: Option<Probe>,
}

#[derive(Default)]
struct State {
    ours: VecDeque<Packet>,
    modem: VecDeque<Packet>,
    /// By the step of arrival.
    path: BTreeMap<u64, Vec<Packet>>,
    /// Each peer's packets in the loop, the growth that it is owed, and its last sample's time.
    windows: Vec<(u32, f64, f64)>,
    /// The bits that the shaper and the modem may send.
    credit: [f64; 2],
    counts: Counts,
    samples: Vec<Sample>,
}

fn nanoseconds(time: f64) -> u64 {
    ((UPTIME + time) * 1e9) as u64
}

impl World<'_> {
    /// Three honest peers at different distances, on a steady line of 20 Mbit/s.
    pub fn new(way: usize) -> Self {
        Self {
            way,
            seconds: 15.0,
            joins: 0.0,
            line: &|_| 20e6,
            peers: &[0.02, 0.04, 0.08],
            detour: &|_, _| 0.0,
            clock: &|_, now| Some(now),
            sends: &|_, _| true,
            is_tcp: true,
            answers: &|_| true,
            probes: Probes::Peers,
        }
    }

    fn travel(&self, state: &mut State, mut packet: Packet, now: f64) {
        let (half, detour) = (
            self.peers[packet.peer] / 2.0,
            (self.detour)(packet.peer, now),
        );
        packet.turned = now + half + if self.way == UP { detour } else { 0.0 };
        let step = ((now + 2.0 * half + detour) / STEP).round() as u64;
        state.path.entry(step).or_default().push(packet);
    }

    fn join_modem(&self, state: &mut State, packet: Packet, now: f64) {
        // It holds half a second of a line of middling speed.
        let most = (self.line)(now).clamp(5e6, 20e6) / 2.0;
        if (state.modem.len() as f64) * FRAME_BITS < most {
            state.modem.push_back(Packet {
                queued: now,
                ..packet
            });
        } else if packet.probe.is_none() {
            state.windows[packet.peer].0 -= 1;
        }
    }

    fn sample(packet: &Packet, kind: Kind) -> Sample {
        Sample {
            peer: [0, 0xffff_c000_0200 + packet.peer as u64],
            kind: kind as u32,
            ..Sample::default()
        }
    }

    fn go_out(&self, state: &mut State, mut packet: Packet, now: f64) {
        let is_data = self.way == UP && packet.probe.is_none();
        state.counts.bytes[UP] += if is_data { FRAME } else { 33 };
        state.counts.large[UP] += FRAME * u64::from(is_data);
        packet.mark = (now, state.counts.bytes[UP]);
        let sighting = Self::sample(&packet, Kind::Sighting);
        let is_new = |it: &Sample| (it.kind, it.peer) != (sighting.kind, sighting.peer);
        if packet.probe.is_none() && state.samples.iter().all(is_new) {
            let times = [nanoseconds(now); 2];
            state.samples.push(Sample { times, ..sighting });
        }
        if self.way == UP {
            self.join_modem(state, packet, now);
        } else {
            self.travel(state, packet, now);
        }
    }

    fn come_in(&self, state: &mut State, packet: Packet, now: f64) {
        let is_data = self.way == DOWN && packet.probe.is_none();
        state.counts.bytes[DOWN] += if is_data { FRAME } else { 33 };
        state.counts.large[DOWN] += FRAME * u64::from(is_data);
        let (window, growth, sampled) = &mut state.windows[packet.peer];
        if packet.probe.is_some() || self.is_tcp && now >= *sampled + 0.005 {
            let tells = packet.probe.is_none_or(|it| it.form == Form::Timestamp);
            let stamp = (self.clock)(packet.peer, packet.turned).filter(|_| tells);
            *sampled = now;
            state.samples.push(Sample {
                times: [packet.mark.0, now].map(nanoseconds),
                bytes: [packet.mark.1, state.counts.bytes[DOWN]],
                connection: packet.probe.map_or(0, |it| it.identifier.into()),
                stamp: stamp.map_or(0, |it| (it * 1e3) as i64 as u32),
                has_stamp: stamp.is_some().into(),
                ..Self::sample(&packet, packet.probe.map_or(Kind::Tcp, |_| Kind::Ping))
            });
        }
        if packet.probe.is_some() {
            return;
        }
        *growth += 0.05 + 1.0 / f64::from(*window);
        let is_welcome = state.ours.front().is_none_or(|it| now - it.queued < 0.05);
        let copies = if is_welcome && (self.sends)(packet.peer, now) {
            1 + *growth as u32
        } else {
            0
        };
        (*window, *growth) = (*window + copies - 1, growth.fract());
        state.ours.extend((0..copies).map(|_| Packet {
            queued: now,
            ..packet
        }));
    }

    fn advance(&self, state: &mut State, rate: f64, step: u64) -> Moment {
        let now = step as f64 * STEP;
        for (peer, window) in state.windows.iter_mut().enumerate() {
            if window.0 < 2 && (self.sends)(peer, now) {
                window.0 += 1;
                state.ours.push_back(Packet {
                    peer,
                    queued: now,
                    ..Packet::default()
                });
            }
        }
        for packet in state.path.remove(&step).unwrap_or_default() {
            if self.way == UP {
                self.come_in(state, packet, now);
            } else {
                self.join_modem(state, packet, now);
            }
        }
        let (room, mut carried) = ((self.line)(now) * STEP, 0.0);
        let fill = |credit: f64, more: f64| (credit + more).min(more + FRAME_BITS);
        state.credit = [
            fill(state.credit[0], rate * STEP),
            fill(state.credit[1], room),
        ];
        while let Some(packet) = state.ours.pop_front_if(|_| state.credit[0] >= FRAME_BITS) {
            state.credit[0] -= FRAME_BITS;
            self.go_out(state, packet, now);
        }
        while let Some(packet) = state
            .modem
            .pop_front_if(|it| it.probe.is_some() || state.credit[1] >= FRAME_BITS)
        {
            let bits = packet.probe.map_or(FRAME_BITS, |_| 0.0);
            (state.credit[1], carried) = (state.credit[1] - bits, carried + bits);
            if self.way == UP {
                self.travel(state, packet, now);
            } else {
                self.come_in(state, packet, now);
            }
        }
        let wait = state.modem.front().map_or(0.0, |it| now - it.queued);
        Moment {
            rate,
            room,
            carried,
            wait,
        }
    }

    /// # Panics
    ///
    /// If the direction that carries only acknowledgements is ever throttled.
    pub fn run(&self) -> History {
        let mut finder = Finder::new(UPTIME, Counts::default(), self.probes, 1);
        finder.paces = [UP, DOWN].map(|_| Some(Pace::new(FLOOR, CEILING)));
        let mut state = State {
            windows: vec![(0, 0.0, -1.0); self.peers.len()],
            ..State::default()
        };
        let (mut moments, mut probes) = (Vec::new(), Vec::new());
        for step in 1..=(self.seconds / STEP) as u64 {
            let rates = finder.paces.each_ref().map(|it| it.as_ref().unwrap().rate);
            assert!(rates[1 - self.way] >= CEILING);
            moments.push(self.advance(&mut state, rates[self.way], step));
            if !step.is_multiple_of((TICK / STEP).round() as u64) {
                continue;
            }
            let (now, samples) = (step as f64 * STEP, std::mem::take(&mut state.samples));
            if now < self.joins {
                continue;
            }
            let probe = finder.step(UPTIME + now, &samples, state.counts);
            probes.extend(probe.map(|it| (now, it)));
            if let Some(Probe {
                to: std::net::IpAddr::V4(to),
                ..
            }) = probe.filter(|it| (self.answers)(it.form))
            {
                let peer = usize::from(to.octets()[3]);
                self.go_out(
                    &mut state,
                    Packet {
                        peer,
                        probe,
                        ..Packet::default()
                    },
                    now,
                );
            }
        }
        History { moments, probes }
    }
}
