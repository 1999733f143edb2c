//! Follows one interface's line: it reads the tap, asks [`Finder`], and moves the shapers.

mod ping;
mod steer;

use std::io::{self, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};
use std::panic::AssertUnwindSafe;
use std::thread::JoinHandle;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};

use self::ping::Pinger;
use self::steer::{Steering, Terms};
use super::plan::Plan;
use super::{Applied, Request, Session, commit};
use crate::adapt::pace::{Input, Pace};
use crate::adapt::{Finder, TICK};
use crate::error::During;
use crate::kernel::attached::Attached;
use crate::kernel::board::{Board, Posting};
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::tap::Tap;
use crate::kernel::{lock, process};
use crate::settings::{Options, Probes};
use crate::{Error, Result};

/// On an idle line, so many bytes are worth a look.
const WAKING_BYTES: u64 = 16 << 10;

/// Why an adapter has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// It was told to.
    Stopped,
    /// Someone has detached RIFO, or given it fixed rates.
    Relieved,
    /// The interface has gone.
    Gone,
}

/// One step of one direction: what the controller was given, and what it made of that.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Note {
    /// Whether it is that of downloads.
    pub incoming: bool,
    #[serde(flatten)]
    input: Input,
    /// The shaper's bits a second.
    pub rate: f64,
    /// The line's, if they are known.
    pub capacity: Option<f64>,
}

/// The one that has the right to change an interface's rates.
pub struct Adapter {
    tap: Tap,
    board: Board,
    steering: Steering,
    pinger: Pinger,
    finder: Finder,
    /// What the finder was set up for.
    terms: Option<Terms>,
    postings: [Posting; 2],
}

fn now() -> Result<f64> {
    Ok(process::now()?.as_secs_f64())
}

impl Adapter {
    /// Attaches, with the right to follow the rates that `options` leave to be found.
    ///
    /// # Errors
    ///
    /// As [`super::attach_with`], and if another process follows this line.
    pub fn attach(
        interface: &str,
        request: &Request,
        options: &Options,
    ) -> Result<(Self, Applied)> {
        let session = Session::open(interface)?;
        if session
            .attached
            .as_ref()
            .is_some_and(|it| it.adapter().is_some())
        {
            return Err(Error::Refused(format!(
                "another rifo-user is following the line of {}; stop that one first",
                session.link.shown()
            )));
        }
        let plan = Plan::new(&session, request, *options)?.given(*options)?;
        let adapter = Self::new(&session.link)?;
        let applied = session.tidy_after(commit::apply(&session, plan))?;
        let attached = Session::look(&session.netlink, session.link.clone())?;
        attached.require_attached()?.entrust(&adapter.board)?;
        Ok((adapter, applied))
    }

    /// For an attachment whose rates are to be found, if nobody does that yet.
    pub(super) fn resume(link: &Link) -> Result<Option<Self>> {
        let session = Session::hold(link, Duration::ZERO)?;
        let Some(attached) = session.abandoned() else {
            return Ok(None);
        };
        let adapter = Self::new(&session.link)?;
        attached.entrust(&adapter.board)?;
        Ok(Some(adapter))
    }

    fn new(link: &Link) -> Result<Self> {
        let (tap, board) = (Tap::open(link)?, Board::new()?);
        Ok(Self {
            finder: Finder::new(now()?, tap.counts()?, Probes::Off, 0),
            steering: Steering::new(link, board.id)?,
            pinger: Pinger::new(link),
            terms: None,
            postings: Default::default(),
            tap,
            board,
        })
    }

    /// Follows the line until `stop` is readable or closed, and then goes back to the ceilings.
    ///
    /// # Errors
    ///
    /// If the kernel refuses a step.
    pub fn run(mut self, stop: BorrowedFd<'_>, mut tell: impl FnMut(Note)) -> Result<End> {
        let ended = loop {
            match self
                .step(&mut tell)
                .and_then(|it| it.map_or_else(|| self.wait(stop), |it| Ok(Some(it))))
            {
                Ok(None) => {}
                ended => break ended,
            }
        };
        let opened = self.steering.open();
        let end = ended?.unwrap_or(End::Stopped);
        opened.map(|()| end)
    }

