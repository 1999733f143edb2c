//! `attach`, `set`, `status`, `stats` and `detach` in ordinary use.

use serde_json::json;

use crate::common::RIFO;
use crate::support::{Lab, assert_freed, hooks, number, reads};

#[test]
fn detach_leaves_the_interface_as_it_was() {
    for hook in hooks() {
        let lab = Lab::new();
        let before = lab.tc();
        lab.ok(&format!("attach lab0 --rate 20MBit --hook {hook}"));
        assert!(lab.tc().contains("tbf 71f0:") && lab.tc().contains("rate 20Mbit"));
        let program = number(&lab.stats()["program"]["id"]);
        lab.ok("detach lab0");
        assert_eq!(lab.tc(), before, "{hook}");
        assert_freed(program);
    }
}

#[test]
fn stats_has_the_promised_keys_and_the_kernel_gets_its_best_paths() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 1gbit -T 500 -B 20 -k 10% --rank mark");
    for mark in [10, 40, 0] {
        lab.send(mark, 1, 100);
    }
    let stats = lab.stats();
    assert_eq!(
        (&stats["schema"], &stats["interface"]),
        (&json!(1), &json!("lab0"))
    );
    let config = json!({"tracking_range": 500, "buffer": 20, "buffer_unit": "packets", "guaranteed": 0.1, "rank": "mark"});
    for (key, value) in config.as_object().unwrap() {
        assert_eq!(&stats["config"][key], value);
    }
    assert_eq!(
        stats["registers"],
        json!({"min": 10, "max": 40, "counter": 2})
    );
    assert_eq!(
        stats["packets"],
        json!({"admitted": 2, "dropped": 0, "marked": 0, "unranked": 1})
    );
    assert_eq!(stats["queue"]["length"], 0);
    assert_eq!(stats["program"]["hook"], hooks()[0]);
    assert_eq!(stats["program"]["read"], reads()[0]);
    assert!(
        lab.ok("stats lab0")
            .out
            .contains("min 10, max 40, counter 2")
    );
}

#[test]
fn set_keeps_what_it_is_not_given_and_attach_does_not() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 10mbit -T 7 --rank mark --hook clsact");
    lab.send(5, 3, 100);
    let first = lab.stats();

    lab.ok("set lab0 --rate 1gbit --ecn on");
    let second = lab.stats();
    assert_eq!(
        ["tracking_range", "rank", "ecn"].map(|it| &second["config"][it]),
        [&json!(7), &json!("mark"), &json!(true)]
    );
    assert!(
        number(&second["config"]["buffer"]) > number(&first["config"]["buffer"]),
        "B follows the rate"
    );
    assert_eq!(
        (&second["registers"], &second["packets"]),
        (&first["registers"], &first["packets"])
    );
    assert!(lab.tc().contains("rate 1Gbit"));
    assert_freed(number(&first["program"]["id"]));

    lab.ok("attach lab0 --rate 1gbit");
    let third = lab.stats();
    assert_eq!(
        ["rank", "ecn"].map(|it| &third["config"][it]),
        [&json!("las"), &json!(false)]
    );
    assert_eq!(third["packets"], first["packets"]);
    assert_eq!(
        lab.tc().matches("direct-action").count(),
        1,
        "nothing stacks"
    );
}

#[test]
fn interfaces_keep_their_own_state() {
    let lab = Lab::new();
    assert_eq!(lab.json("status")["interfaces"], json!([]));
    lab.sh("ip link add other0 type veth peer name other1");
    lab.ok("attach lab0 --rate 10mbit -B 11 --rank mark");
    lab.ok("attach other0 --rate 10mbit -B 22 --rank mark");
    lab.send(5, 3, 100);
    let all = lab.json("status");
    let summary = |it: &serde_json::Value| {
        json!([
            it["interface"],
            it["config"]["buffer"],
            it["packets"]["admitted"]
        ])
    };
    let all: Vec<_> = all["interfaces"]
        .as_array()
        .unwrap()
        .iter()
        .map(summary)
        .collect();
    assert_eq!(all, [json!(["lab0", 11, 3]), json!(["other0", 22, 0])]);
    lab.ok("detach other0");
    assert_eq!(lab.stats()["packets"]["admitted"], 3);
}

