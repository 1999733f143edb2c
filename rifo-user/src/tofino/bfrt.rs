//! Table changes as scripts for `bfrt_python`.
//!
//! The scripts define no functions and use no comprehensions: `bfshell -b` runs them in a scope
//! that neither can see.

use super::entries::worker_port;
use super::tables::{self, Change, Entry, Lookup, Match};
use super::{Switch, Target, score};

struct Script<'a> {
    switch: &'a Switch,
    lines: Vec<String>,
}

fn tuple(items: impl IntoIterator<Item = impl ToString>) -> String {
    let items: Vec<_> = items.into_iter().map(|it| it.to_string()).collect();
    let comma = if items.len() == 1 { "," } else { "" };
    format!("({}{comma})", items.join(", "))
}

/// Each argument's name and value.
fn arguments((table, action): Lookup, entry: &Entry) -> Vec<(String, String)> {
    let mut all = Vec::new();
    for ((name, _), part) in table.keys.iter().zip(&entry.key) {
        let (value, more) = match *part {
            Match::Exact(value) => (value.to_string(), None),
            Match::Ternary { value, mask } => (value.to_string(), Some(("mask", mask))),
            Match::Prefix { value, length } => (format!("{value:#x}"), Some(("p_length", length))),
        };
        all.push(((*name).to_owned(), value));
        all.extend(more.map(|(suffix, value)| (format!("{name}_{suffix}"), value.to_string())));
    }
    all.extend(
        entry
            .priority
            .map(|it| ("MATCH_PRIORITY".into(), it.to_string())),
    );
    let data = action.parameters.iter().zip(&entry.data);
    all.extend(data.map(|(name, value)| ((*name).to_owned(), value.to_string())));
    all
}

impl<'a> Script<'a> {
    fn new(switch: &'a Switch, purpose: &str) -> Self {
        let head = format!("# {purpose}\n# Written by rifo-user; run it with `bfshell -b FILE`.\n");
        Self {
            switch,
            lines: vec![head],
        }
    }

    fn say(&mut self, line: impl Into<String>) {
        self.lines.push(line.into());
    }

    fn path(&self, name: &str) -> String {
        format!("bfrt.{}.pipe.{name}", self.switch.program)
    }

    /// Stops the script before it changes a program that was compiled for something else.
    fn require(&mut self, table: &str, remedy: &str) {
        let program = &self.switch.program;
        self.say(format!(
            "if not hasattr(bfrt.{program}.pipe, \"{table}\"):\n    \
             raise RuntimeError(\"the program has no table {table}; {remedy}\")"
        ));
    }

    fn require_arithmetic(&mut self) {
        let table = score::hallmark(self.switch.rule.params.arithmetic);
        self.require(table.name, "give the --arithmetic that it was compiled for");
    }

