//! `status`.

use std::io::{self, Write};

use clap::Args;
use rifo_user::snapshot::{SCHEMA, Snapshot};
use rifo_user::text::Plain;
use serde_json::json;

use super::{output, overview};

#[derive(Args)]
pub struct Status {
    /// The interface (default: every one that has RIFO)
    #[arg(value_name = "IFACE")]
    interface: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Status {
    pub fn run(self) -> anyhow::Result<()> {
        if let Some(interface) = &self.interface {
            let snapshot = Snapshot::take(interface)?;
            return if self.json {
                output::json(&snapshot)
            } else {
                Ok(print(&snapshot)?)
            };
        }
        let survey = Snapshot::survey()?;
        let problems = survey
            .problems
            .into_iter()
            .map(|(interface, error)| (interface, error.explained()));
        if self.json {
            let problems: Vec<_> = problems
                .map(|(name, problem)| json!({"interface": name, "problem": problem}))
                .collect();
            return output::json(
                &json!({"schema": SCHEMA, "interfaces": survey.snapshots, "problems": problems}),
            );
        }
        if survey.snapshots.is_empty() && problems.len() == 0 {
            output::tell("RIFO is not attached to any interface in this network namespace");
        }
        survey.snapshots.iter().try_for_each(print)?;
        for (interface, problem) in problems {
            writeln!(io::stdout(), "{}: {problem}", Plain(&interface))?;
        }
        Ok(())
    }
}

fn print(snapshot: &Snapshot) -> io::Result<()> {
    let mut out = io::stdout();
    direction(snapshot, None)?;
    if let Some(download) = &snapshot.download {
        direction(&download.snapshot, Some(&download.device))?;
        for (reason, count) in download
            .unscheduled
            .named()
            .into_iter()
            .filter(|it| it.1 != 0)
        {
            writeln!(out, "  passed    {count} packets unscheduled ({reason})")?;
        }
    }
    for warning in &snapshot.warnings {
        writeln!(out, "  warning   {warning}")?;
    }
    Ok(())
}

/// For downloads, with the name of their ifb.
fn direction(snapshot: &Snapshot, device: Option<&str>) -> io::Result<()> {
    let Snapshot {
        config, program, ..
    } = snapshot;
    let mut out = io::stdout().lock();
    overview::print(&mut out, snapshot, device.is_some())?;
    writeln!(out, "  settings  {}", output::summary(&snapshot.settings))?;
    let kind = Plain(snapshot.queue.kind.as_deref().unwrap_or("none"));
    let place = match (device, config.qdisc) {
        (Some(device), _) => format!("root of {}", Plain(device)),
        (None, Some(handle)) => handle.to_string(),
        (None, None) => "root".into(),
    };
    writeln!(out, "  queue     {kind} ({place})")?;
    let (mpu, layer) = (config.mpu, config.link_layer);
    if config.rate.is_some() && (config.overhead, mpu, layer) != Default::default() {
        let overhead = (config.overhead).map_or("of the link".into(), |it| it.to_string());
        writeln!(out, "  line      {layer}, overhead {overhead}, mpu {mpu}")?;
    }
    if !snapshot.lanes.is_empty() {
        // A bulk lane that is divided has one more qdisc above its queues.
        let above = snapshot.queue.kinds.iter().map(String::as_str);
        let above = above.take(
            if snapshot
                .queue
                .kinds
                .first()
                .is_some_and(|it| it == "tbf" || it == "mq")
            {
                2
            } else {
                1
            },
        );
        let lanes = snapshot.lanes.iter();
        let lanes = lanes.map(|it| format!("{} ({})", it.kind, it.name));
        let lanes = lanes.collect::<Vec<_>>().join(" and ");
        let above = above.collect::<Vec<_>>().join(" over ");
        writeln!(out, "  lanes     {} over {lanes}", Plain(&above))?;
    }
    writeln!(
        out,
        "  program   id {}, release {}, {} hook, {} reads{}",
        program.id,
        Plain(&program.release),
        program.hook,
        program.read,
        if program.tracing {
            ", being traced"
        } else {
            ""
        }
    )?;
    if snapshot.impossible_lengths != 0 {
        let count = snapshot.impossible_lengths;
        writeln!(
            out,
            "  passed    {count} packets at a length that could not be true"
        )?;
    }
    Ok(())
}