    fn step(&mut self, tell: &mut impl FnMut(Note)) -> Result<Option<End>> {
        let (samples, counts, now) = (self.tap.samples(), self.tap.counts()?, now()?);
        if let Some(probe) = self.finder.step(now, &samples, counts) {
            self.pinger.send(probe);
        }
        let wishes =
            (self.finder.paces.each_ref()).map(|it| it.as_ref().map(|it| [it.rate, it.nominal()]));
        let moved = match self.steering.steer(now, wishes)? {
            Ok(moved) => moved,
            Err(end) => return Ok(Some(end)),
        };
        if let Some(terms) = self.steering.terms.filter(|it| Some(*it) != self.terms) {
            self.terms = Some(terms);
            self.finder = Finder::new(now, counts, terms.probes, fastrand::u16(..));
            self.finder.paces = terms
                .bounds
                .map(|it| it.map(|[floor, ceiling]| Pace::new(floor, ceiling)));
            self.finder.bits_a_byte = self.tap.count_as(terms.line)?;
            self.postings = [Posting {
                changed: now,
                ..Posting::default()
            }; 2];
            return self.step(tell);
        }
        for (way, posting) in self.postings.iter_mut().enumerate() {
            let Some(pace) = &self.finder.paces[way] else {
                continue;
            };
            // Nothing renews it while we sleep.
            let reading = self
                .finder
                .reading(way)
                .filter(|_| self.finder.is_loaded(now));
            if moved[way] {
                (posting.changed, posting.reason) = (now, pace.reason as u16);
            }
            (posting.delay, posting.peers) = reading.map_or((0.0, 0), |it| (it.delay, it.peers));
            posting.capacity = pace.capacity.unwrap_or(0.0);
            posting.is_probing = self.finder.is_probing(now).into();
            tell(Note {
                incoming: way == 1,
                input: self.finder.inputs[way],
                rate: pace.rate,
                capacity: pace.capacity,
            });
        }
        self.board.post(self.postings)?;
        if !self.finder.is_loaded(now) {
            self.tap
                .wake_at(counts.bytes[0] + counts.bytes[1] + WAKING_BYTES)?;
        }
        Ok(None)
    }

    /// Until the next step is due.
    fn wait(&mut self, stop: BorrowedFd<'_>) -> Result<Option<End>> {
        let since = self.finder.inputs[0].now;
        let is_awake = self.finder.is_loaded(since) || self.steering.is_behind();
        let due = if is_awake {
            Some(since + TICK)
        } else {
            self.finder.next_change(since)
        };
        let now = now()?;
        let pause = due.map(|it| Duration::from_secs_f64((it - now).max(0.0)).into());
        let sources = [stop, self.steering.as_fd(), self.tap.as_fd()];
        let mut sources = sources.map(|it| PollFd::new(it, PollFlags::POLLIN));
        match ppoll(&mut sources[..if is_awake { 1 } else { 3 }], pause, None) {
            Err(nix::Error::EINTR) => Ok(None),
            waited => (waited.during("wait for packets"))
                .map(|_| (sources[0].any() == Some(true)).then_some(End::Stopped)),
        }
    }
}

impl Session {
    /// The attachment, if its rates are to be found and nobody does that.
    fn abandoned(&self) -> Option<&Attached> {
        let attached = self.attached.as_ref()?;
        let record = &attached.record;
        (record.options.adapts() && record.is_ours() && attached.adapter().is_none())
            .then_some(attached)
    }
}

/// Puts back to their ceilings the rates that are to be found, wherever nobody does that.
///
/// # Errors
///
/// If the interfaces cannot be listed, or the kernel refuses a change. The others are still tried.
pub fn open_abandoned() -> Result<()> {
    let netlink = std::sync::Arc::new(Netlink::with_listing()?);
    let open = |link: Link| {
        if Session::look(&netlink, link.clone())?.abandoned().is_none() {
            return Ok(());
        }
        let session = Session::hold(&link, lock::PATIENCE)?;
        session
            .abandoned()
            .map_or(Ok(()), |_| steer::open(&session))
    };
    let links = netlink
        .links()?
        .into_iter()
        .filter(|it| it.serves.is_none());
    links.map(open).fold(Ok(()), Result::and)
}

/// An adapter on a thread of its own, which stops when this is dropped.
// The handle is only ever joined, and must not cost `Follower` the traits that it was released with.
pub struct Running(Option<(PipeWriter, AssertUnwindSafe<JoinHandle<Result<End>>>)>);

impl Running {
    pub fn start(adapter: Adapter) -> Result<Self> {
        const ACTION: &str = "start to follow the line";
        let (stopped, stop) = io::pipe().during(ACTION)?;
        let thread = std::thread::Builder::new().spawn(move || adapter.run(stopped.as_fd(), drop));
        Ok(Self(Some((stop, AssertUnwindSafe(thread.during(ACTION)?)))))
    }

    /// Whether it still runs. It fails once if that has failed.
    pub fn check(&mut self) -> Result<bool> {
        let ended = self.0.take_if(|it| it.1.is_finished());
        ended.and_then(|it| it.1.0.join().ok()).transpose()?;
        Ok(self.0.is_some())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            // If it could not put the rates back, `status` says so.
            let _ = thread.0.join();
        }
    }
}