    /// A pipe that no worker visits would admit everything. A register is read once in each pipe.
    fn require_pipes(&mut self) {
        let (lengths, planned) = (self.path(tables::LENGTHS), self.switch.pipes);
        self.say(format!(
            "lengths = {lengths}.get(REGISTER_INDEX=0, print_ents=False).data
pipes = len(lengths[b\"rifo_lengths.f1\"])
if pipes != {planned}:
    raise RuntimeError(\"this script is for {planned} pipes; write it again with --pipes %d\" % pipes)"
        ));
    }

    fn for_each(&mut self, verb: &str, lookup: Lookup, entries: &[Entry]) {
        let Some(first) = entries.first() else { return };
        let (names, _): (Vec<_>, Vec<_>) = arguments(lookup, first).into_iter().unzip();
        self.say(format!("for {} in (", tuple(&names)));
        for line in entries.chunks((16 / names.len()).max(1)) {
            let row = |entry| tuple(arguments(lookup, entry).into_iter().map(|(_, value)| value));
            self.say(format!(
                "    {},",
                line.iter().map(row).collect::<Vec<_>>().join(", ")
            ));
        }
        let passed: Vec<_> = names.iter().map(|name| format!("{name}={name}")).collect();
        let (table, action) = (self.path(lookup.0.name), lookup.1.name);
        self.say(format!(
            "):\n    {table}.{verb}_with_{action}({})",
            passed.join(", ")
        ));
    }

    fn apply(&mut self, change: &Change) {
        match change {
            Change::Clear(tables::Table { name, .. }) | Change::Forget(name) => {
                self.say(format!("\n{}.clear()", self.path(name)));
            }
            Change::Add(lookup, entries) => self.for_each("add", *lookup, entries),
            Change::Modify(lookup, entries) => self.for_each("mod", *lookup, entries),
            Change::Default(lookup, data) => {
                let given = arguments(*lookup, &Entry::new(Vec::new(), data.clone()));
                let given: Vec<_> = given
                    .iter()
                    .map(|(name, value)| format!("{name}={value}"))
                    .collect();
                let (table, action) = (self.path(lookup.0.name), lookup.1.name);
                // What came before must have reached the chip, and so must this before what follows.
                self.say(format!(
                    "\n{WAIT}\n{table}.set_default_with_{action}({})\n{WAIT}",
                    given.join(", ")
                ));
            }
            Change::Restart {
                register,
                ports,
                rank,
            } => self.say(format!(
                "for port in {}:\n    {}.mod(REGISTER_INDEX=port, counter=0, rank={rank})",
                tuple(ports),
                self.path(register)
            )),
        }
    }

    fn start_workers(&mut self) {
        let switch = self.switch;
        let ports = tuple((0..switch.pipes).map(worker_port));
        let (period, last) = (switch.worker_period, switch.ports.len() - 1);
        let (app, local) = (
            "bfrt.tf1.pktgen.app_cfg.mod_with_trigger_timer_periodic",
            worker_port(0),
        );
        self.say(format!(
            "
# Every {period} ns, each pipe's generator makes a batch of workers: 64 bytes of zeros each.
for port in {ports}:
    bfrt.tf1.pktgen.port_cfg.mod(dev_port=port, pktgen_enable=True, recirculation_enable=True)
bfrt.tf1.pktgen.pkt_buffer.mod(pkt_buffer_offset=0, pkt_buffer_size=64, buffer=[0] * 64)
for enable in (False, True):
    {app}(app_id=0, timer_nanosec={period}, app_enable=enable, pkt_len=64, pkt_buffer_offset=0, \
pipe_local_source_port={local}, batch_count_cfg=0, packets_per_batch_cfg={last})"
        ));
    }

    /// Only the switch knows which physical queue a port has.
    fn start_ghost(&mut self) {
        let ports = tuple(&self.switch.ports);
        let [queues, lengths, other_lengths] =
            ["rifo_queues", tables::LENGTHS, "rifo_lengths_pong"].map(|name| self.path(name));
        self.say(format!(
            "
# The traffic manager reports each change in these ports' first queues to the ghost thread.
{queues}.clear()
{lengths}.clear()
{other_lengths}.clear()
for port in {ports}:
    place = bfrt.tf2.tm.port.cfg.get(dev_port=port, print_ents=False).data
    group, queue = place[b\"pg_id\"], place[b\"egress_qid_queues\"][0]
    {queues}.add_with_watch_queue(pipe_id=port >> 7, queue=group * 128 + queue, watched=port)
    bfrt.tf2.tm.pipe.cfg.set_default(queue_depth_report_mode=\"ANY\", pipe=port >> 7)
    bfrt.tf2.tm.queue.cfg.mod(pg_id=group, pg_queue=queue, depth_report_enable=True, pipe=port >> 7)"
        ));
    }

    fn finish(self) -> String {
        self.lines.join("\n") + "\n"
    }
}

const WAIT: &str = "bfrt.complete_operations()";

pub fn setup(switch: &Switch, changes: &[Change]) -> String {
    const REMEDY: &str = "give the --target that it was compiled for";
    let mut script = Script::new(switch, &format!("Sets RIFO up: {}.", switch.summary()));
    let ghost = switch.target == Target::Tofino2;
    script.require_arithmetic();
    script.require(
        if ghost {
            "rifo_queues"
        } else {
            tables::WORKERS.0.name
        },
        REMEDY,
    );
    if !ghost {
        script.require_pipes();
    }
    for change in changes {
        script.apply(change);
    }
    if ghost {
        script.start_ghost();
    } else {
        script.start_workers();
    }
    script.say(WAIT);
    script.finish()
}

pub fn tune(switch: &Switch, changes: &[Change]) -> String {
    let mut script = Script::new(switch, &format!("Retunes RIFO: {}.", switch.summary()));
    script.require_arithmetic();
    for change in changes {
        script.apply(change);
    }
    script.finish()
}

pub fn stats(switch: &Switch, ports: &[u16]) -> String {
    const FRESH: &str = "from_hw=True, print_ents=False";
    let mut script = Script::new(
        switch,
        "Prints RIFO's statistics: one JSON object for each port.",
    );
    script.say(format!("import json\n\nfor port in {}:", tuple(ports)));
    for name in tables::COUNTERS {
        let counter = script.path(name);
        script.say(format!(
            "    {name} = {counter}.get(COUNTER_INDEX=port, {FRESH}).data"
        ));
    }
    for name in [tables::MIN, tables::MAX, tables::LENGTHS] {
        let register = script.path(name);
        script.say(format!(
            "    {name} = {register}.get(REGISTER_INDEX=port, {FRESH}).data"
        ));
    }
    script.say(
        "    # Each pipe has its own registers, so each of these is a list.
    registers = {\"min\": rifo_min[b\"rifo_min.rank\"], \"max\": rifo_max[b\"rifo_max.rank\"], \
\"counter\": rifo_min[b\"rifo_min.counter\"]}
    queue = {\"length\": rifo_lengths[b\"rifo_lengths.f1\"]}
    report = {\"schema\": 1, \"port\": port, \"registers\": registers, \"queue\": queue}",
    );
    for (key, unit) in [("packets", "PKTS"), ("bytes", "BYTES")] {
        let [admitted, full, rank, unranked] =
            tables::COUNTERS.map(|name| format!("{name}[b\"$COUNTER_SPEC_{unit}\"]"));
        script.say(format!(
            "    full, rank = {full}, {rank}
    report[\"{key}\"] = {{\"admitted\": {admitted}, \"dropped\": full + rank, \"dropped_full\": \
full, \"dropped_rank\": rank, \"unranked\": {unranked}}}"
        ));
    }
    script.say("    print(json.dumps(report))");
    script.finish()
}
