//! Tells a fault from a change that is under way.
//!
//! A reader takes no lock, and so may see the program from before a change and the qdiscs from after it.
//! A rate that is found changes all the time, and that must raise no alarm.

use std::time::{Duration, Instant};

use super::Snapshot;
use crate::Result;
use crate::kernel::lock::Lock;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::queue::Tree;
use crate::warning::Code;

/// For all the interfaces of one reading. A command that takes longer is reported as it is found.
const PATIENCE: Duration = Duration::from_secs(1);

/// What half of a change looks like, if it can be read at all.
const DOUBTFUL: [Code; 9] = [
    Code::AttachedTwice,
    Code::DownloadBroken,
    Code::DownloadStale,
    Code::FramesTooLarge,
    Code::LanesBroken,
    Code::LimitBelowBuffer,
    Code::QueueDeleted,
    Code::ShaperChanged,
    Code::ShaperMissing,
];

pub struct Reader(Instant);

impl Reader {
    pub fn new() -> Self {
        Self(Instant::now() + PATIENCE)
    }

    /// Reads an interface, and again between two changes if that is in doubt.
    pub fn read(&self, netlink: &Netlink, link: &Link) -> Result<Option<Snapshot>> {
        let first = look(netlink, link);
        let mut notices = first.iter().flatten().flat_map(|it| &it.notices);
        if (first.is_err() || notices.any(|it| DOUBTFUL.contains(&it.code)))
            && let Ok(_lock) = Lock::take(link, self.0.saturating_duration_since(Instant::now()))
        {
            // The first may answer from a listing.
            let netlink = Netlink::open()?;
            return look(&netlink, &netlink.refresh(link)?);
        }
        first
    }
}

fn look(netlink: &Netlink, link: &Link) -> Result<Option<Snapshot>> {
    Snapshot::read(netlink, link, &Tree::read_qdiscs(netlink, link)?)
}
