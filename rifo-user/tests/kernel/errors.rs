//! Bad requests get one message with a remedy, and change nothing.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use rifo_user::control::{self, Request};
use rifo_user::lab::Pair;
use rifo_user::trace::Tracer;
use rifo_user::{Error, doctor};

use crate::common::RIFO;
use crate::support::{Lab, kernel_is_at_least, under_load};

#[test]
fn refusals_name_the_remedy_and_change_nothing() {
    let lab = Lab::new();
    lab.sh("ip link add down0 type veth peer name down1");
    let before = lab.tc();
    for (arguments, needles) in [
        ("attach eth9", ["no interface 'eth9'", "ip link"]),
        (
            "stats a-name-too-long-for-any-interface",
            ["no interface", "ip link"],
        ),
        ("attach lab0", ["noqueue", "--rate"]),
        ("attach down0", ["is down", "bring it up"]),
        ("attach lab0 --qdisc 7:", ["no qdisc 7:", "tc qdisc show"]),
        ("set lab0 -B 5", ["not attached", "rifo-user attach lab0"]),
        ("stats lab0", ["not attached", "rifo-user attach lab0"]),
        ("status lab0", ["not attached", "rifo-user attach lab0"]),
        ("trace lab0", ["not attached", "rifo-user attach lab0"]),
        ("detach lab0", ["not attached", "lab0"]),
    ] {
        let ran = lab.rifo(arguments);
        assert_eq!(
            (ran.err.lines().count(), ran.out.as_str()),
            (1, ""),
            "{ran:?}"
        );
        ran.fails(1, &needles);
    }
    if !kernel_is_at_least(6, 2) {
        lab.rifo("attach lab0 --rate 1mbit --read direct")
            .fails(1, &["Linux 6.2"]);
        lab.rifo("attach lab0 --rate 1mbit --hook tcx")
            .fails(1, &["Linux 6.6"]);
    }
    assert_eq!(lab.tc(), before);
    assert_eq!(lab.json("status")["interfaces"], serde_json::json!([]));
}

#[test]
fn an_ingress_qdisc_in_the_way_is_explained() {
    let lab = Lab::new();
    lab.sh("tc qdisc add dev lab0 ingress");
    let before = lab.tc();
    lab.rifo("attach lab0 --rate 1mbit --hook clsact")
        .fails(1, &["ingress qdisc", "clsact"]);
    assert_eq!(lab.tc(), before);
}

#[test]
fn without_privileges_it_says_so() {
    let lab = Lab::new();
    // Root without its capabilities, since another user may not be able to reach the binary.
    let powerless = |arguments| {
        lab.command(
            "setpriv",
            &format!("--bounding-set=-all --inh-caps=-all {RIFO} {arguments}"),
        )
    };
    let before = lab.tc();
    for arguments in [
        "attach lab0 --rate 1mbit",
        "demo",
        "replay - --engine kernel",
    ] {
        powerless(arguments).fails(1, &["not permitted", "as root"]);
    }
    assert_eq!(lab.tc(), before);
    lab.ok("attach lab0 --rate 1mbit");
    for arguments in ["stats lab0", "status", "set lab0 -B 5", "detach lab0"] {
        powerless(arguments).fails(1, &["not permitted", "as root"]);
    }
}

#[test]
fn a_caller_can_tell_errors_apart_by_their_type() {
    let lab = Lab::new();
    let attach = |name| {
        lab.0
            .sender
            .run(|| control::attach(name, &Request::default()))
    };
    assert!(matches!(attach("lab0"), Err(Error::Refused(_))));

    lab.ok("attach lab0 --rate 1mbit");
    let traced = lab
        .0
        .sender
        .run(|| Tracer::start_on_downloads("lab0", 1, 1).map(drop));
    assert!(matches!(traced, Err(Error::NoDownloads(name)) if name == "lab0"));
    let (watch, stop) = (Duration::from_secs(1), AtomicBool::new(true));
    let examined = under_load(&lab.0.sender, Pair::RECEIVER[0], &[(2, 1400)], || {
        lab.0
            .sender
            .run(|| doctor::examine_unless(Some("lab0"), watch, &stop))
    });
    assert!(matches!(examined, Err(Error::Interrupted)));

    lab.ok("set lab0 --download 1mbit");
    let ifb = lab.stats()["download"]["device"].take();
    lab.sh("exec ip link del lab0");
    assert!(matches!(attach(ifb.as_str().unwrap()), Err(Error::Leftover(name)) if name == ifb));

    let failed = lab.0.sender.sh("exit 3");
    assert!(matches!(failed, Err(Error::Script { status, .. }) if status.code() == Some(3)));
}
