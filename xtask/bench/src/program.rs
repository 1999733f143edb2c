//! RIFO through its command line, so that any release of it can be measured.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rifo_user::lab::{Host, Pair};

/// A kernel that lacks these qdiscs gets lanes that are FIFOs.
const FOR_FAIR_LANES: [&str; 2] = ["fq_codel", "prio"];

#[derive(Clone, Copy)]
pub struct Program<'a> {
    pub path: &'a Path,
    pub fifo_lanes: bool,
}

impl Program<'_> {
    pub fn attach(self, host: &Host, flags: &str) -> Result<()> {
        self.run(host, "attach", flags)?;
        if self.fifo_lanes {
            let qdiscs = host.sh("exec tc qdisc show")?;
            let built = |kind| qdiscs.contains(&format!("qdisc {kind} "));
            ensure!(
                !FOR_FAIR_LANES.into_iter().any(built),
                "this release of RIFO cannot be told to use FIFO lanes"
            );
        }
        Ok(())
    }

    pub fn set(self, host: &Host, flags: &str) -> Result<()> {
        self.run(host, "set", flags)
    }

    pub fn add_rule(self, host: &Host, arguments: &str) -> Result<()> {
        self.run(host, "rule add", arguments)
    }

    fn run(self, host: &Host, verb: &str, flags: &str) -> Result<()> {
        let mut command = Command::new(self.path);
        command.args(verb.split(' ')).arg(Pair::LINK);
        command.args(flags.split_whitespace());
        if self.fifo_lanes {
            command.env("RIFO_WITHOUT", FOR_FAIR_LANES.join(","));
        }
        let output = host.run(|| command.output());
        let output = output.with_context(|| format!("cannot run {}", self.path.display()))?;
        ensure!(
            output.status.success(),
            "`{verb} {flags}` failed: {}",
            String::from_utf8_lossy(&output.stderr).trim()
        );
        Ok(())
    }
}
