//! The rules of one attachment, as the kernel gets them.

mod sieve;

use std::collections::{BTreeMap, HashMap, HashSet};

use rifo_common::bulk::LIMITS;
use rifo_common::hint::Hint;
use rifo_common::ruling::{Ruling, SLOTS};
use serde::{Deserialize, Serialize};

pub use self::sieve::{Tables, hidden};
use crate::settings::{Class, Rate, Rule};
use crate::text::Plain;
use crate::warning::{Code, Warning};

/// A rule with its numbers. It keeps them while other rules come and go, so that its counts carry on and
/// its limit keeps its packets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Numbered {
    pub rule: Rule,
    /// Where it is counted.
    pub slot: u16,
    /// That of its limit's queues, if it has a limit.
    pub queues: Option<u8>,
}

/// One limit in one direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    pub number: u32,
    pub rate: Rate,
    pub class: Class,
}

/// What rules can do in one direction of an interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reach {
    pub downloads: bool,
    pub classes: bool,
    /// Limits and exemptions.
    pub rates: bool,
}

impl Numbered {
    pub fn limit(&self, reach: Reach) -> Option<Limit> {
        let Rule {
            limit,
            download_limit,
            class,
            ..
        } = self.rule;
        Some(Limit {
            number: self.queues.filter(|_| reach.rates)?.into(),
            rate: if reach.downloads {
                download_limit
            } else {
                limit
            }?,
            class: class.unwrap_or(Class::Normal),
        })
    }

    fn ruling(&self, reach: Reach) -> Ruling {
        let hint = self.rule.class.map(|it| match it {
            Class::Urgent => Hint::Urgent,
            Class::Normal => Hint::None,
            Class::Background => Hint::Background,
        });
        Ruling {
            slot: self.slot,
            limit: self
                .limit(reach)
                .and(self.queues)
                .map_or(0, |it| it.saturating_add(1)),
            action: match hint {
                Some(hint) if reach.classes => Ruling::CLASS | hint as u8,
                _ => u8::from(self.rule.exempt && reach.rates) * Ruling::EXEMPT,
            },
        }
    }
}

/// The numbers that no rule keeps. Those that were in use a moment ago come last.
fn free<T: Copy + Eq + std::hash::Hash>(
    all: impl Iterator<Item = T>,
    before: &HashSet<T>,
    kept: &HashSet<T>,
) -> std::vec::IntoIter<T> {
    let mut free: Vec<_> = all.filter(|it| !kept.contains(it)).collect();
    free.sort_by_key(|it| before.contains(it));
    free.into_iter()
}

/// Numbers these rules, which are within the bounds of [`Rule::excess`], as the successors of `before`.
pub fn number(rules: &[Rule], before: &[Numbered]) -> Vec<Numbered> {
    let by_name: HashMap<_, _> = before.iter().map(|it| (&it.rule.name, it)).collect();
    let slot = |it: &Rule| by_name.get(&it.name).map(|it| it.slot);
    let queues = |it: &Rule| by_name.get(&it.name)?.queues.filter(|_| it.is_limited());
    let mut free_slots = free(
        (1..SLOTS).filter_map(|it| it.try_into().ok()),
        &before.iter().map(|it| it.slot).collect(),
        &rules.iter().filter_map(slot).collect(),
    );
    let mut free_queues = free(
        (0..LIMITS).filter_map(|it| it.try_into().ok()),
        &before.iter().filter_map(|it| it.queues).collect(),
        &rules.iter().filter_map(queues).collect(),
    );
    let numbered = rules.iter().map(|rule| Numbered {
        slot: slot(rule).or_else(|| free_slots.next()).unwrap_or(0),
        queues: queues(rule).or_else(|| rule.is_limited().then(|| free_queues.next())?),
        rule: rule.clone(),
    });
    numbered.collect()
}

/// Whether each rule that differs is `added`, `changed` or `removed`, and its name.
pub fn differences(before: &[Numbered], after: &[Numbered]) -> Vec<(&'static str, String)> {
    let mut left: BTreeMap<_, _> = before.iter().map(|it| (&it.rule.name, &it.rule)).collect();
    let mut all = Vec::new();
    for Numbered { rule, .. } in after {
        match left.remove(&rule.name) {
            None => all.push(("added", rule.name.clone())),
            Some(was) if was != rule => all.push(("changed", rule.name.clone())),
            Some(_) => {}
        }
    }
    all.extend(left.into_keys().map(|it| ("removed", it.clone())));
    all
}

/// Says so of one of [`hidden`].
pub fn hiding((rule, earlier): (&Rule, &Rule)) -> Warning {
    let [rule, earlier] = [rule, earlier].map(|it| Plain(&it.name));
    Code::RuleHidden.because(
        format!("the rule '{rule}' can never match, since '{earlier}' comes first and takes all its flows"),
        format!("put '{earlier}' last by removing it and adding it again, or narrow it"),
    )
}

#[cfg(test)]
mod tests;
