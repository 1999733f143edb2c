//! The verifier gives up after a million instructions, and how many it visits varies with the
//! kernel and the compiler. A program that only just loads here would fail for someone else.

use crate::support::{Lab, number};
use crate::tools::Running;

const A_QUARTER_OF_THE_LIMIT: u32 = 250_000;

fn visited(lab: &Lab) -> u32 {
    let id = number(&lab.stats()["program"]["id"]);
    let mut programs = aya::programs::loaded_programs().flatten();
    let program = programs.find(|it| u64::from(it.id()) == id).unwrap();
    program.verified_instruction_count().unwrap()
}

#[test]
fn the_largest_programs_leave_the_verifier_room() {
    let lab = Lab::new();
    lab.sh("tc qdisc add dev lab0 root handle 1: tbf rate 1gbit burst 1mb limit 1mb");
    let ranks = ["las", "stfq", "mark", "dscp", "header"];
    let queues = ["--qdisc 1:", "--rate 1gbit --lanes 2 --replace-qdisc"];
    for (queue, rank) in queues.iter().flat_map(|it| ranks.map(|rank| (it, rank))) {
        let flags = format!("--rank {rank} --ecn on --spare on --arithmetic pow2 {queue}");
        lab.ok(&format!("attach lab0 {flags}"));
        let plain = visited(&lab);
        let mut trace = Running::start(&lab, "trace lab0");
        trace.line();
        let traced = visited(&lab);
        eprintln!("{flags}: {plain} instructions, {traced} when traced");
        assert!(plain.max(traced) < A_QUARTER_OF_THE_LIMIT);
    }
}
