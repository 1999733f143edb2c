//! The traffic whose fate a row reports.

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use rifo_user::lab::Pair;

use super::load::{Delivered, Load};
use super::scene::{Scene, Span, WARM_UP, WATCHED};
use super::web::Protocol;
use super::{irtt, transfers, webrtc};
use crate::curves;
use crate::everyday::link::{self, Traffic};
use crate::everyday::{Figures, GOODPUT};
use crate::modem::Direction;
use crate::sample::jain;

#[derive(Clone, Copy)]
pub enum Watched {
    /// 2 MB in 49 objects, on one connection. It only comes down.
    Page(Protocol),
    /// 2 MB in seven objects, each on a connection of its own.
    Objects,
    /// Single transfers of these sizes, one at a time.
    Transfers(&'static [u64]),
    /// A video stream that is fetched a segment at a time.
    Segments,
    /// Transfers that begin with the load and never end.
    Long(Load),
    /// So many devices, with one to four such transfers each.
    Crowd(u8),
    /// A call of 1.2 Mbit/s each way, which takes no notice of loss.
    Irtt,
    /// A video call that adapts its rate.
    WebRtc,
    /// The short flows and calls of the rows on a single link. They only go up.
    Mix(Traffic),
}

impl Watched {
    pub fn name(self, direction: Direction) -> String {
        let way = match direction {
            Direction::Up => "up",
            Direction::Down => "down",
        };
        match self {
            Self::Page(protocol) => format!("page over {protocol}"),
            Self::Objects => "page on 7 connections".into(),
            Self::Transfers(sizes) => {
                let size = |it: Option<&u64>| curves::size(it.map_or(0.0, |it| *it as f64));
                format!("{} to {}", size(sizes.first()), size(sizes.last()))
            }
            Self::Segments => "video segments".into(),
            Self::Long(load) => load.name(direction),
            Self::Crowd(devices) => format!("{devices} devices {}ing", direction.transfer()),
            Self::Irtt => "irtt call".into(),
            Self::WebRtc => format!("WebRTC call {way}"),
            Self::Mix(traffic) => traffic.name().into(),
        }
    }

    pub async fn watch(self, scene: &Scene<'_>) -> Result<Figures> {
        match self {
            Self::Page(protocol) => transfers::page(scene, protocol).await,
            Self::Objects => transfers::objects(scene).await,
            Self::Transfers(sizes) => transfers::by_size(scene, sizes).await,
            Self::Segments => transfers::segments(scene).await,
            Self::Long(load) => long(scene, load).await,
            Self::Crowd(devices) => crowd(scene, devices.into()).await,
            Self::Irtt => irtt::call(scene).await,
            Self::WebRtc => Box::pin(webrtc::call(scene)).await,
            Self::Mix(traffic) => mix(scene, traffic).await,
        }
    }
}

/// Gives the first devices a load each, and returns the bytes that each delivered in the window.
async fn shares(scene: &Scene<'_>, loads: &[Load]) -> Result<(Vec<u64>, Span)> {
    let delivered: Vec<_> = loads.iter().map(|_| Delivered::default()).collect();
    let run = |(device, load): (usize, &Load)| load.run(scene, device, &delivered[device]);
    let so_far = || {
        delivered
            .iter()
            .map(Delivered::bytes)
            .collect::<Result<Vec<_>>>()
    };
    let count = async {
        let before = so_far()?;
        tokio::time::sleep(scene.row.window()).await;
        let after = so_far()?;
        ensure!(after.iter().any(|it| *it > 0), "nothing was delivered");
        Ok(after.iter().zip(before).map(|(is, was)| is - was).collect())
    };
    tokio::select! {
        shares = scene.measure(count) => shares,
        Err(error) = try_join_all(loads.iter().enumerate().map(run)) => Err(error),
    }
}

async fn long(scene: &Scene<'_>, load: Load) -> Result<Figures> {
    let (bytes, span) = shares(scene, &[load]).await?;
    let (flow, goodput) = (span.megabits(bytes[WATCHED]), span.goodput(bytes[WATCHED]));
    Ok(vec![
        ("flow_mbit".into(), flow),
        ("share_percent".into(), 100.0 * flow / goodput.1),
        goodput,
    ])
}

async fn crowd(scene: &Scene<'_>, devices: usize) -> Result<Figures> {
    let loads: Vec<_> = (1..=4).cycle().take(devices).map(Load::Tcp).collect();
    let (bytes, span) = shares(scene, &loads).await?;
    let each: Vec<_> = bytes.iter().map(|it| span.megabits(*it)).collect();
    Ok(vec![
        ("jain".into(), jain(&each)),
        span.goodput(bytes.iter().sum()),
    ])
}

async fn mix(scene: &Scene<'_>, traffic: Traffic) -> Result<Figures> {
    let route = scene.route(WATCHED, 0);
    ensure!(
        route.direction == Direction::Up,
        "this traffic only goes up"
    );
    let mut mix = rifo_user::lab::mix::Mix::new(WARM_UP, scene.row.window());
    mix.to = route.address;
    traffic.add_to(&mut mix, scene.row.rate() / 1_000_000, scene.seed);
    let pair = Pair {
        sender: route.device.twin()?,
        receiver: route.server.twin()?,
    };
    let run = move || anyhow::Ok(link::figures(&mix, &mix.run(&pair)?));
    let (figures, span) = tokio::join!(tokio::task::spawn_blocking(run), scene.window());
    let load = span?.goodput(0).1;
    let with_load = |(name, value): (&str, f64)| {
        (
            name.into(),
            if name == GOODPUT { value + load } else { value },
        )
    };
    Ok(figures??.into_iter().map(with_load).collect())
}
