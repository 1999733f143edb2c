//! Which wish is for which interface, where a file is written for many hosts.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::sync::Arc;

use super::batch::{self, Target};
use super::{Change, Mode, Wish};
use crate::Result;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::pattern::Pattern;
use crate::settings::{Options, Rule};
use crate::text::Plain;

/// A section of the file. Its wish has the section's name, which may be a pattern.
/// Without a list of rules, an interface keeps those that it has.
pub(crate) type Section = (Wish, Options, Option<Arc<[Rule]>>);

/// Wishes for interfaces by name, by the default route and by pattern, in that order of precedence.
#[derive(Clone, Debug, Default)]
pub struct Roster {
    named: Vec<Section>,
    /// Where each name is in [`Self::named`].
    places: HashMap<String, usize>,
    default_route: Option<Section>,
    /// The most specific first.
    patterns: Vec<(Pattern, Section)>,
}

/// All that decides which section is for an interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Port {
    pub name: String,
    pub aliases: Vec<String>,
    pub carrier: bool,
    pub loopback: bool,
    /// As [`Link::serves`].
    pub serves: Option<u32>,
}

impl Port {
    pub fn of(link: &Link) -> Self {
        Self {
            name: link.name.clone(),
            aliases: link.aliases.clone(),
            carrier: link.carrier,
            loopback: link.hardware_type == libc::ARPHRD_LOOPBACK,
            serves: link.serves,
        }
    }

    /// Whether a section can have it without naming it.
    fn is_open(&self) -> bool {
        !self.loopback && self.serves.is_none()
    }
}

/// Why a section is for an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Claim {
    Name,
    Route,
    Pattern,
    /// A pattern, which waits for a carrier: a spare port has no queue, and must hold up no other.
    Dormant,
}

/// A section that has found no interface.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Idle {
    Absent(String),
    NoRoute,
    NoMatch(String),
}

impl Display for Idle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Absent(name) => write!(f, "{}: waiting for it to appear", Plain(name)),
            Self::NoRoute => f.write_str("[default_route]: this host has no default route"),
            Self::NoMatch(name) => {
                write!(
                    f,
                    "{}: no interface that is up has such a name",
                    Plain(name)
                )
            }
        }
    }
}

/// How many interfaces each name and each pattern of a [`Roster`] fits.
#[derive(Debug, Default)]
pub(super) struct Coverage {
    named: Vec<i32>,
    patterns: Vec<i32>,
}

impl Coverage {
    pub fn new<'a>(roster: &Roster, ports: impl IntoIterator<Item = &'a Port>) -> Self {
        let mut coverage = Self {
            named: vec![0; roster.named.len()],
            patterns: vec![0; roster.patterns.len()],
        };
        for port in ports {
            coverage.count(roster, port, 1);
        }
        coverage
    }

    /// With 1 for an interface that has come, and -1 for one that has gone.
    pub fn count(&mut self, roster: &Roster, port: &Port, change: i32) {
        for place in roster.places_of(port) {
            self.named[place] += change;
        }
        for ((pattern, (wish, ..)), count) in roster.patterns.iter().zip(&mut self.patterns) {
            let counts = port.is_open() && (port.carrier || wish.request.is_none());
            *count += change * i32::from(counts && pattern.matches(&port.name));
        }
    }

    pub fn idle(&self, roster: &Roster, has_route: bool) -> Vec<Idle> {
        let named = roster.named.iter().zip(&self.named);
        let named = named.filter(|((wish, ..), count)| **count == 0 && wish.request.is_some());
        let patterns = (roster.patterns.iter().zip(&self.patterns)).filter(|it| *it.1 == 0);
        (named.map(|((wish, ..), _)| Idle::Absent(wish.interface.clone())))
            .chain((roster.follows_route() && !has_route).then_some(Idle::NoRoute))
            .chain(patterns.map(|((_, (wish, ..)), _)| Idle::NoMatch(wish.interface.clone())))
            .collect()
    }
}

/// What a [`Roster`] comes to on this host, now.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Selection {
    /// One for each interface.
    pub wishes: Vec<(Wish, Options)>,
    /// The sections that found no interface.
    pub idle: Vec<String>,
    named: Vec<Section>,
    chosen: Vec<Target>,
}

