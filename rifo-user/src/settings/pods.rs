//! The pods that a rule is for. Such a rule comes from a cluster, and follows the operator's own.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{MOST_LIMITS, MOST_RULES, Rule};

/// The names of these rules begin with it, and no other may.
pub const PREFIX: &str = "pods:";

/// Some pods of one namespace.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Pods {
    pub namespace: String,
    /// Each address, with the name of its pod.
    pub members: BTreeMap<IpAddr, String>,
    /// What was asked for and is not granted, each with who asked and why not.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub refusals: Vec<String>,
}

impl Pods {
    /// Each address, with its pod as `NAMESPACE/NAME`.
    pub fn names(&self) -> impl Iterator<Item = (IpAddr, String)> {
        (self.members.iter())
            .map(|(address, name)| (*address, format!("{}/{name}", self.namespace)))
    }
}

/// The operator's rules among `own`, and then the pods' among `pods`, as far as there is room. So no pod
/// can crowd out a rule of the operator's, or keep an interface from being set up.
pub fn join<'a>(
    own: impl IntoIterator<Item = &'a Rule>,
    pods: impl IntoIterator<Item = &'a Rule>,
) -> Vec<Rule> {
    let own = own.into_iter().filter(|it| it.pods.is_none());
    let mut all: Vec<_> = own.cloned().collect();
    let mut limits = all.iter().filter(|it| it.is_limited()).count();
    let room = MOST_RULES.saturating_sub(all.len());
    let pods = pods.into_iter().filter(|it| it.pods.is_some());
    for mut rule in pods.take(room).cloned() {
        limits += usize::from(rule.is_limited());
        if rule.is_limited()
            && limits > MOST_LIMITS
            && let Some(pods) = &mut rule.pods
        {
            (rule.limit, rule.download_limit) = (None, None);
            let who = rule.name.trim_start_matches(PREFIX);
            pods.refusals.push(format!(
                "{who} asks for a limit, and an interface takes only {MOST_LIMITS}"
            ));
        }
        all.push(rule);
    }
    all
}

#[test]
fn pods_get_the_room_that_the_operator_leaves() {
    let limited = |name: String, pods| Rule {
        name,
        limit: "1mbit".parse().ok(),
        pods,
        ..Rule::default()
    };
    let own: Vec<_> = (1..MOST_LIMITS)
        .map(|it| limited(it.to_string(), None))
        .collect();
    let pods = (0..MOST_RULES).map(|it| limited(format!("pods:{it}"), Some(Pods::default())));
    let all = join(&own, &pods.collect::<Vec<_>>());
    assert_eq!((all.len(), Rule::excess(&all)), (MOST_RULES, None));
    assert_eq!(all[..own.len()], own);
    let [granted, refused] = [0, 1].map(|it| &all[own.len() + it]);
    assert!(granted.is_limited() && !refused.is_limited());
    let refusals = &refused.pods.as_ref().unwrap().refusals;
    assert!(refusals[0].starts_with("1 asks for a limit"));
    assert_eq!(join(&all, &all), all);
}
