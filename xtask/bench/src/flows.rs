//! Runs TCP flows between two hosts and times them.
//!
//! A flow's time runs from just before `connect` until the receiver has its last byte. Both ends are
//! threads of this process, so they share a clock.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use rifo_user::lab::Pair;
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::sleep_until;

use crate::sample::{mean, p99};

const PORT: u16 = 5201;
/// A flow starts with its own number, so none is smaller.
const ID: u64 = 4;
/// Flows below this size are short.
const SHORT: u64 = 100_000;
static ZEROS: [u8; 1 << 16] = [0; 1 << 16];

pub struct Workload {
    pub congestion_control: &'static str,
    /// Flows that send from the start to the end.
    pub endless: usize,
    /// The time that they get to settle.
    pub warm_up: Duration,
    /// Each finite flow's start after the warm-up, and its size.
    pub finite: Vec<(Duration, u64)>,
    /// Goodput is measured from the end of the warm-up for this long.
    pub window: Duration,
    /// How much longer the finite flows may take before they count as unfinished.
    pub grace: Duration,
}

impl Workload {
    /// 200 flows of 1 to 30 KB, arriving at random at 50 a second, beside endless ones.
    pub fn mixed(congestion_control: &'static str, endless: usize, seed: u32) -> Self {
        let mut random = fastrand::Rng::with_seed(seed.into());
        let span = Duration::from_secs(4);
        let flow = |_| (span.mul_f64(random.f64()), random.u64(1_000..=30_000));
        Self {
            congestion_control,
            endless,
            warm_up: Duration::from_secs(1),
            finite: (0..200).map(flow).collect(),
            // A queue that serves the last short flows late must not be credited for the gap.
            window: span + Duration::from_millis(500),
            grace: Duration::from_secs(3),
        }
    }
}

#[derive(Default)]
struct Progress {
    size: u64,
    received: AtomicU64,
    started: OnceLock<Instant>,
    finished: OnceLock<Instant>,
}

struct Shared {
    flows: Vec<Progress>,
    stop: AtomicBool,
}

pub type Figures = Vec<(&'static str, f64)>;

/// Runs the workload, and returns its figures by name.
pub fn run(pair: &Pair, workload: &Workload) -> Result<Figures> {
    let sizes = std::iter::repeat_n(u64::MAX, workload.endless);
    let sizes = sizes.chain(workload.finite.iter().map(|(_, size)| ID.max(*size)));
    let shared = Arc::new(Shared {
        flows: sizes
            .map(|size| Progress {
                size,
                ..Progress::default()
            })
            .collect(),
        stop: AtomicBool::new(false),
    });
    let address = SocketAddr::new(Pair::RECEIVER[0], PORT);
    let listener = pair.receiver.run(|| std::net::TcpListener::bind(address))?;
    SockRef::from(&listener).listen(4096)?;
    listener.set_nonblocking(true)?;

    let runtime = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
    };
    let before = cpu_ticks()?;
    let delivered = std::thread::scope(|scope| {
        let receiver = scope.spawn(|| runtime()?.block_on(serve(listener, &shared)));
        let delivered = pair
            .sender
            .run(|| runtime()?.block_on(drive(workload, address, &shared)));
        shared.stop.store(true, Relaxed);
        receiver
            .join()
            .map_err(|_| anyhow!("the receiver panicked"))??;
        delivered
    })?;
    let after = cpu_ticks()?;
    let mut figures = figures(workload, &shared.flows, &delivered);
    figures.push((STOLEN, 100.0 * (after.0 - before.0) / (after.1 - before.1)));
    Ok(figures)
}

/// The share of CPU time, in percent, that a hypervisor took during a run. A shaper that is not
/// running sends nothing, so much of it spoils the figures.
pub const STOLEN: &str = "stolen_percent";

/// Stolen ticks, and all ticks.
fn cpu_ticks() -> Result<(f64, f64)> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    let ticks = stat.split_whitespace().skip(1).take(8).map(str::parse);
    let ticks: Vec<f64> = ticks.collect::<Result<_, _>>()?;
    Ok((ticks.last().copied().unwrap_or(0.0), ticks.iter().sum()))
}

/// What each flow delivered within the window, in Mbit/s, and when the experiment ended.
struct Delivered(Vec<f64>, Instant);

