//! A row's transfers and its voice.

use std::cell::{Cell, RefCell};
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use futures_util::future::try_join_all;
use rifo_user::lab::{Host, Pair};
use tokio::time::{interval, sleep_until};

use super::WARM_UP;
use super::rows::{Row, Traffic, Trouble};
use crate::everyday::household::{Connection, Programs, Route, quic_without_end};
use crate::everyday::{Figures, GOODPUT};
use crate::modem::{Direction, Home, server};
use crate::sample::{mean, percentile};

const VOICE: (usize, Duration) = (160, Duration::from_millis(20));
/// For the last of the voice, which is given up after that.
pub const GRACE: Duration = Duration::from_secs(1);

async fn tcp(route: Route<'_>, traffic: Traffic, arrived: &Cell<u64>) -> Result<()> {
    let mut connection = Connection::open(route, None).await?;
    if traffic == Traffic::Bbr {
        connection.use_congestion_control("bbr").await?;
    }
    Ok(connection.carry(u64::MAX, arrived).await?)
}

/// The bytes that have reached a host's link.
fn received(host: &Host) -> Result<u64> {
    let table = host.run(|| std::fs::read_to_string("/proc/thread-self/net/dev"))?;
    let line = table
        .split(Pair::LINK)
        .nth(1)
        .and_then(|it| it[1..].split_whitespace().next());
    Ok(line.context("the link has no counters")?.parse()?)
}

/// Notes the wait of each packet that is sent within the window, and counts those.
async fn voice(
    route: Route<'_>,
    [begin, end]: [Instant; 2],
    waits: &RefCell<Vec<f64>>,
    sent: &Cell<u32>,
) -> Result<()> {
    let open = |host: &Host, at: SocketAddr| {
        let socket = host.run(|| UdpSocket::bind(at))?;
        socket.set_nonblocking(true)?;
        tokio::net::UdpSocket::from_std(socket)
    };
    let (near, far) = (
        open(route.device, ([0; 4], 0).into())?,
        open(route.server, (route.address, 0).into())?,
    );
    near.connect(far.local_addr()?).await?;
    // The router must have seen the device's side first.
    near.send(&[]).await?;
    far.connect(far.recv_from(&mut []).await?.1).await?;
    let (from, to) = if route.direction == Direction::Up {
        (&near, &far)
    } else {
        (&far, &near)
    };
    let talk = async {
        let (mut packet, mut ticks) = ([0; VOICE.0], interval(VOICE.1));
        loop {
            ticks.tick().await;
            let now = Instant::now();
            let counts = (begin..end).contains(&now);
            let time = if counts {
                (now - begin).as_secs_f64()
            } else {
                f64::NAN
            };
            packet[..8].copy_from_slice(&time.to_ne_bytes());
            sent.update(|it| it + u32::from(counts));
            from.send(&packet).await?;
        }
    };
    let hear = async {
        loop {
            let mut time = [0; 8];
            to.recv(&mut time).await?;
            let wait = begin.elapsed().as_secs_f64() - f64::from_ne_bytes(time);
            waits
                .borrow_mut()
                .extend(Some(1e3 * wait).filter(|it| !it.is_nan()));
        }
    };
    tokio::select! { failed = talk => failed, failed = hear => failed }
}

pub async fn play(row: &Row, home: &Home, programs: &Programs, start: Instant) -> Result<Figures> {
    let route = |index: usize| Route {
        device: &home.devices[0],
        server: &home.server,
        address: server((index % row.servers.len()) as u8),
        direction: row.direction,
    };
    let (arrived, others, waits, sent) =
        (Cell::new(0), Cell::new(0), RefCell::default(), Cell::new(0));
    let transfer = async |index: usize| match row.traffic {
        Traffic::Quic => quic_without_end(programs, route(index), 8000 + index as u16).await,
        traffic => tcp(route(index), traffic, &arrived).await,
    };
    let opposite = (0..2 * usize::from(row.both)).map(|it| Route {
        direction: row.direction.opposite(),
        ..route(it)
    });
    let stranger = (row.trouble == Some(Trouble::BusyFarEnd)).then(|| Route {
        device: &home.net,
        ..route(row.servers.len() - 1)
    });
    let company = opposite
        .chain(stranger)
        .map(|it| tcp(it, Traffic::Cubic, &others));
    let window = [start + WARM_UP, start + WARM_UP + row.course.window()];
    let load = async {
        let transfers = try_join_all((0..row.transfers).map(transfer));
        tokio::try_join!(
            transfers,
            try_join_all(company),
            voice(route(0), window, &waits, &sent)
        )
    };
    let so_far = || match (row.traffic, row.direction) {
        // Its programs tell nothing of their progress.
        (Traffic::Quic, Direction::Up) => received(&home.server),
        (Traffic::Quic, Direction::Down) => received(&home.devices[0]),
        _ => Ok(arrived.get()),
    };
    let measure = async {
        sleep_until(window[0].into()).await;
        let before = so_far()?;
        sleep_until(window[1].into()).await;
        let bytes = so_far()? - before;
        tokio::time::sleep(GRACE).await;
        anyhow::Ok(bytes)
    };
    let bytes = tokio::select! {
        bytes = measure => bytes?,
        ended = load => bail!("the load ended early: {:#}", ended.err().unwrap_or(anyhow::anyhow!("it ran out"))),
    };
    let waits = waits.take();
    let figures = [
        (
            GOODPUT,
            bytes as f64 * 8e-6 / row.course.window().as_secs_f64(),
        ),
        ("voice_ms", mean(&waits)),
        ("voice_p95_ms", percentile(&waits, 95)),
        (
            "voice_loss",
            100.0 - 100.0 * waits.len() as f64 / f64::from(sent.get()),
        ),
    ];
    Ok(figures.map(|it| (it.0.into(), it.1)).into())
}
