//! Reads back what a generated `bfrt_python` script does. It understands those scripts only.

use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use regex::Regex;

fn pattern(text: &str) -> Regex {
    Regex::new(text).expect("a valid pattern")
}

static CALL: LazyLock<Regex> = LazyLock::new(|| pattern(r"\bbfrt\.([\w.]+)\.(\w+)\((.*)\)"));
static ARGUMENT: LazyLock<Regex> = LazyLock::new(|| pattern(r"(\w+)=([^,]+)"));
static TUPLE: LazyLock<Regex> = LazyLock::new(|| pattern(r"\(([^()]*)\)"));
static FIELD: LazyLock<Regex> = LazyLock::new(|| pattern(r#"(\w+)\[b"([^"]+)"\]"#));
/// Where the compiler puts `p4/rifo.p4`'s tables. A script looks the place up.
const PIPELINE: &str = "rifo.pipe";
/// The lines that use the shell and no table.
const OF_THE_SHELL: [&str; 4] = [
    "program = getattr(bfrt, \"rifo\", None)",
    "bfrt.complete_operations()",
    "bfrt.batch_begin()",
    "bfrt.batch_end()",
];
static GUARD: LazyLock<Regex> = LazyLock::new(|| pattern(r#"hasattr\(pipeline, "(\w+)"\)"#));

/// One line's use of a table.
#[derive(Debug, Default)]
pub struct Call {
    /// Its place below `bfrt`.
    pub table: String,
    /// Empty if the script only asks whether the table exists.
    pub method: String,
    /// Each argument's name, and the largest value that it gets if that is a plain number.
    pub arguments: Vec<(String, Option<u128>)>,
    /// How often it is called, by a loop over entries.
    pub entries: usize,
    /// The fields that are read from its result.
    pub fields: Vec<String>,
    result: Option<String>,
}

fn number(text: &str) -> Option<u128> {
    match text.strip_prefix("0x") {
        Some(digits) => u128::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

fn items(tuple: &str) -> impl Iterator<Item = &str> {
    tuple
        .split(',')
        .map(str::trim)
        .filter(|item| !item.is_empty())
}

pub fn calls(script: &str) -> Result<Vec<Call>> {
    let mut calls: Vec<Call> = Vec::new();
    // The variables of the loop over entries that is open, each with its largest value.
    let (mut columns, mut entries) = (Vec::<(&str, u128)>::new(), 0);
    let script = script.replace("pipeline.", &format!("bfrt.{PIPELINE}."));
    let lines = script.lines().map(str::trim_start);
    for line in lines.filter(|it| !it.starts_with('#') && !OF_THE_SHELL.contains(it)) {
        if let Some(names) = line
            .strip_prefix("for (")
            .and_then(|it| it.strip_suffix(") in ("))
        {
            columns = items(names).map(|name| (name, 0)).collect();
        } else if line.starts_with('(') {
            for row in TUPLE.captures_iter(line) {
                ensure!(
                    items(&row[1]).count() == columns.len(),
                    "a row does not fit its loop: {line}"
                );
                for ((_, largest), value) in columns.iter_mut().zip(items(&row[1])) {
                    *largest = number(value)
                        .context("a row holds no number")?
                        .max(*largest);
                }
                entries += 1;
            }
        } else if let Some(guard) = GUARD.captures(line) {
            calls.push(Call {
                table: format!("{PIPELINE}.{}", &guard[1]),
                ..Call::default()
            });
        } else if let Some(call) = CALL.captures(line) {
            let columns = std::mem::take(&mut columns);
            let largest = |value: &str| {
                let column = columns.iter().find(|(name, _)| *name == value);
                column
                    .map(|(_, largest)| *largest)
                    .or_else(|| number(value))
            };
            calls.push(Call {
                table: call[1].into(),
                method: call[2].into(),
                arguments: ARGUMENT
                    .captures_iter(&call[3])
                    .map(|it| (it[1].into(), largest(&it[2])))
                    .collect(),
                entries: std::mem::take(&mut entries),
                fields: Vec::new(),
                result: line.split_once(" = ").map(|(name, _)| name.trim().into()),
            });
        } else {
            ensure!(!line.contains("bfrt"), "cannot check this line: {line}");
            for read in FIELD.captures_iter(line) {
                let source = calls
                    .iter_mut()
                    .rfind(|it| it.result.as_deref() == Some(&read[1]));
                source
                    .with_context(|| format!("nothing defines {}", &read[1]))?
                    .fields
                    .push(read[2].into());
            }
        }
    }
    Ok(calls)
}
