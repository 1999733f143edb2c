//! `export`, and what is shipped for its metrics.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::common::{Scratch, repository, run};
use crate::support::{Lab, eventually, in_vm, number, skip};
use crate::tools::Running;

fn connect(lab: &Lab) -> std::io::Result<TcpStream> {
    lab.0.sender.run(|| TcpStream::connect("127.0.0.1:9743"))
}

/// Waits for an exporter that `launch` starts.
pub fn serve(lab: &Lab, launch: impl FnOnce() -> Running) -> Running {
    lab.sh("ip link set lo up");
    let exporter = launch();
    eventually("the exporter listens", || connect(lab).is_ok());
    exporter
}

pub fn start(lab: &Lab) -> Running {
    serve(lab, || Running::start(lab, "export"))
}

pub fn ask(lab: &Lab, request: &[u8]) -> String {
    let (mut stream, mut answer) = (connect(lab).unwrap(), Vec::new());
    // The server may hang up on a bad request before it is all sent.
    let _ = stream.write_all(request);
    let _ = stream.read_to_end(&mut answer);
    String::from_utf8(answer).unwrap()
}

pub fn scrape(lab: &Lab) -> String {
    let answer = ask(lab, b"GET /metrics HTTP/1.1\r\nHost: rifo\r\n\r\n");
    assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
    answer.split_once("\r\n\r\n").unwrap().1.into()
}

/// A queue of 10 that fills with packets of rank 5, and then turns ranks 5 and 40 away.
fn congested() -> Lab {
    let lab = Lab::frozen();
    lab.ok("attach lab0 --rank mark -B 10 -k 0.2");
    for (mark, count) in [(5, 4), (40, 3), (5, 8), (0, 1)] {
        lab.send(mark, count, 1000);
    }
    lab
}

