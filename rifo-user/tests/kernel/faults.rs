//! Whatever goes wrong, `status` describes what is left and `detach` cleans it.

use nix::sys::signal::Signal;

use crate::common::{RIFO, Ran};
use crate::support::{Lab, assert_freed, hooks, in_vm, number};
use crate::tools::Running;

/// The lines by which strace shows a call that changes the interface.
const CHANGES: [&str; 9] = [
    "RTM_NEWLINK",
    "RTM_SETLINK",
    "RTM_DELLINK",
    "BPF_PROG_ATTACH",
    "BPF_PROG_DETACH",
    "RTM_NEWQDISC",
    "RTM_DELQDISC",
    "RTM_NEWTFILTER",
    "RTM_DELTFILTER",
];

/// Each system call of a command at which to interfere: its name, and which of them it is.
pub fn steps(lab: &Lab, arguments: &str) -> Vec<(&'static str, usize)> {
    let log = lab
        .command("strace", &format!("-e trace=bpf,sendto {RIFO} {arguments}"))
        .ok()
        .err;
    let mut steps = Vec::new();
    for call in ["bpf", "sendto"] {
        let lines: Vec<_> = log.lines().filter(|line| line.starts_with(call)).collect();
        // Before these, the command has only looked and loaded. The emulator has time for no more.
        let wanted = |(index, line): &(usize, &&str)| {
            CHANGES.iter().any(|it| line.contains(it)) || !in_vm() && index + 5 >= lines.len()
        };
        steps.extend(
            lines
                .iter()
                .enumerate()
                .filter(wanted)
                .map(|(index, _)| (call, index + 1)),
        );
    }
    assert!(steps.len() >= 2, "{log}");
    steps
}

/// The call never happens; the process is killed in its place, or it fails.
pub fn interfere(lab: &Lab, arguments: &str, (call, nth): (&str, usize), kill: bool) -> Ran {
    let signal = if kill { ":signal=KILL" } else { "" };
    let inject = format!("-e trace={call} -e inject={call}:error=ENOMEM{signal}:when={nth}");
    lab.command(
        "strace",
        &format!("-o /dev/null {inject} {RIFO} {arguments}"),
    )
}

/// Each command, from the state that it starts in, with a configured qdisc to restore.
fn each_step(mut check: impl FnMut(&Lab, &str, (&str, usize), &str)) {
    for hook in &hooks()[..if in_vm() { 1 } else { hooks().len() }] {
        let attach = format!("attach lab0 --rate 5mbit --replace-qdisc --rank mark --hook {hook}");
        let lab = Lab::new();
        lab.sh("tc qdisc add dev lab0 root handle 3: pfifo limit 77");
        let pristine = lab.tc();
        for arguments in [&attach, "set lab0 --rate 9mbit -B 44", "detach lab0"] {
            let prepare = || {
                if arguments == attach {
                    lab.rifo("detach lab0");
                } else {
                    lab.ok(&attach);
                }
            };
            prepare();
            for step in steps(&lab, arguments) {
                prepare();
                println!("{arguments}, at {step:?}");
                check(&lab, arguments, step, &pristine);
            }
        }
    }
}

#[test]
fn a_loader_killed_at_any_step_leaves_what_detach_cleans() {
    each_step(|lab, arguments, step, pristine| {
        assert_eq!(interfere(lab, arguments, step, true).code, None);
        let status = lab.rifo("status lab0 --json");
        if status.code == Some(0) {
            let status: serde_json::Value = serde_json::from_str(&status.out).unwrap();
            let promised = format!("rate {}Mbit", number(&status["config"]["rate"]) / 1_000_000);
            assert_eq!(
                lab.tc().contains(&promised),
                status["warnings"] == serde_json::json!([]),
                "{status}"
            );
            lab.ok("detach lab0");
        } else {
            status.fails(1, &["not attached"]);
        }
        assert_eq!(lab.tc(), pristine);
    });
}

#[test]
fn a_step_that_fails_changes_nothing() {
    each_step(|lab, arguments, step, pristine| {
        let state = || (lab.tc(), lab.rifo("status lab0").out);
        let before = state();
        let ran = interfere(lab, arguments, step, false);
        if ran.code == Some(0) && arguments.starts_with("detach") {
            // Only the search for what other interfaces have left can fail without harm.
            assert_eq!(lab.tc(), pristine);
        } else if ran.code == Some(0) {
            // aya does without a feature whose probe fails; then the job must be done in full.
            assert_eq!(lab.stats()["warnings"], serde_json::json!([]));
            assert_ne!(state(), before);
        } else {
            ran.fails(1, &["cannot"]);
            assert_eq!(state(), before);
        }
    });
}

