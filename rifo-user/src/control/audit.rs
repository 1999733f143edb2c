//! Holds what a file wants against what is attached. It needs no word from the service, and so is true
//! also while that is not running.

use std::collections::HashMap;

use super::roster::{Claim, Idle};
use super::{Request, Roster};
use crate::Result;
use crate::kernel::record::Choices;
use crate::settings::{Download, Options};
use crate::snapshot::Survey;

const DEFAULT_ROUTE: &str = "default_route";

#[derive(Debug, Default)]
pub struct Audit {
    /// What is wanted and is not so: the section, its interface if it has one, and the reason.
    pub unmet: Vec<(String, String, &'static str)>,
    /// The interfaces that have RIFO and no section.
    pub unmanaged: Vec<String>,
}

/// Without what follows from the link, or changes nothing.
fn essence(mut it: Choices) -> Choices {
    let options = &mut it.options;
    for spelling in [&mut options.rate_spelling, &mut options.download_spelling] {
        spelling.take_if(|it| !it.is_relative());
    }
    it.rate.take_if(|_| options.rate_spelling.is_some());
    let by_share = options.download_spelling.is_some();
    (options.download).take_if(|it| by_share || *it == Download::Off);
    it
}

fn shortfall(
    wanted: Option<Request>,
    options: Options,
    has: Option<&Choices>,
) -> Option<&'static str> {
    let wanted = wanted.map(|it| Choices {
        rate: it.rate,
        qdisc: it.qdisc,
        tuning: it.tuning,
        options,
    });
    match (wanted.map(essence), has.copied().map(essence)) {
        (wanted, has) if wanted == has => None,
        (Some(_), Some(_)) => Some("differs"),
        (Some(_), None) => Some("not_attached"),
        (None, _) => Some("still_attached"),
    }
}

impl Audit {
    pub fn new(roster: &Roster, survey: &Survey) -> Result<Self> {
        let snapshots = survey.snapshots.iter();
        let attached: HashMap<_, _> = snapshots.map(|it| (it.link.index, it)).collect();
        let ((matches, idle), mut audit) = (roster.match_up()?, Self::default());
        audit.unmet.extend(idle.into_iter().map(|it| match it {
            Idle::Absent(name) => (name.clone(), name, "absent"),
            Idle::NoRoute => (DEFAULT_ROUTE.into(), String::new(), "no_route"),
            Idle::NoMatch(pattern) => (pattern, String::new(), "no_match"),
        }));
        for (link, section) in matches {
            let has = attached.get(&link.index).copied();
            match section {
                None => audit.unmanaged.extend(has.map(|_| link.name)),
                Some((Claim::Dormant, _)) => {}
                Some((_, (wish, options, rules))) => {
                    let other_rules = has.zip(rules.as_deref()).is_some_and(|(it, wanted)| {
                        let all = it.rules.iter().map(|it| &it.rule);
                        !all.filter(|it| it.pods.is_none()).eq(wanted)
                    });
                    let reason = shortfall(wish.request, *options, has.map(|it| &it.choices));
                    let reason = reason.or(other_rules.then_some("differs"));
                    (audit.unmet).extend(reason.map(|it| (wish.interface.clone(), link.name, it)));
                }
            }
        }
        Ok(audit)
    }
}