async fn drive(workload: &Workload, to: SocketAddr, shared: &Arc<Shared>) -> Result<Delivered> {
    let start = Instant::now();
    let begin = start + workload.warm_up;
    let starts = (0..workload.endless).map(|index| start + Duration::from_millis(5) * index as u32);
    let starts = starts.chain(workload.finite.iter().map(|(offset, _)| begin + *offset));
    let mut senders = tokio::task::JoinSet::new();
    for (id, at) in starts.enumerate() {
        senders.spawn(send(
            id,
            at,
            to,
            workload.congestion_control,
            shared.clone(),
        ));
    }
    let received = || -> Vec<_> {
        shared
            .flows
            .iter()
            .map(|it| it.received.load(Relaxed))
            .collect()
    };
    sleep_until(begin.into()).await;
    let (opened, before) = (Instant::now(), received());
    sleep_until((begin + workload.window).into()).await;
    let (seconds, after) = (opened.elapsed().as_secs_f64(), received());

    let deadline = begin + workload.window + workload.grace;
    let pending = || {
        shared.flows[workload.endless..]
            .iter()
            .any(|it| it.finished.get().is_none())
    };
    while pending() && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    while let Some(sender) = senders.try_join_next() {
        sender??;
    }
    let rates = after
        .iter()
        .zip(before)
        .map(|(after, before)| (after - before) as f64 * 8e-6 / seconds);
    Ok(Delivered(rates.collect(), Instant::now()))
}

async fn send(
    id: usize,
    at: Instant,
    to: SocketAddr,
    algorithm: &str,
    shared: Arc<Shared>,
) -> Result<()> {
    sleep_until(at.into()).await;
    let flow = &shared.flows[id];
    let socket = TcpSocket::new_v4()?;
    SockRef::from(&socket).set_tcp_congestion(algorithm.as_bytes())?;
    socket.set_nodelay(true)?;
    if flow.size >= SHORT {
        // Keeps the send buffer, which the emulator is slow to fill, from stalling other flows.
        SockRef::from(&socket).set_tcp_notsent_lowat(128 << 10)?;
    }
    flow.started.get_or_init(Instant::now);
    let mut stream = socket.connect(to).await?;
    let mut first = ZEROS[..flow.size.min(ZEROS.len() as u64) as usize].to_vec();
    first[..ID as usize].copy_from_slice(&(id as u32).to_be_bytes());
    stream.write_all(&first).await?;
    let mut left = flow.size - first.len() as u64;
    while left > 0 {
        left -= stream
            .write(&ZEROS[..left.min(ZEROS.len() as u64) as usize])
            .await? as u64;
    }
    Ok(())
}

async fn serve(listener: std::net::TcpListener, shared: &Arc<Shared>) -> Result<()> {
    let listener = tokio::net::TcpListener::from_std(listener)?;
    while !shared.stop.load(Relaxed) {
        if let Ok(accepted) =
            tokio::time::timeout(Duration::from_millis(50), listener.accept()).await
        {
            tokio::spawn(receive(accepted?.0, shared.clone()));
        }
    }
    Ok(())
}

async fn receive(mut stream: TcpStream, shared: Arc<Shared>) -> Result<()> {
    let flow = &shared.flows[stream.read_u32().await? as usize];
    let mut buffer = Vec::with_capacity(flow.size.min(1 << 16) as usize);
    let mut total = ID;
    flow.received.store(total, Relaxed);
    while total < flow.size {
        buffer.clear();
        match stream.read_buf(&mut buffer).await? {
            0 => return Ok(()),
            count => total += count as u64,
        }
        flow.received.store(total, Relaxed);
    }
    flow.finished.get_or_init(Instant::now);
    Ok(())
}

fn figures(workload: &Workload, flows: &[Progress], delivered: &Delivered) -> Figures {
    let Delivered(rates, end) = delivered;
    let finite = &flows[workload.endless..];
    // An unfinished flow counts with the time that it has had, so that starving it gains nothing.
    let times = |short: bool| -> Vec<_> {
        let chosen = finite.iter().filter(|flow| (flow.size < SHORT) == short);
        let time =
            |flow: &Progress| Some(*flow.finished.get().unwrap_or(end) - *flow.started.get()?);
        chosen
            .filter_map(time)
            .map(|time| time.as_secs_f64() * 1e3)
            .collect()
    };
    let endless = &rates[..workload.endless];
    vec![
        ("short_mean_ms", mean(&times(true))),
        ("short_p99_ms", p99(&times(true))),
        ("long_mean_ms", mean(&times(false))),
        (
            "unfinished",
            finite
                .iter()
                .filter(|it| it.finished.get().is_none())
                .count() as f64,
        ),
        ("goodput_mbit", rates.iter().sum()),
        ("long_goodput_mbit", endless.iter().sum()),
        (
            "least_share",
            endless.iter().copied().fold(f64::INFINITY, f64::min) / mean(endless),
        ),
    ]
}
