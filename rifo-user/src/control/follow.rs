//! Grants wishes as their interfaces appear.

use std::os::fd::{AsFd, BorrowedFd};

use super::{Change, Effect, Mode, Wish, apply_with};
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::events::LinkEvents;
use crate::settings::Options;
use crate::text::Plain;
use crate::{Error, Result};

struct Watched {
    wish: Wish,
    options: Options,
    /// The interface that has been dealt with, and whether it had a carrier then. What an operator
    /// does to it next stands.
    settled: Option<(u32, bool)>,
    /// What was last said of it, so that a busy link does not fill the log.
    said: Option<String>,
}

/// Keeps a list of interfaces under watch. It is readable when [`Self::catch_up`] may have work.
pub struct Follower {
    events: LinkEvents,
    watched: Vec<Watched>,
}

impl Follower {
    /// Starts to listen. It changes nothing yet.
    ///
    /// # Errors
    ///
    /// If the kernel gives no news of interfaces.
    pub fn new(wishes: Vec<Wish>) -> Result<Self> {
        Self::with_options(
            wishes
                .into_iter()
                .map(|it| (it, Options::default()))
                .collect(),
        )
    }

    /// As [`Self::new`], with the settings that a [`Wish`] has no room for.
    ///
    /// # Errors
    ///
    /// As [`Self::new`].
    pub fn with_options(wishes: Vec<(Wish, Options)>) -> Result<Self> {
        let watch = |(wish, options)| Watched {
            wish,
            options,
            settled: None,
            said: None,
        };
        Ok(Self {
            events: LinkEvents::open()?,
            watched: wishes.into_iter().map(watch).collect(),
        })
    }

    /// Grants what can be granted now, each wish by itself. Returns the news: a change, or why an
    /// interface still waits.
    ///
    /// # Errors
    ///
    /// Only for what no waiting will cure, such as a lack of privileges.
    pub fn catch_up(&mut self, mode: Mode) -> Result<Vec<Result<Change, String>>> {
        let gone = self.events.drain();
        let netlink = Netlink::open()?;
        let mut news = Vec::new();
        for it in &mut self.watched {
            it.settled.take_if(|(index, _)| gone.contains(index));
            let granted = netlink.link(&it.wish.interface).and_then(|link| {
                // The defaults follow the link's speed, which is known only once it has a carrier.
                let stands =
                    |(index, had_carrier)| index == link.index && (had_carrier || !link.carrier);
                if it.settled.is_some_and(stands) {
                    return Ok(None);
                }
                let changes = apply_with(&[(it.wish.clone(), it.options)], mode)?;
                it.settled = Some((link.index, link.carrier));
                Ok(changes.into_iter().next())
            });
            let name = Plain(&it.wish.interface);
            let obstacle = match granted {
                Ok(None) => continue,
                Ok(Some(change)) => {
                    let known = it
                        .said
                        .replace(String::new())
                        .is_some_and(|said| said.is_empty());
                    news.extend(
                        (!known || change.effect != Effect::Unchanged).then_some(Ok(change)),
                    );
                    continue;
                }
                Err(error @ (Error::Privileges { .. } | Error::Btf(_))) => return Err(error),
                Err(Error::NoInterface(_)) if it.wish.request.is_none() => continue,
                Err(Error::NoInterface(_)) => format!("{name}: waiting for it to appear"),
                Err(error) => format!("{name}: waiting, because {}", error.explained()),
            };
            if it.said.replace(obstacle.clone()).as_ref() != Some(&obstacle) {
                news.push(Err(obstacle));
            }
        }
        Ok(news)
    }
}

impl AsFd for Follower {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}
