//! What only watching for a while can tell: how full a link is, how long packets wait, and which
//! flows are the heaviest. None of it costs anything while nobody watches.

#![expect(clippy::cast_precision_loss, reason = "these figures are for reading")]

pub(crate) mod devices;
pub(crate) mod flows;
mod groups;
pub(crate) mod meter;
mod report;
mod services;

use std::collections::HashMap;
use std::time::{Duration, Instant};

pub use self::devices::Device;
use self::flows::Census;
pub use self::flows::Flow;
pub use self::groups::Group;
pub use self::meter::GLANCE;
use self::meter::{IDLE, Meter, Pace};
pub use self::report::{LaneReport, Report, Usage};
use crate::kernel::netlink::Netlink;
use crate::snapshot::{Rates, Snapshot};
use crate::text::Plain;
use crate::{Error, Result};

const ONLY_OURS: &str = "this kernel has no tracepoint for drops, so only RIFO's own are counted";

/// One direction of an interface.
pub struct Subject {
    /// Whether it is the downloads.
    pub incoming: bool,
    /// As of the last [`Watch::refresh`].
    pub snapshot: Snapshot,
    /// Between the last two.
    pub rates: Rates,
    /// Likewise. Its `seconds` are 0 until there have been two.
    pub report: Report,
    taken: Instant,
    meter: Meter,
    census: Option<Census>,
    /// The program whose flows could not be counted, and why.
    refusal: Option<(u32, String)>,
}

impl Subject {
    fn new(snapshot: Snapshot, incoming: bool) -> Self {
        let meter = Meter::new(&snapshot.link, snapshot.config.qdisc);
        let rates = Rates::default();
        Self {
            report: Report::new([&snapshot; 2], incoming, &rates, &meter.load),
            incoming,
            snapshot,
            rates,
            taken: Instant::now(),
            meter,
            census: None,
            refusal: None,
        }
    }

    fn advance(mut self, now: Snapshot) -> Result<Self> {
        let then = std::mem::replace(&mut self.taken, Instant::now());
        self.rates = Rates::between(&self.snapshot, &now, self.taken - then);
        let (both, load) = ([&self.snapshot, &now], std::mem::take(&mut self.meter.load));
        self.report = Report::new(both, self.incoming, &self.rates, &load);
        if let Some(census) = &mut self.census {
            self.report.flows = census.take()?;
            self.report.devices = Device::all(&self.report.flows);
            self.report.rules = Group::all(&self.report.flows, |it| it.rule.as_deref());
            self.report.services = Group::all(&self.report.flows, |it| it.service.as_deref());
            self.report.pods = Group::all(&self.report.flows, |it| it.pod.as_deref());
            self.report.flow_count = self.report.flows.len();
            self.report.flow_note = (!census.sees_every_drop()).then(|| ONLY_OURS.into());
        }
        self.census.take_if(|it| it.program() != now.program.id);
        self.refusal.take_if(|it| it.0 != now.program.id);
        if let Some((_, why)) = &self.refusal {
            self.report.flow_note = Some(why.clone());
        }
        self.snapshot = now;
        Ok(self)
    }

    /// Whether it carries more than chatter, or its flows are being counted already.
    #[must_use]
    pub fn is_worth_counting(&self) -> bool {
        self.census.is_some() || self.rates.passed_bits >= IDLE.into()
    }

    /// Starts or stops the count of flows. It must be asked for again after each refresh.
    pub fn count_flows(&mut self, wanted: bool) {
        if !wanted {
            self.census = None;
        } else if self.census.is_none() && self.refusal.is_none() {
            match Census::start(&self.snapshot, self.incoming) {
                Ok(census) => self.census = Some(census),
                Err(error) => self.refusal = Some((self.snapshot.program.id, error.explained())),
            }
        }
    }
}

/// Watches one interface, or every one that has RIFO.
pub struct Watch {
    interface: Option<String>,
    /// The latest of that interface, by which it is found again after a rename.
    latest: Option<Snapshot>,
    netlink: Netlink,
    /// What is there now.
    pub subjects: Vec<Subject>,
    /// Why an interface that has something of RIFO's cannot be shown.
    pub problem: Option<String>,
}

impl Watch {
    /// Takes the first snapshots.
    ///
    /// # Errors
    ///
    /// If the caller may not look.
    pub fn start(interface: Option<&str>) -> Result<Self> {
        let mut watch = Self {
            interface: interface.map(String::from),
            latest: None,
            netlink: Netlink::open()?,
            subjects: Vec::new(),
            problem: None,
        };
        watch.refresh().map(|()| watch)
    }

    /// Looks at the queues, and returns the pause before the next look.
    ///
    /// # Errors
    ///
    /// If the qdiscs cannot be listed.
    pub fn look(&mut self) -> Result<Duration> {
        let (now, qdiscs) = (Instant::now(), self.netlink.qdiscs(None)?);
        for subject in &mut self.subjects {
            subject.meter.look(&qdiscs, now);
        }
        Ok(Pace::CLOSE.pause(now.elapsed()))
    }

    /// Makes the reports of the time since the last call, and finds the interfaces anew.
    ///
    /// # Errors
    ///
    /// If the caller may not look.
    pub fn refresh(&mut self) -> Result<()> {
        self.look()?;
        let known = self.latest.as_ref();
        let take = |name| known.map_or_else(|| Snapshot::take(name), Snapshot::retake);
        let snapshots = match self.interface.as_deref().map(take) {
            None => {
                let survey = Snapshot::survey()?;
                let problem = survey.problems.first();
                self.problem = problem.map(|(name, why)| format!("{}: {why}", Plain(name)));
                survey.snapshots
            }
            Some(Err(Error::NotAttached(_) | Error::NoInterface(_))) => Vec::new(),
            Some(snapshot) => vec![self.latest.insert(snapshot?).clone()],
        };
        let before = self.subjects.drain(..).map(|it| (it.meter.subject(), it));
        let mut before: HashMap<_, _> = before.collect();
        for (now, incoming) in snapshots.iter().flat_map(Snapshot::directions) {
            self.subjects
                .push(match before.remove(&(now.link.index, now.config.qdisc)) {
                    Some(subject) => subject.advance(now.clone())?,
                    None => Subject::new(now.clone(), incoming),
                });
        }
        self.look().map(drop)
    }
}
