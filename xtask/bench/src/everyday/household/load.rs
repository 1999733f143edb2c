//! Transfers that go on for as long as a row does.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use anyhow::{Result, bail};
use futures_util::future::try_join_all;

use super::programs::Folder;
use super::scene::{Route, Scene};
use super::tcp::Connection;
use super::web;
use crate::modem::Direction;

const SWARM_WORKERS: usize = 16;
const SWARM_PIECE: u64 = 60_000;
const CS1: u8 = 8;
/// Connections that start at the same instant stay in step.
const STAGGER: Duration = Duration::from_millis(5);

#[derive(Clone, Copy)]
pub enum Load {
    /// So many TCP connections.
    Tcp(usize),
    /// The same, and the device marks what it sends on them CS1.
    Background(usize),
    /// So many TCP connections whose sender has BBR, as many large sites do.
    Bbr(usize),
    /// So many downloads over HTTP/3, each on a connection of its own.
    Quic(usize),
    /// One download, over as many connections as aria2 will open.
    Aria2,
    /// Workers that open a new connection for each small piece, as file sharing does.
    Swarm,
}

/// The payload that has reached the receivers.
#[derive(Default)]
pub struct Delivered {
    counted: Cell<u64>,
    /// Where programs write what they download.
    folders: RefCell<Vec<Folder>>,
}

impl Delivered {
    pub fn bytes(&self) -> Result<u64> {
        let stored: Result<u64> = self.folders.borrow().iter().map(Folder::stored).sum();
        Ok(self.counted.get() + stored?)
    }

    /// Returns its path as the programs see it.
    fn folder(&self, scene: &Scene<'_>) -> Result<String> {
        let folder = scene.programs.folder()?;
        let path = folder.inside();
        self.folders.borrow_mut().push(folder);
        Ok(path)
    }
}

impl Load {
    pub fn name(self, direction: Direction) -> String {
        let counted = |count, kind| {
            let plural = if count == 1 { "" } else { "s" };
            format!("{count} {kind}{}{plural}", direction.transfer())
        };
        match self {
            Self::Tcp(count) => counted(count, ""),
            Self::Background(count) => counted(count, "CS1 "),
            Self::Bbr(count) => counted(count, "BBR "),
            Self::Quic(count) => counted(count, "QUIC "),
            Self::Aria2 => counted(web::ARIA2_CONNECTIONS, "aria2 "),
            Self::Swarm => format!("a swarm of {}s", direction.transfer()),
        }
    }

    /// Runs on a device until it is dropped, or fails.
    pub async fn run(self, scene: &Scene<'_>, device: usize, delivered: &Delivered) -> Result<()> {
        let workers = match self {
            Self::Tcp(count) | Self::Background(count) | Self::Bbr(count) | Self::Quic(count) => {
                count
            }
            Self::Aria2 => 1,
            Self::Swarm => SWARM_WORKERS,
        };
        let worker = async |index: usize| -> Result<()> {
            tokio::time::sleep(STAGGER * (device + index) as u32).await;
            self.work(scene, scene.route(device, index), delivered)
                .await?;
            bail!("a long transfer ended early")
        };
        try_join_all((0..workers).map(worker)).await?;
        bail!("the load has no transfers")
    }

    async fn work(self, scene: &Scene<'_>, route: Route<'_>, delivered: &Delivered) -> Result<()> {
        let carry = async |size, code_point| {
            let mut connection = Connection::open(route, code_point).await?;
            connection.carry(size, &delivered.counted).await
        };
        match self {
            Self::Tcp(_) => Ok(carry(u64::MAX, None).await?),
            Self::Background(_) => Ok(carry(u64::MAX, Some(CS1)).await?),
            Self::Bbr(_) => {
                let mut connection = Connection::open(route, None).await?;
                connection.use_congestion_control("bbr").await?;
                Ok(connection.carry(u64::MAX, &delivered.counted).await?)
            }
            Self::Quic(_) => web::quic(scene, route, &delivered.folder(scene)?).await,
            Self::Aria2 => web::aria2(scene, route, &delivered.folder(scene)?).await,
            Self::Swarm => loop {
                carry(SWARM_PIECE, None).await?;
            },
        }
    }
}
