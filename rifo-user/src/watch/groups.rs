//! The sum of the flows of one rule, or of one service.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Flow;

/// Some flows over a second or so.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Group {
    /// What its flows call it.
    pub name: String,
    /// What got through.
    pub bits_per_second: f64,
    /// What was sent, drops included.
    pub offered_bits_per_second: f64,
    /// The packets that RIFO or a qdisc dropped.
    pub drops_per_second: f64,
    /// How many flows it had.
    pub flows: usize,
}

impl Group {
    /// Those of the flows that have a name, the heaviest first.
    pub(crate) fn all(flows: &[Flow], name: fn(&Flow) -> Option<&str>) -> Vec<Self> {
        let mut groups = BTreeMap::<_, Self>::new();
        for (name, flow) in flows.iter().filter_map(|it| Some((name(it)?, it))) {
            let group = groups.entry(name).or_default();
            group.bits_per_second += flow.bits_per_second;
            group.offered_bits_per_second += flow.offered_bits_per_second;
            group.drops_per_second += flow.drops_per_second;
            group.flows += 1;
        }
        let named = |(name, group): (&str, Self)| Self {
            name: name.into(),
            ..group
        };
        let mut groups: Vec<_> = groups.into_iter().map(named).collect();
        groups.sort_by(|a, b| b.bits_per_second.total_cmp(&a.bits_per_second));
        groups
    }
}
