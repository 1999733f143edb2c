//! The commands that keep running: `trace`, `stats --watch` and `demo`.

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::common::{RIFO, rifo};
use crate::support::{Lab, assert_freed, eventually, in_vm, reads, skip};

/// A command in progress, which ends with the test.
pub struct Running(pub Child, Lines<BufReader<ChildStdout>>);

impl Running {
    pub fn start(lab: &Lab, arguments: &str) -> Self {
        Self::start_program(lab, RIFO, arguments)
    }

    pub fn start_program(lab: &Lab, program: &str, arguments: &str) -> Self {
        let mut command = Command::new(program);
        Self::spawn(lab, command.args(arguments.split_whitespace()))
    }

    pub fn spawn(lab: &Lab, command: &mut Command) -> Self {
        command.stdin(Stdio::null()).stdout(Stdio::piped());
        let mut child = lab.0.sender.run(|| command.spawn()).unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Self(child, lines)
    }

    pub fn line(&mut self) -> String {
        self.1.next().expect("the command ended early").unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id().cast_signed()), signal).unwrap();
    }

    /// Returns the exit status.
    pub fn stop(&mut self, signal: Signal) -> Option<i32> {
        self.signal(signal);
        self.0.wait().unwrap().code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn a_trace_replays_to_the_same_verdicts() {
    let lab = Lab::frozen();
    lab.ok("attach lab0 -T 9 -B 12 --rank mark");
    let mut trace = Running::start(&lab, "trace lab0 --count 40");
    let (flags, header) = (trace.line(), trace.line());
    lab.rifo("trace lab0")
        .fails(1, &["another `rifo-user trace`"]);
    for packet in 0..40 {
        lab.send(1 + packet * 7 % 10, 1, 1000);
    }
    let rows: Vec<_> = [header]
        .into_iter()
        .chain((0..40).map(|_| trace.line()))
        .collect();
    assert_eq!(trace.0.wait().unwrap().code(), Some(0));
    let replayed = rifo(
        &format!("replay - {}", &flags[1..]),
        rows.join("\n").as_bytes(),
    )
    .ok()
    .out;
    assert!(
        replayed
            .lines()
            .eq(rows.iter().map(|row| row.rsplit_once(',').unwrap().0)),
        "{rows:#?}"
    );
    assert!(replayed.contains("drop") && replayed.contains("admit"));
    let stats = lab.stats();
    assert_eq!(
        (&stats["program"]["tracing"], &stats["registers"]["counter"]),
        (&false.into(), &4.into())
    );
}

#[test]
fn a_trace_samples_follows_set_and_stops_when_its_tracer_dies() {
    let lab = Lab::new();
    lab.ok(&format!(
        "attach lab0 --rate 1gbit -T 1000 --read {}",
        reads().last().unwrap()
    ));
    let mut trace = Running::start(&lab, "trace lab0 --sample 10");
    let _headers = (trace.line(), trace.line());
    lab.send(0, 10, 100);
    assert_eq!(trace.line(), "0,0,0,0,10,admit,rule");
    lab.ok("set lab0 -T 77 --rank dscp");
    assert!(trace.line().starts_with("# -T 77 "));
    assert_eq!(lab.stats()["program"]["tracing"], true);
    trace.stop(Signal::SIGKILL);
    eventually("the lease runs out", || {
        lab.stats()["program"]["tracing"] == false
    });
}

#[test]
fn watch_prints_until_interrupted() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 1gbit --rank mark");
    let mut watch = Running::start(&lab, "stats lab0 --watch");
    assert!(watch.line().contains("dropped/s"));
    lab.send(42, 1, 100);
    assert!((0..30).any(|_| watch.line().contains("   42    42  65535")));
    assert_eq!(watch.stop(Signal::SIGINT), Some(0));

    let mut watch = Running::start(&lab, "stats lab0 --watch --json");
    for _ in 0..2 {
        assert_eq!(
            serde_json::from_str::<serde_json::Value>(&watch.line()).unwrap()["packets"]["admitted"],
            1
        );
    }
}

#[test]
fn the_demo_shows_the_split_and_leaves_nothing_even_if_interrupted() {
    let lab = Lab::new();
    let surroundings = || lab.sh("ip link; ip netns list; tc qdisc show");
    let programs = || {
        aya::programs::loaded_programs()
            .flatten()
            .map(|it| it.id())
            .collect::<Vec<_>>()
    };
    let (before, others) = (surroundings(), programs());
    let mut demo = Running::start(&lab, "demo");
    while !demo.line().contains("0-2 s") {}
    let ours: Vec<_> = programs()
        .into_iter()
        .filter(|id| !others.contains(id))
        .collect();
    assert_eq!(
        (demo.stop(Signal::SIGINT), ours.is_empty()),
        (Some(130), false)
    );
    for id in ours {
        assert_freed(id.into());
    }
    assert_eq!(surroundings(), before);

    if in_vm() {
        return skip("the whole demo needs 80 Mbit/s, which the emulator cannot send");
    }
    let shown = lab.ok("demo").out;
    let shares = shown
        .lines()
        .find(|line| line.starts_with("The most urgent"))
        .unwrap()
        .split(' ')
        .filter_map(|it| it.strip_suffix('%')?.parse().ok());
    let [fifo, rifo]: [u32; 2] = shares.collect::<Vec<_>>().try_into().unwrap();
    assert!(rifo > fifo * 3 / 2, "{shown}");
    let last: Vec<_> = shown.lines().last().unwrap().split_whitespace().collect();
    assert_eq!((last[0], last[3]), ("RIFO", "0.0%"), "the call's loss");
}
