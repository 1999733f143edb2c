//! Table changes as scripts for `bfrt_python`.
//!
//! The scripts define no functions and use no comprehensions: `bfshell -b` runs them in a scope
//! that neither can see.

use rifo_common::rule::Arithmetic;

use super::tables::{self, Change, Entry, Lookup, Match, Setting, Value};
use super::{Switch, Target, driver, entries, score};

const WAIT: &str = "bfrt.complete_operations()";
/// `bfshell` exits with 0 whatever happened, so only this line shows that a script ran to its end.
const DONE: &str = "RIFO: done";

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

fn path(table: &str) -> String {
    if driver::owns(table) {
        format!("bfrt.{table}")
    } else {
        format!("pipeline.{table}")
    }
}

impl<'a> Script<'a> {
    /// Begins with the checks that stop it before it touches a program compiled for something else.
    fn new(switch: &'a Switch, purpose: &str) -> Self {
        let (program, settings) = (&switch.program, tables::SETTINGS.0.name);
        let head = format!(
            "# {purpose}
# Written by rifo-user. Copy it to the switch, and give bfshell its absolute path:
#     bfshell -b /tmp/FILE
# It has run to its end only if it prints the line \"{DONE}\".

program = getattr(bfrt, \"{program}\", None)
found = []
for name in dir(program):
    if not name.startswith(\"_\") and hasattr(getattr(program, name), \"{settings}\"):
        found.append(getattr(program, name))
if len(found) != 1:
    raise RuntimeError(\"%d pipelines of a program {program} have RIFO, and one must; check --program\" % len(found))
pipeline = found[0]"
        );
        let mut script = Self {
            switch,
            lines: vec![head],
        };
        let reports = driver::reports(switch.target).0.name;
        script.require(reports, "give the --target that it was compiled for");
        script
    }

    fn say(&mut self, line: impl Into<String>) {
        self.lines.push(line.into());
    }

    fn require(&mut self, table: &str, remedy: &str) {
        self.say(format!(
            "if not hasattr(pipeline, \"{table}\"):\n    \
             raise RuntimeError(\"the program has no table {table}; {remedy}\")"
        ));
    }

    fn require_arithmetic(&mut self) {
        let table = score::hallmark(self.switch.rule.params.arithmetic);
        self.require(table.name, "give the --arithmetic that it was compiled for");
    }

    /// A pipe that no worker visits would admit everything. A register is read once in each pipe.
    fn require_pipes(&mut self) {
        use tables::{LENGTH, LENGTHS, REGISTER_INDEX};
        let planned = self.switch.pipes;
        self.say(format!(
            "lengths = pipeline.{LENGTHS}.get({REGISTER_INDEX}=0, print_ents=False).data
pipes = len(lengths[b\"{LENGTHS}.{LENGTH}\"])
if pipes != {planned}:
    raise RuntimeError(\"this script is for {planned} pipes; write it again with --pipes %d\" % pipes)"
        ));
    }

    /// One batch: by itself, each call would wait for the chip.
    fn for_each(&mut self, verb: &str, lookup: Lookup, entries: &[Entry]) {
        let Some(first) = entries.first() else { return };
        let (names, _): (Vec<_>, Vec<_>) = arguments(lookup, first).into_iter().unzip();
        self.say(format!("bfrt.batch_begin()\nfor {} in (", tuple(&names)));
        for line in entries.chunks((16 / names.len()).max(1)) {
            let row = |entry| tuple(arguments(lookup, entry).into_iter().map(|(_, value)| value));
            self.say(format!(
                "    {},",
                line.iter().map(row).collect::<Vec<_>>().join(", ")
            ));
        }
        let passed: Vec<_> = names.iter().map(|name| format!("{name}={name}")).collect();
        let (table, action) = (path(lookup.0.name), lookup.1.name);
        self.say(format!(
            "):\n    {table}.{verb}_with_{action}({})\nbfrt.batch_end()",
            passed.join(", ")
        ));
    }

    fn set(&mut self, setting: &Setting) {
        let key = setting.key.iter().map(|(name, it)| format!("{name}={it}"));
        let data = setting.data.iter().map(|(name, value)| match value {
            Value::Number(number) => format!("{name}={number}"),
            Value::Flag(true) => format!("{name}=True"),
            Value::Flag(false) => format!("{name}=False"),
            #[cfg(feature = "switch")]
            Value::Word(word) => format!("{name}=\"{word}\""),
            Value::Zeros(count) => format!("{name}=[0] * {count}"),
        });
        let action = setting.action.map(|it| format!("_with_{it}"));
        self.say(format!(
            "{}.mod{}({})",
            path(setting.table),
            action.unwrap_or_default(),
            key.chain(data).collect::<Vec<_>>().join(", ")
        ));
    }

    fn apply(&mut self, change: &Change) {
        match change {
            Change::Set(setting) => self.set(setting),
            Change::Clear(tables::Table { name, .. }) | Change::Forget(name) => {
                self.say(format!("\n{}.clear()", path(name)));
            }
            Change::Add(lookup, entries) => self.for_each("add", *lookup, entries),
            Change::Modify(lookup, entries) => self.for_each("mod", *lookup, entries),
            Change::Default(lookup, data) => {
                let given = arguments(*lookup, &Entry::new(Vec::new(), data.clone()));
                let given: Vec<_> = given
                    .iter()
                    .map(|(name, value)| format!("{name}={value}"))
                    .collect();
                let (table, action) = (path(lookup.0.name), lookup.1.name);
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
            } => {
                for port in ports {
                    self.set(&Setting::bound(register, *port, 0, *rank));
                }
            }
        }
    }

    fn apply_if(&mut self, condition: &str, changes: &[Change]) {
        self.say(format!("if {condition}:"));
        let start = self.lines.len();
        for change in changes {
            self.apply(change);
        }
        for text in &mut self.lines[start..] {
            *text = format!(
                "    {}",
                text.trim_start_matches('\n').replace('\n', "\n    ")
            );
        }
    }

    fn start_workers(&mut self) {
        self.say(format!(
            "\n# Every {} ns, each pipe's generator makes a batch of workers: zeros only.",
            self.switch.worker_period
        ));
        let application = [false, true].map(|enable| driver::application(self.switch, enable));
        for setting in driver::generators(self.switch).iter().chain(&application) {
            self.set(setting);
        }
    }

    /// Only the switch knows which physical queue a port has.
    fn start_ghost(&mut self) {
        use driver::{
            GROUP, GROUP_QUEUE, GROUP_SIZE, PIPES, PORT, PORT_QUEUES, PORTS, QUEUES, REPORT,
            REPORT_MODE,
        };
        let ports = tuple(&self.switch.ports);
        let (watch, (mode, any)) = (tables::QUEUES.1.name, REPORT_MODE);
        let [queues, lengths, other_lengths] = [
            tables::QUEUES.0.name,
            tables::LENGTHS,
            tables::OTHER_LENGTHS,
        ]
        .map(path);
        self.say(format!(
            "
# The traffic manager reports each change in these ports' first queues to the ghost thread.
{queues}.clear()
{lengths}.clear()
{other_lengths}.clear()
for port in {ports}:
    place = bfrt.{PORTS}.get({PORT}=port, print_ents=False).data
    group, queue = place[b\"{GROUP}\"], place[b\"{PORT_QUEUES}\"][0]
    {queues}.add_with_{watch}(pipe_id=port >> 7, queue=group * {GROUP_SIZE} + queue, watched=port)
    bfrt.{PIPES}.set_default({mode}=\"{any}\", pipe=port >> 7)
    bfrt.{QUEUES}.mod({GROUP}=group, {GROUP_QUEUE}=queue, {REPORT}=True, pipe=port >> 7)"
        ));
    }

    fn finish(mut self) -> String {
        // On a line of its own, whatever the shell printed last.
        self.say(format!("\nprint(\"\\n{DONE}\")\n"));
        self.lines.join("\n")
    }
}

pub fn setup(switch: &Switch, changes: &[Change]) -> String {
    let mut script = Script::new(switch, &format!("Sets RIFO up: {}.", switch.summary()));
    let ghost = switch.target == Target::Tofino2;
    script.require_arithmetic();
    if !ghost {
        script.require_pipes();
    }
    for change in changes {
        script.apply(change);
    }
    script.apply(&entries::note(switch.settings.guaranteed));
    if ghost {
        script.start_ghost();
    } else {
        script.start_workers();
    }
    script.say(WAIT);
    script.finish()
}

pub fn tune(switch: &Switch) -> String {
    let mut script = Script::new(switch, &format!("Retunes RIFO: {}.", switch.summary()));
    script.require_arithmetic();
    script.say(format!(
        "held = {}.get_default(print_ent=False).data
if held[b\"header_port\"] == 0:
    raise RuntimeError(\"RIFO is not set up; run the script of `tofino setup` first\")",
        path(tables::SETTINGS.0.name)
    ));
    // The client, or a script that was cut short, may have left bank 1 in use.
    if switch.rule.params.arithmetic == Arithmetic::Exact {
        script.apply_if("held[b\"scale\"] == 0", &switch.rule.turn_to(1));
    }
    for change in switch.rule.turn_to(0) {
        script.apply(&change);
    }
    script.apply(&entries::note(switch.settings.guaranteed));
    script.finish()
}

pub fn stats(switch: &Switch, ports: &[u16]) -> String {
    use tables::{COUNTER, COUNTER_INDEX, LENGTH, LENGTHS, MAX, MIN, RANK, REGISTER_INDEX};
    const FRESH: &str = "from_hw=True, print_ents=False";
    let mut script = Script::new(
        switch,
        "Prints RIFO's statistics: one JSON object for each port.",
    );
    script.say(format!("import json\n\nfor port in {}:", tuple(ports)));
    for name in tables::COUNTERS {
        let counter = path(name);
        script.say(format!(
            "    {name} = {counter}.get({COUNTER_INDEX}=port, {FRESH}).data"
        ));
    }
    for name in [MIN, MAX, LENGTHS] {
        let register = path(name);
        script.say(format!(
            "    {name} = {register}.get({REGISTER_INDEX}=port, {FRESH}).data"
        ));
    }
    script.say(format!(
        "    # Each pipe has its own registers, so each of these is a list.
    registers = {{\"min\": {MIN}[b\"{MIN}.{RANK}\"], \"max\": {MAX}[b\"{MAX}.{RANK}\"], \
\"counter\": {MIN}[b\"{MIN}.{COUNTER}\"]}}
    queue = {{\"length\": {LENGTHS}[b\"{LENGTHS}.{LENGTH}\"]}}
    report = {{\"schema\": 1, \"port\": port, \"registers\": registers, \"queue\": queue}}"
    ));
    for (key, unit) in [("packets", tables::PACKETS), ("bytes", tables::BYTES)] {
        let [admitted, full, rank, unranked] =
            tables::COUNTERS.map(|name| format!("{name}[b\"${unit}\"]"));
        script.say(format!(
            "    full, rank = {full}, {rank}
    report[\"{key}\"] = {{\"admitted\": {admitted}, \"dropped\": full + rank, \"dropped_full\": \
full, \"dropped_rank\": rank, \"unranked\": {unranked}}}"
        ));
    }
    script.say("    print(json.dumps(report))");
    script.finish()
}