#[test]
fn works_under_ip_netns_exec() {
    // In a mount namespace of its own, so that the name cannot outlive the test.
    let shown = Lab::new().sh(&format!(
        "unshare --mount sh -ec 'mount -t tmpfs none /run; ip netns add lab
         ip -n lab link add v0 type veth peer name v1
         run() {{ ip netns exec lab \"{RIFO}\" \"$@\"; }}
         run attach v0 --rate 1mbit -B 33; run stats v0; run detach v0; ip netns exec lab tc qdisc show'"
    ));
    assert!(
        shown.contains("B 33 packets") && !shown.contains("tbf"),
        "{shown}"
    );
}

#[test]
fn a_configured_qdisc_is_displaced_only_on_request_and_comes_back() {
    let htb = "htb default 20 r2q 100
        tc class add dev lab0 parent 1: classid 1:1 htb rate 100mbit
        tc class add dev lab0 parent 1:1 classid 1:10 htb rate 30mbit ceil 80mbit prio 1
        tc class add dev lab0 parent 1:1 classid 1:20 htb rate 5mbit
        tc qdisc add dev lab0 parent 1:10 handle 10: pfifo limit 77";
    let lab = Lab::new();
    let others = [
        "fq_codel limit 99 target 3ms",
        "fq flow_limit 33",
        "fq_pie limit 55",
        "cake bandwidth 9mbit",
        "netem delay 7ms",
        "prio bands 4",
    ];
    for qdisc in [htb, "tbf rate 8mbit burst 10kb limit 50kb", "pfifo_fast"]
        .into_iter()
        .chain(others)
    {
        if !lab.sh_or_skip(&format!("tc qdisc add dev lab0 root handle 1: {qdisc}")) {
            continue;
        }
        let before = lab.tc();
        lab.rifo("attach lab0 --rate 5mbit")
            .fails(1, &["someone configured", "--replace-qdisc"]);
        assert_eq!(lab.tc(), before);
        lab.ok("attach lab0 --rate 5mbit --replace-qdisc --rank mark");
        assert!(lab.tc().contains("tbf 71f0:"));
        if qdisc == htb {
            // Attaching without a rate also gives the qdisc back.
            lab.ok("set lab0 --rate 6mbit");
            lab.ok("attach lab0");
            assert_eq!(lab.stats()["config"]["link_rate"], 100_000_000);
        }
        assert!(!lab.ok("detach lab0").err.contains("warning"), "{qdisc}");
        assert_eq!(lab.tc(), before, "{qdisc}");
        lab.sh("tc qdisc del dev lab0 root");
    }
}

#[test]
fn a_large_displaced_tree_comes_back_whole() {
    let lab = Lab::new();
    lab.sh("tc qdisc add dev lab0 root handle 1: htb
            for n in $(seq 400); do
                echo class add dev lab0 parent 1: classid 1:$n htb rate ${n}mbit quantum 1514
            done | tc -batch -");
    // The kernel lists classes in the order of a hash table, which depends on their history.
    let sorted = || {
        lab.tc()
            .lines()
            .map(String::from)
            .collect::<std::collections::BTreeSet<_>>()
    };
    let before = sorted();
    assert!(
        lab.ok("attach lab0 --rank mark")
            .err
            .contains("all the classes as one queue")
    );
    lab.ok("attach lab0 --rate 5mbit --replace-qdisc --rank mark");
    lab.ok("detach lab0");
    assert!(sorted() == before);
}

#[test]
fn a_qdisc_that_replaced_the_shaper_is_left_alone() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 5mbit");
    lab.sh("tc qdisc replace dev lab0 root handle 5: pfifo");
    assert!(
        lab.ok("status lab0")
            .out
            .contains("shaper is not installed")
    );
    lab.ok("set lab0 -B 10");
    lab.ok("detach lab0");
    assert!(lab.tc().contains("pfifo 5:"));
}

#[test]
fn a_hostile_interface_name_stays_text() {
    let (lab, name) = (Lab::new(), "a\u{1b}[2J\"\\");
    lab.sh(&format!("ip link add '{name}' type veth peer name other1"));
    let attached = lab.ok(&format!("attach {name} --rate 1mbit"));
    for shown in [
        attached.err,
        lab.ok("status").out,
        lab.ok(&format!("stats {name}")).out,
    ] {
        assert!(
            shown.contains("a\\u{1b}[2J") && !shown.contains('\u{1b}'),
            "{shown}"
        );
    }
    assert_eq!(lab.json("status")["interfaces"][0]["interface"], name);
}

#[test]
fn detach_all_takes_whatever_there_is_from_every_interface() {
    let lab = Lab::new();
    lab.sh("ip link add lab1 type veth peer name lab2");
    let before = lab.tc();
    lab.ok("attach lab0 --rate 1mbit --download 1mbit --rank mark");
    lab.ok("attach lab1 --rate 1mbit --rank mark --hook clsact");
    // This leaves a shaper without its program.
    lab.sh("exec tc qdisc del dev lab1 clsact");
    lab.rifo("detach --all lab0").fails(2, &["--all"]);
    assert_eq!(
        lab.ok("detach --all").err,
        "lab0: detached\nlab1: detached\n"
    );
    assert_eq!(lab.tc(), before);
    assert_eq!(lab.ok("detach --all").err, "");
}
