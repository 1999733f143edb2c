//! Unresponsive UDP flows between the hosts of a [`Pair`].

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use bytes::{BufMut, BytesMut};
use nix::sys::socket::{setsockopt, sockopt};
use rifo_common::rank::{self, DEFAULT_HEADER_PORT};

use super::Pair;
use crate::Result;
use crate::error::During;
use crate::settings::Rate;

/// The size of every packet on the link.
pub const FRAME: u32 = 1514;
/// Larger than any queue in an experiment, so that only the queue drops.
const SOCKET_BUFFER: usize = 16 << 20;
const POLL: Duration = Duration::from_millis(20);

/// One flow.
#[derive(Clone, Copy, Debug)]
pub struct Flow {
    /// Its rank, sent both as the mark and in the rank header.
    pub rank: u16,
    /// The rate that it offers.
    pub rate: Rate,
    /// When it starts.
    pub start: Duration,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    sent: AtomicU64,
    received: Vec<AtomicU64>,
}

/// Flows in progress. They stop by themselves, or when this is dropped.
pub struct Traffic {
    shared: Arc<Shared>,
    sender: Option<JoinHandle<()>>,
    receiver: Option<JoinHandle<()>>,
}

impl Traffic {
    /// Starts up to 256 flows to `destination`, one of [`Pair::RECEIVER`], for `duration`.
    ///
    /// # Errors
    ///
    /// If a socket cannot be set up.
    pub fn start(
        pair: &Pair,
        destination: IpAddr,
        flows: &[Flow],
        duration: Duration,
    ) -> Result<Self> {
        const ACTION: &str = "open a test socket";
        let destination = SocketAddr::new(destination, DEFAULT_HEADER_PORT);
        let sink = pair
            .receiver
            .run(|| UdpSocket::bind(destination))
            .during(ACTION)?;
        setsockopt(&sink, sockopt::RcvBufForce, &SOCKET_BUFFER).during(ACTION)?;
        sink.set_read_timeout(Some(POLL)).during(ACTION)?;

        let source = Pair::SENDER[usize::from(destination.is_ipv6())];
        let headers = if destination.is_ipv6() { 62 } else { 42 };
        let mut sources = Vec::new();
        for (flow, index) in flows.iter().zip(0..=u8::MAX) {
            let socket = pair
                .sender
                .run(|| UdpSocket::bind((source, 0)))
                .during(ACTION)?;
            setsockopt(&socket, sockopt::Mark, &flow.rank.into()).during(ACTION)?;
            setsockopt(&socket, sockopt::SndBufForce, &SOCKET_BUFFER).during(ACTION)?;
            let mut payload = BytesMut::from(&rank::header(flow.rank)[..]);
            payload.put_bytes(index, FRAME as usize - headers - 2);
            sources.push((*flow, socket, payload));
        }

        let shared = Arc::new(Shared {
            received: flows.iter().map(|_| AtomicU64::new(0)).collect(),
            ..Shared::default()
        });
        let (for_sender, for_receiver) = (shared.clone(), shared.clone());
        Ok(Self {
            shared,
            sender: Some(thread::spawn(move || {
                send(&sources, destination, duration, &for_sender);
            })),
            receiver: Some(thread::spawn(move || receive(&sink, &for_receiver))),
        })
    }

    /// The packets that each flow has delivered so far.
    #[must_use]
    pub fn received(&self) -> Vec<u64> {
        self.shared
            .received
            .iter()
            .map(|count| count.load(Relaxed))
            .collect()
    }

    /// Waits for the flows to end, and returns the packets that they sent.
    pub fn wait(&mut self) -> u64 {
        if let Some(Err(panic)) = self.sender.take().map(JoinHandle::join) {
            std::panic::resume_unwind(panic);
        }
        self.shared.sent.load(Relaxed)
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        for thread in [self.sender.take(), self.receiver.take()]
            .into_iter()
            .flatten()
        {
            let _ = thread.join();
        }
    }
}

/// Each flow sends once in each of its intervals, at a random point, so that no flow is always the
/// one that finds the last free place.
fn send(
    sources: &[(Flow, UdpSocket, BytesMut)],
    to: SocketAddr,
    duration: Duration,
    shared: &Shared,
) {
    let mut random = fastrand::Rng::with_seed(1);
    let mut due = |flow: &Flow, count: u64| {
        let interval = u64::from(FRAME) * 8_000_000_000 / flow.rate.bits();
        flow.start + Duration::from_nanos(interval * count + random.u64(..=interval))
    };
    let mut next: Vec<_> = sources.iter().map(|(flow, ..)| (due(flow, 0), 0)).collect();
    let start = Instant::now();
    while let Some((index, &(time, count))) = next.iter().enumerate().min_by_key(|(_, it)| it.0) {
        if time >= duration || start.elapsed() >= duration || shared.stop.load(Relaxed) {
            break;
        }
        if let Some(wait) = time.checked_sub(start.elapsed()) {
            thread::sleep(wait.min(POLL));
            continue;
        }
        let (flow, socket, payload) = &sources[index];
        if socket.send_to(payload, to).is_ok() {
            shared.sent.fetch_add(1, Relaxed);
        }
        next[index] = (due(flow, count + 1), count + 1);
    }
}

fn receive(sink: &UdpSocket, shared: &Shared) {
    let mut start = [0; 3];
    while !shared.stop.load(Relaxed) {
        match sink.recv(&mut start) {
            Ok(_) => {
                if let Some(count) = shared.received.get(usize::from(start[2])) {
                    count.fetch_add(1, Relaxed);
                }
            }
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(_) => break,
        }
    }
}
