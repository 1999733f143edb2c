//! The metrics of a cluster's pods. No label names a pod, since pods come and go without end.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Mutex, PoisonError};

use super::page::Page;
use crate::pods::Contact;
use crate::settings::Class;
use crate::snapshot::Survey;

/// The interface, whether it is the downloads, the namespace and the class.
type Series = (String, bool, String, String);
/// Bytes and drops.
type Counts = [u64; 2];

#[rustfmt::skip]
const METRICS: [(&str, &str); 2] = [
    ("namespace_bytes_total", "Bytes of this node's pods, by namespace and class."),
    ("namespace_drops_total", "Packets of theirs that RIFO or a limit dropped."),
];

/// Each series with its total, and with what its rules had counted at the last scrape. Their plain sum would
/// fall when one of them goes, and Prometheus would take that for a new start.
#[derive(Default)]
pub struct Totals(Mutex<BTreeMap<Series, (Counts, HashMap<String, Counts>)>>);

impl Totals {
    fn advance(&self, now: BTreeMap<Series, HashMap<String, Counts>>) -> Vec<(Series, Counts)> {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|series, _| now.contains_key(series));
        let advance = |(series, rules): (Series, HashMap<String, Counts>)| {
            let (total, before) = all.entry(series.clone()).or_default();
            for (name, counts) in &rules {
                let before = before.get(name).copied().unwrap_or_default();
                *total = [0, 1].map(|it| total[it] + counts[it].saturating_sub(before[it]));
            }
            *before = rules;
            (series, *total)
        };
        now.into_iter().map(advance).collect()
    }

    pub fn add_to(&self, page: &mut Page, survey: &Survey) {
        let mut now = BTreeMap::<_, HashMap<_, _>>::new();
        let mut refusals = BTreeMap::<_, BTreeSet<_>>::new();
        for snapshot in &survey.snapshots {
            for (direction, incoming) in snapshot.directions() {
                for it in &direction.rules {
                    let Some(pods) = &it.rule.pods else { continue };
                    let class = it.rule.class.unwrap_or(Class::Normal).to_string();
                    let (interface, namespace) = (&snapshot.interface, &pods.namespace);
                    let series = now.entry((interface.clone(), incoming, namespace.clone(), class));
                    let counts = [it.seen.bytes, it.seen.drops];
                    series.or_default().insert(it.rule.name.clone(), counts);
                    let refusals = refusals.entry(namespace).or_default();
                    refusals.extend(&pods.refusals);
                }
            }
        }
        let totals = self.advance(now);
        for (place, (name, help)) in METRICS.into_iter().enumerate() {
            for (prefix, way) in [("rifo", false), ("rifo_download", true)] {
                for (series, counts) in totals.iter().filter(|it| it.0.1 == way) {
                    let (interface, _, namespace, class) = series;
                    let labels = [("namespace", &**namespace), ("class", class)];
                    page.start(
                        &format!("{prefix}_{name}"),
                        help,
                        &[("interface", interface)],
                    )
                    .add(&labels, counts[place]);
                }
            }
        }
        let help = "Labels and annotations of a namespace or its pods that are not granted.";
        for (namespace, all) in refusals {
            page.start("rifo_pod_requests_refused", help, &[])
                .add(&[("namespace", namespace)], all.len());
        }
    }
}

pub fn add_contact(page: &mut Page, contact: &Contact) {
    let help = "0 while the API server cannot be read, and the pods' rules stay as they are.";
    page.start("rifo_pods_in_sync", help, &[])
        .add(&[], contact.pods.is_some() && contact.trouble.is_none());
    if let Some(count) = contact.pods {
        page.start(
            "rifo_pods",
            "The pods of this node that have not ended.",
            &[],
        )
        .add(&[], count);
    }
}

#[test]
fn a_total_keeps_what_a_rule_had_counted_when_that_goes() {
    let totals = Totals::default();
    let scrape = |rules: &[(&str, u64)]| {
        let rules = rules.iter().map(|it| (it.0.into(), [it.1, 0]));
        totals.advance([(Series::default(), rules.collect())].into())[0].1[0]
    };
    assert_eq!(scrape(&[("a", 10), ("b", 500)]), 510);
    assert_eq!(scrape(&[("a", 30)]), 530);
    assert_eq!(scrape(&[("a", 30), ("b", 7)]), 537);
}
