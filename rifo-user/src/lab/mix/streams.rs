//! The UDP half of a [`Mix`]: calls and floods.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use bytes::{Buf, BufMut};
use nix::sys::socket::{setsockopt, sockopt};

use super::Mix;
use crate::lab::Pair;
use crate::settings::Rate;

/// Larger than any queue in an experiment, so that only the queue drops.
const SOCKET_BUFFER: usize = 64 << 20;
/// A packet that takes longer than this counts as lost.
const PATIENCE: Duration = Duration::from_secs(1);
const PAYLOAD: usize = 1200;
const VIDEO_BITS: u64 = 2_500_000;
/// Below the ports that the kernel hands out, so nothing listens there.
const CLOSED_PORTS: std::ops::Range<u16> = 10_000..30_000;

/// A sender that takes no notice of loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stream {
    /// 160 bytes every 20 ms.
    Voice,
    /// 2.5 Mbit/s in 30 frames a second, each sent at once. Every 60th is three times as large.
    BurstVideo,
    /// The same frames, sent at 2.5 times their mean rate.
    PacedVideo,
    /// One flow at this rate.
    Flood(Rate),
    /// Flows of ten packets each, at this rate in all. Nobody listens to them.
    NewFlows(Rate),
}

/// What became of the packets that a stream sent within the window.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Heard {
    /// Their number.
    pub sent: usize,
    /// The one-way delay of each that arrived.
    pub delays: Vec<Duration>,
    /// Those that arrived after a later one.
    pub reordered: usize,
    /// The frames that they made up.
    pub frames: usize,
    /// The frames that lost a packet.
    pub broken_frames: usize,
    /// The payload that arrived within the window.
    pub bytes: u64,
}

pub struct Ends {
    source: UdpSocket,
    sink: UdpSocket,
}

impl Ends {
    pub fn open(pair: &Pair, to: IpAddr) -> io::Result<Self> {
        let any = if to.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
        let sink = pair.receiver.run(|| UdpSocket::bind((to, 0)))?;
        let source = pair.sender.run(|| UdpSocket::bind(any))?;
        setsockopt(&sink, sockopt::RcvBufForce, &SOCKET_BUFFER)?;
        setsockopt(&source, sockopt::SndBufForce, &SOCKET_BUFFER)?;
        sink.set_read_timeout(Some(Duration::from_millis(50)))?;
        Ok(Self { source, sink })
    }
}

/// When a packet is due, and its frame.
type Slot = (Duration, u32);

fn packet_time(bits: u64) -> Duration {
    Duration::from_nanos(PAYLOAD as u64 * 8_000_000_000 / bits)
}

impl Stream {
    fn schedule(self, seed: u64) -> Box<dyn Iterator<Item = Slot>> {
        let mut random = fastrand::Rng::with_seed(seed);
        let steady = |gap: Duration| {
            // A strict period would lock in with the link's own, and always find the same queue.
            let slot = move |count| (gap * count + gap.mul_f64(random.f64() / 10.0), count);
            Box::new((0..).map(slot))
        };
        let video = |gap: Duration| {
            Box::new((0..).flat_map(move |frame: u32| {
                // 60 frames of nine packets, less a few, and one of 26 make up the rate.
                let packets = match frame % 60 {
                    0 => 26,
                    count => 8 + count % 2,
                };
                let due = Duration::from_secs(1) * frame / 30;
                (0..packets).map(move |packet| (due + gap * packet, frame))
            }))
        };
        match self {
            Self::Voice => steady(Duration::from_millis(20)),
            Self::BurstVideo => video(Duration::ZERO),
            Self::PacedVideo => video(packet_time(VIDEO_BITS * 5 / 2)),
            Self::Flood(rate) | Self::NewFlows(rate) => steady(packet_time(rate.bits())),
        }
    }

    pub(super) fn play(
        self,
        mix: &Mix,
        ends: &Ends,
        start: Instant,
        seed: u64,
    ) -> io::Result<Heard> {
        std::thread::scope(|scope| {
            let sender = scope.spawn(|| self.send(mix, ends, start, seed));
            let (mut heard, arrived) = listen(mix, &ends.sink, start)?;
            let sent = (sender.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            heard.sent = sent.values().sum();
            heard.frames = sent.len();
            let whole = |(frame, packets): &(&u32, &usize)| arrived.get(frame) == Some(packets);
            heard.broken_frames = sent.len() - sent.iter().filter(whole).count();
            Ok(heard)
        })
    }

    /// Returns the packets of each frame that count.
    #[expect(clippy::cast_possible_truncation, reason = "experiments are short")]
    fn send(
        self,
        mix: &Mix,
        ends: &Ends,
        start: Instant,
        seed: u64,
    ) -> io::Result<BTreeMap<u32, usize>> {
        let to = ends.sink.local_addr()?;
        let spread = matches!(self, Self::NewFlows(_));
        if !spread {
            ends.source.connect(to)?;
        }
        let mut payload = vec![0; if self == Self::Voice { 160 } else { PAYLOAD }];
        let mut frames = BTreeMap::new();
        let end = mix.warm_up + mix.window;
        for ((due, frame), sequence) in self.schedule(seed).zip(0..) {
            std::thread::sleep(due.saturating_sub(start.elapsed()));
            let now = start.elapsed();
            if now >= end {
                break;
            }
            let mut head = &mut payload[..];
            head.put_u64(now.as_nanos() as u64);
            head.put_u32(sequence);
            head.put_u32(frame);
            // A packet that the host refuses is lost like any other.
            let _ = if spread {
                let port =
                    CLOSED_PORTS.start + (sequence as usize / 10 % CLOSED_PORTS.len()) as u16;
                ends.source
                    .send_to(&payload, SocketAddr::new(to.ip(), port))
            } else {
                ends.source.send(&payload)
            };
            if now >= mix.warm_up {
                *frames.entry(frame).or_default() += 1;
            }
        }
        Ok(frames)
    }
}

fn listen(
    mix: &Mix,
    sink: &UdpSocket,
    start: Instant,
) -> io::Result<(Heard, BTreeMap<u32, usize>)> {
    let window = mix.warm_up..mix.warm_up + mix.window;
    let (mut heard, mut frames, mut latest) = (Heard::default(), BTreeMap::new(), 0);
    let mut packet = [0; PAYLOAD];
    while start.elapsed() < window.end + PATIENCE {
        let length = match sink.recv(&mut packet) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                continue;
            }
            length => length?,
        };
        let (now, mut fields) = (start.elapsed(), &packet[..]);
        let (sent, sequence) = (Duration::from_nanos(fields.get_u64()), fields.get_u32());
        if window.contains(&now) {
            heard.bytes += length as u64;
        }
        if window.contains(&sent) {
            heard.delays.push(now.saturating_sub(sent));
            heard.reordered += usize::from(sequence < latest);
            *frames.entry(fields.get_u32()).or_default() += 1;
        }
        latest = latest.max(sequence);
    }
    Ok((heard, frames))
}
