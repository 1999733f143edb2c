//! Decisions as they happen.
//!
//! A tracer swaps in a build of the program that logs through aya-log, and swaps it out again. That
//! program logs only while it holds a lease, so a tracer that is killed leaves it silent.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use aya_log::EbpfLogger;
use rifo_common::maps::{Reason, TraceLease};
use rifo_common::rule::Registers;

use crate::error::During;
use crate::kernel::attached::Attached;
use crate::kernel::bpf::maps::{self, Raw};
use crate::kernel::bpf::program::Build;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::process;
use crate::{Error, Result, control};

/// How often to call [`Tracer::renew`].
pub const RENEWAL: Duration = Duration::from_millis(100);
const RENEWALS_A_SECOND: u32 = 10;
const LEASE: Duration = Duration::from_secs(2);

/// One packet's fate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decision {
    /// Its rank.
    pub rank: u16,
    /// The queue length that it found.
    pub length: u32,
    /// The registers after it.
    pub registers: Registers,
    /// What became of it.
    pub reason: Reason,
}

impl Decision {
    fn parse(line: &str) -> Option<Self> {
        let mut fields = line.split(',');
        Some(Self {
            rank: fields.next()?.parse().ok()?,
            length: fields.next()?.parse().ok()?,
            registers: Registers {
                min: fields.next()?.parse().ok()?,
                max: fields.next()?.parse().ok()?,
                counter: fields.next()?.parse().ok()?,
            },
            reason: *Reason::ALL.get(fields.next()?.parse::<usize>().ok()?)?,
        })
    }
}

struct Sink(Sender<Decision>);

impl log::Log for Sink {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        if let Some(decision) = Decision::parse(&record.args().to_string()) {
            // The receiver lives in the same `Tracer`.
            let _ = self.0.send(decision);
        }
    }

    fn flush(&self) {}
}

/// Listens to one interface until it is dropped.
pub struct Tracer {
    interface: Link,
    downloads: bool,
    attached: Attached,
    logger: EbpfLogger<Sink>,
    decisions: Receiver<Decision>,
    lease: TraceLease,
}

impl Tracer {
    /// Starts to log one decision in `sample`, and at most `limit` a second.
    ///
    /// # Errors
    ///
    /// If RIFO is not attached, or someone else is tracing it.
    pub fn start(interface: &str, sample: u32, limit: u32) -> Result<Self> {
        Self::listen(interface, false, sample, limit)
    }

    /// As [`Self::start`], for what comes in.
    ///
    /// # Errors
    ///
    /// As [`Self::start`], and if downloads are not scheduled.
    pub fn start_on_downloads(interface: &str, sample: u32, limit: u32) -> Result<Self> {
        Self::listen(interface, true, sample, limit)
    }

    fn listen(interface: &str, downloads: bool, sample: u32, limit: u32) -> Result<Self> {
        let lease = TraceLease {
            budget: limit.div_ceil(RENEWALS_A_SECOND),
            sample,
            ..TraceLease::default()
        };
        let vacant = |old: &Attached| {
            if old.is_traced()? {
                return Err(Error::Refused(
                    "another `rifo-user trace` is listening to this interface; end it first".into(),
                ));
            }
            Ok(true)
        };
        let interface = Netlink::open()?.link(interface)?;
        let attached =
            control::swap_tracing((&interface, downloads), Build::Traced, vacant, |new| {
                grant(new, lease)
            })?;
        let (sender, decisions) = mpsc::channel();
        let logger = EbpfLogger::init_from_id_with_logger(attached.id, Sink(sender))
            .during("open the program's log")?;
        Ok(Self {
            interface,
            downloads,
            attached,
            logger,
            decisions,
            lease,
        })
    }

    /// Extends the lease. Returns false if a change of settings has swapped the program, in which
    /// case a new tracer can take over.
    ///
    /// # Errors
    ///
    /// If RIFO has been detached.
    pub fn renew(&self) -> Result<bool> {
        let netlink = Netlink::open()?;
        let mut link = netlink.refresh(&self.interface)?;
        if self.downloads {
            // Without its ifb, a new tracer says what is wrong.
            link = netlink.ifb_of(&link)?.unwrap_or(link);
        }
        let current = Attached::require(&netlink, &link)?;
        grant(&self.attached, self.lease)?;
        Ok(current.id == self.attached.id)
    }

    /// The decisions logged since the last call.
    pub fn drain(&mut self) -> impl Iterator<Item = Decision> {
        self.logger.flush();
        self.decisions.try_iter()
    }
}

/// Readable when there are decisions to drain.
impl AsFd for Tracer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.logger.as_fd()
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        let ours = |current: &Attached| Ok(current.id == self.attached.id);
        // If this fails the lease still runs out.
        let _ = control::swap_tracing(
            (&self.interface, self.downloads),
            Build::Plain,
            ours,
            |_| Ok(()),
        );
    }
}

fn grant(attached: &Attached, mut lease: TraceLease) -> Result<()> {
    const ACTION: &str = "renew the trace";
    let mut map = attached.maps.array::<TraceLease>(maps::LEASE)?;
    lease.skipped = map.get(&0, 0).during(ACTION)?.0.skipped;
    let expiry = process::now()? + LEASE;
    lease.expiry = expiry.as_nanos().try_into().unwrap_or(u64::MAX);
    map.set(0, Raw(lease), 0).during(ACTION)
}
