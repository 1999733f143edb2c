//! `apply`, on several interfaces.

use nix::sys::signal::Signal;

use crate::common::{RIFO, Scratch};
use crate::faults::interfere;
use crate::support::Lab;
use crate::tools::Running;

fn file(sections: &str) -> Scratch {
    Scratch::new(format!("version = 1\n{}", sections.replace("; ", "\n")))
}

fn two_links() -> Lab {
    let lab = Lab::new();
    lab.sh("ip link add lab1 type veth peer name lab2; ip link set lab1 up; ip link set lab2 up");
    lab
}

#[test]
fn apply_converges_and_then_leaves_things_alone() {
    let lab = two_links();
    let before = lab.tc();
    let wanted = |buffer| {
        file(&format!(
            "[defaults]; rank = 'mark'; [interfaces.lab0]; rate = '10mbit'; [interfaces.lab1]; \
             rate = '20mbit'; buffer = {buffer}"
        ))
    };
    let effects = |flags: &str, file: Scratch| {
        let out = lab.ok(&format!("apply {flags} {file}")).out;
        out.lines()
            .map(|line| line.split(": ").nth(1).unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(effects("--dry-run", wanted(50)), ["would attach"; 2]);
    assert_eq!(lab.tc(), before);
    assert_eq!(effects("", wanted(50)), ["attached"; 2]);
    let program = lab.stats()["program"].clone();
    assert_eq!(effects("", wanted(50)), ["unchanged"; 2]);
    assert_eq!(effects("", wanted(60)), ["unchanged", "changed"]);
    assert_eq!(lab.stats()["program"], program);
    assert_eq!(lab.json("stats lab1")["config"]["buffer"], 60);

    lab.sh("tc qdisc change dev lab0 root tbf rate 1mbit burst 5k limit 1mb");
    assert_eq!(effects("", wanted(60)), ["changed", "unchanged"]);
    let off =
        ["lab0", "lab1", "absent"].map(|name| format!("[interfaces.{name}]; enabled = false"));
    assert_eq!(effects("", file(&off.join("; "))), ["detached"; 2]);
    assert_eq!(lab.tc(), before);
}

#[test]
fn one_bad_interface_keeps_all_from_changing() {
    let lab = two_links();
    lab.sh("ip link property add dev lab0 altname uplink");
    let before = lab.tc();
    for (second, complaint) in [
        ("[interfaces.lab1]", "lab1 has no queue"),
        ("[interfaces.absent]", "no interface 'absent'"),
        ("[interfaces.uplink]", "names of one interface"),
    ] {
        let file = file(&format!("[interfaces.lab0]; rate = '10mbit'; {second}"));
        lab.rifo(&format!("apply {file}")).fails(1, &[complaint]);
        assert_eq!(lab.tc(), before);
    }
}

#[test]
fn a_failure_half_way_puts_the_earlier_interfaces_back() {
    let lab = two_links();
    lab.sh("ip link add lab3 type veth peer name lab4; ip link set lab3 up");
    lab.ok("attach lab0 --rate 5mbit --rank mark -B 33");
    lab.ok("attach lab2 --rate 5mbit --rank mark");
    lab.sh("tc qdisc replace dev lab2 root handle 5: pfifo limit 777");
    let (before, program) = (lab.tc(), lab.stats()["program"].clone());
    let file = file(
        "[defaults]; rank = 'mark'; [interfaces.lab0]; rate = '10mbit'; [interfaces.lab1]; \
         rate = '10mbit'; [interfaces.lab2]; enabled = false; [interfaces.lab3]; rate = '10mbit'",
    );
    // The loader reads the kernel's BTF twice for each program, so the last program cannot load.
    let strace = "-o /dev/null -P /sys/kernel/btf/vmlinux -e inject=openat:error=EIO:when=5+";
    lab.command("strace", &format!("{strace} {RIFO} apply {file}"))
        .fails(1, &["BTF"]);
    assert_eq!((lab.tc(), &lab.stats()["program"]), (before, &program));
    lab.rifo("stats lab1").fails(1, &["not attached"]);
}

#[test]
fn a_call_that_fails_is_reported_with_its_interface_and_its_cause() {
    let lab = Lab::new();
    let file = file("[interfaces.lab0]; rate = '10mbit'");
    let apply = format!("apply {file}");
    let log = lab
        .command("strace", &format!("-e trace=sendto {RIFO} {apply}"))
        .err;
    let first = log
        .lines()
        .position(|it| it.contains("TCA_KIND}, \"tbf"))
        .expect(&log);
    lab.ok("detach lab0");
    let ran = interfere(&lab, &apply, ("sendto", first + 1), false);
    ran.fails(1, &["error: lab0: cannot install the qdiscs: ", "memory"]);
}

#[test]
fn follow_sets_an_interface_up_each_time_that_it_appears() {
    let lab = Lab::new();
    let file =
        file("[defaults]; rank = 'mark'; [interfaces.lab0]; rate = '5mbit'; [interfaces.late0]");
    let mut follower = Running::start(&lab, &format!("apply --follow {file}"));
    assert!(follower.line().starts_with("lab0: attached"));
    lab.ok("detach lab0");
    for _ in 0..2 {
        lab.sh("ip link add late0 type veth peer name late1; tc qdisc add dev late0 root pfifo limit 500
                ip link set late1 up; ip link set late0 up");
        while !follower.line().starts_with("late0: attached") {}
        assert_eq!(lab.json("stats late0")["config"]["rank"], "mark");
        lab.sh("ip link del late0");
    }
    // Up first, with a queue only later; and then away to another namespace and back.
    lab.sh("ip link add late0 up type veth peer name late1; sleep 0.3; tc qdisc add dev late0 root pfifo");
    while !follower.line().starts_with("late0: attached") {}
    lab.sh(
        "unshare --net sleep 60 & while [ /proc/$!/ns/net -ef /proc/self/ns/net ]; do sleep 0.05; done
         ip link set late0 netns $!; nsenter --net=/proc/$!/ns/net ip link set late0 netns $$; kill $!
         ip link set late0 up; tc qdisc add dev late0 root pfifo limit 7",
    );
    while !follower.line().contains("B 7 packets") {}
    // What the operator did by hand stands.
    lab.rifo("stats lab0").fails(1, &["not attached"]);
    assert_eq!(follower.stop(Signal::SIGTERM), Some(0));
}
