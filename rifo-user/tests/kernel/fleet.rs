//! One configuration file for many hosts: patterns and the default route.

use crate::common::{RIFO, Scratch, repository};
use crate::service::Service;
use crate::support::{Lab, eventually, number};
use crate::tools::Running;

/// Each interface that has RIFO, with its rate in Mbit/s.
pub fn rates(lab: &Lab) -> String {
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

pub fn add(lab: &Lab, name: &str) {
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

#[test]
fn a_default_route_through_nexthop_objects_is_found_and_followed() {
    let lab = Lab::new();
    add(&lab, "wan0");
    lab.sh("echo 0 > /proc/sys/net/ipv4/nexthop_compat_mode
            ip nexthop add id 1 dev lab0; ip nexthop add id 2 dev wan0; ip nexthop add id 3 group 1
            ip route add default nhid 3");
    let _service = Service::start(&lab, "[default_route]; rate = '5mbit'; rank = 'mark'", "");
    for (script, wanted) in [
        ("true", "lab0 5"),
        ("ip nexthop replace id 3 group 1/2", "lab0 5, wan0 5"),
        ("ip nexthop replace id 1 dev wan0", "wan0 5"),
    ] {
        lab.sh(script);
        eventually(wanted, || rates(&lab) == wanted);
    }
}

#[test]
fn a_section_can_be_for_some_hosts_only() {
    let lab = Lab::new();
    let file = Scratch::new(
        "version = 3\n[defaults]\nrank = 'mark'\n[[interfaces.lab0]]\nrate = '1mbit'\n\
         [[interfaces.lab0]]\nhosts = ['edge-0[12]', '*.test']\nrate = '2mbit'\n\
         [interfaces.absent]\nhosts = 'other'",
    );
    for (host, wanted) in [
        ("edge-03", 1),
        ("Edge-01.example", 2),
        ("edge-011", 1),
        ("a.test", 2),
    ] {
        lab.sh(&format!(
            "exec unshare --uts sh -ec 'echo {host} > /proc/sys/kernel/hostname; exec {RIFO} apply {file}'"
        ));
        assert_eq!(rates(&lab), format!("lab0 {wanted}"), "{host}");
    }
}

#[test]
fn a_rate_can_be_a_share_of_the_links_speed_and_follows_that() {
    let lab = Lab::new();
    // A bridge has a speed only while it has a port.
    lab.sh("ip link add br0 up type bridge");
    lab.rifo("attach br0 --rate 95%")
        .fails(1, &["br0 reports none"]);
    lab.rifo("attach lab0 --rate 101%")
        .fails(2, &["such as 95%"]);
    let rates = || ["rate", "download"].map(|it| lab.stats()["config"][it].as_u64());
    let service = Service::start(
        &lab,
        "[interfaces.lab0]; rate = '95%'; download = '0.5 %'; rank = 'mark'",
        "",
    );
    service.is_ready();
    assert_eq!(rates(), [Some(9_500_000_000), Some(50_000_000)]);
    assert_eq!(service.metrics("rifo_config_unmet"), "");
    lab.ok("set lab0 --download 1%");
    lab.ok("set lab0 --rate 7mbit");
    lab.ok("set lab0");
    assert_eq!(rates(), [Some(7_000_000), Some(100_000_000)]);

    lab.ok("attach br0 --rate 1mbit --rank mark");
    lab.sh("ip link set lab0 master br0");
    lab.ok("set br0 --rate 50%");
    lab.sh("ip link set lab0 nomaster; ip tuntap add tap0 mode tap; ethtool -s tap0 speed 100");
    lab.ok("set br0 -T 9");
    assert_eq!(lab.json("stats br0")["config"]["rate"], 5_000_000_000_u64);
    lab.ok("attach tap0 --rate 50% --rank mark");
    lab.sh("ethtool -s tap0 speed 1000");
    lab.ok("set tap0");
    assert_eq!(lab.json("stats tap0")["config"]["rate"], 500_000_000);
}
