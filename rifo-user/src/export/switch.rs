//! A switch's metrics. It is read apart from the scrapes, so that no scrape ever waits for it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::page::{Metric, Page, Samples};
use crate::tofino::{Counts, PortReading, Reading, Remote};

const PERIOD: Duration = Duration::from_secs(5);
/// An older reading is not shown: the switch has stopped answering, though no timeout says so yet.
const FRESH: Duration = Duration::from_secs(15);

struct Latest {
    address: String,
    /// When it last answered, unless it has failed since.
    answered: Option<Instant>,
    reading: Option<Reading>,
}

/// Carries a switch's readings to [`super::serve_with`].
#[derive(Clone, Default)]
pub struct SwitchFeed(Arc<Mutex<Option<Latest>>>);

#[rustfmt::skip]
const METRICS: &[Metric<Reading>] = &[
    ("rifo_switch_info", "The chip and the other settings, as labels.", info),
    ("rifo_switch_tracking_range_packets", "The setting T.", |it, out| out.add(&[], it.config.tracking_range)),
    ("rifo_switch_buffer_cells", "The setting B.", |it, out| out.add(&[], it.config.buffer)),
    ("rifo_switch_guaranteed_ratio", "The setting k.", |it, out| out.add(&[], it.config.guaranteed)),
    ("rifo_switch_packets_total", "Packets by port, outcome and reason.", |it, out| outcomes(it, out, |port| port.packets)),
    ("rifo_switch_bytes_total", "Bytes by port, outcome and reason.", |it, out| outcomes(it, out, |port| port.bytes)),
    ("rifo_switch_queue_cells", "A port's queue, as each pipe last heard of it.", |it, out| pipes(it, out, |port| &port.queue.length)),
    ("rifo_switch_rank_min", "The register Min.", |it, out| pipes(it, out, |port| &port.registers.min)),
    ("rifo_switch_rank_max", "The register Max.", |it, out| pipes(it, out, |port| &port.registers.max)),
    ("rifo_switch_tracked_packets", "The register Counter.", |it, out| pipes(it, out, |port| &port.registers.counter)),
];

fn info(Reading { config, .. }: &Reading, out: &mut Samples<'_>) {
    let labels = [
        ("target", config.target),
        ("rank", &config.rank),
        ("arithmetic", &config.arithmetic),
        ("observe", if config.observe { "on" } else { "off" }),
    ];
    out.add(&labels, true);
}

fn outcomes(reading: &Reading, out: &mut Samples<'_>, counts: fn(&PortReading) -> Counts) {
    for port in &reading.ports {
        let (number, it) = (port.port.to_string(), counts(port));
        for (outcome, reason, count) in [
            ("admitted", "", it.admitted),
            ("dropped", "full", it.dropped_full),
            ("dropped", "rank", it.dropped_rank),
            ("unranked", "", it.unranked),
        ] {
            let labels = [("port", &*number), ("outcome", outcome), ("reason", reason)];
            out.add(&labels[..if reason.is_empty() { 2 } else { 3 }], count);
        }
    }
}

fn pipes(reading: &Reading, out: &mut Samples<'_>, values: fn(&PortReading) -> &[u64]) {
    for port in &reading.ports {
        let number = port.port.to_string();
        for (pipe, value) in reading.pipes.iter().zip(values(port)) {
            out.add(&[("port", &number), ("pipe", &pipe.to_string())], *value);
        }
    }
}

impl SwitchFeed {
    fn latest(&self) -> MutexGuard<'_, Option<Latest>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Reads this switch every five seconds, in the place of any earlier one, until it is dropped.
    /// `tell` hears when the switch fails or recovers. With no switch it returns at once.
    pub async fn follow(&self, remote: Option<&Remote>, mut tell: impl FnMut(&str)) {
        *self.latest() = remote.map(|it| Latest {
            address: it.address().to_string(),
            answered: None,
            reading: None,
        });
        let (Some(remote), mut said) = (remote, None) else {
            return;
        };
        let each = |result: crate::Result<Option<Reading>>| {
            let answered = result.is_ok().then(Instant::now);
            let (news, reading) = match result {
                Ok(None) => ("RIFO is not set up there".into(), None),
                Ok(reading) => ("reading it".into(), reading),
                Err(error) => (error.explained(), None),
            };
            if said.replace(news.clone()).as_ref() != Some(&news) {
                tell(&format!("switch {}: {news}", remote.address()));
            }
            if let Some(latest) = &mut *self.latest() {
                (latest.answered, latest.reading) = (answered, reading);
            }
            true
        };
        remote.watch(PERIOD, each).await;
    }

    pub(super) fn add_to(&self, page: &mut Page) {
        let Some(latest) = &*self.latest() else {
            return;
        };
        let subject = [("switch", &*latest.address)];
        let up = latest.answered.is_some_and(|it| it.elapsed() < FRESH);
        let reading = latest.reading.as_ref().filter(|_| up);
        page.start(
            "rifo_switch_up",
            "1 if the switch answers, and runs RIFO's program.",
            &subject,
        )
        .add(&[], up);
        page.start(
            "rifo_switch_working",
            "1 if RIFO is also set up there.",
            &subject,
        )
        .add(&[], reading.is_some());
        if let Some(reading) = reading {
            for (name, help, samples) in METRICS {
                samples(reading, &mut page.start(name, help, &subject));
            }
        }
    }
}
