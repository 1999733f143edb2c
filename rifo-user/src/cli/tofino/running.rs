//! What is said of a running switch.

use std::io::{self, Write};

use rifo_user::tofino::{InForce, PortReading, Reading, Remote, Written};
use serde::Serialize;

use crate::cli::output;

pub fn report(remote: &Remote, written: &Written, verb: &str) {
    output::warn(&written.warnings);
    let effect = match written.entries {
        0 => "unchanged".into(),
        1 => format!("{verb} 1 entry"),
        many => format!("{verb} {many} entries"),
    };
    let (address, summary) = (remote.address(), &written.summary);
    output::say(format_args!("switch {address}: {effect}: {summary}"));
}

#[derive(Serialize)]
struct Line<'a> {
    schema: u32,
    switch: String,
    config: &'a InForce,
    pipes: &'a [u32],
    #[serde(flatten)]
    port: &'a PortReading,
}

/// Each pipe that has seen a packet.
fn ranges(pipes: &[u32], port: &PortReading) -> String {
    let it = &port.registers;
    let pipes = pipes
        .iter()
        .zip(it.min.iter().zip(&it.max).zip(&it.counter));
    let seen = pipes.filter(|(_, (_, counter))| **counter > 0);
    let each = seen.map(|(pipe, ((min, max), _))| format!("{pipe}: {min}-{max}"));
    each.collect::<Vec<_>>().join(", ")
}

pub fn show(remote: &Remote, reading: &Reading, json: bool) -> anyhow::Result<()> {
    let (address, config) = (remote.address(), &reading.config);
    if json {
        return reading.ports.iter().try_for_each(|port| {
            let switch = address.to_string();
            output::json(&Line {
                schema: 1,
                switch,
                config,
                pipes: &reading.pipes,
                port,
            })
        });
    }
    let mut out = io::stdout().lock();
    writeln!(
        out,
        "switch {address}, {}: {}\n",
        config.target, config.summary
    )?;
    writeln!(
        out,
        "port  cells     admitted dropped_rank dropped_full     unranked  ranks by pipe"
    )?;
    for port in &reading.ports {
        let (it, cells) = (port.packets, port.queue.length.iter().max().unwrap_or(&0));
        let note = if port.port == 511 {
            "(had no route)".into()
        } else {
            ranges(&reading.pipes, port)
        };
        let line = format!(
            "{:4} {cells:6} {:12} {:12} {:12} {:12}  {note}",
            port.port, it.admitted, it.dropped_rank, it.dropped_full, it.unranked
        );
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}
