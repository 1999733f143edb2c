//! This release takes over what each earlier one attached, while traffic flows.
//!
//! `cargo xtask test` builds those releases, and names their folder in `RIFO_RELEASES`.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rifo_user::lab::Pair;
use serde_json::{Value, json};

use crate::download::Inbound;
use crate::support::{Lab, assert_freed, eventually, hooks, number, skip, under_load};

/// The statistics of what goes out, and of downloads if they are scheduled.
fn directions(stats: &Value) -> impl Iterator<Item = &Value> {
    [stats, &stats["download"]]
        .into_iter()
        .filter(|it| !it.is_null())
}

/// Does `work` while packets flow both ways, from before it starts until after it ends. Returns how
/// many went each way.
fn amid_traffic(hosts: &Inbound, work: impl FnOnce()) -> u64 {
    let (stop, sent) = (AtomicBool::new(false), AtomicU64::new(0));
    let flows = || {
        let since = sent.load(Relaxed);
        eventually("traffic flows", || sent.load(Relaxed) > since + 10);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..60_000).take_while(|_| !stop.load(Relaxed)) {
                hosts.lab.send(0, 1, 100);
                hosts.send(1, 100);
                sent.fetch_add(1, Relaxed);
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        flows();
        work();
        flows();
        stop.store(true, Relaxed);
    });
    sent.into_inner()
}

/// The program of an earlier release. `None`, and says so, where there is none.
fn release(version: &str) -> Option<String> {
    let folder = std::env::var("RIFO_RELEASES").ok();
    if folder.is_none() {
        skip("the earlier releases are built only for `cargo xtask test`, on the host");
    }
    Some(format!("{}/rifo-user-{version}", folder?))
}

/// The release attaches with `flags`, and then makes the `change` of rates in place. `check` sees
/// the interface once this one has taken it over.
fn take_over(version: &str, flags: &str, change: Option<&str>, check: impl Fn(&Lab)) {
    let Some(release) = release(version) else {
        return;
    };
    for hook in hooks() {
        let hosts = Inbound::new();
        let lab = &hosts.lab;
        // Without it, complaints of a closed port would count as downloads.
        let sink = (lab.0.receiver).run(|| UdpSocket::bind((Pair::RECEIVER[0], 5555)));
        let _sink = sink.unwrap();
        lab.sh("tc qdisc add dev lab0 clsact; tc qdisc add dev lab0 root handle 5: pfifo limit 77");
        let (before, delivered) = (hosts.surroundings(), lab.delivered());
        let earlier = |arguments: &str| lab.command(&release, arguments).ok().out;
        let programs = |stats: &Value| {
            directions(stats)
                .map(|it| number(&it["program"]["id"]))
                .collect::<Vec<_>>()
        };

        earlier(&format!(
            "attach lab0 {flags} --replace-qdisc --hook {hook}"
        ));
        let old_programs = programs(&lab.stats());
        change.map(|it| earlier(&format!("set lab0 {it}")));
        let old = lab.stats();
        assert_eq!(old["working"], true);
        assert_eq!(programs(&old), old_programs, "the change was not in place");

        assert!(
            lab.rifo("trace lab0")
                .err
                .contains("run `rifo-user set lab0`")
        );
        assert_eq!(programs(&lab.stats()), old_programs, "looking upgraded it");

        let sent = amid_traffic(&hosts, || drop(lab.ok("set lab0 --ecn on")));
        hosts.receives(sent.try_into().unwrap());
        eventually("all arrive", || lab.delivered() - delivered == sent);
        let new = lab.stats();
        assert_eq!(
            (&new["working"], &new["notices"]),
            (&json!(true), &json!([]))
        );
        assert_eq!(programs(&new).len(), old_programs.len());
        for (old, new) in directions(&old).zip(directions(&new)) {
            let range = number(&new["config"]["tracking_range"]);
            let counts = [&new["packets"]["admitted"], &new["registers"]["counter"]];
            assert_eq!(counts.map(number), [sent, (sent - 1) % range + 1]);
            assert_eq!(new["bytes"]["admitted"], sent * 142);
            for setting in ["rate", "download", "lanes", "rank"] {
                assert_eq!(new["config"][setting], old["config"][setting], "{setting}");
            }
        }
        old_programs.into_iter().for_each(assert_freed);

        check(lab);
        lab.ok("detach lab0");
        assert_eq!(hosts.surroundings(), before);
    }
}

#[test]
fn release_0_1_is_taken_over_and_keeps_its_one_lane() {
    take_over("0.1.0", "--rate 100mbit", None, |lab| {
        assert_eq!(lab.stats()["config"]["lanes"], 1);
        lab.ok("set lab0 --lanes 2");
        assert_eq!(lab.stats()["config"]["lanes"], 2);
    });
}

#[test]
fn release_0_2_is_taken_over_with_its_two_lanes_and_their_counts() {
    take_over("0.2.0", "--rate 100mbit", None, |lab| {
        let stats = lab.stats();
        let lanes = [0, 1].map(|lane| number(&stats["lanes"][lane]["packets"]));
        assert_eq!(stats["packets"]["admitted"], lanes[0] + lanes[1]);
    });
}

#[test]
fn a_heavy_flow_is_still_heavy_once_its_table_has_been_converted() {
    for version in ["0.1.0", "0.2.0"] {
        let Some(release) = release(version) else {
            return;
        };
        let lab = Lab::new();
        lab.command(&release, "attach lab0 --rate 1mbit").ok();
        let light = || {
            let bands = &lab.stats()["ranks"];
            number(&bands[0]["admitted"]) + number(&bands[0]["dropped"])
        };
        let seen = || {
            number(&lab.stats()["packets"]["admitted"]) + number(&lab.stats()["packets"]["dropped"])
        };
        under_load(&lab.0.sender, Pair::RECEIVER[0], &[(8, 1400)], || {
            eventually("the flow is heavy", || seen() > light() + 200);
            let before = light();
            lab.ok("set lab0 --ecn on");
            let taken_over = seen();
            eventually("it sends on", || seen() > taken_over + 100);
            assert_eq!(light(), before, "{version}");
        });
    }
}

#[test]
fn release_0_2_is_taken_over_with_its_downloads() {
    take_over("0.2.0", "--rate 100mbit --download 200mbit", None, |lab| {
        assert_eq!(lab.stats()["download"]["config"]["rate"], 200_000_000);
    });
}

#[test]
fn release_0_2_is_taken_over_with_the_rates_that_it_changed_in_place() {
    let change = Some("--rate 70mbit --download 90mbit");
    take_over("0.2.0", "--rate 20mbit --download 30mbit", change, |lab| {
        let (stats, shown) = (lab.stats(), lab.sh("exec tc qdisc show"));
        let rates = ["rate", "download"].map(|it| number(&stats["config"][it]));
        assert_eq!(rates, [70_000_000, 90_000_000]);
        let shaped = ["rate 70Mbit", "rate 90Mbit"].map(|it| shown.contains(it));
        assert_eq!(shaped, [true; 2], "{shown}");
    });
}
