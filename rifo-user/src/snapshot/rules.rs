//! The operator's rules, and what each has seen.

use serde::Serialize;

use crate::Result;
use crate::kernel::attached::Attached;
use crate::kernel::bpf::rules::tallies;
use crate::kernel::queue::Tree;
use crate::kernel::shaper::limits;
use crate::settings::Rule;

/// One rule in one direction.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RuleCount {
    /// The rule.
    #[serde(flatten)]
    pub rule: Rule,
    /// What it has seen.
    #[serde(flatten)]
    pub seen: Seen,
}

/// The traffic that a rule has matched.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Seen {
    /// The packets that were offered, drops included.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// The packets that RIFO or the rule's limit has dropped. A queue that several rules share counts
    /// its drops for the lane alone.
    pub drops: u64,
}

impl RuleCount {
    pub(super) fn all(attached: &Attached, tree: &Tree) -> Result<Vec<Self>> {
        let (record, queues) = (&attached.record, limits::queues(tree).collect::<Vec<_>>());
        let all = record
            .rules
            .iter()
            .zip(tallies(attached)?)
            .map(|(it, tally)| {
                let limit = it.limit(record.reach()).map(|it| it.number);
                let own = queues.iter().filter(|it| Some(it.0) == limit);
                let seen = Seen {
                    packets: tally.packets,
                    bytes: tally.bytes,
                    drops: tally.dropped + own.map(|it| u64::from(it.1.drops)).sum::<u64>(),
                };
                let rule = it.rule.clone();
                Self { rule, seen }
            });
        Ok(all.collect())
    }
}
