//! The length that the program reads, for each kind of queue.

use crate::support::{FROZEN, Lab, number, on_two_cpus, reads, skip};

/// Never drops, so that the queue holds whatever was sent.
const WATCH: &str = "--rank mark --observe on";

/// After a backlog has built up, the next packet must find exactly what `tc` shows.
#[track_caller]
fn assert_reads_truly(lab: &Lab, which: &str, what: &str) {
    let (packets, bytes) = lab.backlog("lab0", which);
    assert!(packets >= 10, "{what}: the queue holds only {packets}");
    let before = lab.stats();
    let expected = if before["config"]["buffer_unit"] == "bytes" {
        bytes
    } else {
        packets
    };
    lab.send(1, 1, 1400);
    assert_eq!(number(&before["queue"]["length"]), expected, "{what}");
    assert_eq!(
        number(&lab.stats()["queue"]["last_seen"]),
        expected,
        "{what}"
    );
}

fn fill(lab: &Lab, flows: usize) {
    for _ in 0..flows {
        lab.send(1, 5, 1400);
    }
}

/// Each way of reading, with the units taking turns.
fn variants() -> impl Iterator<Item = String> {
    let units = ["-B 1000", "-B 1mb"].into_iter();
    units
        .zip(reads().iter().cycle())
        .map(|(unit, read)| format!("{WATCH} {unit} --read {read}"))
}

#[test]
fn shaping_qdiscs_are_read_truly() {
    let under = |parent: &str| format!("tc qdisc add dev lab0 parent {parent} {FROZEN}");
    let shapers = [
        FROZEN.to_owned(),
        "netem delay 200s".into(),
        "cake bandwidth 64bit".into(),
        format!("prio; {}; {}", under("1:1"), under("1:2")),
        "htb default 1; tc class add dev lab0 parent 1: classid 1:1 htb rate 64bit quantum 1514"
            .into(),
        format!("{FROZEN}; tc qdisc add dev lab0 parent 1:1 fq_codel"),
    ];
    let (lab, mut previous) = (Lab::frozen(), FROZEN.to_owned());
    // The program stays while the qdisc under it is replaced.
    for flags in variants() {
        lab.ok(&format!("attach lab0 {flags}"));
        for qdisc in &shapers {
            if lab.sh_or_skip(&format!(
                "tc qdisc del dev lab0 root || true; tc qdisc add dev lab0 root handle 1: {qdisc}"
            )) {
                fill(&lab, 4);
                assert_reads_truly(&lab, "root", &format!("{qdisc} after {previous}, {flags}"));
                previous.clone_from(qdisc);
            }
        }
        lab.sh(&format!(
            "tc qdisc del dev lab0 root || true; tc qdisc add dev lab0 root {FROZEN}"
        ));
    }
}

/// The link as a device with `queues` transmit queues, each shaped to a standstill.
fn multiqueue(queues: u32) -> Lab {
    let lab = Lab::new();
    lab.sh(&format!(
        "ip link del lab0; ip link add lab0 numtxqueues {queues} type veth peer name far0 numrxqueues {queues}
         ip address add 192.0.2.1/24 dev lab0; ip link set lab0 up; ip link set far0 up
         ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev lab0
         tc qdisc add dev lab0 clsact; tc qdisc add dev lab0 root handle 1: mq
         for queue in $(seq {queues}); do
             printf 'qdisc add dev lab0 parent 1:%x handle %x: {FROZEN}\\n' $queue $((queue + 255))
         done | tc -batch -"
    ));
    lab
}

#[test]
fn mq_is_the_sum_of_its_queues() {
    for (queues, flags) in [4, 64]
        .into_iter()
        .flat_map(|queues| variants().map(move |it| (queues, it)))
    {
        let lab = multiqueue(queues);
        lab.ok(&format!("attach lab0 {flags}"));
        fill(&lab, 24);
        assert_reads_truly(&lab, "root", &format!("{queues} queues, {flags}"));
    }
}

#[test]
fn a_change_in_the_number_of_queues_is_followed() {
    let lab = multiqueue(8);
    lab.sh("ethtool -L lab0 tx 2");
    lab.ok(&format!("attach lab0 {WATCH} -B 1000"));
    for queues in [8, 3] {
        lab.sh(&format!("ethtool -L lab0 tx {queues}"));
        fill(&lab, 24);
        assert_reads_truly(&lab, "root", &format!("{queues} queues"));
    }
}

#[test]
fn a_chosen_child_is_read_alone_and_missed_safely() {
    for flags in variants() {
        let lab = multiqueue(64);
        // One flow has one queue, and its handle shares a hash chain with three others.
        lab.send(1, 200, 1400);
        let shown: serde_json::Value =
            serde_json::from_str(&lab.sh("tc -s -j qdisc show dev lab0")).unwrap();
        let busy = shown
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["kind"] == "tbf" && it["qlen"] != 0)
            .unwrap();
        let (handle, parent) = (
            busy["handle"].as_str().unwrap(),
            busy["parent"].as_str().unwrap(),
        );
        fill(&lab, 24);
        lab.ok(&format!("attach lab0 {flags} --qdisc {handle}"));
        assert_reads_truly(&lab, &format!("handle {handle}"), &flags);
        assert!(lab.backlog("lab0", "root").0 > lab.backlog("lab0", &format!("handle {handle}")).0);

        lab.sh(&format!("tc qdisc del dev lab0 parent {parent}"));
        lab.send(1, 3, 100);
        let stats = lab.stats();
        assert_eq!(
            (
                &stats["state"],
                number(&stats["reasons"]["no_queue"]["packets"])
            ),
            (&"passing".into(), 3)
        );
        assert!(
            lab.ok("status lab0")
                .out
                .contains(&format!("the qdisc {handle} is gone"))
        );
    }
}

