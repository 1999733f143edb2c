//! Grants wishes as their interfaces appear, and keeps what was attached in working order.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use super::roster::NO_ROUTE;
use super::{Change, Effect, Mode, Roster, Wish, apply_with};
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::events::LinkEvents;
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::Node;
use crate::kernel::queue::Tree;
use crate::kernel::shaper;
use crate::settings::Options;
use crate::snapshot::Snapshot;
use crate::text::Plain;
use crate::warning::{Code, Warning};
use crate::{Error, Result};

/// Someone who deletes a qdisc may be about to add their own.
const GRACE: Duration = Duration::from_millis(250);
/// So many repairs in so long a time, and no more: another program may be undoing each.
const REPAIRS: (usize, Duration) = (5, Duration::from_mins(1));

fn outlasts_waiting(error: &Error) -> bool {
    matches!(error, Error::Privileges { .. } | Error::Btf(_))
}

struct Watched {
    wish: Wish,
    options: Options,
    /// The interface that has been dealt with, and whether it had a carrier then. The settings that
    /// an operator gives it next stand.
    settled: Option<(u32, bool)>,
    /// What was last said of it, so that a busy link does not fill the log. Empty if all is well.
    said: Option<String>,
    /// When it was lately mended, or failed to be set up.
    repairs: VecDeque<Instant>,
    /// Why it failed.
    failure: Option<String>,
}

/// What became of one look at an interface.
enum Outcome {
    Well,
    Changed(Change),
    Troubled(String),
}

/// One round over the interfaces.
struct Round {
    netlink: Netlink,
    qdiscs: Vec<Node>,
    mode: Mode,
    waited: bool,
    /// Whether an interface was set up, and so has not been examined yet.
    settled: bool,
}

impl Round {
    /// The first thing that is wrong with an attachment, and whether it is ours to mend.
    fn trouble(&self, link: &Link) -> Result<Option<(Warning, bool)>> {
        let tree = Tree::without_classes(&self.qdiscs, link);
        let Some(Snapshot { notices, .. }) = Snapshot::read(&self.netlink, link, &tree)? else {
            let remedy = "attach it, or restart the service";
            return Ok(Some((
                Code::NotAttached.because("it has been detached", remedy),
                false,
            )));
        };
        let find = |codes: &[Code]| notices.iter().find(|it| codes.contains(&it.code)).cloned();
        // Mending our own qdiscs must not undo what someone has done to them on purpose.
        let untouched = !shaper::is_shared(&tree, link) && find(&[Code::ShaperChanged]).is_none();
        let broken = find(&[Code::ShaperMissing, Code::QueueDeleted, Code::LanesBroken]);
        let idle = find(&[
            Code::NoQueue,
            Code::ImpossibleLength,
            Code::TooManyCpus,
            Code::ShaperChanged,
        ]);
        let stale = find(&[Code::FramesTooLarge, Code::LinkChanged]);
        let downloads = find(&[Code::DownloadBroken, Code::DownloadStale]);
        let trouble = (broken.map(|it| (it, untouched)))
            .or(downloads.map(|it| (it, find(&[Code::ShaperChanged]).is_none())))
            .or(idle.map(|it| (it, false)))
            .or(stale.map(|it| (it, true)));
        let ineffective = find(&[Code::Bypassed, Code::DownloadBypassed, Code::OnlyCounting]);
        Ok(trouble.or(ineffective.map(|it| (it, false))))
    }

    /// A command that was under way at the first look has ended by the second.
    fn lasting_trouble(&mut self, link: &Link) -> Result<Option<(Warning, bool)>> {
        if self.trouble(link)?.is_none() {
            return Ok(None);
        }
        if !std::mem::replace(&mut self.waited, true) {
            std::thread::sleep(GRACE);
        }
        self.qdiscs = self.netlink.qdiscs()?;
        self.trouble(&self.netlink.refresh(link)?)
    }
}

