//! The kinds of traffic, and the figures that each yields.

use std::time::Duration;

use rifo_user::lab::mix::{Heard, Mix, Outcome, Stream};
use rifo_user::settings::Rate;

use crate::everyday::{GOODPUT, UNFINISHED};
use crate::network::{MIXED_MS, RoundTrip, Setup};
use crate::sample::{jain, mean, p99};

const PAGE_SIZES: [u64; 4] = [1_000, 5_000, 10_000, 30_000];
const TINY_SIZES: [u64; 2] = [500, 2_500];
const FLOWS_A_SECOND: f64 = 25.0;
/// Of a workload's flows, those below this size are short.
const SHORT: u64 = 100_000;

/// Flow sizes by cumulative percent, from the RIFO paper's simulator, and the factor by which the
/// part of a size above 100 KB is shrunk to fit a slow link. Short flows keep their true sizes.
#[derive(Clone, Copy, PartialEq)]
pub struct Sizes(&'static str, &'static [(usize, u64)], u64);

#[rustfmt::skip]
pub const WEB_SEARCH: Sizes = Sizes("web search", &[
    (15, 1), (20, 10_000), (30, 20_000), (40, 30_000), (53, 50_000), (60, 80_000), (70, 200_000),
    (80, 1_000_000), (90, 2_000_000), (97, 5_000_000), (100, 10_000_000),
], 10);
#[rustfmt::skip]
pub const DATA_MINING: Sizes = Sizes("data mining", &[
    (10, 180), (20, 216), (30, 560), (40, 900), (50, 1_100), (60, 1_870), (70, 3_160), (80, 10_000),
    (90, 400_000), (95, 3_160_000), (98, 100_000_000), (100, 1_000_000_000),
], 300);

impl Sizes {
    /// One flow from each percentile, so that every run has exactly the same load.
    fn hundred(self) -> Vec<u64> {
        let Self(_, steps, shrink) = self;
        let size = |percent| {
            let step = steps.iter().find(|(up_to, _)| percent < *up_to);
            let size = step.map_or(0, |it| it.1);
            size.min(SHORT) + size.saturating_sub(SHORT) / shrink
        };
        (0..100).map(size).collect()
    }
}

/// What is sent beside a row's uploads.
#[derive(Clone, Copy, PartialEq)]
pub enum Traffic {
    /// Short flows and voice.
    Pages,
    /// The same, and one UDP flow at one and a half times the link's rate.
    Flood,
    /// The same at two thirds of it, for a queue that is behind the bottleneck.
    Unyielding,
    /// Voice and video, and new UDP flows at one and a half times the link's rate.
    NewFlows,
    /// Flows of one or two packets.
    Tiny,
    Voice,
    /// Video whose frames are sent at once, and voice.
    BurstVideo,
    PacedVideo,
    Messages,
    /// Nothing, and the uploads are measured from their first packet.
    Cold,
    /// Nothing, for long enough to show the uploads' shares.
    Shares,
    /// Files of 1 MB, one at a time.
    File,
    /// Flows of these sizes, at 80% of the link.
    Workload(Sizes),
}

