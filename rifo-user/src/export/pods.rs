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

/// A rule of one interface and direction.
type Source = (String, bool, String);

#[derive(Default)]
struct Sums {
    totals: BTreeMap<Series, Counts>,
    /// What each rule had counted at the last scrape.
    before: HashMap<Source, Counts>,
}

impl Sums {
    /// A plain sum would jump when a rule goes or changes its class, and Prometheus would take that for traffic.
    fn advance(&mut self, now: Vec<(Series, &str, Counts)>) {
        let old = std::mem::take(self);
        for (series, rule, counts) in now {
            let source = (series.0.clone(), series.1, rule.to_owned());
            let before = old.before.get(&source).copied().unwrap_or_default();
            let start = old.totals.get(&series).copied().unwrap_or_default();
            let total = self.totals.entry(series).or_insert(start);
            *total = [0, 1].map(|it| total[it] + counts[it].saturating_sub(before[it]));
            self.before.insert(source, counts);
        }
    }
}

#[derive(Default)]
pub struct Totals(Mutex<Sums>);

impl Totals {
    pub fn add_to(&self, page: &mut Page, survey: &Survey) {
        let (mut now, mut refusals) = (Vec::new(), BTreeMap::<_, BTreeSet<_>>::new());
        for snapshot in &survey.snapshots {
            for (direction, incoming) in snapshot.directions() {
                for it in &direction.rules {
                    let Some(pods) = &it.rule.pods else { continue };
                    let class = it.rule.class.unwrap_or(Class::Normal).to_string();
                    let (interface, namespace) = (&snapshot.interface, &pods.namespace);
                    let series = (interface.clone(), incoming, namespace.clone(), class);
                    now.push((series, &*it.rule.name, [it.seen.bytes, it.seen.drops]));
                    refusals.entry(namespace).or_default();
                }
            }
            for (namespace, why) in &snapshot.refusals {
                refusals.entry(namespace).or_default().insert(why);
            }
        }
        let mut sums = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        sums.advance(now);
        for (place, (name, help)) in METRICS.into_iter().enumerate() {
            for (prefix, way) in [("rifo", false), ("rifo_download", true)] {
                for (series, counts) in sums.totals.iter().filter(|it| it.0.1 == way) {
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
fn a_total_does_not_jump_when_a_rule_goes_or_changes_its_class() {
    let mut sums = Sums::default();
    let mut scrape = |rules: &[(&str, &'static str, u64)]| {
        let series = |class: &str| (String::new(), false, String::new(), class.into());
        let now = rules.iter().map(|it| (series(it.0), it.1, [it.2, 0]));
        sums.advance(now.collect());
        sums.totals.values().map(|it| it[0]).collect::<Vec<_>>()
    };
    assert_eq!(scrape(&[("normal", "a", 10), ("normal", "b", 500)]), [510]);
    assert_eq!(scrape(&[("normal", "a", 30)]), [530]);
    assert_eq!(scrape(&[("normal", "a", 30), ("normal", "b", 7)]), [537]);
    assert_eq!(scrape(&[("normal", "a", 30), ("urgent", "b", 9)]), [537, 2]);
}
