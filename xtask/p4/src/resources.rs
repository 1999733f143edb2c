//! What a compiled program takes of the chip, from the compiler's `resources.json`.

use anyhow::{Context, Result};
use serde_json::Value;

/// A name, the key of a stage's report, its list of what is used, and the keys whose product is
/// what a stage has.
const KINDS: [(&str, &str, &str, &[&str]); 7] = [
    ("SRAM blocks", "rams", "srams", &["nRows", "nColumns"]),
    ("TCAM blocks", "tcams", "tcams", &["nRows", "nColumns"]),
    ("Stateful ALUs", "meter_alus", "meters", &["nAlus"]),
    ("Crossbar bytes", "xbar_bytes", "bytes", &["size"]),
    ("Gateways", "gateways", "gateways", &["nRows", "nUnits"]),
    ("Hash bits", "hash_bits", "bits", &["nBits", "nFunctions"]),
    ("Logical tables", "logical_tables", "ids", &["size"]),
];

/// Each resource's name, and how much is used, also as a share of the whole chip.
pub fn read(json: &Value) -> Result<Vec<(&'static str, String)>> {
    const UNKNOWN: &str = "resources.json is not as this compiler's version 1.2.5 writes it";
    let unit = &json["resources"]["mau"];
    let (stages, all) = unit["mau_stages"]
        .as_array()
        .zip(unit["nStages"].as_u64())
        .context(UNKNOWN)?;
    let has_tables = |stage: &&Value| stage["logical_tables"]["ids"].get(0).is_some();
    let last = stages.iter().rfind(has_tables).context(UNKNOWN)?;
    let depth = last["stage_number"].as_u64().context(UNKNOWN)? + 1;
    let mut rows = vec![("Stages", format!("{depth} of {all}"))];
    for (name, kind, list, size) in KINDS {
        let used: Option<usize> = stages
            .iter()
            .map(|stage| Some(stage[kind][list].as_array()?.len()))
            .sum();
        let each: Option<u64> = size.iter().map(|key| last[kind][key].as_u64()).product();
        let (used, each) = used.zip(each).context(UNKNOWN)?;
        let tenths = (2000 * used as u64 / (each * all)).div_ceil(2);
        rows.push((name, format!("{used} ({}.{}%)", tenths / 10, tenths % 10)));
    }
    Ok(rows)
}