impl Watched {
    fn tend(&mut self, round: &mut Round) -> Result<Outcome> {
        let link = round.netlink.link(&self.wish.interface)?;
        self.repairs.retain(|it| it.elapsed() < REPAIRS.1);
        // The defaults follow the link's speed, which is known only once it has a carrier.
        let stands = |(index, had_carrier)| index == link.index && (had_carrier || !link.carrier);
        if !self.settled.is_some_and(stands) {
            let wishes = [(self.wish.clone(), self.options)];
            // A refusal is cheap. A failure half way is not, and its own news would wake us again.
            let mut changes = apply_with(&wishes, Mode::DryRun)?;
            if round.mode == Mode::Change {
                if let (true, Some(said)) = (self.repairs.len() >= REPAIRS.0, &self.failure) {
                    return Ok(Outcome::Troubled(said.clone()));
                }
                changes = match apply_with(&wishes, Mode::Change) {
                    Ok(changes) => changes,
                    Err(error @ Error::NoInterface(_)) => return Err(error),
                    Err(error) if outlasts_waiting(&error) => return Err(error),
                    Err(error) => {
                        self.repairs.push_back(Instant::now());
                        let said = format!("waiting, because {}", error.explained());
                        return Ok(Outcome::Troubled(self.failure.insert(said).clone()));
                    }
                };
            }
            self.failure = None;
            self.settled = Some((link.index, link.carrier));
            round.settled = true;
            return Ok(changes
                .into_iter()
                .next()
                .map_or(Outcome::Well, Outcome::Changed));
        }
        if self.wish.request.is_none() || round.mode == Mode::DryRun {
            return Ok(Outcome::Well);
        }
        let Some((warning, mendable)) = round.lasting_trouble(&link)? else {
            return Ok(Outcome::Well);
        };
        if !mendable {
            return Ok(Outcome::Troubled(format!("left alone, although {warning}")));
        }
        if self.repairs.len() >= REPAIRS.0 {
            return Ok(Outcome::Troubled(format!(
                "waiting after {} repairs in a minute, although {}; find what undoes them",
                REPAIRS.0, warning.cause
            )));
        }
        self.repairs.push_back(Instant::now());
        let applied = super::mend(&self.wish.interface)?;
        let repair = Warning {
            remedy: "it has been mended".into(),
            ..warning
        };
        let change = Change::new(
            &self.wish.interface,
            Effect::Changed,
            Some(applied),
            &[repair],
        );
        Ok(Outcome::Changed(change))
    }
}

/// Keeps a list of interfaces under watch. It is readable when [`Self::catch_up`] may have work.
pub struct Follower {
    events: LinkEvents,
    roster: Roster,
    watched: Vec<Watched>,
    /// The interfaces that the default route chose last.
    uplinks: Vec<String>,
    /// Those that it has left, until they are detached.
    leaving: Vec<String>,
    lacks_a_route: bool,
}

impl Follower {
    /// Starts to listen. It changes nothing yet.
    ///
    /// # Errors
    ///
    /// If the kernel gives no news of interfaces.
    pub fn new(wishes: Vec<Wish>) -> Result<Self> {
        let complete = |it| (it, Options::default());
        Self::with_options(wishes.into_iter().map(complete).collect())
    }

    /// As [`Self::new`], with the settings that a [`Wish`] has no room for.
    ///
    /// # Errors
    ///
    /// As [`Self::new`].
    pub fn with_options(wishes: Vec<(Wish, Options)>) -> Result<Self> {
        let mut roster = Roster::default();
        roster.named = wishes;
        Ok(Self {
            events: LinkEvents::open()?,
            roster,
            watched: Vec::new(),
            uplinks: Vec::new(),
            leaving: Vec::new(),
            lacks_a_route: false,
        })
    }

    /// Replaces the wishes. An interface whose wish is the same keeps what an operator has set
    /// since, and one that is no longer named is left as it is.
    ///
    /// # Errors
    ///
    /// If the kernel gives no news of routes.
    pub fn follow(&mut self, roster: Roster) -> Result<()> {
        if roster.default_route.is_some() {
            self.events.follow_routes()?;
        } else {
            self.uplinks.clear();
        }
        self.roster = roster;
        Ok(())
    }

