//! A node's pods, from a real API server and etcd. The test plays the kubelet, and the pods' addresses
//! are those of two devices behind NAT.

use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use rifo_lab::cluster::Cluster;
use serde_json::{Value, json};

use crate::common::{RIFO, repository};
use crate::devices::{Connection, Router, report};
use crate::export::{assert_documented, is_of_pods, scrape};
use crate::rules::{list, rule_of};
use crate::service::Service;
use crate::support::{Lab, eventually, in_vm, skip};
use crate::tools::Running;

const LINE: &str = "[interfaces.lab0]; rate = '10mbit'; download = '10mbit'";
const FIRST: [&str; 2] = ["10.0.0.2", "fd00::2"];
const SECOND: [&str; 1] = ["10.0.1.2"];

/// It has the manifests' own account, whose kubeconfig is returned.
fn control_plane(lab: &Lab) -> Option<(Cluster, PathBuf)> {
    let Some(programs) = std::env::var_os("RIFO_KUBERNETES") else {
        skip(if in_vm() {
            "the API server is too large to start under emulation; it has run on the host"
        } else {
            "there is no API server; `cargo xtask test` installs one if it finds micromamba"
        });
        return None;
    };
    let address = "127.0.0.1".parse().unwrap();
    let cluster = Cluster::start(&lab.0.sender, programs.as_ref(), address).unwrap();
    for namespace in ["rifo", "batch", "web"] {
        cluster.namespace(namespace).unwrap();
    }
    let rights = repository("packaging/kubernetes/install/rbac.yaml");
    let rights = std::fs::read_to_string(rights).unwrap();
    cluster.kubectl("apply -f -", &rights).unwrap();
    let account = cluster.kubeconfig("rifo", "rifo").unwrap();
    Some((cluster, account))
}

fn set_status(cluster: &Cluster, pod: &str, status: &Value) {
    let (namespace, name) = pod.split_once('/').unwrap();
    let patch = json!({"status": status});
    let command = format!("-n {namespace} patch pod {name} --subresource=status -p {patch}");
    cluster.kubectl(&command, "").unwrap();
}

fn start_pod(cluster: &Cluster, pod: &str, node: &str, addresses: &[&str]) {
    let (namespace, name) = pod.split_once('/').unwrap();
    let object = json!({"apiVersion": "v1", "kind": "Pod",
        "metadata": {"namespace": namespace, "name": name},
        "spec": {"nodeName": node, "containers": [{"name": "main", "image": "none"}]}});
    cluster.kubectl("create -f -", &object.to_string()).unwrap();
    let all: Vec<_> = addresses.iter().map(|it| json!({"ip": it})).collect();
    let status = json!({"phase": "Running", "podIP": addresses[0], "podIPs": all});
    set_status(cluster, pod, &status);
}

fn start_service<'a>(lab: &'a Lab, account: &Path, sections: &str) -> Service<'a> {
    let mut command = Command::new(RIFO);
    // A proxy of this machine's is no test host.
    command.env_clear().env("NODE_NAME", "here");
    command.env("KUBECONFIG", account);
    Service::start_as(lab, command, sections, "--reload")
}

/// Waits until the rules that have a match are these, each with its pods, in both directions.
#[track_caller]
fn assert_rules(lab: &Lab, wanted: &[&str]) {
    let line = |rule: &Value| {
        let mut words = vec![&rule["name"]];
        words.extend(
            rule["pods"]["members"]
                .as_object()
                .into_iter()
                .flat_map(|it| it.values()),
        );
        let words: Vec<_> = words.into_iter().filter_map(Value::as_str).collect();
        (words.len() > 1 || rule["pods"].is_null()).then(|| words.join(" "))
    };
    eventually(&wanted.join(", "), || {
        let stats = lab.rifo("stats lab0 --json").out;
        let stats: Value = serde_json::from_str(&stats).unwrap_or_default();
        let is_clean = |it: &Value| it["code"] == "pod_refused";
        let has_them = |direction: &Value| {
            let rules = direction["rules"].as_array();
            rules.is_some_and(|it| it.iter().filter_map(line).eq(wanted.iter().copied()))
        };
        has_them(&stats)
            && has_them(&stats["download"])
            && stats["notices"].as_array().unwrap().iter().all(is_clean)
    });
}

