//! Where the compiler has put things, from its `context.json`.

use anyhow::{Context, Result, ensure};
use serde_json::Value;

/// Every value that has this key, at any depth.
fn find<'a>(within: &'a Value, key: &str) -> Vec<&'a Value> {
    let inner: Vec<_> = match within {
        Value::Array(items) => items.iter().collect(),
        Value::Object(fields) => fields.values().collect(),
        _ => Vec::new(),
    };
    let deeper = inner.into_iter().flat_map(|it| find(it, key));
    within.get(key).into_iter().chain(deeper).collect()
}

/// The driver writes one word of RAM in one step. It writes a second word, or data that the
/// compiler has moved beside the match entry, in another, and a packet may come between the two.
pub fn settings_change_at_once(context: &Value) -> Result<()> {
    const REMEDY: &str = "so a packet could see half of a change; keep them within 128 bits";
    let table = |name: &str| {
        let mut all = context["tables"].as_array().into_iter().flatten();
        let found = all.find(|it| it["name"] == name);
        found.with_context(|| format!("context.json has no table {name}"))
    };
    let beside = find(table("rifo_settings")?, "immediate_fields");
    ensure!(
        !beside.is_empty() && beside.iter().all(|it| it.get(0).is_none()),
        "some of the settings are immediate data, {REMEDY}"
    );
    let words = find(
        table("rifo_settings$action")?,
        "number_memory_units_per_table_word",
    );
    ensure!(
        matches!(words[..], [one] if one == 1),
        "the settings are not in one word of RAM, {REMEDY}"
    );
    Ok(())
}

#[test]
fn settings_that_are_split_are_refused() {
    let check = |beside: &[&str], words: &[u32]| {
        let stage =
            |it| serde_json::json!({"pack_format": [{"number_memory_units_per_table_word": it}]});
        let context = serde_json::json!({"tables": [
            {"name": "rifo_settings", "stage_tables": [{"action_format": [{"immediate_fields": beside}]}]},
            {"name": "rifo_settings$action", "stage_tables": words.iter().map(stage).collect::<Value>()},
        ]});
        settings_change_at_once(&context).is_ok()
    };
    assert!(check(&[], &[1]));
    assert!(!check(&["enforce"], &[1]));
    assert!(!check(&[], &[2]) && !check(&[], &[1, 1]) && !check(&[], &[]));
}