    /// Finds out which interfaces are meant now. Returns whether the default route has just gone.
    fn select_interfaces(&mut self) -> Result<bool> {
        let mut selection = self.roster.select_after(&self.uplinks)?;
        // The uplink's settings move with the route. A detachment that failed is tried again.
        let mut leaving = std::mem::take(&mut self.leaving);
        let is_stuck = |it: &&Watched| it.said.as_ref().is_some_and(|said| !said.is_empty());
        let stuck = || self.watched.iter().filter(is_stuck);
        leaving.retain(|name| stuck().any(|it| it.wish.interface == *name));
        leaving.extend(std::mem::replace(&mut self.uplinks, selection.uplinks));
        for interface in leaving {
            if selection
                .wishes
                .iter()
                .all(|it| it.0.interface != interface)
            {
                self.leaving.push(interface.clone());
                let request = None;
                (selection.wishes).push((Wish { interface, request }, Options::default()));
            }
        }
        self.wish(selection.wishes);
        Ok(
            !std::mem::replace(&mut self.lacks_a_route, selection.lacks_a_route)
                && self.lacks_a_route,
        )
    }

    fn wish(&mut self, wishes: Vec<(Wish, Options)>) {
        let mut before = std::mem::take(&mut self.watched);
        for (wish, options) in wishes {
            let same = |it: &Watched| it.wish == wish && it.options == options;
            let kept = before
                .iter()
                .position(same)
                .map(|it| before.swap_remove(it));
            self.watched.push(kept.unwrap_or(Watched {
                wish,
                options,
                settled: None,
                said: None,
                repairs: VecDeque::new(),
                failure: None,
            }));
        }
    }

    /// Grants what can be granted now, each wish by itself, and mends what has broken. Returns the
    /// news: a change, or why an interface still waits.
    ///
    /// # Errors
    ///
    /// Only for what no waiting will cure, such as a lack of privileges.
    pub fn catch_up(&mut self, mode: Mode) -> Result<Vec<Result<Change, String>>> {
        let mut news = Vec::new();
        // Setting up need not cause any news, and its outcome must be known before the next does.
        if self.go_round(mode, &mut news)? && mode == Mode::Change {
            self.go_round(mode, &mut news)?;
        }
        Ok(news)
    }

    /// Returns whether it set an interface up.
    fn go_round(&mut self, mode: Mode, news: &mut Vec<Result<Change, String>>) -> Result<bool> {
        let gone = self.events.drain();
        let netlink = Netlink::open()?;
        if mode == Mode::Change {
            super::download::sweep(&netlink, None);
        }
        let mut round = Round {
            qdiscs: netlink.qdiscs()?,
            netlink,
            mode,
            waited: false,
            settled: false,
        };
        news.extend(self.select_interfaces()?.then(|| Err(NO_ROUTE.into())));
        for it in &mut self.watched {
            it.settled.take_if(|(index, _)| gone.contains(index));
            let obstacle = match it.tend(&mut round) {
                Ok(Outcome::Well) => {
                    it.said = Some(String::new());
                    continue;
                }
                Ok(Outcome::Changed(change)) => {
                    let known = (it.said.replace(String::new())).is_some_and(|it| it.is_empty());
                    let fresh = !known || change.effect != Effect::Unchanged;
                    news.extend(fresh.then_some(Ok(change)));
                    continue;
                }
                Ok(Outcome::Troubled(trouble)) => trouble,
                Err(error) if outlasts_waiting(&error) => return Err(error),
                Err(Error::NoInterface(_)) if it.wish.request.is_none() => continue,
                Err(Error::NoInterface(_)) => "waiting for it to appear".into(),
                Err(error) => format!("waiting, because {}", error.explained()),
            };
            let obstacle = format!("{}: {obstacle}", Plain(&it.wish.interface));
            if it.said.replace(obstacle.clone()).as_ref() != Some(&obstacle) {
                news.push(Err(obstacle));
            }
        }
        Ok(round.settled)
    }

    /// What keeps interfaces from being as wished, as of the last [`Self::catch_up`].
    pub fn obstacles(&self) -> impl Iterator<Item = &str> {
        let said = self.watched.iter().filter_map(|it| it.said.as_deref());
        (said.filter(|it| !it.is_empty())).chain(self.lacks_a_route.then_some(NO_ROUTE))
    }
}

impl AsFd for Follower {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}
