//! What rules do to packets: classes, limits and exemptions.

use rifo_user::lab::Pair;
use rifo_user::lab::frame::Datagram;

use crate::grades::{ahead, marked};
use crate::kinds::LaneKinds;
use crate::rules::list;
use crate::sluice::{Sluice, payload};
use crate::support::{Lab, eventually, number};

/// The ports of the flows that [`marked`] calls `R` and `D`.
const RULED: u8 = b'R';
const OTHER: u8 = b'D';
/// Where the long transfers of the first limit wait.
const LONG_QUEUE: &str = "handle 7040:";

fn each_kind(mut check: impl FnMut(&Lab, LaneKinds)) {
    for kinds in [LaneKinds::fair("prio"), LaneKinds::fifo("htb")] {
        let lab = Lab::new();
        if kinds.exist_or_skip(&lab) {
            check(&lab, kinds);
        }
    }
}

fn many(label: u8, count: usize) -> Vec<Vec<u8>> {
    vec![marked(label, 0); count]
}

#[test]
fn background_yields_and_urgent_wins_but_neither_shuts_out_a_light_flow() {
    for (class, loser, winner) in [("background", RULED, OTHER), ("urgent", OTHER, RULED)] {
        // With a limit somewhere, the classes are built otherwise.
        for limit in ["", "--limit 8kbit"] {
            let lab = Lab::new();
            lab.ok("attach lab0 --rate 8kbit --lanes 2 -B 1mb -k 100%");
            lab.ok(&format!("rule add lab0 a --port {RULED} --class {class}"));
            lab.ok(&format!("rule add lab0 b --port 1 {limit}"));
            let sluice = Sluice::outward(&lab);
            sluice.open();
            // This makes both long transfers.
            sluice.pass(&[many(RULED, 300), many(OTHER, 300)].concat());
            let first = ahead(&sluice, &many(loser, 40), &many(winner, 40));
            assert!(first <= 6, "{first} left first with {class} {limit}");
            sluice.labels().take(40 - first).for_each(drop);
            let first = ahead(&sluice, &many(winner, 40), &many(b'L', 1));
            assert!(
                first <= 3,
                "{first} left before a light flow with {class} {limit}"
            );
        }
    }
}

#[test]
fn a_limit_holds_its_own_packets_and_no_others() {
    each_kind(|lab, kinds| {
        kinds.attach(lab, "--rate 100mbit --download 100mbit");
        kinds.run(
            lab,
            "rule add lab0 slow --port 80-90 --limit 8kbit --download-limit 8kbit",
        );
        for (sluice, way) in [
            (Sluice::outward(lab), ""),
            (Sluice::inward(lab), "/download"),
        ] {
            let held = || lab.backlog(&sluice.device, "root").0;
            // The flow is too fast for a call, and its first packets have left or been dropped.
            for _ in 0..200 {
                sluice.offer(&marked(RULED, 0), 0);
            }
            assert!(held() > 10, "{way} with {kinds:?}");
            sluice.offer(&marked(OTHER, 0), 0);
            assert!(sluice.labels().take(20).any(|it| it == OTHER) && held() > 10);
            let rule = &list(lab)[0];
            let count = |key: &str| number(rule.pointer(&format!("{way}/{key}")).unwrap());
            assert!(count("packets") == 200 && count("drops") > 50, "{rule}");
        }
    });
}

#[test]
fn a_limit_that_goes_lets_its_packets_out() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 100mbit");
    lab.ok("rule add lab0 slow --protocol udp --limit 250kbit");
    let (sluice, before) = (Sluice::outward(&lab), lab.delivered());
    // With ECN, so that none is dropped for having waited.
    for _ in 0..40 {
        sluice.offer(&marked(RULED, 2), 0);
    }
    let drops = number(&list(&lab)[0]["drops"]);
    lab.ok("rule remove lab0 slow");
    assert_eq!(
        (lab.delivered() - before + drops, lab.codes().len()),
        (40, 0)
    );
}

#[test]
fn a_call_passes_the_transfers_that_fill_its_limit() {
    each_kind(|lab, kinds| {
        // The first of these use up what a call may send at once. A sender that pauses earns more.
        eventually("most of a burst is taken for a transfer", || {
            lab.rifo("detach lab0");
            kinds.attach(lab, "--rate 100mbit");
            kinds.run(lab, "rule add lab0 all --protocol udp --limit 100mbit");
            let sluice = Sluice::outward(lab);
            sluice.open();
            sluice.close();
            sluice.queue(&many(RULED, 200));
            lab.backlog("lab0", LONG_QUEUE).0 > 100
        });
        let sluice = Sluice::outward(lab);
        sluice.allow(100);
        sluice.labels().take(100).for_each(drop);
        sluice.queue(&[Datagram::udp(7, &payload(0, b'C')).frame()]);
        sluice.open();
        let place = sluice.labels().position(|it| it == b'C').unwrap();
        assert!(place <= 8, "{place} left first with {kinds:?}");
    });
}

#[test]
fn what_is_exempt_passes_a_shaper_that_holds_all_else() {
    let lab = Lab::new();
    let pristine = lab.tc();
    lab.ok("attach lab0 --rate 8kbit --download 8kbit --overhead 4 --lanes 2 -B 1mb -k 100%");
    lab.ok(&format!(
        "rule add lab0 lan --peer {}/24 --port {RULED} --exempt",
        Pair::RECEIVER[0]
    ));
    let program = lab.stats()["program"]["id"].clone();
    lab.ok("set lab0 --rate 9kbit --download 9kbit");
    assert_eq!(
        (&lab.stats()["program"]["id"], lab.codes().len()),
        (&program, 0)
    );
    for (sluice, way) in [
        (Sluice::outward(&lab), ""),
        (Sluice::inward(&lab), "/download"),
    ] {
        for frame in [many(OTHER, 100), many(RULED, 100)].concat() {
            assert!(sluice.offer(&frame, 0));
        }
        sluice
            .labels()
            .filter(|it| *it == RULED)
            .take(100)
            .for_each(drop);
        let held = || {
            number(
                lab.stats()
                    .pointer(&format!("{way}/queue/packets"))
                    .unwrap(),
            )
        };
        eventually("the rest waits", || (50..100).contains(&held()));
    }
    lab.ok("rule remove lab0 lan");
    assert!(!lab.tc().contains("71ef:") && lab.codes().is_empty());
    lab.ok("rule add lab0 lan --port 1 --exempt");
    lab.ok("detach lab0");
    assert_eq!(lab.tc(), pristine);
}