/// These qdiscs queue only while the driver is busy. An ifb takes `txqueuelen` + 1 packets and
/// stops until the softirq ends, so the last of 15 copies made within one finds 5 in the qdisc.
#[test]
fn work_conserving_qdiscs_are_read_truly_on_two_cpus() {
    if aya::util::nr_cpus().unwrap() > 4 {
        return skip(
            "with this many CPUs a lockless queue's sum is shared for a moment; the virtual machines run this",
        );
    }
    let lab = Lab::new();
    let copies = "action mirred egress mirror dev relay0 ".repeat(15);
    let setup = format!(
        "ip link add slow0 numtxqueues 2 txqueuelen 8 type ifb; ip link add relay0 type veth peer name relay1
         for link in slow0 relay0 relay1; do ip link set $link up; done
         tc qdisc add dev relay0 clsact; tc qdisc add dev lab0 clsact
         tc filter add dev relay0 egress u32 match u32 0 0 action mirred egress redirect dev slow0
         tc filter add dev lab0 egress u32 match u32 0 0 {copies}"
    );
    if !lab.sh_or_skip(&setup) {
        return;
    }
    let mq = |child| {
        format!("mq; for queue in 1 2; do tc qdisc replace dev slow0 parent 1:$queue {child}; done")
    };
    let qdiscs = [
        "pfifo_fast".into(),
        mq("pfifo_fast"),
        "pfifo".into(),
        "fq_codel".into(),
        "fq".into(),
        mq("fq_codel"),
    ];
    let turn = std::sync::Mutex::new(());
    for flags in variants() {
        lab.sh("tc qdisc del dev slow0 root || true");
        lab.ok(&format!("attach slow0 {flags}"));
        let expected = if flags.contains("1mb") { 5 * 142 } else { 5 };
        for qdisc in &qdiscs {
            if lab.sh_or_skip(&format!(
                "tc qdisc del dev slow0 root || true; tc qdisc add dev slow0 root handle 1: {qdisc}"
            )) {
                // Each CPU has its own counters.
                on_two_cpus(|_| {
                    let _turn = turn.lock().unwrap();
                    lab.send(1, 1, 100);
                    assert_eq!(
                        lab.json("stats slow0")["queue"]["last_seen"],
                        expected,
                        "{qdisc}, {flags}"
                    );
                });
            }
        }
    }
}

#[test]
fn without_a_queue_everything_passes_and_status_says_so() {
    let lab = Lab::frozen();
    lab.ok("attach lab0 -B 1 --rank mark");
    lab.sh("tc qdisc del dev lab0 root");
    let before = lab.delivered();
    lab.send(1, 50, 100);
    let stats = lab.stats();
    assert_eq!(lab.delivered() - before, 50);
    assert_eq!(
        (
            &stats["state"],
            number(&stats["reasons"]["no_queue"]["packets"])
        ),
        (&"passing".into(), 50)
    );
    assert!(lab.ok("status").out.contains("no queue any more"));
}

/// Freed or reused memory would show as a length that these qdiscs cannot have.
#[test]
fn two_cpus_sending_and_replacing_the_qdisc_yield_no_false_length() {
    let lab = multiqueue(4);
    lab.ok("attach lab0 -B 100 -k 1 --rank mark");
    let swap = "qdisc del dev lab0 root\nqdisc add dev lab0 root mq\nqdisc del dev lab0 root\n\
                qdisc add dev lab0 root tbf rate 8bit burst 1600 limit 5000\n";
    std::thread::scope(|scope| {
        let churn = scope.spawn(|| {
            lab.sh(&format!(
                "for round in $(seq 15); do printf '{swap}'; done | tc -batch -"
            ))
        });
        for _ in (0..5000).take_while(|_| !churn.is_finished()) {
            // No more than fit under B, for as long as the first qdiscs stand.
            lab.send(
                1,
                if lab.backlog("lab0", "root").0 < 10 {
                    80
                } else {
                    0
                },
                100,
            );
        }
    });
    let stats = lab.stats();
    assert!(number(&stats["packets"]["admitted"]) > 0);
    assert_eq!(stats["packets"]["dropped"], 0);
}

#[test]
fn defaults_follow_the_qdisc_and_a_low_limit_is_warned_of() {
    let lab = Lab::new();
    lab.sh("tc qdisc add dev lab0 root handle 1: htb default 1
            tc class add dev lab0 parent 1: classid 1:1 htb rate 30mbit ceil 50mbit quantum 1514
            tc qdisc add dev lab0 parent 1:1 pfifo limit 50");
    assert!(!lab.ok("attach lab0").err.contains("warning"));
    let config = &lab.stats()["config"];
    assert_eq!(
        ["link_rate", "buffer"].map(|it| number(&config[it])),
        [50_000_000, 50]
    );
    assert!(
        lab.ok("set lab0 -B 51")
            .err
            .contains("limit (50 packets) is below B (51 packets)")
    );
    assert!(lab.ok("status lab0").out.contains("is below B"));

    lab.sh("tc qdisc replace dev lab0 root handle 2: pfifo");
    lab.ok("attach lab0");
    let config = &lab.stats()["config"];
    assert_eq!(
        (number(&config["link_rate"]), &config["link_rate_source"]),
        (10_000_000_000, &"driver".into())
    );
}
