//! Which wish is for which interface, where a file is written for many hosts.

use std::cmp::Reverse;

use glob::Pattern;

use super::Wish;
use crate::kernel::netlink::Netlink;
use crate::settings::Options;
use crate::text::Plain;
use crate::{Error, Result};

/// Wishes for interfaces by name, by the default route and by pattern, in that order of precedence.
#[derive(Clone, Debug, Default)]
pub struct Roster {
    pub(crate) named: Vec<(Wish, Options)>,
    pub(crate) default_route: Option<(Wish, Options)>,
    /// The most specific first.
    patterns: Vec<(Pattern, (Wish, Options))>,
}

/// What a [`Roster`] comes to on this host, now.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Selection {
    /// One for each interface.
    pub wishes: Vec<(Wish, Options)>,
    /// The sections that found no interface.
    pub idle: Vec<String>,
    /// The names of the interfaces that the default route has chosen.
    pub(super) uplinks: Vec<String>,
    pub(super) lacks_a_route: bool,
}

pub(super) const NO_ROUTE: &str = "[default_route]: this host has no default route";

/// How many characters a pattern fixes, and then how many it counts. A set is half of each.
fn specificity(pattern: &str) -> (usize, usize) {
    let (mut fixed, mut counted, mut rest) = (0, 0, pattern.chars());
    while let Some(character) = rest.next() {
        counted += usize::from(character != '*');
        fixed += match character {
            '*' | '?' => 0,
            '[' => usize::from(rest.by_ref().skip(1).any(|it| it == ']')),
            _ => 2,
        };
    }
    (fixed, counted)
}

impl Roster {
    pub(crate) fn add_pattern(&mut self, pattern: Pattern, wish: (Wish, Options)) {
        self.patterns.push((pattern, wish));
        // Stable, so that the file's order settles a tie.
        (self.patterns).sort_by_key(|it| Reverse(specificity(it.0.as_str())));
    }

    /// Whether it has no wish at all.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.named.is_empty() && self.default_route.is_none() && self.patterns.is_empty()
    }

    /// Looks at the interfaces and the routes.
    ///
    /// # Errors
    ///
    /// If they cannot be listed.
    pub fn select(&self) -> Result<Selection> {
        self.select_after(&[])
    }

    /// While there is no default route, as in the renewal of a lease, the `former` uplinks count.
    pub(super) fn select_after(&self, former: &[String]) -> Result<Selection> {
        let mut selection = Selection {
            wishes: self.named.clone(),
            ..Selection::default()
        };
        if self.default_route.is_none() && self.patterns.is_empty() {
            return Ok(selection);
        }
        let netlink = Netlink::open()?;
        let mut links = netlink.links()?;
        links.retain(|it| it.serves.is_none() && it.hardware_type != libc::ARPHRD_LOOPBACK);
        let routed = (self.default_route.as_ref()).map(|_| netlink.uplinks());
        let routed = routed.transpose()?;
        selection.lacks_a_route = routed.as_ref().is_some_and(Vec::is_empty);
        selection
            .idle
            .extend(selection.lacks_a_route.then(|| NO_ROUTE.into()));
        for (pattern, _) in &self.patterns {
            if !(links.iter()).any(|it| it.carrier && pattern.matches(&it.name)) {
                let name = Plain(pattern.as_str());
                (selection.idle).push(format!("{name}: no interface that is up has such a name"));
            }
        }
        // A section may use one of an interface's alternative names.
        for (wish, _) in &self.named {
            match netlink.link(&wish.interface) {
                Ok(named) => links.retain(|it| it.index != named.index),
                Err(Error::NoInterface(_)) => {}
                Err(error) => return Err(error),
            }
        }
        for link in links {
            let is_uplink = routed.as_ref().is_some_and(|it| {
                it.contains(&link.index) || it.is_empty() && former.contains(&link.name)
            });
            let by_pattern = || {
                let (_, found) = self.patterns.iter().find(|it| it.0.matches(&link.name))?;
                // A spare port has no queue, and must not hold up the others.
                (link.carrier || found.0.request.is_none()).then_some(found)
            };
            let by_route = self.default_route.as_ref().filter(|_| is_uplink);
            if let Some((wish, options)) = by_route.or_else(by_pattern) {
                selection
                    .uplinks
                    .extend(is_uplink.then(|| link.name.clone()));
                let (interface, request) = (link.name, wish.request);
                selection
                    .wishes
                    .push((Wish { interface, request }, *options));
            }
        }
        Ok(selection)
    }
}