impl Traffic {
    pub fn name(self) -> &'static str {
        match self {
            Self::Pages => "short flows",
            Self::Flood => "flood",
            Self::Unyielding => "steady UDP",
            Self::NewFlows => "new flows",
            Self::Tiny => "tiny flows",
            Self::Voice => "voice",
            Self::BurstVideo => "burst video",
            Self::PacedVideo => "paced video",
            Self::Messages => "messages",
            Self::Cold => "from cold",
            Self::Shares => "shares",
            Self::File => "lone file",
            Self::Workload(Sizes(name, ..)) => name,
        }
    }

    pub fn mix(self, uploads: usize, setup: &Setup, seed: u32) -> Mix {
        let seconds = Duration::from_secs;
        let longest = Duration::from_millis(setup.round_trip.longest().into());
        // Slow start takes some twenty round trips, and its overshoot as long again to clear.
        let mut mix = Mix::new(seconds(2) + longest * 20, seconds(6) + longest * 20);
        mix.uploads = uploads;
        if setup.round_trip == RoundTrip::Mixed {
            mix.ports = MIXED_MS.len() as u16;
        }
        self.add_to(&mut mix, setup.megabits, seed);
        mix
    }

    /// The kinds that need a window of their own set it.
    pub fn add_to(self, mix: &mut Mix, megabits: u64, seed: u32) {
        let seconds = Duration::from_secs;
        #[expect(clippy::cast_sign_loss, reason = "a duration is not negative")]
        let count = (mix.window.as_secs_f64() * FLOWS_A_SECOND) as usize;
        let overload = Rate::from_bits(megabits * 1_500_000);
        match self {
            Self::Pages | Self::Flood | Self::Unyielding => {
                mix.scatter(count, &PAGE_SIZES, seed.into());
                mix.streams.push(Stream::Voice);
                mix.streams.extend(match self {
                    Self::Flood => Some(Stream::Flood(overload)),
                    Self::Unyielding => Some(Stream::Flood(Rate::from_bits(megabits * 666_000))),
                    _ => None,
                });
            }
            Self::NewFlows => {
                mix.streams = vec![Stream::Voice, Stream::BurstVideo];
                mix.streams.push(Stream::NewFlows(overload));
            }
            Self::Tiny => mix.scatter(count, &TINY_SIZES, seed.into()),
            Self::Voice => mix.streams.push(Stream::Voice),
            Self::BurstVideo => mix.streams = vec![Stream::Voice, Stream::BurstVideo],
            Self::PacedVideo => mix.streams.push(Stream::PacedVideo),
            Self::Messages => mix.messages = Some((50_000, Duration::from_millis(250))),
            Self::Cold => (mix.warm_up, mix.window) = (Duration::ZERO, seconds(15)),
            // Shares are those of long transfers, which the last to begin must have become.
            Self::Shares => (mix.warm_up, mix.window) = (mix.warm_up.max(seconds(5)), seconds(20)),
            Self::File => {
                (mix.warm_up, mix.window) = (seconds(1), seconds(12));
                mix.flows = (0..3).map(|it| (seconds(4 * it), 1_000_000)).collect();
            }
            Self::Workload(sizes) => {
                let sizes = sizes.hundred();
                let total = sizes.iter().sum::<u64>() as f64 * 8e-6;
                mix.warm_up = Duration::from_millis(100);
                mix.window = Duration::from_secs_f64(total / 0.8 / megabits as f64);
                mix.scatter(sizes.len(), &sizes, seed.into());
            }
        }
    }
}

fn milliseconds<'a>(times: impl IntoIterator<Item = &'a Duration>) -> Vec<f64> {
    times.into_iter().map(|it| it.as_secs_f64() * 1e3).collect()
}

fn loss(heard: &Heard) -> f64 {
    100.0 - 100.0 * heard.delays.len() as f64 / heard.sent as f64
}

/// A figure that the traffic does not have is not a number.
pub fn figures(mix: &Mix, outcome: &Outcome) -> Vec<(&'static str, f64)> {
    let flows = |short: bool| {
        let chosen = mix.flows.iter().zip(&outcome.flows);
        milliseconds(chosen.filter_map(|(it, time)| ((it.1 < SHORT) == short).then_some(time)))
    };
    let uploads: Vec<_> = outcome.uploads.iter().map(|it| *it as f64).collect();
    let mut figures = vec![
        ("short_ms", mean(&flows(true))),
        ("short_p99_ms", p99(&flows(true))),
        ("long_ms", mean(&flows(false))),
        ("message_ms", mean(&milliseconds(&outcome.messages))),
        (UNFINISHED, outcome.unfinished as f64),
        ("jain", jain(&uploads)),
    ];
    // What a flood delivers is of no use to anyone.
    let mut useful = outcome.tcp_bytes;
    for (stream, heard) in mix.streams.iter().zip(&outcome.streams) {
        let delays = milliseconds(&heard.delays);
        match stream {
            Stream::Voice => {
                figures.extend([
                    ("voice_ms", mean(&delays)),
                    ("voice_p99_ms", p99(&delays)),
                    ("voice_loss", loss(heard)),
                ]);
            }
            Stream::BurstVideo | Stream::PacedVideo => figures.extend([
                ("video_p99_ms", p99(&delays)),
                ("video_loss", loss(heard)),
                ("video_reordered", heard.reordered as f64),
            ]),
            _ => continue,
        }
        useful += heard.bytes;
    }
    let delivered = outcome.tcp_bytes + outcome.streams.iter().map(|it| it.bytes).sum::<u64>();
    let megabits = |bytes: u64| bytes as f64 * 8e-6 / mix.window.as_secs_f64();
    figures.extend([
        (GOODPUT, megabits(useful)),
        ("delivered_mbit", megabits(delivered)),
    ]);
    figures
}
