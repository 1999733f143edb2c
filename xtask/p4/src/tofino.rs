//! Compiles the four variants for Tofino, and checks the scripts for each.

use std::path::Path;
use std::process::Command;
use std::{env, fs, thread};

use anyhow::{Context, Result, anyhow, ensure};
use rifo_lab::switch::driver_description;
use serde_json::Value;

use crate::schema::Schema;
use crate::{ARITHMETICS, Places, context, output, resources, script};

/// The compiler's target and architecture, our name for it, and the driver's tables that we use.
const CHIPS: [(&str, &str, &str, &str); 2] = [
    ("tofino", "tna", "tofino1", "bf_rt_pktgen_tf1.json"),
    ("tofino2", "t2na", "tofino2", "bf_rt_tm_tf2.json"),
];
/// Every kind of route, and ports in all four pipes.
const LAYOUT: &str =
    "--route 192.0.2.0/24=8,2001:db8::1=136,02:00:00:00:00:01=264 --port 8,136,264,440";

type Column = (String, Vec<(&'static str, String)>);

fn json(path: &Path) -> Result<Value> {
    let text = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(serde_json::from_slice(&text)?)
}

/// Brings the copy up to date that the tests use, since they run where there is no compiler. It
/// has a table on each line, and lacks those that are only for debugging.
fn keep(description: &Value, copy: &Path) -> Result<()> {
    let is_used = |table: &&Value| {
        let kind = table["table_type"].as_str().unwrap_or_default();
        !kind.starts_with("Snapshot") && !kind.ends_with("DbgCnt")
    };
    let tables = description["tables"]
        .as_array()
        .context("bfrt.json has no tables")?;
    let lines: Vec<_> = tables
        .iter()
        .filter(is_used)
        .map(Value::to_string)
        .collect();
    let text = format!("{{\"tables\":[\n{}\n]}}\n", lines.join(",\n"));
    if fs::read_to_string(copy).is_ok_and(|it| it == text) {
        return Ok(());
    }
    eprintln!("CHANGED: {}; run the tests, and commit it", copy.display());
    Ok(fs::write(copy, text)?)
}

fn variant(places: &Places, chip: (&str, &str, &str, &str), arithmetic: &str) -> Result<Column> {
    let (target, architecture, name, fixed) = chip;
    let folder = places.compile("rifo.p4", target, architecture, arithmetic, &["-g"])?;
    ensure!(
        folder.join(format!("pipe/{target}.bin")).is_file(),
        "the assembler made no binary for {target}"
    );
    let mut schema = Schema::default();
    let description = json(&folder.join("bfrt.json"))?;
    schema.add("rifo.", &description);
    let copy = format!("p4/bfrt/{name}-{arithmetic}.json");
    keep(&description, &places.workspace.join(copy))?;
    context::settings_change_at_once(&json(&folder.join("pipe/context.json"))?)
        .with_context(|| format!("{name}, {arithmetic}"))?;
    let driver =
        env::var_os("SDE_INSTALL").map(|it| Path::new(&it).join("share/bf_rt_shared").join(fixed));
    match &driver {
        Some(path) => {
            schema.add("", &json(path)?);
            schema.agrees_with(&driver_description())?;
        }
        None => eprintln!("SKIPPED: the scripts' use of the driver's own tables; set SDE_INSTALL"),
    }

    let (mut checked, mut bits) = (0, 0);
    let largest = if arithmetic == "exact" { 4096 } else { 65_535 };
    for command in ["setup", "tune", "stats"] {
        let flags = format!("--target {name} --arithmetic {arithmetic} -T 4294967295 -B {largest}");
        let mut calls = script::calls(&places.script(&format!("{command} {flags} {LAYOUT}"))?)?;
        calls.retain(|call| driver.is_some() || call.table.starts_with("rifo."));
        ensure!(!calls.is_empty(), "the script for {command} does nothing");
        schema
            .check(&calls)
            .with_context(|| format!("{name}, {arithmetic}, {command}"))?;
        checked += calls.len();
        // The paper counts the tables of the score test.
        bits += schema.check(
            calls
                .iter()
                .filter(|it| !it.table.contains("routes_") && !it.table.ends_with("workers")),
        )?;
    }
    let mut rows = resources::read(&json(&folder.join("pipe/logs/resources.json"))?)?;
    rows.push(("Table data, bytes", bits.div_ceil(8).to_string()));
    rows.push(("Script calls checked", checked.to_string()));
    Ok((format!("{name} {arithmetic}"), rows))
}

pub fn check(places: &Places) -> Result<()> {
    let mut columns = Vec::new();
    for chip in CHIPS {
        thread::scope(|scope| {
            for compiler in ARITHMETICS.map(|it| scope.spawn(move || variant(places, chip, it))) {
                columns.push(
                    compiler
                        .join()
                        .map_err(|_| anyhow!("a thread panicked"))??,
                );
            }
            anyhow::Ok(())
        })?;
    }
    println!("{}", output(Command::new(&places.p4c).arg("--version"))?);
    let print = |title: &str, cell: &dyn Fn(&Column) -> String| {
        let cells: Vec<_> = columns
            .iter()
            .map(|column| format!("{:13}", cell(column)))
            .collect();
        println!("| {title:20} | {} |", cells.join(" | "));
    };
    print("", &|column| column.0.clone());
    print(&"-".repeat(20), &|_| "-".repeat(13));
    for (index, (title, _)) in columns[0].1.iter().enumerate() {
        print(title, &|column| column.1[index].1.clone());
    }
    println!();
    Ok(())
}
