//! Moves an interface's shapers to the rates that are wished, while other commands come and go.
//!
//! A token bucket is changed many times a second. All else that follows the rate costs ten times as much to
//! change, and is only kept near it.

#![expect(
    clippy::cast_precision_loss,
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "rates are far inside both types"
)]

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use super::End;
use crate::control::{Session, retune, set};
use crate::kernel::attached::Attached;
use crate::kernel::lock::Lock;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::events::{Event, Events};
use crate::kernel::netlink::link::Link;
use crate::kernel::shaper::{self, Design};
use crate::settings::{Line, Probes, Rate};
use crate::{Error, Result};

/// Each change lets a frame through beyond the rate. So a rate stays unless it is off by this many bits a
/// second, or by a share between these two.
const NEAR: (f64, [f64; 2]) = (200_000.0, [0.015, 0.05]);
/// All else is changed when it is off by one of these factors and has stood for so many seconds.
const FAR: [(f64, f64); 3] = [(4.0, 0.0), (1.5, 0.5), (1.15, 5.0)];
const ATTEMPTS: u32 = 3;
/// For a command that has the interface when we end.
const PATIENCE: Duration = Duration::from_millis(500);

/// What the controller depends on. When it changes, all that is known of the line is void.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Terms {
    /// The floor and the ceiling of each direction that is followed.
    pub bounds: [Option<[f64; 2]>; 2],
    pub probes: Probes,
    pub line: Line,
    /// How often the carrier has come or gone. It may be another network's each time.
    carriers: u32,
}

/// One direction's shaper, as we have left it.
struct Side {
    link: Link,
    design: Design<'static>,
    is_nimble: bool,
    /// Whether the MTU has changed. To mend that takes seconds on a slow machine, so it must not wait for
    /// the next change of rate: a queue would fill meanwhile, and could then be taken for the path.
    is_outgrown: bool,
    rate: f64,
    /// The rate that all else is set for.
    nominal: f64,
}

pub struct Steering {
    link: Link,
    board: u32,
    netlink: Netlink,
    events: Events,
    pub terms: Option<Terms>,
    carriers: u32,
    sides: [Option<Side>; 2],
    /// When all else was last changed.
    retuned: [f64; 2],
    /// Whether someone else may have changed something, or we have a change still to make.
    is_stale: bool,
    is_waiting: bool,
    /// In a row.
    failures: u32,
}

fn factor(a: f64, b: f64) -> f64 {
    (a / b).max(b / a)
}

fn rate(bits: f64) -> Rate {
    // Whole kilobits are easier to read.
    Rate::from_bits((bits / 1e3).round() as u64 * 1000)
}

fn bounds(session: &Session) -> Result<[Option<[Rate; 2]>; 2]> {
    let (record, speed) = (
        &session.require_attached()?.record,
        session.netlink.speed(&session.link),
    );
    Ok(record
        .options
        .spans()
        .map(|it| it.map(|it| it.bounds(speed))))
}

/// Changes all that follows these rates, and first mends what is in the way, such as a new MTU. It does
/// nothing where someone has put qdiscs of their own.
fn retune(session: &Session, [rate, download]: [Option<Rate>; 2]) -> Result<bool> {
    let Session {
        netlink,
        link,
        tree,
        ..
    } = session;
    if retune::attempt(session, rate, download)?.is_some() {
        return Ok(true);
    }
    let is_lost =
        session.require_attached()?.record.rate().is_some() && shaper::rate(tree).is_none();
    if is_lost || rate.is_some() && shaper::is_shared(tree, link) {
        return Ok(false);
    }
    set::mend(session)?;
    let done = retune::attempt(&Session::look(netlink, link.clone())?, rate, download)?;
    let name = link.shown();
    done.map(|_| true).ok_or_else(|| {
        Error::Refused(format!(
            "the rates of {name} cannot be changed; see `rifo-user status {name}`"
        ))
    })
}

/// Puts the rates that are found back to their ceilings.
pub fn open(session: &Session) -> Result<()> {
    let ceilings = bounds(session)?.map(|it| it.map(|it| it[1]));
    let retuned = retune(session, ceilings);
    if matches!(retuned, Ok(true)) {
        return Ok(());
    }
    // What is left of ours must not stay low.
    for (side, ceiling) in Side::both(session)?.into_iter().zip(ceilings) {
        if let Some((side, ceiling)) = side.filter(|it| it.is_nimble).zip(ceiling) {
            shaper::nudge(&session.netlink, &side.link, &side.design, ceiling)?;
        }
    }
    retuned.map(drop)
}

impl Side {
    fn both(session: &Session) -> Result<[Option<Self>; 2]> {
        Ok([
            Self::of(session),
            session.downloads()?.as_ref().and_then(Self::of),
        ])
    }

    fn of(session: &Session) -> Option<Self> {
        let record = &session.attached.as_ref()?.record;
        let design = record.design(&session.link, false, None);
        Some(Self {
            link: session.link.clone(),
            is_nimble: shaper::is_nimble(&session.tree, &session.link),
            is_outgrown: session.link.frame() != record.link.frame,
            rate: design
                .line
                .layer
                .of_qdisc(shaper::rate(&session.tree)?)
                .bits() as f64,
            nominal: record.link.rate.bits() as f64,
            design,
        })
    }
}

impl Steering {
    pub fn new(link: &Link, board: u32) -> Result<Self> {
        Ok(Self {
            link: link.clone(),
            board,
            netlink: Netlink::routine()?,
            events: Events::open()?,
            terms: None,
            carriers: 0,
            sides: [None, None],
            retuned: [f64::MIN; 2],
            is_stale: true,
            is_waiting: false,
            failures: 0,
        })
    }