impl Selection {
    /// As [`super::apply_with`], and it also makes the rules those of the file. An interface that a pattern or the route has chosen is followed if it
    /// is renamed meanwhile, and passed over if it goes.
    ///
    /// # Errors
    ///
    /// As [`super::apply_with`].
    pub fn apply(self, mode: Mode) -> Result<Vec<Change>> {
        let mut targets = batch::find(&Netlink::open()?, self.named.into_iter())?;
        targets.extend(self.chosen);
        batch::grant(targets, mode)
    }
}

impl Roster {
    pub(crate) fn new(
        default_route: Option<Section>,
        mut patterns: Vec<(Pattern, Section)>,
    ) -> Self {
        // Stable, so that the file's order settles a tie.
        patterns.sort_by_key(|it| it.0.precedence());
        Self {
            default_route,
            patterns,
            ..Self::default()
        }
    }

    pub(crate) fn with_names(self, named: Vec<Section>) -> Self {
        let keys = named.iter().map(|it| it.0.interface.clone());
        Self {
            places: keys.zip(0..).collect(),
            named,
            ..self
        }
    }

    /// Whether it has no wish at all.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.named.is_empty() && self.default_route.is_none() && self.patterns.is_empty()
    }

    pub(super) fn follows_route(&self) -> bool {
        self.default_route.is_some()
    }

    fn places_of(&self, port: &Port) -> impl Iterator<Item = usize> {
        // An interface may have its name among the alternative ones too.
        let aliases = port.aliases.iter().filter(|it| **it != port.name);
        (aliases.chain([&port.name])).filter_map(|it| self.places.get(it).copied())
    }

    /// Those that have one of its names. More than one is a mistake.
    pub(super) fn naming(&self, port: &Port) -> impl Iterator<Item = &Section> {
        self.places_of(port).map(|it| &self.named[it])
    }

    pub(super) fn section_for(&self, port: &Port, is_uplink: bool) -> Option<(Claim, &Section)> {
        if let Some(section) = self.naming(port).next() {
            return Some((Claim::Name, section));
        } else if !port.is_open() {
            return None;
        } else if let Some(section) = self.default_route.as_ref().filter(|_| is_uplink) {
            return Some((Claim::Route, section));
        }
        let (_, section) = self.patterns.iter().find(|it| it.0.matches(&port.name))?;
        let waits = !port.carrier && section.0.request.is_some();
        Some((
            if waits {
                Claim::Dormant
            } else {
                Claim::Pattern
            },
            section,
        ))
    }

    /// Each interface with its section, and the sections that have none.
    pub(super) fn match_up(&self) -> Result<(Vec<Match<'_>>, Vec<Idle>)> {
        let netlink = Netlink::open()?;
        let links = netlink.links()?;
        let routes = self.follows_route().then(|| netlink.default_routes());
        let uplinks = routes.transpose()?.unwrap_or_default().uplinks;
        let ports: Vec<_> = links.iter().map(Port::of).collect();
        let idle = Coverage::new(self, &ports).idle(self, !uplinks.is_empty());
        let pair = |(link, port): (Link, &Port)| {
            let section = self.section_for(port, uplinks.contains(&link.index));
            (link, section)
        };
        Ok((links.into_iter().zip(&ports).map(pair).collect(), idle))
    }

    /// Looks at the interfaces and the routes.
    ///
    /// # Errors
    ///
    /// If they cannot be listed.
    pub fn select(&self) -> Result<Selection> {
        let (matches, idle) = self.match_up()?;
        let chosen = matches.into_iter().filter_map(|(link, section)| {
            let (Claim::Route | Claim::Pattern, (wish, options, rules)) = section? else {
                return None;
            };
            let (interface, request) = (link.name.clone(), wish.request);
            Some(Target {
                link,
                wish: Wish { interface, request },
                options: *options,
                rules: rules.clone(),
                optional: true,
            })
        });
        let chosen: Vec<_> = chosen.collect();
        let wishes = chosen.iter().map(|it| (it.wish.clone(), it.options));
        // A name that is missing is an error of `apply`.
        let idle = idle.iter().filter(|it| !matches!(it, Idle::Absent(_)));
        Ok(Selection {
            wishes: self
                .named
                .iter()
                .map(|it| (it.0.clone(), it.1))
                .chain(wishes)
                .collect(),
            idle: idle.map(Idle::to_string).collect(),
            named: self.named.clone(),
            chosen,
        })
    }
}

pub(super) type Match<'a> = (Link, Option<(Claim, &'a Section)>);
