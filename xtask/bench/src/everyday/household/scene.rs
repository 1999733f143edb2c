//! One run of a row: its hosts, its clock, and what its load delivers meanwhile.

use std::cell::Cell;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rifo_user::lab::Host;
use tokio::time::sleep_until;

use super::load::Delivered;
use super::programs::Programs;
use super::rows::{Family, Row};
use super::tcp::Connection;
use crate::everyday::{Figures, GOODPUT};
use crate::modem::{Direction, Home, SERVER};

/// By its end the load has left slow start, and has run for long enough to count as long.
pub const WARM_UP: Duration = Duration::from_secs(5);
/// The device whose traffic is watched.
pub const WATCHED: usize = 0;

/// The way between one device and the server.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    pub device: &'a Host,
    pub server: &'a Host,
    /// The server's.
    pub address: IpAddr,
    /// That of the data. It is always the device that connects.
    pub direction: Direction,
}

/// The time over which something was measured, and the bytes that the load delivered in it.
pub struct Span {
    time: Duration,
    load: u64,
}

impl Span {
    pub fn megabits(&self, bytes: u64) -> f64 {
        bytes as f64 * 8e-6 / self.time.as_secs_f64()
    }

    /// That of the load and of so many further bytes.
    pub fn goodput(&self, bytes: u64) -> (String, f64) {
        (GOODPUT.into(), self.megabits(self.load + bytes))
    }
}

pub struct Scene<'a> {
    pub row: &'a Row,
    pub programs: &'a Programs,
    pub seed: u32,
    pub start: Instant,
    home: &'a Home,
    load: Delivered,
    port: Cell<u16>,
}

impl<'a> Scene<'a> {
    pub async fn new(
        row: &'a Row,
        home: &'a Home,
        programs: &'a Programs,
        seed: u32,
    ) -> Result<Self> {
        let mut scene = Self {
            row,
            programs,
            seed,
            start: Instant::now(),
            home,
            load: Delivered::default(),
            port: Cell::new(8000),
        };
        // Finding the neighbours takes a round trip, which no transfer is to be charged with.
        for connection in 0..2 {
            Connection::open(scene.route(WATCHED, connection), None).await?;
        }
        scene.start = Instant::now();
        Ok(scene)
    }

    /// That of a device's first connection, its second, and so on.
    pub fn route(&self, device: usize, connection: usize) -> Route<'a> {
        let family = match self.row.family {
            Family::Ipv4 => 0,
            Family::Ipv6 => 1,
            Family::Both => connection % 2,
        };
        Route {
            device: &self.home.devices[device],
            server: &self.home.server,
            address: SERVER[family],
            direction: self.row.direction,
        }
    }

    /// For one more server.
    pub fn port(&self) -> u16 {
        self.port.replace(self.port.get() + 1)
    }

    /// Waits for the end of the warm-up, and then for `work`.
    pub async fn measure<T>(&self, work: impl Future<Output = Result<T>>) -> Result<(T, Span)> {
        sleep_until((self.start + WARM_UP).into()).await;
        let (begin, before) = (Instant::now(), self.load.bytes()?);
        let result = work.await?;
        let (time, load) = (begin.elapsed(), self.load.bytes()? - before);
        Ok((result, Span { time, load }))
    }

    /// Waits until the row's window has passed.
    pub async fn window(&self) -> Result<Span> {
        let wait = async {
            tokio::time::sleep(self.row.window()).await;
            Ok(())
        };
        Ok(self.measure(wait).await?.1)
    }

    /// The load stops when the watched traffic has ended.
    pub async fn play(&self, loaded: bool) -> Result<Figures> {
        let watched = self.row.watched.watch(self);
        let Some(load) = self.row.load.filter(|_| loaded) else {
            let mut figures = watched.await?;
            // What is left of the goodput says nothing of the line.
            figures.retain(|(name, _)| name != GOODPUT || self.row.load.is_none());
            return Ok(figures);
        };
        let device = WATCHED + usize::from(!self.row.own);
        let figures = tokio::select! {
            figures = watched => figures,
            Err(error) = load.run(self, device, &self.load) => Err(error),
        }?;
        ensure!(self.load.bytes()? > 0, "the load delivered nothing");
        Ok(figures)
    }
}
