//! One configuration file for many hosts: patterns and the default route.

use crate::common::{Scratch, repository};
use crate::support::{Lab, eventually, number};
use crate::tools::Running;

/// Each interface that has RIFO, with its rate in Mbit/s.
fn rates(lab: &Lab) -> String {
    let status = lab.json("status");
    let line = |it: &serde_json::Value| {
        let name = it["interface"].as_str().unwrap();
        format!("{name} {}", number(&it["config"]["rate"]) / 1_000_000)
    };
    let mut all: Vec<_> = status["interfaces"]
        .as_array()
        .unwrap()
        .iter()
        .map(line)
        .collect();
    all.sort();
    all.join(", ")
}

fn add(lab: &Lab, name: &str) {
    lab.sh(&format!(
        "ip link add '{name}' up type veth peer name 'x{name}'; exec ip link set 'x{name}' up"
    ));
}

#[test]
fn a_name_beats_the_default_route_which_beats_the_most_specific_pattern() {
    let lab = Lab::new();
    for name in ["lab1", "lab2", "lab3", "lab4", "lab10"] {
        add(&lab, name);
    }
    lab.sh(
        "ip link add lab5 type veth peer name spare; ip link property add dev lab2 altname chosen
            ip route add default metric 9 nexthop dev lab1 nexthop dev lab2
            ip route add default metric 10 dev lab3; ip route add default table 7 dev lab4",
    );
    let file = repository("rifo-user/tests/configs/version-2.toml");
    let ran = lab.ok(&format!("apply {}", file.display()));
    assert!(!ran.out.contains("lo:"), "{}", ran.out);
    assert_eq!(
        rates(&lab),
        "lab0 2, lab1 5, lab10 1, lab2 6, lab3 3, lab4 2"
    );
    assert_eq!(lab.json("stats lab1")["config"]["overhead"], 4);
}

#[test]
fn in_version_1_a_star_is_part_of_a_name() {
    let lab = Lab::new();
    add(&lab, "lab*");
    let file = Scratch::new("version = 1\n[interfaces.'lab*']\nrate = '1mbit'\nrank = 'mark'");
    lab.ok(&format!("apply {file}"));
    assert_eq!(rates(&lab), "lab* 1");
}

#[test]
fn follow_keeps_up_with_patterns_and_the_default_route() {
    let lab = Lab::new();
    let file = Scratch::new(
        "version = 2\n[defaults]\nrank = 'mark'\n[default_route]\nrate = '5mbit'\n\
         [interfaces.'wan?']\nrate = '1mbit'",
    );
    let ran = lab.ok(&format!("apply {file}"));
    assert!(ran.err.contains("no default route") && ran.err.contains("wan?: no interface"));
    let _follower = Running::start(&lab, &format!("apply --follow {file}"));
    let becomes = |script: &str, wanted: &str| {
        lab.sh(script);
        eventually(wanted, || rates(&lab) == wanted);
    };
    becomes("ip route add default via 192.0.2.2", "lab0 5");
    add(&lab, "wan0");
    becomes("true", "lab0 5, wan0 1");
    becomes("ip route replace default dev wan0", "wan0 5");
    // With no route at all, the last uplink stays as it is.
    lab.sh("ip route del default");
    add(&lab, "wan1");
    becomes("true", "wan0 5, wan1 1");
    becomes(
        "echo 0 > /proc/sys/net/ipv6/conf/wan1/disable_ipv6; ip -6 route add default dev wan1",
        "wan0 1, wan1 5",
    );
}
