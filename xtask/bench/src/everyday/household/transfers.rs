//! Transfers that have an end, and their times.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use futures_util::future::try_join_all;
use tokio::time::{sleep, sleep_until, timeout};

use super::scene::{Scene, WATCHED};
use super::tcp::Connection;
use super::web::{self, Page, Protocol};
use crate::curves;
use crate::everyday::{Figures, UNFINISHED};

const PAGE_LOADS: usize = 3;
/// A document, and then what it refers to.
const OBJECTS: (u64, [u64; 6]) = (
    50_000,
    [100_000, 150_000, 200_000, 300_000, 500_000, 700_000],
);
const SEGMENTS: u32 = 4;
const SEGMENT_PLAYS_FOR: Duration = Duration::from_secs(3);

/// The name of the mean time of a single transfer of this size.
pub fn figure(size: u64) -> String {
    curves::size(size as f64).replace(' ', "") + "_ms"
}

/// Times transfers one after another.
struct Stopwatch<'a> {
    scene: &'a Scene<'a>,
    random: fastrand::Rng,
    /// Each transfer's figure and time.
    times: Vec<(String, Duration)>,
    unfinished: u32,
    bytes: u64,
}

impl Stopwatch<'_> {
    /// A transfer that fails or is given up counts with all the time that it might have taken, so
    /// that breaking it gains nothing.
    async fn time(&mut self, figure: &str, size: u64, transfer: impl Future<Output = Result<()>>) {
        let patience = Duration::from_secs(20) + self.scene.row.time_of(size) * 20;
        let start = Instant::now();
        let result = timeout(patience, transfer).await;
        let time = match result.unwrap_or_else(|_| Err(anyhow!("it took over {patience:.0?}"))) {
            Ok(()) => {
                self.bytes += size;
                start.elapsed()
            }
            Err(error) => {
                eprintln!("unfinished: {figure} in {}: {error:#}", self.scene.row);
                self.unfinished += 1;
                patience
            }
        };
        self.times.push((figure.into(), time));
    }

    /// Lets the load take back what it gave up to a transfer of this size, so that the next one
    /// finds the line full. The random part keeps them out of step with the load's sawtooth.
    async fn pause(&mut self, size: u64) {
        let row = self.scene.row;
        let recovery = row.time_of(size).min(Duration::from_secs(1)) + row.round_trip_time() * 4;
        sleep(recovery.mul_f64(1.0 + self.random.f64() / 2.0)).await;
    }
}

/// The mean time for each figure, and the goodput while they were taken.
async fn timed(
    scene: &Scene<'_>,
    transfers: impl AsyncFnOnce(&mut Stopwatch<'_>) -> Result<()>,
) -> Result<Figures> {
    let mut stopwatch = Stopwatch {
        scene,
        random: fastrand::Rng::with_seed(scene.seed.into()),
        times: Vec::new(),
        unfinished: 0,
        bytes: 0,
    };
    let ((), span) = scene.measure(transfers(&mut stopwatch)).await?;
    let mean = |same: &[(String, Duration)]| {
        let total: Duration = same.iter().map(|it| it.1).sum();
        (
            same[0].0.clone(),
            total.as_secs_f64() * 1e3 / same.len() as f64,
        )
    };
    let means = stopwatch
        .times
        .chunk_by(|one, next| one.0 == next.0)
        .map(mean);
    let unfinished = (UNFINISHED.into(), stopwatch.unfinished.into());
    Ok(means
        .chain([unfinished, span.goodput(stopwatch.bytes)])
        .collect())
}

/// From `connect` to the last byte.
async fn single(scene: &Scene<'_>, connection: usize, size: u64) -> Result<()> {
    let mut connection = Connection::open(scene.route(WATCHED, connection), None).await?;
    Ok(connection.carry(size, &Cell::new(0)).await?)
}

pub async fn by_size(scene: &Scene<'_>, sizes: &[u64]) -> Result<Figures> {
    timed(scene, async |stopwatch| {
        for &size in sizes {
            // One loss decides a small transfer's time, while a large one averages over many.
            for turn in 0..(3_000_000 / size).clamp(1, 5) {
                let transfer = single(scene, turn as usize, size);
                stopwatch.time(&figure(size), size, transfer).await;
                stopwatch.pause(size).await;
            }
        }
        Ok(())
    })
    .await
}

async fn pages(
    scene: &Scene<'_>,
    size: u64,
    load: impl AsyncFn() -> Result<()>,
) -> Result<Figures> {
    timed(scene, async |stopwatch| {
        for _ in 0..PAGE_LOADS {
            stopwatch.time("page_ms", size, load()).await;
            stopwatch.pause(size).await;
        }
        Ok(())
    })
    .await
}

pub async fn page(scene: &Scene<'_>, protocol: Protocol) -> Result<Figures> {
    let page = Page::serve(scene, scene.route(WATCHED, 0), protocol).await?;
    pages(scene, web::page_size(), async || page.fetch().await).await
}

/// A page with a connection for each object.
pub async fn objects(scene: &Scene<'_>) -> Result<Figures> {
    let (document, objects) = OBJECTS;
    pages(scene, document + objects.iter().sum::<u64>(), async || {
        single(scene, 0, document).await?;
        let each = objects.into_iter().enumerate();
        try_join_all(each.map(|(index, size)| single(scene, index, size))).await?;
        Ok(())
    })
    .await
}

/// A video stream of a quarter of the line, on one connection. A player that has fallen behind
/// asks for its next segment at once.
pub async fn segments(scene: &Scene<'_>) -> Result<Figures> {
    let size = scene.row.rate() / 4 / 8 * SEGMENT_PLAYS_FOR.as_secs();
    timed(scene, async |stopwatch| {
        let mut connection = Connection::open(scene.route(WATCHED, 0), None).await?;
        let start = Instant::now();
        for segment in 0..SEGMENTS {
            sleep_until((start + SEGMENT_PLAYS_FOR * segment).into()).await;
            let fetch = async { Ok(connection.carry(size, &Cell::new(0)).await?) };
            stopwatch.time("segment_ms", size, fetch).await;
            // The rest of that segment would be taken for the next.
            if stopwatch.unfinished > 0 {
                break;
            }
        }
        Ok(())
    })
    .await
}
