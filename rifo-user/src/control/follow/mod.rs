//! Grants wishes as their interfaces appear, and keeps what was attached in working order.
//!
//! ```text
//! the file ----+
//!              +--> ledger --> step --> work --> the kernel
//! the kernel --+      ^                   |
//!   news              +----- outcome -----+
//! ```
//!
//! [`ledger`] and [`step`] are pure. This file brings them the kernel's news, and [`work`] takes their
//! steps, one interface at a time, with a look at the news in between.

mod agenda;
mod ledger;
mod step;
#[cfg(test)]
mod tests;
mod work;

use std::collections::{HashMap, HashSet};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::agenda::Time;
use self::ledger::{GRACE, Ledger, PERIOD};
use super::adapt::Running;
use super::roster::Port;
use super::{Change, Mode, Roster, Wish};
use crate::Result;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::events::{Event, Events};
use crate::kernel::netlink::route::Routes;
use crate::settings::{Options, Rule};

/// So many interfaces that are due share one listing of all qdiscs.
const CROWD: usize = 8;
/// The kernel tells of a lost address or link before it takes their routes out. And to read the
/// routes takes long on a router, so a burst of news must share one reading.
const ROUTES_SETTLE: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(1);

/// Keeps a list of interfaces under watch. It is readable when [`Self::catch_up`] may have work.
pub struct Follower {
    events: Events,
    netlink: Arc<Netlink>,
    /// With the interfaces of which there has been news since.
    listing: Option<(Arc<Netlink>, HashSet<u32>)>,
    ledger: Ledger,
    start: Instant,
    /// `None` unless the file asks for the default route.
    routes: Option<Routes>,
    /// When the interfaces, and the routes, are to be read again.
    due: [Option<Time>; 2],
    /// Why the last such reading failed.
    failure: Option<String>,
    /// By their interfaces' numbers. Each ends by itself when its rates are no longer to be found.
    adapters: HashMap<u32, Running>,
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
        let mut follower = Self {
            events: Events::open()?,
            netlink: Netlink::open()?.into(),
            listing: None,
            ledger: Ledger::default(),
            start: Instant::now(),
            routes: None,
            due: [Some(Time::ZERO), None],
            failure: None,
            adapters: HashMap::new(),
        };
        let sections = wishes.into_iter().map(|it| (it.0, it.1, None));
        follower.follow(Roster::default().with_names(sections.collect()))?;
        Ok(follower)
    }

    /// Replaces the wishes. An interface whose wish is the same keeps what an operator has set
    /// since, and one that is no longer named is left as it is.
    ///
    /// # Errors
    ///
    /// If the kernel gives no news of routes.
    pub fn follow(&mut self, roster: Roster) -> Result<()> {
        if !roster.follows_route() {
            (self.routes, self.due[1]) = (None, None);
        } else if self.routes.is_none() {
            self.events.follow_routes()?;
            (self.routes, self.due[1]) = (Some(Routes::default()), Some(Time::ZERO));
        }
        self.ledger.want(roster, self.start.elapsed());
        Ok(())
    }

    /// Has these follow the rules of every interface that has a wish. `None` keeps those that it has.
    #[doc(hidden)]
    pub fn follow_pods(&mut self, rules: Option<Arc<[Rule]>>) {
        self.ledger.want_pods(rules, self.start.elapsed());
    }

    /// Has every wish granted anew, also where an operator has changed the settings since.
    #[doc(hidden)]
    pub fn insist(&mut self) {
        self.ledger.review(true, self.start.elapsed());
    }

    /// Grants what can be granted now, each wish by itself, and mends what has broken. Returns the
    /// news: a change, or why an interface still waits.
    ///
    /// # Errors
    ///
    /// Only for what no waiting will cure, such as a lack of privileges.
    pub fn catch_up(&mut self, mode: Mode) -> Result<Vec<Result<Change, String>>> {
        /// Enough for the news of a set-up or a repair to settle.
        const PAUSES: u32 = 4;
        self.ledger.review(false, self.start.elapsed());
        let mut pauses = 0;
        loop {
            match self.advance(mode)? {
                Duration::ZERO => {}
                pause if pause <= GRACE && pauses < PAUSES && mode == Mode::Change => {
                    pauses += 1;
                    std::thread::sleep(pause);
                }
                _ => return Ok(self.take_news()),
            }
        }
    }

    /// Takes in the kernel's news, and then takes one step if one is due. Returns the time until the
    /// next, unless there is news before.
    ///
    /// # Errors
    ///
    /// As [`Self::catch_up`].
    #[doc(hidden)]
    pub fn advance(&mut self, mode: Mode) -> Result<Duration> {
        let (events, is_all) = self.events.drain();
        let now = self.start.elapsed();
        for event in events {
            self.hear(event, now);
        }
        if let Err(error) = self.read_again(now) {
            self.failure = Some(format!("waiting, because {}", error.explained()));
            self.due = self.due.map(|it| it.map(|_| now + RETRY));
        }
        let is_crowded = self.ledger.agenda.has_due(CROWD, now);
        if let Some(job) = self.ledger.begin(now) {
            let (index, netlink) = (job.index, self.netlink_for(job.index, is_crowded));
            let outcome = work::perform(&netlink, job, mode, &mut self.adapters)?;
            self.ledger.finish(index, outcome, self.start.elapsed());
        }
        let next = (self.due.into_iter().chain([self.ledger.agenda.earliest()]))
            .flatten()
            .min();
        let pause = next.map_or(PERIOD, |it| it.saturating_sub(self.start.elapsed()));
        self.listing.take_if(|_| !pause.is_zero());
        Ok(pause * u32::from(is_all))
    }

    fn hear(&mut self, event: Event, now: Time) {
        let concerns = |index| {
            self.routes
                .as_ref()
                .is_some_and(|it| it.links.contains(index))
        };
        let moves_routes = match &event {
            Event::Link(link) => concerns(&link.index),
            Event::Gone(index) | Event::Addresses(index) => concerns(index),
            Event::Nexthop(id) => (self.routes.as_ref()).is_some_and(|it| it.nexthops.contains(id)),
            Event::DefaultRoute | Event::Overflow => self.routes.is_some(),
            Event::Queues(_) => false,
        };
        if moves_routes {
            self.due[1].get_or_insert(now + ROUTES_SETTLE);
        }
        let (index, port) = match event {
            Event::Link(link) => (link.index, Some(Some(Port::of(&link)))),
            Event::Gone(index) => {
                self.adapters.remove(&index);
                (index, Some(None))
            }
            Event::Queues(index) => (index, None),
            Event::Overflow => return (self.due[0], self.listing) = (Some(now), None),
            _ => return,
        };
        if let Some((_, changed)) = &mut self.listing {
            changed.insert(index);
        }
        match port {
            Some(port) => self.ledger.see(index, port, now),
            None => self.ledger.stir(index, now),
        }
    }

    fn read_again(&mut self, now: Time) -> Result<()> {
        let [links, routes] = self.due.map(|it| it.is_some_and(|it| it <= now));
        if links {
            let all = self.netlink.links()?;
            (self.ledger).see_all(all.iter().map(|it| (it.index, Port::of(it))).collect(), now);
            (self.due[0], self.failure) = (None, None);
        }
        if routes {
            // This waits for the kernel's lock, and so for the end of the change that we heard of.
            self.netlink.numbered(1)?;
            let routes = self.routes.insert(self.netlink.default_routes()?);
            self.ledger.route(routes.uplinks.clone(), now);
            (self.due[1], self.failure) = (None, None);
        }
        Ok(())
    }

    fn netlink_for(&mut self, index: u32, is_crowded: bool) -> Arc<Netlink> {
        self.listing
            .take_if(|it| it.1.contains(&index) && it.1.len() >= CROWD);
        if is_crowded && self.listing.is_none() {
            // Without one, each interface is asked for by itself.
            self.listing = (Netlink::with_listing().ok()).map(|it| (it.into(), HashSet::new()));
        }
        let listing = self.listing.as_ref().filter(|it| !it.1.contains(&index));
        listing.map_or(&self.netlink, |it| &it.0).clone()
    }

    /// The news since the last call, as [`Self::catch_up`] returns it.
    #[doc(hidden)]
    pub fn take_news(&mut self) -> Vec<Result<Change, String>> {
        self.ledger.take_news()
    }

    /// What keeps interfaces from being as wished, as of the last [`Self::catch_up`].
    pub fn obstacles(&self) -> impl Iterator<Item = &str> {
        self.ledger.remarks(true).chain(self.failure.as_deref())
    }

    /// What is worth knowing and no obstacle, such as a pattern that matches nothing.
    #[doc(hidden)]
    pub fn notes(&self) -> impl Iterator<Item = &str> {
        self.ledger.remarks(false)
    }

    /// Whether every wish has been granted or has met its obstacle.
    #[doc(hidden)]
    #[must_use]
    pub fn has_tried_all(&self) -> bool {
        self.ledger.is_finished()
    }
}

impl AsFd for Follower {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}
