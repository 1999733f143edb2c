//! How long packets wait. One look at a queue says little, so the exporter keeps looking between
//! scrapes, for as long as they keep coming.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::page::Page;
use crate::kernel::netlink::Netlink;
use crate::snapshot::{Snapshot, Survey};
use crate::watch::meter::{Load, Meter, Pace};

/// A figure covers between one and two of these, in seconds.
const PERIOD: f64 = 10.0;
/// Prometheus itself forgets a series that is not scraped for this long.
const PATIENCE: Duration = Duration::from_mins(5);
const HELP: &str =
    "The mean time that packets have waited in a lane, over the last 10 to 20 seconds.";

#[derive(Default)]
struct State {
    scraped: Option<Instant>,
    /// Each with its last whole period.
    meters: Vec<(Meter, Load)>,
}

#[derive(Default)]
pub struct Waits {
    state: Mutex<State>,
    wanted: Notify,
}

impl Waits {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Writes what is known of these interfaces, and watches them from now on.
    pub fn add_to(&self, page: &mut Page, survey: &Survey) {
        let mut state = self.state();
        let before = state.meters.drain(..).map(|it| (it.0.subject(), it));
        let mut before: HashMap<_, _> = before.collect();
        for (name, incoming) in [
            ("rifo_wait_seconds", false),
            ("rifo_download_wait_seconds", true),
        ] {
            page.start(name, HELP, &[]);
            let all = survey.snapshots.iter().flat_map(Snapshot::directions);
            for (it, _) in all.filter(|it| it.1 == incoming) {
                let (meter, period) = (before.remove(&(it.link.index, it.config.qdisc)))
                    .unwrap_or_else(|| (Meter::new(&it.link, it.config.qdisc), Load::default()));
                let (mut load, subject) = (period, [("interface", &*it.interface)]);
                load += meter.load;
                let mut samples = page.start(name, HELP, &subject);
                for (lane, wait) in load.waits(it.config.lanes) {
                    if let Some(wait) = wait {
                        samples.add(&[("lane", lane)], wait);
                    }
                }
                state.meters.push((meter, period));
            }
        }
        state.scraped = Some(Instant::now());
        self.wanted.notify_one();
    }

    /// The pause before the next look, if one is wanted.
    fn look(&self) -> Option<Duration> {
        let (mut state, now) = (self.state(), Instant::now());
        if state.meters.is_empty() || state.scraped.is_none_or(|it| now - it > PATIENCE) {
            state.meters.clear();
            return None;
        }
        // A scrape reports what is wrong.
        if let Ok(qdiscs) = Netlink::open().and_then(|it| it.qdiscs(None)) {
            for (meter, period) in &mut state.meters {
                meter.look(&qdiscs, now);
                if meter.load.seconds >= PERIOD {
                    *period = std::mem::take(&mut meter.load);
                }
            }
        }
        Some(Pace::LOOSE.pause(now.elapsed()))
    }

    pub async fn keep_looking(self: Arc<Self>) -> Infallible {
        loop {
            let this = self.clone();
            match tokio::task::spawn_blocking(move || this.look())
                .await
                .unwrap_or(None)
            {
                Some(pause) => tokio::time::sleep(pause).await,
                None => self.wanted.notified().await,
            }
        }
    }
}