    /// Whether [`Self::steer`] has work left.
    pub fn is_behind(&self) -> bool {
        self.is_stale || self.is_waiting
    }

    fn listen(&mut self) {
        let ifb = self.sides[1].as_ref().map(|it| it.link.index);
        let is_ours = |index| index == self.link.index || Some(index) == ifb;
        let mut carrier = self.link.carrier;
        for event in self.events.drain().0 {
            self.is_stale |= match event {
                Event::Link(link) => {
                    if link.index == self.link.index
                        && std::mem::replace(&mut carrier, link.carrier) != link.carrier
                    {
                        self.carriers += 1;
                    }
                    is_ours(link.serves.unwrap_or(link.index))
                }
                Event::Gone(index) | Event::Queues(index) => is_ours(index),
                _ => true,
            };
        }
        self.link.carrier = carrier;
    }

    /// Under the lock. `None` if the interface is not ours to follow any more.
    fn session(&self) -> Result<Option<Session>> {
        let netlink = std::sync::Arc::new(Netlink::open()?);
        let session = Session::look(&netlink, netlink.refresh(&self.link)?)?;
        let board = session.attached.as_ref().map(Attached::board);
        Ok((board == Some(self.board.into())).then_some(session))
    }

    /// Returns whether the interface is still ours to follow.
    fn look(&mut self) -> Result<bool> {
        let Some(session) = self.session()? else {
            return Ok(false);
        };
        let options = session.require_attached()?.record.options;
        self.terms = Some(Terms {
            bounds: bounds(&session)?.map(|it| it.map(|it| it.map(|it| it.bits() as f64))),
            probes: options.probe.unwrap_or_default(),
            line: options.line(session.link.header()),
            carriers: self.carriers,
        });
        (self.sides, self.is_stale) = (Side::both(&session)?, false);
        Ok(true)
    }

    /// Each wish is a rate, and the rate that all else should suit. Returns which shapers have moved.
    pub fn steer(
        &mut self,
        now: f64,
        wishes: [Option<[f64; 2]>; 2],
    ) -> Result<Result<[bool; 2], End>> {
        let error = match self.try_to_steer(now, wishes) {
            Ok(moved) => {
                self.failures = 0;
                return Ok(moved.ok_or(End::Relieved));
            }
            Err(Error::Busy(_)) => return Ok(Ok([false; 2])),
            Err(error) => error,
        };
        if self.netlink.numbered(self.link.index)?.is_none() {
            return Ok(Err(End::Gone));
        }
        // `tc` takes no lock of ours, and may have changed the qdiscs under our hands.
        (self.is_stale, self.failures) = (true, self.failures + 1);
        if self.failures < ATTEMPTS {
            Ok(Ok([false; 2]))
        } else {
            Err(error)
        }
    }

    /// Whether all else is due to be changed, and whether the rate is.
    fn needs(&self, now: f64, way: usize, wish: Option<[f64; 2]>) -> (bool, bool) {
        let Some((side, [rate, nominal])) = self.sides[way].as_ref().zip(wish) else {
            return (false, false);
        };
        let (off, age) = (factor(nominal, side.nominal), now - self.retuned[way]);
        let is_far = side.is_outgrown || FAR.iter().any(|it| off > it.0 && age >= it.1);
        let moves = factor(rate, side.rate) > 1.0 + (NEAR.0 / rate).clamp(NEAR.1[0], NEAR.1[1]);
        (
            is_far || moves && !side.is_nimble && age >= FAR[1].1 / 2.0,
            moves,
        )
    }

    fn try_to_steer(
        &mut self,
        now: f64,
        wishes: [Option<[f64; 2]>; 2],
    ) -> Result<Option<[bool; 2]>> {
        let mut moved = [false; 2];
        self.listen();
        self.is_waiting = (0..2).any(|way| self.needs(now, way, wishes[way]) != (false, false));
        if !self.is_behind() {
            return Ok(Some(moved));
        }
        let _lock = Lock::take(&self.link, Duration::ZERO)?;
        // A command that has just ended has told of all that it did.
        self.listen();
        if self.is_stale {
            let terms = self.terms;
            if !self.look()? {
                return Ok(None);
            }
            if terms != self.terms {
                return Ok(Some(moved));
            }
        }
        for (way, wish) in wishes.into_iter().enumerate() {
            let Some([aim, nominal]) = wish else {
                continue;
            };
            if self.needs(now, way, wish).0 {
                let Some(session) = self.session()? else {
                    return Ok(None);
                };
                let rates = [0, 1].map(|it| (it == way).then(|| rate(nominal)));
                (moved[way], self.retuned[way]) = (retune(&session, rates)?, now);
                self.look()?;
                if let Some(side) = self.sides[way].as_mut().filter(|_| !moved[way]) {
                    // There is nothing more to try until the qdiscs change again.
                    (side.nominal, side.is_outgrown) = (nominal, false);
                    self.sides[way].take_if(|it| !it.is_nimble);
                }
            }
            if self.needs(now, way, wish).1
                && let Some(side) = self.sides[way].as_mut().filter(|it| it.is_nimble)
            {
                shaper::nudge(&self.netlink, &side.link, &side.design, rate(aim))?;
                (side.rate, moved[way]) = (aim, true);
            }
        }
        self.is_waiting = (0..2).any(|way| self.needs(now, way, wishes[way]).1);
        Ok(Some(moved))
    }

    /// Goes back to the ceilings, if the interface is still ours to follow.
    pub fn open(&self) -> Result<()> {
        if self.netlink.numbered(self.link.index)?.is_none() {
            return Ok(());
        }
        let _lock = Lock::take(&self.link, PATIENCE)?;
        self.session()?.as_ref().map_or(Ok(()), open)
    }
}

/// It is readable when something may have changed.
impl AsFd for Steering {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}
