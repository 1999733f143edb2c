//! Other programs and filters on the same hook.

use aya::programs::{SchedClassifier, TcAttachType};

use crate::support::{Lab, hooks, number, skip};

/// A filter whose work shows: it diverts every packet, so none is delivered.
const DIVERT: &str = "protocol ip u32 match u32 0 0 action mirred egress redirect dev sink0";

fn with_sink() -> Lab {
    let lab = Lab::new();
    lab.sh(
        "ip link add sink0 type veth peer name sink1; ip link set sink0 up; ip link set sink1 up",
    );
    lab
}

#[test]
fn an_older_filter_keeps_running_and_survives() {
    for hook in hooks() {
        let lab = with_sink();
        lab.sh(&format!(
            "tc qdisc add dev lab0 clsact; tc filter add dev lab0 egress pref 10 {DIVERT}"
        ));
        let (before, delivered) = (lab.tc(), lab.delivered());
        lab.ok(&format!(
            "attach lab0 --rate 1gbit --rank mark --hook {hook}"
        ));
        lab.send(1, 5, 100);
        lab.send(0, 5, 100);
        assert_eq!(
            (number(&lab.stats()["packets"]["admitted"]), lab.delivered()),
            (5, delivered),
            "{hook}"
        );
        lab.ok("detach lab0");
        assert_eq!(lab.tc(), before, "{hook}");
    }
}

#[test]
fn a_filter_added_to_our_clsact_survives() {
    let lab = with_sink();
    lab.ok("attach lab0 --rate 1gbit --hook clsact");
    lab.sh(&format!("tc filter add dev lab0 ingress pref 10 {DIVERT}"));
    lab.ok("detach lab0");
    assert!(
        lab.tc().contains("mirred") && !lab.tc().contains("rifo"),
        "{}",
        lab.tc()
    );
}

#[test]
fn a_filter_that_holds_first_place_is_reported() {
    let lab = with_sink();
    lab.sh(&format!(
        "tc qdisc add dev lab0 clsact; tc filter add dev lab0 egress pref 1 {DIVERT}"
    ));
    let before = lab.tc();
    assert!(
        lab.ok("attach lab0 --rate 1gbit --hook clsact")
            .err
            .contains("holds priority 1")
    );
    assert!(lab.ok("status lab0").out.contains("run before RIFO"));
    lab.ok("detach lab0");
    assert_eq!(lab.tc(), before);
}

#[test]
fn another_tcx_program_keeps_its_place_behind_us() {
    if !hooks().contains(&"tcx") {
        return skip("this kernel has no TCX");
    }
    let lab = Lab::new();
    let mut object = aya::Ebpf::load(aya::include_bytes_aligned!(concat!(
        env!("OUT_DIR"),
        "/rifo.o"
    )))
    .unwrap();
    let neighbour: &mut SchedClassifier = object.program_mut("empty").unwrap().try_into().unwrap();
    neighbour.load().unwrap();
    lab.0
        .sender
        .run(|| neighbour.attach("lab0", TcAttachType::Egress))
        .unwrap();
    let names = || -> Vec<_> {
        let (_, programs) = lab
            .0
            .sender
            .run(|| SchedClassifier::query_tcx("lab0", TcAttachType::Egress))
            .unwrap();
        programs
            .iter()
            .map(|it| it.name_as_str().unwrap().to_owned())
            .collect()
    };
    lab.ok("attach lab0 --rate 1gbit");
    lab.ok("set lab0 --rank mark");
    assert_eq!(names(), ["rifo_field", "empty"]);
    lab.ok("detach lab0");
    assert_eq!(names(), ["empty"]);
}
