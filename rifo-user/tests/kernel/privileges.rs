//! The capabilities that `docs/install.md` states: each command works with them, and not with fewer.

use crate::common::{RIFO, Scratch};
use crate::export::{scrape, serve};
use crate::support::{Lab, in_vm, kernel_is_at_least};
use crate::tools::Running;

fn with(capabilities: &[&str], command: &str) -> String {
    let kept: Vec<_> = ["-all".into()]
        .into_iter()
        .chain(capabilities.iter().map(|it| format!("+{it}")))
        .collect();
    format!(
        "--bounding-set={} --inh-caps=-all {RIFO} {command}",
        kept.join(",")
    )
}

#[test]
fn each_command_needs_the_capabilities_stated_and_no_more() {
    const BOTH: &[&str] = &["net_admin", "sys_admin"];
    let reader = if kernel_is_at_least(6, 9) {
        &["sys_admin"]
    } else {
        BOTH
    };
    let lab = Lab::new();
    let trace = Scratch::new("rank,qlen\n1,0\n");
    let file = Scratch::new("version = 1\n[interfaces.lab0]\nrate = '2mbit'\nrank = 'mark'");
    for (command, needed) in [
        (format!("replay {trace}"), &[][..]),
        (
            format!("replay {trace} --engine tofino --arithmetic pow2"),
            &[],
        ),
        ("tofino tune --arithmetic pow2".into(), &[]),
        (format!("replay {trace} --engine kernel"), &["sys_admin"]),
        (
            "attach lab0 --rate 1mbit --rank mark".into(),
            &["bpf", "net_admin", "perfmon"],
        ),
        ("attach lab0 --rate 1mbit --rank mark".into(), BOTH),
        ("set lab0 -B 5".into(), BOTH),
        (format!("apply {file}"), BOTH),
        ("status".into(), reader),
        ("stats lab0".into(), reader),
        ("doctor --seconds 1".into(), BOTH),
        ("detach lab0".into(), BOTH),
    ] {
        // Each run is slow under emulation.
        for left_out in needed.iter().filter(|_| !in_vm()) {
            let fewer: Vec<_> = needed.iter().copied().filter(|it| it != left_out).collect();
            let ran = lab.command("setpriv", &with(&fewer, &command));
            assert_eq!(ran.code, Some(1), "{command} without {left_out}: {ran:?}");
            assert!(
                (ran.err.clone() + &ran.out).contains("as root"),
                "{command} without {left_out}: {ran:?}"
            );
        }
        lab.command("setpriv", &with(needed, &command)).ok();
    }

    lab.ok("attach lab0 --rate 1mbit --rank mark");
    let start = |needed, command| Running::start_program(&lab, "setpriv", &with(needed, command));
    let _exporter = serve(&lab, || start(reader, "export"));
    assert!(scrape(&lab).contains("lab0"));
    assert!(start(reader, "trace lab0").line().starts_with("# -T"));
    let mut demo = start(BOTH, "demo");
    while !demo.line().contains("0-2 s") {}
    for (only, command) in [
        ("net_admin", "export --listen 9744"),
        ("net_admin", "trace lab0"),
        ("net_admin", "demo"),
        ("sys_admin", "demo"),
    ] {
        lab.command("setpriv", &with(&[only], command))
            .fails(1, &["as root"]);
    }
}
