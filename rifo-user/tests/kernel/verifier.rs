//! The verifier gives up after a million instructions, and how many it visits varies with the
//! kernel and the compiler. A program that only just loads here would fail for someone else.

use crate::kinds::LaneKinds;
use crate::support::{Lab, number};
use crate::tools::Running;

const TWO_FIFTHS_OF_THE_LIMIT: u32 = 400_000;
/// The verifier skips the code of a feature that is off.
const FEATURES: &str = "--ecn on --spare on --arithmetic pow2";
/// Loading is slow under emulation, so downloads go with one rank of each family.
const RANKS: [&str; 6] = [
    "--rank las --download 1gbit",
    "--rank stfq --download 1gbit",
    "--rank dscp --download 1gbit",
    "--rank header",
    "--rank mark",
    "--rank priority",
];

const MATCHES: &str =
    "--device ::1 --peer ::2 --port 1 --protocol tcp --dscp ef --mark 1 --service a --cgroup b";

/// The instructions that the verifier visited in each program, with words for which it was.
#[derive(Default)]
struct Efforts(Vec<(u32, String)>);

impl Efforts {
    fn note(&mut self, id: u64, shape: &str) {
        let mut programs = aya::programs::loaded_programs().flatten();
        let program = programs.find(|it| u64::from(it.id()) == id).unwrap();
        let visited = program.verified_instruction_count().unwrap();
        let which = format!("{} {shape}", program.name_as_str().unwrap());
        println!("{visited} instructions in {which}");
        self.0.push((visited, which));
    }

    /// The programs that these flags have attached, as they are and while they are traced.
    fn note_attached(&mut self, lab: &Lab, flags: &str) {
        let ways = [("", "/program"), ("--download", "/download/program")];
        let ways = &ways[..=usize::from(flags.contains("--download"))];
        let mut note = |tracing: bool| {
            let stats = lab.stats();
            for (_, path) in ways {
                let program = stats.pointer(path).unwrap();
                assert_eq!(program["tracing"], tracing);
                self.note(number(&program["id"]), &format!("at {path} with {flags}"));
            }
        };
        note(false);
        let start = |(way, _): &(&str, _)| Running::start(lab, &format!("trace lab0 {way}"));
        let mut tracers: Vec<_> = ways.iter().map(start).collect();
        for tracer in &mut tracers {
            tracer.line();
        }
        note(true);
    }

    #[track_caller]
    fn assert_room(mut self) {
        self.0.retain(|it| it.0 >= TWO_FIFTHS_OF_THE_LIMIT);
        assert!(self.0.is_empty(), "{:#?}", self.0);
    }
}

#[test]
fn with_one_lane_every_program_leaves_the_verifier_room() {
    let (lab, mut efforts) = (Lab::new(), Efforts::default());
    // To find a qdisc by its handle takes the most code.
    lab.sh("tc qdisc add dev lab0 root handle 1: tbf rate 1gbit burst 1mb limit 1mb");
    let shapes = RANKS.map(|rank| format!("{rank} {FEATURES}"));
    // With every feature off, a mark needs no look into the packet.
    for shape in shapes.iter().map(String::as_str).chain(["--rank mark"]) {
        lab.ok(&format!("attach lab0 --qdisc 1: --lanes 1 {shape}"));
        efforts.note_attached(&lab, shape);
    }
    efforts.assert_room();
}

fn assert_room_with_lanes(kinds: LaneKinds) {
    let (lab, mut efforts) = (Lab::new(), Efforts::default());
    if !kinds.exist_or_skip(&lab) {
        return;
    }
    for rank in RANKS {
        kinds.attach(&lab, &format!("--rate 1gbit --lanes 2 {rank} {FEATURES}"));
        let shown = lab.sh("exec tc qdisc show");
        let count = |kind| shown.matches(&format!("qdisc {kind} ")).count();
        let ways = 1 + usize::from(rank.contains("--download"));
        let built = count(kinds.order) >= ways && count(kinds.queue) >= 2 * ways;
        assert!(built, "{shown}");
        efforts.note_attached(&lab, rank);
    }
    kinds.attach(&lab, &format!("--rate 1gbit {} {FEATURES}", RANKS[0]));
    kinds.run(
        &lab,
        &format!("rule add lab0 a {MATCHES} --limit 1mbit --download-limit 1mbit"),
    );
    kinds.run(&lab, "rule add lab0 b --device 02:00:00:00:00:01 --exempt");
    efforts.note_attached(&lab, &format!("{} and rules", RANKS[0]));
    efforts.assert_room();
}

#[test]
fn with_fifo_lanes_every_program_leaves_the_verifier_room() {
    assert_room_with_lanes(LaneKinds::fifo("htb"));
}

#[test]
fn with_fair_lanes_every_program_leaves_the_verifier_room() {
    assert_room_with_lanes(LaneKinds::fair("htb"));
}

#[test]
fn the_filters_for_downloads_leave_the_verifier_room() {
    let (lab, mut efforts) = (Lab::new(), Efforts::default());
    lab.ok("attach lab0 --download 1gbit");
    let filters = lab.sh("exec tc filter show dev lab0 ingress");
    for rest in filters.split(" id ").skip(1) {
        let id = rest.split(' ').next().unwrap();
        efforts.note(id.parse().unwrap(), "on ingress");
    }
    assert_eq!(efforts.0.len(), 2, "{filters}");
    efforts.assert_room();
}
