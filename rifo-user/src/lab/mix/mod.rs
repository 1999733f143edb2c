//! What people really send, all at once: uploads, page loads, messages, calls and floods.
//!
//! Both ends are threads of this process, so they share a clock, and times are taken where the
//! bytes arrive. Everything stops by itself.

mod streams;
mod tcp;

use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

pub use self::streams::{Heard, Stream};
use super::Pair;
use crate::Result;
use crate::error::During;

/// Uploads take this port and the next few in turn, so that a test can give each its own path.
pub const FIRST_PORT: u16 = 5201;

/// The traffic of one experiment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Mix {
    /// The receiver's address.
    pub to: IpAddr,
    /// The senders' congestion control.
    pub congestion_control: &'static str,
    /// Connections that send from the start to the end.
    pub uploads: usize,
    /// The number of ports that they go to.
    pub ports: u16,
    /// New connections: when each starts, after the warm-up, and its size.
    pub flows: Vec<(Duration, u64)>,
    /// One open connection that sends so many bytes at this interval.
    pub messages: Option<(u64, Duration)>,
    /// UDP, from the start to the end.
    pub streams: Vec<Stream>,
    /// The time that passes before anything is measured.
    pub warm_up: Duration,
    /// The time for which it is measured.
    pub window: Duration,
    /// How much longer flows and messages may take before they count as unfinished.
    pub grace: Duration,
}

/// What arrived.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Outcome {
    /// For each of [`Mix::flows`], the time from `connect` to its last byte. One that did not
    /// finish has the time that it was given, so that starving it gains nothing.
    pub flows: Vec<Duration>,
    /// For each message, the time from when it was due to its last byte, on the same terms.
    pub messages: Vec<Duration>,
    /// The flows and messages that did not finish.
    pub unfinished: usize,
    /// The bytes that each upload delivered within the window.
    pub uploads: Vec<u64>,
    /// The bytes that all connections delivered within the window.
    pub tcp_bytes: u64,
    /// For each of [`Mix::streams`].
    pub streams: Vec<Heard>,
}

impl Mix {
    /// No traffic yet, to the first of [`Pair::RECEIVER`], with CUBIC.
    #[must_use]
    pub fn new(warm_up: Duration, window: Duration) -> Self {
        Self {
            to: Pair::RECEIVER[0],
            congestion_control: "cubic",
            uploads: 0,
            ports: 1,
            flows: Vec::new(),
            messages: None,
            streams: Vec::new(),
            warm_up,
            window,
            grace: Duration::from_secs(3),
        }
    }

    /// Adds `count` connections of these sizes in turn, at random times in the window.
    pub fn scatter(&mut self, count: usize, sizes: &[u64], seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        let flow = |size: &u64| (self.window.mul_f64(random.f64()), *size);
        let flows: Vec<_> = sizes.iter().cycle().take(count).map(flow).collect();
        self.flows.extend(flows);
    }

    /// Sends it all, and returns when it has ended.
    ///
    /// # Errors
    ///
    /// If a socket cannot be set up, or a connection breaks.
    pub fn run(&self, pair: &Pair) -> Result<Outcome> {
        const ACTION: &str = "send the test traffic";
        let listeners = pair.receiver.run(|| tcp::listen(self)).during(ACTION)?;
        let ends = (self.streams.iter()).map(|_| streams::Ends::open(pair, self.to));
        let ends: Vec<_> = ends.collect::<io::Result<_>>().during(ACTION)?;
        let start = Instant::now();
        std::thread::scope(|scope| {
            let streams: Vec<_> = (self.streams.iter().zip(&ends).zip(0..))
                .map(|((stream, ends), seed)| {
                    scope.spawn(move || stream.play(self, ends, start, seed))
                })
                .collect();
            let outcome = pair.sender.run(|| tcp::play(self, listeners, start));
            let streams = streams.into_iter().map(|thread| {
                (thread.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            });
            io::Result::Ok(Outcome {
                streams: streams.collect::<io::Result<_>>()?,
                ..outcome?
            })
        })
        .during(ACTION)
    }
}
