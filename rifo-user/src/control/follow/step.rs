//! From what the file wants of one interface, and what it has, to the step between them.

use crate::control::roster::{Claim, Port};
use crate::control::{Roster, Section, Wish};
use crate::settings::Options;

/// What the file wants of an interface.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Goal {
    /// It does not speak of it.
    #[default]
    Nothing,
    /// Nothing until it has a carrier.
    Dormant,
    /// These two sections both name it.
    Torn([String; 2]),
    /// What a section says.
    Section(Claim, Box<Section>),
    /// No RIFO, since the default route has left it and took its settings along.
    Released,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Rest,
    /// Remove this ifb if its interface has gone.
    Sweep,
    /// Find out whether it has RIFO, although nobody looks after that.
    Survey,
    /// Make it as this says.
    Grant(Box<Section>),
    /// Find out whether RIFO is in working order there, and perhaps mend it.
    Inspect,
}

impl Goal {
    /// The goal that follows this one, which has been `reached` or not.
    pub fn next(&self, reached: bool, roster: &Roster, port: &Port, is_uplink: bool) -> Self {
        let mut names = roster.naming(port).map(|it| it.0.interface.clone());
        if let Some(both) = names.next().zip(names.next()) {
            return Self::Torn(both.into());
        }
        let was_uplink = match self {
            Self::Section(claim, _) => *claim == Claim::Route,
            Self::Released => !reached,
            _ => false,
        };
        match roster.section_for(port, is_uplink) {
            None | Some((Claim::Dormant, _)) if was_uplink && roster.follows_route() => {
                Self::Released
            }
            None => Self::Nothing,
            Some((Claim::Dormant, _)) => Self::Dormant,
            Some((claim, section)) => Self::Section(claim, section.clone().into()),
        }
    }

    /// Whether whoever has reached the one has reached the other.
    pub fn asks_the_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Section(_, one), Self::Section(_, other)) => {
                (one.0.request, one.1, &one.2) == (other.0.request, other.1, &other.2)
            }
            _ => self == other,
        }
    }

    /// The name by which the file knows the interface.
    pub fn name<'a>(&'a self, port: &'a Port) -> &'a str {
        match self {
            Self::Section(Claim::Name, section) => &section.0.interface,
            _ => &port.name,
        }
    }

    /// `reached` is whether the interface had a carrier when the goal was reached, if it has been. The
    /// settings that an operator gives it after that stand.
    pub fn step(&self, port: &Port, reached: Option<bool>) -> Step {
        let (request, options, rules) = match self {
            Self::Nothing if port.serves.is_some() => return Step::Sweep,
            Self::Nothing => return Step::Survey,
            Self::Dormant | Self::Torn(_) => return Step::Rest,
            Self::Released => (None, Options::default(), None),
            Self::Section(_, section) => (section.0.request, section.1, section.2.clone()),
        };
        match reached {
            Some(_) if request.is_none() => Step::Rest,
            // The defaults follow the link's speed, which is known only once it has a carrier.
            Some(had_carrier) if had_carrier || !port.carrier => Step::Inspect,
            _ => {
                let interface = self.name(port).into();
                Step::Grant((Wish { interface, request }, options, rules).into())
            }
        }
    }
}
