//! `doctor`.

use rifo_user::lab::Pair;
use serde_json::Value;

use crate::common::{RIFO, Ran};
use crate::support::{Lab, under_load};

/// One check's findings, as `level: found -> remedy`.
pub fn findings(ran: &Ran, check: &str) -> String {
    let report: Value = serde_json::from_str(&ran.out).unwrap();
    let all = report["findings"].as_array().unwrap();
    assert!(
        all.iter()
            .all(|it| (it["level"] == "ok") == it["remedy"].is_null()),
        "{all:?}"
    );
    let line = |it: &Value| format!("{}: {} -> {}\n", it["level"], it["found"], it["remedy"]);
    all.iter()
        .filter(|it| it["check"] == check)
        .map(line)
        .collect::<String>()
        .replace('"', "")
}

#[track_caller]
pub fn says(ran: &Ran, check: &str, level: &str, text: &str) {
    let found = findings(ran, check);
    assert!(
        found
            .lines()
            .any(|it| it.starts_with(level) && it.contains(text)),
        "{found}"
    );
}

const EXAMINE: &str = "doctor lab0 --json --seconds 1";

#[test]
fn doctor_finds_what_is_missing() {
    let lab = Lab::new();
    let before = lab.tc();
    let ran = lab.rifo(EXAMINE);
    assert_eq!(ran.code, Some(1));
    says(&ran, "program", "ok", "accepts");
    says(&ran, "qdisc", "problem", "attach lab0 --rate");
    says(&ran, "rifo", "warning", "not attached");
    assert_eq!(lab.tc(), before);

    let ran = lab.command(
        "setpriv",
        &format!("--bounding-set=-sys_admin {RIFO} doctor --json"),
    );
    assert_eq!(ran.code, Some(1));
    says(
        &ran,
        "privileges",
        "problem",
        "lacks CAP_SYS_ADMIN -> run it as root",
    );
    lab.rifo("doctor absent0").fails(1, &["no interface"]);
}

#[test]
fn doctor_tells_a_queue_that_fills_from_a_bottleneck_elsewhere() {
    let lab = Lab::new();
    lab.sh(
        "tc qdisc add dev lab0 root pfifo limit 1000; tc qdisc add dev lab0 clsact
            tc filter add dev lab0 egress prio 9 u32 match u32 0 0 classid 1:1",
    );
    lab.ok("attach lab0 --rank mark");
    let ran = lab.ok(EXAMINE);
    says(&ran, "queue", "warning", "run this again under load");
    says(&ran, "neighbours", "ok", "RIFO, then a filter");

    lab.send(0, 100, 10);
    let ran = under_load(&lab.0.sender, Pair::RECEIVER[0], &[(10, 1400)], || {
        lab.ok(EXAMINE)
    });
    says(&ran, "queue", "warning", "`rifo-user set lab0 --rate RATE`");
    says(&ran, "ranks", "warning", "use --rank las");

    let lab = Lab::frozen();
    lab.send(0, 10, 1000);
    says(&lab.ok(EXAMINE), "queue", "ok", "waited here 100%");
}
