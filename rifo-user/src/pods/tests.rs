use std::time::{Duration, Instant};

use super::grant::{Asked, Cluster, Departed, Pod, grant};
use crate::pattern::Pattern;
use crate::pods::Policy;
use crate::settings::Rule;

/// From words such as `class=urgent`.
fn asked(words: &str) -> Asked {
    let pairs = words.split(' ').filter_map(|it| it.split_once('='));
    pairs.map(|it| (it.0.into(), it.1.into())).collect()
}

/// Each line is a namespace or a pod, with its addresses and what it asks for. Later pods are younger.
fn cluster(lines: &[&str]) -> Cluster {
    let mut cluster = Cluster::default();
    for (line, made) in lines.iter().zip(0..) {
        let (who, rest) = line.split_once(' ').unwrap();
        if let Some((namespace, name)) = who.split_once('/') {
            let pod = Pod {
                asked: asked(rest),
                addresses: rest.split(' ').filter_map(|it| it.parse().ok()).collect(),
                has_hosts_network: rest.contains("host"),
                claim: (!rest.contains("ending"), made),
            };
            cluster.pods.insert([namespace.into(), name.into()], pod);
        } else {
            cluster.namespaces.insert(who.into(), asked(rest));
        }
    }
    cluster
}

fn rules(lines: &[&str]) -> Vec<Rule> {
    let urgent = vec![Pattern::new("voice-*").unwrap()];
    grant(&cluster(lines), &Policy { urgent })
}

fn shown(rules: &[Rule]) -> Vec<String> {
    let line = |rule: &Rule| {
        let pods = rule.pods.clone().unwrap();
        let members = pods.members.into_values();
        let words = [rule.name.clone()].into_iter().chain(members);
        let words: Vec<_> = words.chain(rule.effects()).chain(pods.refusals).collect();
        words.join(" ")
    };
    rules.iter().map(line).collect()
}

#[test]
fn a_pod_has_its_namespaces_class_unless_it_asks_for_another() {
    let rules = rules(&[
        "batch class=background",
        "batch/a 10.0.0.1 fd00::1",
        "batch/b 10.0.0.2 class=Normal",
        "batch/c 10.0.0.3 limit=5mbit",
        "batch/pending class=normal",
        "web/d 10.0.0.4",
        "web/agent host",
    ]);
    assert_eq!(
        shown(&rules),
        [
            "pods:batch:background a a --class background",
            "pods:batch:normal b --class normal",
            "pods:web d",
            "pods:batch/c c --class background --limit 5mbit",
        ]
    );
}

#[test]
fn only_the_namespaces_that_the_operator_names_are_urgent() {
    let rules = rules(&[
        "batch class=background",
        "batch/a 10.0.0.1 class=urgent",
        "voice-1/b 10.0.0.2 class=urgent",
        "web class=urgent",
        "web/c 10.0.0.3",
    ]);
    let no = "asks for rifo/class=urgent, and `urgent` under [pods] does not name its namespace";
    assert_eq!(
        shown(&rules),
        [
            format!("pods:batch:background a --class background batch/a {no}"),
            "pods:voice-1:urgent b --class urgent".into(),
            format!("pods:web c web {no}"),
        ]
    );
}

#[test]
fn no_pod_gets_out_of_its_namespaces_limit() {
    let rules = rules(&[
        "guests download-limit=10mbit",
        "guests/a 10.0.0.1 download-limit=1gbit",
        "guests/b 10.0.0.2 class=normal",
    ]);
    let [line] = &shown(&rules)[..] else {
        panic!("{rules:?}")
    };
    assert!(line.starts_with("pods:guests a b --download-limit 10mbit guests/a asks"));
    assert_eq!(line.matches("with a limit are alike").count(), 2);
}

#[test]
fn namespaces_take_turns_at_the_limits_that_there_are() {
    let rules = rules(&[
        "a/1 10.0.0.1 limit=1mbit",
        "a/2 10.0.0.2 limit=1mbit",
        "b/3 10.0.0.3 limit=1mbit",
    ]);
    let names: Vec<_> = rules.iter().map(|it| &it.name).collect();
    assert_eq!(names, ["pods:a/1", "pods:b/3", "pods:a/2"]);
}

#[test]
fn a_mistake_costs_only_what_it_asks_for() {
    for (words, why) in [
        ("limit=10M", "a limit is a rate"),
        ("limit=", "a limit is a rate"),
        ("clas=urgent", "the keys are"),
    ] {
        let rules = rules(&[&format!("web/a 10.0.0.1 class=background {words}")]);
        let start = format!("pods:web:background a --class background web/a asks for rifo/{words}");
        assert!(shown(&rules)[0].starts_with(&format!("{start}, and {why}")));
    }
    let rules = rules(&["web/a host class=background"]);
    assert!(
        shown(&rules)[0].starts_with("pods:web web/a asks for rifo/class=background, and a pod on")
    );
}

#[test]
fn an_address_that_two_pods_name_is_that_of_the_one_that_stays_or_else_of_the_younger() {
    let (old, new) = ("z/old 10.0.0.1 class=background", "a/new 10.0.0.1");
    assert_eq!(shown(&rules(&[old, new])), ["pods:a new"]);
    assert_eq!(
        shown(&rules(&[new, &format!("{old} ending")])),
        ["pods:a new"]
    );
}

#[test]
fn a_rule_outlasts_its_last_pod_for_a_while_without_its_address_and_its_limit() {
    let (mut departed, start) = (Departed::default(), Instant::now());
    let mut after = |minutes, lines: &[&str]| {
        shown(&departed.add_to(rules(lines), start + Duration::from_mins(minutes)))
    };
    let (job, next) = (["a/job 10.0.0.1 limit=1mbit"], ["b/next 10.0.0.1"]);
    assert_eq!(after(0, &job), ["pods:a/job job --limit 1mbit"]);
    assert_eq!(after(60, &next), ["pods:b next", "pods:a/job"]);
    assert_eq!(after(64, &next), ["pods:b next", "pods:a/job"]);
    assert_eq!(after(66, &next), ["pods:b next"]);
}
