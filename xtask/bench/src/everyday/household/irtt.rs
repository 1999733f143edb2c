//! A call at a fixed rate, with irtt. The server sends each packet back.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::programs::OUTPUT;
use super::scene::{Scene, WARM_UP, WATCHED};
use crate::everyday::Figures;
use crate::sample::p99;

/// They make 1.2 Mbit/s.
const PAYLOAD: u64 = 1200;
const INTERVAL: Duration = Duration::from_millis(8);

#[derive(Deserialize)]
struct Results {
    round_trips: Vec<Packet>,
}

#[derive(Deserialize)]
struct Packet {
    delay: Delay,
}

#[derive(Deserialize)]
struct Delay {
    /// In nanoseconds. A packet that was lost either way has none.
    rtt: Option<f64>,
}

/// It begins with the load, and its packets of the warm-up are left out.
pub async fn call(scene: &Scene<'_>) -> Result<Figures> {
    let (programs, route) = (scene.programs, scene.route(WATCHED, 0));
    let (at, window) = (
        SocketAddr::new(route.address, scene.port()),
        scene.row.window(),
    );
    let command = format!("irtt server -b {at} -i 0");
    let _server = programs.serve(route.server, &command, at).await?;
    // AF41, which the server's answers carry too.
    let marked = if scene.row.flags.contains("dscp") {
        "--dscp=0x88"
    } else {
        ""
    };
    let command = format!(
        "irtt client -Q -o - -l {PAYLOAD} -i {}ms -d {}ms --wait=1s --tstamp=none {marked} {at}",
        INTERVAL.as_millis(),
        (WARM_UP + window).as_millis()
    );
    let folder = programs.folder()?;
    let mut client = programs.start(route.device, &command, Some(&folder))?;
    let ((), span) = tokio::try_join!(client.wait(), scene.window())?;

    let results = std::fs::read(folder.path().join(OUTPUT))?;
    let results: Results =
        serde_json::from_slice(&results).context("cannot read irtt's results")?;
    let packets = |time: Duration| time.div_duration_f64(INTERVAL);
    let sent: Vec<_> = (results.round_trips.iter().zip(0..))
        .filter_map(|(packet, number)| (f64::from(number) >= packets(WARM_UP)).then_some(packet))
        .collect();
    ensure!(
        sent.len() as f64 >= 0.95 * packets(window),
        "irtt sent only {} packets",
        sent.len()
    );
    let path = scene.row.round_trip_time().as_secs_f64() * 1e3;
    let waits = sent
        .iter()
        .filter_map(|it| Some(it.delay.rtt? / 1e6 - path));
    let waits: Vec<_> = waits.collect();
    let loss = 100.0 - 100.0 * waits.len() as f64 / sent.len() as f64;
    Ok(vec![
        ("call_loss".into(), loss),
        ("call_p99_ms".into(), p99(&waits)),
        span.goodput(waits.len() as u64 * PAYLOAD),
    ])
}
