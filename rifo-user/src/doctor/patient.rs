//! Watches interfaces for a while, and gathers what the findings rest on.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::harm::{Evidence, History};
use super::line::Listener;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::settings::Handle;
use crate::snapshot::Snapshot;
use crate::warning::Warning;
use crate::watch::Usage;
use crate::watch::flows::Census;
use crate::watch::meter::{GLANCE, IDLE, Meter, Pace};
use crate::{Error, Result};

/// The parts of each count of flows that are judged by themselves.
const SLICES: u32 = 4;

pub struct Patient {
    pub link: Link,
    pub snapshot: Result<Snapshot>,
    pub incoming: bool,
    /// Whether its device has gone while it was watched.
    pub gone: bool,
    meter: Meter,
    since: Instant,
    /// The bits a second that the device has sent since then.
    pub bits: u128,
    census: Option<Census>,
    listener: Option<Listener>,
    /// At the end of the last slice.
    latest: Option<Snapshot>,
    pub history: History,
    pub harms: Vec<Warning>,
}

fn keep_looking(netlink: &Netlink, patients: &mut [Patient], duration: Duration) -> Result<()> {
    let end = Instant::now() + duration;
    loop {
        let (now, qdiscs) = (Instant::now(), netlink.qdiscs(None)?);
        for it in &mut *patients {
            it.meter.look(&qdiscs, now);
            it.listener.as_mut().map(Listener::listen).transpose()?;
        }
        let Some(left) = end.checked_duration_since(now) else {
            return patients.iter_mut().try_for_each(|it| it.weigh(netlink));
        };
        std::thread::sleep(Pace::CLOSE.pause(now.elapsed()).min(left));
    }
}

/// Looks at every patient's queue again and again, and counts the flows of those that are busy.
pub fn watch(
    netlink: &Netlink,
    patients: &mut [Patient],
    duration: Duration,
    stop: &AtomicBool,
) -> Result<()> {
    if patients.is_empty() {
        return Ok(());
    }
    keep_looking(netlink, patients, GLANCE.min(duration))?;
    for it in &mut *patients {
        // It listens first, since the longer it hears, the shorter a round trip it may learn.
        it.listener = it
            .busy()
            .and_then(|snapshot| Listener::start(snapshot, it.incoming));
    }
    for it in &mut *patients {
        it.start_census();
    }
    // Swapping the programs in took a while, which belongs to no count.
    let before: Vec<_> = patients.iter_mut().map(Patient::restart).collect();
    // A flow is steady only if several counts agree.
    let counts = u32::try_from(duration.as_secs()).unwrap_or(u32::MAX).max(2);
    for _ in 0..counts {
        for _ in 0..SLICES {
            if stop.load(Relaxed) {
                return Err(Error::Interrupted);
            }
            keep_looking(netlink, patients, duration / counts / SLICES)?;
            patients.iter_mut().for_each(Patient::end_slice);
        }
        for it in &mut *patients {
            it.count_flows(duration / counts)?;
        }
    }
    for (it, before) in patients.iter_mut().zip(before) {
        if let Some((before, now)) = before.zip(it.again()) {
            let evidence = Evidence {
                before: &before,
                now: &now,
                incoming: it.incoming,
                history: &it.history,
            };
            it.harms = evidence.harms();
        }
        it.census = None;
        it.harms.extend(
            it.listener
                .take()
                .and_then(|listener| listener.verdict(&it.link.name)),
        );
    }
    Ok(())
}

impl Patient {
    /// One for each direction that RIFO works on.
    pub fn admit(netlink: &Netlink, link: Link) -> Vec<Self> {
        let snapshot = Snapshot::of(netlink, &link);
        let patient = |link, snapshot: Result<Snapshot>, incoming| Self {
            meter: Meter::new(&link, snapshot.as_ref().ok().and_then(|it| it.config.qdisc)),
            link,
            snapshot,
            incoming,
            gone: false,
            since: Instant::now(),
            bits: 0,
            census: None,
            listener: None,
            latest: None,
            history: History::default(),
            harms: Vec::new(),
        };
        let download = snapshot.as_ref().ok().and_then(|it| it.download.clone());
        let incoming = download.map(|it| patient(it.snapshot.link.clone(), Ok(it.snapshot), true));
        [patient(link, snapshot, false)]
            .into_iter()
            .chain(incoming)
            .collect()
    }

    pub fn chosen(&self) -> Option<Handle> {
        self.snapshot.as_ref().ok()?.config.qdisc
    }

    fn weigh(&mut self, netlink: &Netlink) -> Result<()> {
        // An ifb goes when its downloads are turned off, which is no fault of the interface.
        let Some(now) = netlink.numbered(self.link.index)? else {
            self.gone = true;
            return Ok(());
        };
        let sent = now.sent_bytes.saturating_sub(self.link.sent_bytes);
        self.bits = u128::from(sent) * 8000 / self.since.elapsed().as_millis().max(1);
        Ok(())
    }

    /// If the program cannot be swapped, the other checks still have their say.
    fn start_census(&mut self) {
        self.census = self
            .busy()
            .and_then(|it| Census::start(it, self.incoming).ok());
    }

    fn busy(&self) -> Option<&Snapshot> {
        self.snapshot
            .as_ref()
            .ok()
            .filter(|_| self.bits >= IDLE.into())
    }

    fn end_slice(&mut self) {
        let load = std::mem::take(&mut self.meter.load);
        let now = self.again();
        let both = self.latest.as_ref().zip(now.as_ref());
        let usage = both.map(|(before, now)| Usage::new(before, now, &load));
        self.history.add_slice(load, usage);
        self.latest = now;
    }

    fn count_flows(&mut self, since: Duration) -> Result<()> {
        let Some((census, latest)) = self.census.as_mut().zip(self.latest.as_ref()) else {
            return Ok(());
        };
        if census.program() == latest.program.id {
            self.history
                .add(census.take()?, since.as_secs_f64(), self.incoming);
        } else {
            // Another watcher has left, or the settings have changed.
            self.history.forget_flows();
            self.start_census();
        }
        Ok(())
    }

    /// `None` for a link that is idle, and so comes to no harm.
    fn again(&self) -> Option<Snapshot> {
        let whole = self.busy()?.retake().ok()?;
        let ours = whole.directions().find(|it| it.1 == self.incoming)?;
        Some(ours.0.clone())
    }

    fn restart(&mut self) -> Option<Snapshot> {
        self.meter = Meter::new(&self.link, self.chosen());
        let _ = self.census.as_mut().map(Census::take);
        self.latest = self.again();
        self.latest.clone()
    }
}
