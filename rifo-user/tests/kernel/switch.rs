//! Hosts and a switch from one file.

use nix::sys::signal::Signal;
use rifo_lab::switch::{Fault, TestSwitch};
use rifo_user::replay::Arrival;

use crate::common::{Scratch, load};
use crate::export::{scrape, serve};
use crate::support::{Lab, eventually};
use crate::tools::Running;

pub const FILE: &str = "version = 1
[defaults]
arithmetic = 'pow2'
[interfaces.lab0]
rate = '10mbit'
rank = 'header'
[switch]
address = '127.0.0.1:50052'
routes = ['192.0.2.2=8']
";

/// On the loopback of the lab's own namespace.
pub fn start(lab: &Lab) -> TestSwitch {
    lab.sh("exec ip link set lo up");
    let switch = || TestSwitch::start(load("tofino1-pow2"), 50052);
    lab.0.sender.run(switch).unwrap()
}

#[test]
fn apply_sets_up_the_hosts_whether_or_not_the_switch_answers() {
    let (lab, file) = (Lab::new(), Scratch::new(FILE));
    lab.sh("exec ip link set lo up");
    let ran = lab.rifo(&format!("apply {file}"));
    assert!(ran.out.starts_with("lab0: attached"));
    ran.fails(1, &["but not the switch", "cannot reach"]);
    let _switch = start(&lab);
    for effect in ["wrote", "unchanged"] {
        let out = lab.ok(&format!("apply {file}")).out;
        assert!(
            out.contains(&format!("\nswitch 127.0.0.1:50052: {effect}")),
            "{out}"
        );
    }
}

#[test]
fn follow_sets_the_switch_up_when_it_answers_and_after_it_restarts() {
    let (lab, file) = (Lab::new(), Scratch::new(FILE));
    let switch = start(&lab);
    // It would be waited for without end.
    std::fs::write(&file.0, format!("{FILE}timeout = 65535")).unwrap();
    switch.fail(Some(Fault::Stall));
    let mut follower = Running::start(&lab, &format!("apply --follow {file}"));
    assert!(follower.line().starts_with("lab0: attached"));
    drop(switch);
    for _ in 0..2 {
        let _switch = start(&lab);
        while !follower.line().contains(":50052: wrote") {}
    }
    assert_eq!(follower.stop(Signal::SIGTERM), Some(0));
}

#[test]
fn a_switch_that_is_down_does_not_hide_the_hosts_metrics() {
    let (lab, file) = (Lab::new(), Scratch::new(FILE));
    let switch = start(&lab);
    lab.ok(&format!("apply {file}"));
    assert!(
        !switch
            .offer(
                8,
                Arrival {
                    rank: 7,
                    length: 999
                }
            )
            .admitted
    );
    let shows = |line: &str| {
        let page = scrape(&lab).replace(r#"switch="127.0.0.1:50052""#, "");
        assert!(page.contains("rifo_working{interface=\"lab0\"} 1"));
        page.lines().any(|it| it == line)
    };
    std::fs::write(&file.0, "a file that is being edited").unwrap();
    let _exporter = serve(&lab, || {
        Running::start(&lab, &format!("export --config {file} --reload"))
    });
    assert!(!shows("rifo_switch_up{} 0"));

    switch.fail(Some(Fault::Stall));
    std::fs::write(&file.0, format!("{FILE}timeout = 65535")).unwrap();
    eventually("the switch is shown", || shows("rifo_switch_up{} 0"));
    switch.fail(None);
    std::fs::write(&file.0, FILE).unwrap();
    eventually("it is read", || shows("rifo_switch_working{} 1"));
    assert!(shows(
        r#"rifo_switch_packets_total{,port="8",outcome="dropped",reason="full"} 1"#
    ));
    assert!(shows(r#"rifo_switch_queue_cells{,port="8",pipe="1"} 999"#));
    drop(switch);
    eventually("it is down", || shows("rifo_switch_up{} 0"));
    assert!(!shows("rifo_switch_buffer_cells{} 380"));
}