#[track_caller]
fn assert_metric(service: &Service, name: &str, samples: &str) {
    eventually(&format!("{name}{samples}"), || {
        service.metrics(name) == samples
    });
}

#[test]
fn labels_become_rules_that_top_and_the_exporter_show() {
    let router = Router::new();
    let lab = &router.lab;
    let Some((cluster, account)) = control_plane(lab) else {
        return;
    };
    let kubectl = |command: &str| drop(cluster.kubectl(command, "").unwrap());
    kubectl("label namespace batch rifo/class=background");
    start_pod(&cluster, "batch/job", "here", &FIRST);
    start_pod(&cluster, "web/shop", "here", &SECOND);
    start_pod(&cluster, "web/far", "elsewhere", &["10.9.9.9"]);
    let service = start_service(lab, &account, &format!("{LINE}; [pods]"));
    assert_rules(lab, &["pods:batch:background job job", "pods:web shop"]);
    assert_metric(&service, "rifo_pods", " 2 _in_sync 1");

    let open = |(device, family)| Connection::opened_inside(&router, device, family, 0);
    let connections = [(0, 0), (0, 1), (1, 0)].map(open);
    let rules = connections.each_ref().map(|it| rule_of(lab, it).unwrap());
    assert_eq!(
        rules,
        ["pods:batch:background", "pods:batch:background", "pods:web"]
    );
    assert_eq!(list(lab)[0]["class"], "background");
    let bytes = service.metrics("rifo_download_namespace_bytes_total{interface=lab0,");
    let counted = [&list(lab)[0], &list(lab)[1]].map(|it| it["download"]["bytes"].clone());
    let [batch, web] = ["batch,class=background", "web,class=normal"].map(|it| {
        let rest = bytes.split_once(&format!("namespace={it}}} ")).unwrap().1;
        rest.split(' ').next().unwrap().parse::<u64>().unwrap()
    });
    assert!(
        (12_000..=counted[0].as_u64().unwrap()).contains(&batch),
        "{bytes}"
    );
    assert!(
        (6000..=counted[1].as_u64().unwrap()).contains(&web),
        "{bytes}"
    );

    let mut top = Running::start(lab, "top lab0 --json");
    for direction in ["out", "in"] {
        let report = report(&mut top, &connections, direction);
        let pods = report["pods"].as_array().unwrap().iter();
        let names: Vec<_> = pods.map(|it| &it["name"]).collect();
        assert_eq!(names, ["batch/job", "web/shop"]);
    }
    top.stop(Signal::SIGINT);

    // A pod is no reason to undo what an operator has done by hand.
    lab.ok("set lab0 --rate 7mbit");
    kubectl("-n web annotate pod shop rifo/limit=2mbit rifo/class=urgent");
    assert_rules(
        lab,
        &["pods:batch:background job job", "pods:web/shop shop"],
    );
    assert_metric(
        &service,
        "rifo_pod_requests_refused",
        "{namespace=batch} 0 {namespace=web} 1",
    );
    assert_eq!(lab.stats()["config"]["rate"], 7_000_000);
    assert_eq!(list(lab)[1]["limit"], "2mbit");
    assert_eq!(
        (lab.codes(), &list(lab)[1]["class"]),
        (vec!["pod_refused".into()], &Value::Null)
    );
    eventually("the log says why", || {
        service
            .log()
            .contains("web/shop asks for rifo/class=urgent")
    });
    service.is_ready();
    assert_documented(&scrape(lab), is_of_pods);
    assert!(!scrape(lab).contains("shop"));

    let own = "[[rules]]; name = 'own'; port = 9";
    service.write(&format!("{LINE}; [pods]; urgent = ['w*']; {own}"));
    assert_metric(
        &service,
        "rifo_pod_requests_refused",
        "{namespace=batch} 0 {namespace=web} 0",
    );
    assert_rules(
        lab,
        &["own", "pods:batch:background job job", "pods:web/shop shop"],
    );
    assert_eq!(list(lab)[2]["class"], "urgent");
    assert_metric(&service, "rifo_config_unmet", "");

    // A limit that the node cannot keep is the pod's concern, and no fault of the node.
    service.write("[interfaces.lab0]; download = '10mbit'; [pods]; urgent = 'web'");
    assert_metric(&service, "rifo_pod_requests_refused{namespace=web}", " 1");
    eventually("it says so", || lab.codes() == ["pod_refused"]);
    service.write(&format!("{LINE}; {own}"));
    assert_rules(lab, &["own"]);
    assert_eq!(service.metrics("rifo_pod"), "");
}

