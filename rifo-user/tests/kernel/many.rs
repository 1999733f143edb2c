//! Work follows what it concerns. These count calls and wake-ups; `bench service` has the times.

use std::fs;
use std::time::Duration;

use crate::common::{RIFO, Scratch};
use crate::fleet::add;
use crate::service::{Service, text};
use crate::support::{Lab, number};

const SECTION: &str = "[interfaces.'lab*']; rate = '5mbit'; rank = 'mark'";

/// How often a command asks for the qdiscs or the interfaces of the whole namespace, and loads a program.
fn sweeping_calls(lab: &Lab, arguments: &str) -> [usize; 2] {
    let log = lab
        .command(
            "strace",
            &format!("-f -e trace=sendto,bpf {RIFO} {arguments}"),
        )
        .ok()
        .err;
    let is_listing = |it: &&str| {
        it.contains("NLM_F_DUMP") && (it.contains("RTM_GETQDISC") || it.contains("RTM_GETLINK"))
    };
    [
        log.lines().filter(is_listing).count(),
        log.matches("prog_name=\"rifo").count(),
    ]
}

#[test]
fn looking_at_many_interfaces_lists_them_once_and_loads_nothing() {
    let (lab, file) = (Lab::new(), Scratch::new(text(SECTION)));
    let calls = |interfaces: std::ops::Range<u32>| {
        interfaces.for_each(|it| add(&lab, &format!("lab{it}")));
        lab.ok(&format!("apply {file}"));
        let commands = ["apply", "apply --dry-run", "apply --follow --dry-run"]
            .map(|it| format!("{it} {file}"));
        (
            commands.map(|it| sweeping_calls(&lab, &it)),
            sweeping_calls(&lab, "status"),
        )
    };
    assert_eq!(calls(1..2).1, calls(2..3).1);
    let (some, more) = (calls(3..6), calls(6..10));
    assert!(
        some.0.iter().zip(more.0).all(|(some, more)| more <= *some),
        "{some:?} {more:?}"
    );
    assert_eq!(sweeping_calls(&lab, "top --json --count 1")[1], 0);
}

#[test]
fn a_change_of_rate_does_not_wake_the_service_and_one_by_another_tool_does() {
    const CHANGES: u64 = 12;
    let lab = Lab::new();
    let service = Service::start(&lab, SECTION, "");
    service.is_ready();
    let wakings = || -> u64 {
        let threads = fs::read_dir(format!("/proc/{}/task", service.process.0.id())).unwrap();
        let statuses =
            threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("status")).ok());
        let count = |status: String| {
            let count = status
                .lines()
                .find_map(|it| it.strip_prefix("voluntary_ctxt_switches:"));
            count.unwrap().trim().parse::<u64>().unwrap()
        };
        statuses.map(count).sum()
    };
    std::thread::sleep(Duration::from_secs(1));
    let before = wakings();
    for megabits in 20..20 + CHANGES {
        lab.ok(&format!("set lab0 --rate {megabits}mbit"));
    }
    // Its round of every half minute may have come in between.
    assert!(wakings().saturating_sub(before) < CHANGES);
    lab.sh("tc qdisc change dev lab0 root tbf rate 1mbit burst 5k limit 1mb");
    service.answers("/readyz", 503, "the shaper does not run at");
    lab.ok("set lab0 --rate 9mbit");
    service.is_ready();
}

#[test]
fn only_the_transmit_queues_in_use_get_lanes() {
    let lab = Lab::new();
    lab.sh(
        "ip link add many0 numtxqueues 64 type veth peer name far0; ethtool -L many0 tx 2
            ip link set many0 up; ip link set far0 up",
    );
    let built = || {
        lab.sh("exec tc qdisc show dev many0")
            .matches("parent 71f0:")
            .count()
    };
    let notices = || lab.json("stats many0")["notices"].clone();
    lab.ok("attach many0 --lanes 2");
    assert_eq!((built(), &notices()[0]), (2, &serde_json::Value::Null));
    for (queues, wanted) in [(12, 12), (1, 12)] {
        lab.sh(&format!("exec ethtool -L many0 tx {queues}"));
        assert_eq!(notices()[0]["code"] == "lanes_broken", queues == wanted);
        lab.ok("set many0");
        assert_eq!((built(), &notices()[0]), (wanted, &serde_json::Value::Null));
    }
    assert_eq!(number(&lab.json("stats many0")["config"]["lanes"]), 2);
}
