//! Table changes as commands for `simple_switch_CLI`.

use super::tables::{self, Change, Entry, Match};

fn key(entry: &Entry) -> String {
    let parts = entry.key.iter().map(|part| match part {
        Match::Exact(value) => format!("{value}"),
        Match::Ternary { value, mask } => format!("{value}&&&{mask}"),
        Match::Prefix { value, length } => format!("{value:#x}/{length}"),
    });
    parts.collect::<Vec<_>>().join(" ")
}

fn words(numbers: impl IntoIterator<Item = u32>) -> String {
    let words = numbers.into_iter().map(|number| number.to_string());
    words.collect::<Vec<_>>().join(" ")
}

/// The handle of a banked entry. The tool changes entries by handle and not by key, and numbers
/// them in the order in which they were added to the emptied table.
fn handle(entry: &Entry) -> u128 {
    let number = |part: &Match| match part {
        Match::Exact(value) => *value,
        _ => 0,
    };
    entry
        .key
        .iter()
        .fold(0, |sum, part| sum << 8 | number(part))
}

pub fn script(changes: &[Change]) -> String {
    let mut lines = Vec::new();
    for change in changes {
        match change {
            Change::Clear(table) => lines.push(format!("table_clear {}", table.name)),
            Change::Add((table, action), entries) => lines.extend(entries.iter().map(|entry| {
                let data = words(entry.data.iter().copied().chain(entry.priority));
                format!(
                    "table_add {} {} {} => {data}",
                    table.name,
                    action.name,
                    key(entry)
                )
            })),
            Change::Modify((table, action), entries) => lines.extend(entries.iter().map(|entry| {
                let data = words(entry.data.iter().copied());
                format!(
                    "table_modify {} {} {} {data}",
                    table.name,
                    action.name,
                    handle(entry)
                )
            })),
            Change::Default((table, action), data) => {
                let data = words(data.iter().copied());
                lines.push(format!(
                    "table_set_default {} {} {data}",
                    table.name, action.name
                ));
            }
            Change::Restart {
                register,
                ports,
                rank,
            } => {
                lines.extend(
                    ports
                        .iter()
                        .map(|port| format!("register_write {register} {port} {rank}")),
                );
            }
            Change::Forget(register) => lines.push(format!("register_reset {register}")),
            // These are for a Tofino's driver and its client.
            Change::Set(_) => {}
        }
    }
    lines.join("\n") + "\n"
}

pub fn stats(ports: &[u16]) -> String {
    let mut lines = Vec::new();
    for port in ports {
        lines.extend(tables::COUNTERS.map(|name| format!("counter_read {name} {port}")));
        let registers = [tables::MIN, tables::MAX, tables::LENGTHS];
        lines.extend(registers.map(|name| format!("register_read {name} {port}")));
    }
    lines.join("\n") + "\n"
}
