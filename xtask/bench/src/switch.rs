//! The client's commands against the stand-in for a switch, which runs on this machine too.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use rifo_lab::switch::{Load, TestSwitch};

use crate::Plan;
use crate::report::{Report, verdict};
use crate::sample::{Samples, emit};

const ROW: &str = "switch";
const SETUP: &str = "setup --route 192.0.2.1=8,192.0.2.2=136";
/// A name, and the arguments.
const STEPS: [(&str, &str); 5] = [
    ("setup, empty switch", SETUP),
    ("setup again", SETUP),
    ("tune -k", "tune -k 0.2"),
    ("tune -B", "tune -B 80kb"),
    ("stats", "stats"),
];

pub fn measure(plan: &Plan) -> Result<()> {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../p4/bfrt/tofino1-exact.json");
    for run in plan.runs(5) {
        let switch = TestSwitch::start(Load::new(std::fs::read_to_string(&file)?), 0)?;
        for (name, arguments) in STEPS {
            let mut command = Command::new(&plan.rifo);
            command.arg("tofino").args(arguments.split(' '));
            command.arg(format!("--switch={}", switch.address()));
            let start = Instant::now();
            let ran = command.output()?;
            let (seconds, writes) = (start.elapsed().as_secs_f64(), switch.writes());
            ensure!(
                ran.status.success(),
                "{}",
                String::from_utf8_lossy(&ran.stderr)
            );
            let entries = writes.iter().map(Vec::len).sum::<usize>();
            let values = [
                ("seconds", seconds),
                ("entries", entries as f64),
                ("writes", writes.len() as f64),
            ];
            emit(ROW, name, run, values);
        }
    }
    Ok(())
}

pub fn report(samples: &Samples) -> Report {
    let line = |(name, arguments): &(&str, &str)| {
        let [seconds, entries, writes] =
            ["seconds", "entries", "writes"].map(|it| samples.spread(ROW, name, it));
        let target = match arguments.split(' ').next() {
            Some("setup") => verdict([("5 s", seconds.max < 5.0)]),
            Some("tune") => verdict([("one write", writes.max < 1.5)]),
            _ => String::new(),
        };
        let ratio = samples.ratio(ROW, name, STEPS[0].0, "seconds");
        vec![
            (*name).into(),
            format!("{entries:.0}"),
            format!("{writes:.0}"),
            format!("{seconds:.3}"),
            format!("{ratio:.2}"),
            target,
        ]
    };
    let mut report = Report::default();
    let heading = [
        "Command",
        "Entries",
        "Writes",
        "Seconds",
        "Of the first",
        "Target",
    ];
    report.table(&heading, STEPS.iter().map(line).collect());
    report
}