#[test]
fn rules_outlast_restarts_of_both_sides_and_a_new_pod_does_not_inherit_a_class() {
    let router = Router::new();
    let lab = &router.lab;
    let Some((mut cluster, account)) = control_plane(lab) else {
        return;
    };
    let file = format!("{LINE}; [pods]");
    let background = "label namespace batch rifo/class=background";
    cluster.kubectl(background, "").unwrap();
    start_pod(&cluster, "batch/job", "here", &SECOND);
    let mut service = start_service(lab, &account, &file);
    assert_rules(lab, &["pods:batch:background job"]);
    let connection = Connection::opened_inside(&router, 1, 0, 0);
    let program = lab.stats()["program"].clone();

    cluster.stop();
    for _ in 0..2 {
        service.answers("/readyz", 200, "keeping the rules in force");
        assert_eq!(service.metrics("rifo_pods_in_sync "), "0");
        assert_eq!(rule_of(lab, &connection).unwrap(), "pods:batch:background");
        service.process.stop(Signal::SIGKILL);
        service = start_service(lab, &account, &file);
    }
    service.answers("/readyz", 200, "keeping the rules in force");
    cluster.resume().unwrap();
    assert_metric(&service, "rifo_pods_in_sync ", "1");
    assert_eq!(lab.stats()["program"], program);

    // A pod that has ended still names its address.
    set_status(&cluster, "batch/job", &json!({"phase": "Succeeded"}));
    assert_rules(lab, &[]);
    start_pod(&cluster, "web/shop", "here", &SECOND);
    assert_rules(lab, &["pods:web shop"]);
    assert_eq!(rule_of(lab, &connection).unwrap(), "pods:web");

    // What happens while nobody watches is found at the next start.
    service.process.stop(Signal::SIGTERM);
    let delete = "-n web delete pod shop --force --grace-period=0";
    cluster.kubectl(delete, "").unwrap();
    start_pod(&cluster, "batch/next", "here", &SECOND);
    service = start_service(lab, &account, &file);
    assert_rules(lab, &["pods:batch:background next"]);

    // A fault that leaves the qdiscs alone must not leave the old pod's class in force.
    lab.sh("exec tc filter add dev lab0 ingress prio 1 u32 match u32 0 0 classid 1:1");
    eventually("downloads pass RIFO by", || {
        connection.send_both_ways(10);
        lab.codes() == ["download_bypassed"]
    });
    set_status(&cluster, "batch/next", &json!({"phase": "Failed"}));
    eventually("the address is free", || {
        list(lab)
            .iter()
            .all(|it| it["pods"]["members"] == json!({}))
    });
    lab.sh("exec tc filter del dev lab0 ingress prio 1");
    start_pod(&cluster, "batch/last", "here", &SECOND);
    assert_rules(lab, &["pods:batch:background last"]);

    service.process.stop(Signal::SIGTERM);
    let stranger = cluster.kubeconfig("web", "default").unwrap();
    let service = start_service(lab, &stranger, &file);
    service.answers("/readyz", 200, "is forbidden");
    assert_rules(lab, &["pods:batch:background last"]);
}