#[test]
fn a_gauge_shows_that_rifo_is_attached_but_not_working_and_why() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 20mbit");
    lab.send(0, 3, 100);
    let _exporter = start(&lab);
    let shows = |line: &str| assert!(scrape(&lab).lines().any(|it| it == line), "{line}");
    shows(r#"rifo_working{interface="lab0"} 1"#);
    shows(r#"rifo_lane_packets_total{interface="lab0",lane="urgent"} 3"#);
    lab.sh("tc qdisc replace dev lab0 root handle 5: pfifo");
    shows(r#"rifo_working{interface="lab0"} 0"#);
    shows(r#"rifo_notice{interface="lab0",code="shaper_missing"} 1"#);
}

#[test]
fn the_metrics_are_the_figures_of_stats() {
    let lab = congested();
    let _exporter = start(&lab);
    // They survive a change of settings, as the other counters do.
    lab.ok("set lab0 -T 77");
    let (page, stats) = (scrape(&lab), lab.stats());
    let band = |from, to, admitted, dropped| json!({"from": from, "to": to, "admitted": admitted, "dropped": dropped, "marked": 0});
    assert_eq!(
        stats["ranks"],
        json!([band(5, 5, 10, 2), band(40, 49, 0, 3)])
    );
    assert_eq!(
        stats["queue"]["fill"]["tenths"],
        json!([1, 1, 1, 1, 4, 1, 1, 1, 1, 1, 2])
    );
    assert_eq!(stats["highest_admitted"], Value::Null);

    let page = page.replace("{interface=\"lab0\"", "{").replace('"', "");
    let samples: HashMap<_, _> = page
        .lines()
        .filter_map(|line| line.rsplit_once(' '))
        .collect();
    for (sample, pointer) in [
        ("packets_total{,outcome=admitted}", "/packets/admitted"),
        ("packets_total{,outcome=unranked}", "/packets/unranked"),
        ("bytes_total{,outcome=dropped}", "/bytes/dropped"),
        (
            "reason_packets_total{,outcome=dropped,reason=full}",
            "/reasons/full/packets",
        ),
        (
            "rank_packets_total{,band=40-49,outcome=dropped}",
            "/ranks/1/dropped",
        ),
        ("rank_min{}", "/registers/min"),
        ("rank_max{}", "/registers/max"),
        ("tracked_packets{}", "/registers/counter"),
        ("tracking_range_packets{}", "/config/tracking_range"),
        ("buffer_packets{}", "/config/buffer"),
        ("queue_bytes{}", "/queue/bytes"),
    ] {
        let expected = number(stats.pointer(pointer).unwrap());
        assert_eq!(
            (samples[&*format!("rifo_{sample}")], expected > 0),
            (&*expected.to_string(), true),
            "{sample}"
        );
    }
    let histogram = ["bucket{,le=0.4}", "bucket{,le=+Inf}", "count{}", "sum{}"];
    assert_eq!(
        histogram.map(|it| samples[&*format!("rifo_queue_length_ratio_{it}")]),
        ["8", "15", "15", "7.7"]
    );
}

#[test]
fn interfaces_are_found_as_they_come_and_go() {
    let lab = Lab::new();
    let mut exporter = start(&lab);
    assert!(scrape(&lab).contains("\nrifo_interfaces 0\n"));
    lab.ok("attach lab0 --rate 1gbit --rank mark");
    assert!(scrape(&lab).contains("\nrifo_state{interface=\"lab0\",state=\"active\"} 1\n"));
    lab.ok("detach lab0");
    assert!(!scrape(&lab).contains("lab0"));

    let elsewhere = lab.0.sender.run(|| TcpStream::connect("192.0.2.1:9743"));
    assert!(elsewhere.is_err(), "it listens beyond loopback");
    lab.rifo("export").fails(1, &["--listen", "in use"]);
    lab.rifo("export --listen 1.2.3.4")
        .fails(2, &["such as 127.0.0.1:9743"]);
    assert_eq!(exporter.stop(Signal::SIGINT), Some(0));
}

#[test]
fn slow_and_oversized_requests_do_not_stop_a_scrape() {
    let lab = congested();
    let exporter = start(&lab);
    let descriptors = || {
        std::fs::read_dir(format!("/proc/{}/fd", exporter.0.id()))
            .unwrap()
            .count()
    };
    let stalled: Vec<_> = (0..300).map(|_| connect(&lab).unwrap()).collect();
    for mut stream in &stalled {
        let _ = stream.write_all(b"GET /met");
    }
    assert!(scrape(&lab).contains("lab0"));
    assert!(descriptors() < 150);

    let huge = format!(
        "GET /metrics HTTP/1.1\r\nX: {}\r\n\r\n",
        "x".repeat(1 << 20)
    );
    assert!(!ask(&lab, huge.as_bytes()).contains("rifo_"));
    for (request, status) in [
        (
            "POST /metrics HTTP/1.1\r\nContent-Length: 99999999999\r\n\r\n",
            "405",
        ),
        ("GET /other HTTP/1.1\r\n\r\n", "404"),
        ("\0\0\0\r\n\r\n", "400"),
    ] {
        assert!(
            ask(&lab, request.as_bytes()).starts_with(&format!("HTTP/1.1 {status}")),
            "{request}"
        );
    }
    assert!(scrape(&lab).contains("lab0"));
}

#[test]
fn promtool_accepts_the_metrics_the_alerts_and_the_dashboard() {
    if in_vm() {
        return skip("promtool is too large to start under emulation; it has run on the host");
    }
    let lab = congested();
    lab.sh(r#"ip link add 'a"\b}' type veth peer name lab2"#);
    lab.ok(r#"attach a"\b} --rate 1gbit --download 1gbit"#);
    let _switch = crate::switch::start(&lab);
    lab.ok("tofino setup --switch 127.0.0.1:50052 --arithmetic pow2 --port 8");
    let file = Scratch::new(crate::switch::FILE);
    let _exporter = serve(&lab, || {
        Running::start(&lab, &format!("export --config {file}"))
    });
    eventually("the switch is read", || {
        scrape(&lab).contains("rifo_switch_info")
    });
    let page = scrape(&lab);
    assert!(page.contains(r#"{interface="a\"\\b}"}"#));

    assert_documented(&page, |it| !is_of_pods(it));
    check("test rules alerts.test.yml", "");

    let dashboard: Value = serde_json::from_str(&read("dashboard.json")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|it| it["targets"].as_array().into_iter().flatten());
    let rule = |(number, target): (_, &Value)| {
        let query = target["expr"]
            .as_str()
            .unwrap()
            .replace("$__rate_interval", "1m");
        json!({"record": format!("panel{number}"), "expr": query})
    };
    let rules: Vec<_> = targets.enumerate().map(rule).collect();
    let rules = Scratch::new(json!({"groups": [{"name": "panels", "rules": rules}]}).to_string());
    check(&format!("check rules {rules}"), "");
}

fn read(name: &str) -> String {
    std::fs::read_to_string(repository("packaging/monitoring").join(name)).unwrap()
}

fn check(arguments: &str, input: &str) {
    let promtool = std::env::var_os("RIFO_PROMTOOL").unwrap_or_else(|| "promtool".into());
    let mut command = Command::new(promtool);
    command
        .args(arguments.split(' '))
        .current_dir(repository("packaging/monitoring"));
    run(&mut command, input.as_bytes()).ok();
}

/// Only a node of a cluster has these.
pub fn is_of_pods(name: &str) -> bool {
    name.starts_with("rifo_pod") || name.contains("_namespace_")
}

/// The page is valid, the manual has all its metrics, and it has the `due` ones of all that we name.
pub fn assert_documented(page: &str, due: fn(&str) -> bool) {
    check("check metrics", page);
    let manual = std::fs::read_to_string(repository("docs/monitoring.md")).unwrap();
    let names = |text: &str| -> Vec<String> {
        let words = text.split(|it: char| !it.is_ascii_lowercase() && it != '_');
        words
            .filter(|word| word.starts_with("rifo_"))
            .map(String::from)
            .collect()
    };
    for name in names(&(read("dashboard.json") + &read("alerts.yml") + &manual)) {
        assert!(
            !due(&name) || names(page).contains(&name),
            "{name} is not exported"
        );
    }
    for line in page.lines().filter(|line| line.starts_with("# TYPE")) {
        let name = &names(line)[0];
        let known = [name.clone(), name.replace("rifo_download_", "rifo_")];
        assert!(
            known.iter().any(|it| names(&manual).contains(it)),
            "not in the manual: {line}"
        );
    }
}
