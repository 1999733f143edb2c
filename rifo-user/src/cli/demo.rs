//! `demo`: the bandwidth-split experiment, and then two devices on one link.

use std::io::{self, Write};
use std::process::ExitCode;
use std::thread::ScopedJoinHandle;
use std::time::Duration;

use rifo_user::control::{self, Request};
use rifo_user::lab::Pair;
use rifo_user::lab::home::{self, Home};
use rifo_user::lab::mix::{Mix, Stream};
use rifo_user::lab::udp::{FRAME, Flow, Traffic};
use rifo_user::settings::{Options, Rank, Rate, Tuning};
use tokio::time::Instant;

use super::signals;

const LINK_BITS: u64 = 20_000_000;
const RANKS: [u16; 4] = [40, 30, 20, 10];
/// Each flow starts this long after the one before.
const STAGE: Duration = Duration::from_secs(2);
const FIFO_PACKETS: u32 = 100;
/// The sizes of its objects, each of which has a connection.
const PAGE: [u64; 4] = [100_000, 200_000, 300_000, 400_000];
const BAR: f64 = 10.0;

pub fn run() -> anyhow::Result<ExitCode> {
    signals::run(async |mut stop| {
        tokio::select! {
            signal = stop.requested() => Ok(ExitCode::from(128 + signal)),
            done = async { shares().await?; household().await } => done.map(|()| ExitCode::SUCCESS),
        }
    })
}

async fn shares() -> anyhow::Result<()> {
    let rate = Rate::from_bits(LINK_BITS);
    let paper = Tuning::default().or_paper();
    let request = Request {
        rate: Some(rate),
        tuning: Tuning {
            tracking_range: Some(paper.tracking_range),
            buffer: Some(paper.buffer),
            guaranteed: Some(paper.guaranteed),
            rank: Some(Rank::Mark(u32::MAX)),
            ..Tuning::default()
        },
        ..Request::default()
    };
    // Both are set up first, so that a missing privilege or kernel feature shows at once.
    let (fifo, rifo) = (Pair::new()?, Pair::new()?);
    fifo.sender
        .plain_fifo(Pair::LINK, rate, paper.buffer.size.get())?;
    rifo.sender
        .run(|| control::attach_with(Pair::LINK, &request, &Options::default()))?;

    let mut out = io::stdout();
    writeln!(
        out,
        "Four UDP flows join a {rate} link one by one, each sending at {rate}."
    )?;
    writeln!(
        out,
        "Each is more urgent than the last. Their measured shares of the link:"
    )?;
    let before = experiment("Plain FIFO", &fifo).await?;
    let after = experiment("RIFO", &rifo).await?;
    writeln!(
        out,
        "\nThe most urgent flow got {before:.0}% through the FIFO, and {after:.0}% through RIFO."
    )?;
    Ok(())
}

/// One device's call and page beside the other's swarm, with the defaults.
async fn household() -> anyhow::Result<()> {
    let rate = Rate::from_bits(LINK_BITS);
    let (idle, fifo, rifo) = (Home::new()?, Home::new()?, Home::new()?);
    fifo.router.plain_fifo(Pair::LINK, rate, FIFO_PACKETS)?;
    let request = Request {
        rate: Some(rate),
        ..Request::default()
    };
    for Home { router, .. } in [&idle, &rifo] {
        router.run(|| control::attach_with(Pair::LINK, &request, &Options::default()))?;
    }

    let mut out = io::stdout();
    writeln!(
        out,
        "\nNow two devices share the link, with the defaults. One is in a video call and sends a \
         page\nof 1 MB. The other runs a swarm of 16 workers, with a new connection for every 60 \
         KB.\n\n{:11}{:>12}{:>12}{:>12}{:>16}",
        "", "call's delay", "call's loss", "page", "swarm"
    )?;
    let homes = [("No swarm", idle), ("Plain FIFO", fifo), ("RIFO", rifo)];
    for (index, (title, home)) in homes.into_iter().enumerate() {
        // Not a task of the runtime, which would wait for it after a signal.
        let traffic = std::thread::spawn(move || figures(&home, index != 0));
        while !traffic.is_finished() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        let figures = (traffic.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        writeln!(out, "{title:11}{figures}")?;
    }
    Ok(())
}

#[expect(clippy::cast_precision_loss, reason = "small counts, for display")]
fn figures(Home { devices, .. }: &Home, busy: bool) -> anyhow::Result<String> {
    // By then the swarm has used up its device's head start.
    let warm_up = Duration::from_secs(if busy { 4 } else { 1 });
    let mut mix = Mix::new(warm_up, Duration::from_secs(2));
    mix.streams = vec![Stream::BurstVideo];
    mix.flows = PAGE.map(|size| (Duration::ZERO, size)).into();
    let time = warm_up + mix.window;
    let (outcome, swarmed) = std::thread::scope(|scope| {
        let swarm = busy.then(|| scope.spawn(|| home::swarm(&devices[1], time)));
        (mix.run(&devices[0]), swarm.map(ScopedJoinHandle::join))
    });
    let swarmed = swarmed.map(|it| it.unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
    let (outcome, swarmed) = (outcome?, swarmed.transpose()?.unwrap_or(0));
    let call = &outcome.streams[0];
    let page = outcome.flows.iter().max().copied().unwrap_or_default();
    Ok(format!(
        "{:9.1} ms{:11.1}%{:9.0} ms{:9.1} Mbit/s",
        call.delays.iter().sum::<Duration>().as_secs_f64() * 1e3 / call.delays.len() as f64,
        100.0 - 100.0 * call.delays.len() as f64 / call.sent as f64,
        page.as_secs_f64() * 1e3,
        swarmed as f64 * 8e-6 / time.as_secs_f64()
    ))
}

/// Prints a line for each stage, and returns the last flow's last share in percent.
#[expect(
    clippy::cast_precision_loss,
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "small counts, for display"
)]
async fn experiment(title: &str, pair: &Pair) -> anyhow::Result<f64> {
    let flow = |(rank, index)| Flow {
        rank,
        rate: Rate::from_bits(LINK_BITS),
        start: STAGE * index,
    };
    let flows: Vec<_> = RANKS.into_iter().zip(0..).map(flow).collect();
    let mut out = io::stdout();
    let headings = RANKS
        .map(|rank| format!("{:16}", format!("rank {rank}")))
        .concat();
    writeln!(out, "\n{title:11}{}", headings.trim_end())?;

    let traffic = Traffic::start(pair, Pair::RECEIVER[0], &flows, STAGE * 4)?;
    let start = Instant::now();
    let (mut then, mut before, mut share) = (start, traffic.received(), 0.0);
    for (running, flow) in (1..).zip(&flows) {
        tokio::time::sleep_until(start + flow.start + STAGE).await;
        let (now, received) = (Instant::now(), traffic.received());
        let capacity = LINK_BITS as f64 * (now - then).as_secs_f64() / f64::from(FRAME * 8);
        let mut cells = Vec::new();
        for (is, was) in received.iter().zip(&before).take(running) {
            share = (is - was) as f64 / capacity;
            let bar = "#".repeat((share.min(1.0) * BAR).round() as usize);
            cells.push(format!("{:3.0}% {bar:11}", share * 100.0));
        }
        let (from, to) = (flow.start.as_secs(), (flow.start + STAGE).as_secs());
        writeln!(out, "  {from}-{to} s    {}", cells.concat().trim_end())?;
        (then, before) = (now, received);
    }
    Ok(share * 100.0)
}