#[test]
fn racing_commands_take_turns() {
    for hook in hooks() {
        let lab = Lab::new();
        let before = lab.tc();
        let race = |commands: Vec<String>| -> Vec<Ran> {
            std::thread::scope(|scope| {
                let racers: Vec<_> = commands
                    .iter()
                    .map(|it| scope.spawn(|| lab.rifo(it)))
                    .collect();
                racers.into_iter().map(|it| it.join().unwrap()).collect()
            })
        };
        let attach = |n| format!("attach lab0 --rate {n}mbit -B {n} --rank mark --hook {hook}");
        for ran in race((1..=3).map(attach).collect()) {
            ran.ok();
        }
        race(vec!["set lab0 -T 9".into(), "set lab0 --ecn on".into()]);
        let stats = lab.stats();
        assert_eq!(
            (
                number(&stats["program"]["ahead"]),
                number(&stats["program"]["behind"])
            ),
            (0, 0)
        );
        assert!(
            lab.tc()
                .contains(&format!("rate {}Mbit", stats["config"]["buffer"]))
        );
        assert_eq!(
            (&stats["config"]["tracking_range"], &stats["config"]["ecn"]),
            (&9.into(), &true.into())
        );

        let ran = race(vec!["detach lab0".into(), "detach lab0".into()]);
        assert_eq!(ran.iter().filter(|ran| ran.code == Some(0)).count(), 1);
        assert_eq!(lab.tc(), before);
    }
}

#[test]
fn the_interface_may_go_down_be_renamed_or_be_deleted() {
    for hook in hooks() {
        let lab = Lab::new();
        lab.ok(&format!(
            "attach lab0 --rate 5mbit --rank mark --hook {hook}"
        ));
        lab.send(1, 2, 100);
        lab.sh("ip link set lab0 down; ip link set lab0 name wan0");
        lab.rifo("status lab0").fails(1, &["no interface"]);
        assert_eq!(lab.json("status wan0")["state"], "down");
        lab.ok("set wan0 -B 9");
        lab.sh(
            "ip link set wan0 up; ip neighbour replace 192.0.2.2 lladdr 02:00:00:00:00:02 dev wan0",
        );
        lab.send(1, 3, 100);
        let stats = lab.json("stats wan0");
        assert_eq!(
            (
                &stats["state"],
                number(&stats["reasons"]["rule"]["packets"])
            ),
            (&"active".into(), 5)
        );

        lab.sh("ip link set wan0 down");
        lab.ok("detach wan0");
        assert!(!lab.sh("tc qdisc show").contains("tbf"));
        lab.ok(&format!(
            "attach wan0 --rate 5mbit --rank mark --hook {hook}"
        ));
        let program = number(&lab.json("stats wan0")["program"]["id"]);
        lab.sh("ip link del wan0");
        assert_freed(program);
        assert_eq!(lab.json("status")["interfaces"], serde_json::json!([]));
    }
}

#[test]
fn a_shaper_whose_program_was_removed_is_reported_and_cleaned() {
    let lab = Lab::new();
    let before = lab.tc();
    lab.ok("attach lab0 --rate 5mbit --hook clsact");
    lab.sh("tc qdisc del dev lab0 clsact");
    lab.rifo("status lab0")
        .fails(1, &["shaper but not its program", "detach"]);
    assert_eq!(lab.json("status")["problems"][0]["interface"], "lab0");
    lab.ok("detach lab0");
    assert_eq!(lab.tc(), before);
}

/// The list under `key` of a reader that has looked once, and is stopped where it would wait for
/// whoever makes a change until `change` has been made.
fn read_across(lab: &Lab, (command, key): (&str, &str), change: &str) -> String {
    let stop = "-D -o /proc/self/fd/1 -P /run/rifo/lock -e inject=openat:signal=STOP";
    let arguments = format!("{stop} {RIFO} {command} --json");
    let mut reader = Running::start_program(lab, "strace", &arguments);
    while !reader.line().contains("stopped by SIGSTOP") {}
    lab.ok(change);
    reader.signal(Signal::SIGCONT);
    let (key, mut lines) = (
        format!("\"{key}\":"),
        std::iter::repeat_with(|| reader.line()),
    );
    let line = lines.find(|it| it.contains(&key)).unwrap();
    let rest = line.split_once(&key).unwrap().1;
    rest.split_inclusive(']').next().unwrap().trim().into()
}

#[test]
fn a_reader_reports_no_half_of_a_change() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 10mbit --rank mark --hook clsact");
    lab.sh("exec tc qdisc change dev lab0 root tbf rate 5mbit burst 9000 limit 90000");
    assert_eq!(lab.codes()[0], "shaper_changed");
    let warnings = read_across(&lab, ("stats lab0", "warnings"), "set lab0 --rate 10mbit");
    assert_eq!(warnings, "[]");

    // The qdiscs from before a `detach` and no program from after it look like this.
    lab.sh("exec tc qdisc del dev lab0 clsact");
    let problems = read_across(&lab, ("status", "problems"), "detach lab0");
    assert_eq!(problems, "[]");
}
