//! Whether the line carries less than its shaper lets through, by the measurement that `adapt` uses.

#![expect(clippy::cast_precision_loss, reason = "these figures are for reading")]

use rifo_common::tap::Counts;

use crate::Result;
use crate::adapt::TICK;
use crate::adapt::gauge::{Gauge, Outflow};
use crate::adapt::pace::{Input, Load};
use crate::kernel::process;
use crate::kernel::tap::Tap;
use crate::snapshot::Snapshot;
use crate::text::Plain;
use crate::warning::{Code, Warning};

/// A rate must have been measured in this share of all steps, and less is a passing burst.
const LASTING: f64 = 0.2;
/// The share of the line that we advise for each direction.
const ADVICE: [f64; 2] = [0.95, 0.9];

/// It listens to one direction.
pub struct Listener {
    tap: Tap,
    way: usize,
    rate: f64,
    bits_a_byte: f64,
    gauge: Gauge,
    counts: Counts,
    input: Input,
    load: Load,
    outflow: Outflow,
    steps: u32,
    /// What the line carried while it had a queue, and the longest that this was.
    carried: Vec<f64>,
    delay: f64,
}

impl Listener {
    /// `None` without a fixed rate, or without the right to listen.
    pub fn start(snapshot: &Snapshot, incoming: bool) -> Option<Self> {
        let rate = snapshot.config.rate.filter(|_| snapshot.adapt.is_none())?;
        let mut tap = Tap::open(&snapshot.owner()).ok()?;
        Some(Self {
            way: incoming.into(),
            rate: rate as f64,
            bits_a_byte: tap
                .count_as(snapshot.choices.options.line(snapshot.link.header()))
                .ok()?,
            gauge: Gauge::default(),
            counts: tap.counts().ok()?,
            input: Input {
                now: process::now().ok()?.as_secs_f64(),
                ..Input::default()
            },
            load: Load::default(),
            outflow: Outflow::default(),
            steps: 0,
            carried: Vec::new(),
            delay: 0.0,
            tap,
        })
    }

    /// It may be called more often than it has work.
    pub fn listen(&mut self) -> Result<()> {
        let now = process::now()?.as_secs_f64();
        if now < self.input.now + TICK {
            return Ok(());
        }
        for sample in self.tap.samples() {
            self.gauge.add(&sample, self.bits_a_byte);
        }
        let (counts, reading) = (self.tap.counts()?, self.gauge.read(now)[self.way]);
        self.input = self.input.next(
            now,
            (self.way, [self.counts, counts], self.bits_a_byte),
            reading,
        );
        (self.counts, self.steps) = (counts, self.steps + 1);
        self.load.add(&self.input, self.rate);
        match reading {
            Some(it) if self.load.explains(it.delay) => {
                self.carried.extend(self.outflow.add(it.point));
                self.delay = self.delay.max(it.delay);
            }
            Some(_) => self.outflow = Outflow::default(),
            None => {}
        }
        Ok(())
    }

    pub fn verdict(mut self, interface: &str) -> Option<Warning> {
        self.carried.sort_by(f64::total_cmp);
        let carried = *self.carried.get(self.carried.len() / 2)?;
        let lasts = self.carried.len() as f64 >= LASTING * f64::from(self.steps);
        let (name, flag) = (Plain(interface), ["--rate", "--download"][self.way]);
        (lasts && carried < 0.97 * self.rate).then(|| {
            let cause = format!(
                "{flag} is {:.0}% too high: the line carries only {:.1} Mbit/s, and packets wait at least {:.0} ms \
                 beyond this host",
                100.0 * (self.rate / carried - 1.0),
                carried / 1e6,
                1e3 * self.delay
            );
            let remedy = format!(
                "run `rifo-user set {name} {flag} {:.0}kbit`, or `rifo-user adapt {name}` if the line changes; if \
                 all this traffic is with one peer, the queue may be at its end",
                ADVICE[self.way] * carried / 1e3
            );
            Code::RateTooHigh.because(cause, remedy)
        })
    }
}
