//! `demo`: the bandwidth-split experiment, and then everyday traffic.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use rifo_user::control::{self, Request};
use rifo_user::lab::Pair;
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
const BAR: f64 = 10.0;

pub fn run() -> anyhow::Result<ExitCode> {
    signals::run(async |mut stop| {
        tokio::select! {
            signal = stop.requested() => Ok(ExitCode::from(128 + signal)),
            done = async { shares().await?; everyday().await } => done.map(|()| ExitCode::SUCCESS),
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

/// A call and small transfers beside an upload, with the defaults.
async fn everyday() -> anyhow::Result<()> {
    let rate = Rate::from_bits(LINK_BITS);
    let (fifo, rifo) = (Pair::new()?, Pair::new()?);
    fifo.sender.plain_fifo(Pair::LINK, rate, FIFO_PACKETS)?;
    let request = Request {
        rate: Some(rate),
        ..Request::default()
    };
    rifo.sender
        .run(|| control::attach_with(Pair::LINK, &request, &Options::default()))?;

    let mut mix = Mix::new(Duration::from_secs(1), Duration::from_secs(3));
    mix.uploads = 1;
    mix.streams = vec![Stream::BurstVideo];
    mix.scatter(45, &[5_000, 10_000, 30_000], 1);
    let mut out = io::stdout();
    writeln!(
        out,
        "\nNow a video call and transfers of 5 to 30 KB beside an upload, with the defaults:\n\n\
         {:11}{:>12}{:>12}{:>12}{:>16}",
        "", "call's delay", "call's loss", "transfer", "upload"
    )?;
    for (title, pair) in [("Plain FIFO", fifo), ("RIFO", rifo)] {
        writeln!(out, "{title:11}{}", figures(mix.clone(), pair).await?)?;
    }
    Ok(())
}

#[expect(clippy::cast_precision_loss, reason = "small counts, for display")]
async fn figures(mix: Mix, pair: Pair) -> anyhow::Result<String> {
    let seconds = mix.window.as_secs_f64();
    // Not a task of the runtime, which would wait for it after a signal.
    let traffic = std::thread::spawn(move || mix.run(&pair));
    while !traffic.is_finished() {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let outcome = (traffic.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    let mean = |times: &[Duration]| {
        times.iter().sum::<Duration>().as_secs_f64() * 1e3 / times.len() as f64
    };
    let call = &outcome.streams[0];
    Ok(format!(
        "{:9.1} ms{:11.1}%{:9.1} ms{:9.1} Mbit/s",
        mean(&call.delays),
        100.0 - 100.0 * call.delays.len() as f64 / call.sent as f64,
        mean(&outcome.flows),
        outcome.uploads[0] as f64 * 8e-6 / seconds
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
