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

/// A program on TCX's head that accepts every packet outright, for as long as the link is held.
fn usurp(lab: &Lab) -> (aya::Ebpf, aya::programs::tc::SchedClassifierLink) {
    use aya::programs::{LinkOrder, tc::TcAttachOptions};
    let object = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/rifo.o"));
    let mut object = aya::Ebpf::load(object).unwrap();
    // The lanes' filter returns 0 for a packet without the sign, and to TCX that means "accept".
    let program: &mut SchedClassifier =
        (object.program_mut("lane_of_rifo").unwrap().try_into()).unwrap();
    program.load().unwrap();
    let head = TcAttachOptions::TcxOrder(LinkOrder::first());
    let link =
        (lab.0.sender).run(|| program.attach_with_options("lab0", TcAttachType::Egress, head));
    let link = program.take_link(link.unwrap()).unwrap();
    (object, link)
}

#[test]
fn attach_regains_the_head_of_tcx_and_order_last_leaves_it() {
    if !hooks().contains(&"tcx") {
        return skip("this kernel has no TCX");
    }
    for lanes in crate::support::LANES {
        let (lab, attach) = (Lab::new(), format!("attach lab0 --rate 1gbit {lanes}"));
        let seen_of_50 = || {
            let before = number(&lab.stats()["packets"]["admitted"]);
            lab.send(0, 50, 100);
            number(&lab.stats()["packets"]["admitted"]) - before
        };
        lab.ok(&attach);
        let _usurper = usurp(&lab);
        assert_eq!(seen_of_50(), 0);
        let shown = lab.ok("status lab0").out;
        lab.ok(&attach);
        assert_eq!(seen_of_50(), 50);
        assert!(
            shown.contains("not working") && shown.contains("--order first"),
            "{shown}"
        );
        assert!(lab.codes().is_empty());

        lab.ok(&format!("{attach} --order last"));
        lab.ok("set lab0 --ecn on");
        assert_eq!((lab.codes().len(), seen_of_50()), (0, 0));
        assert_eq!(lab.codes(), ["bypassed"]);
    }
}

#[test]
fn the_order_changes_among_filters_too() {
    let lab = with_sink();
    lab.sh(&format!(
        "tc qdisc add dev lab0 clsact; tc filter add dev lab0 egress {DIVERT}"
    ));
    let before = lab.tc();
    for (order, place) in [("last", [1, 0]), ("first", [0, 1]), ("last", [1, 0])] {
        lab.ok(&format!(
            "attach lab0 --rate 1gbit --hook clsact --order {order}"
        ));
        let program = &lab.stats()["program"];
        assert_eq!(["ahead", "behind"].map(|it| number(&program[it])), place);
        assert_eq!(lab.tc().matches("direct-action").count(), 1);
    }
    lab.ok("detach lab0");
    assert_eq!(lab.tc(), before);
}
