//! Holds a script's calls against `bfrt.json`, naming things as `bfrt_python` does.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::script::Call;

/// Arguments that every method of the shell takes.
const OF_THE_SHELL: [&str; 4] = ["pipe", "from_hw", "print_ent", "print_ents"];

/// Tables by their place below `bfrt`.
#[derive(Default)]
pub struct Schema(HashMap<String, Value>);

fn list<'a>(value: &'a Value, key: &str) -> impl Iterator<Item = &'a Value> + Clone + use<'a> {
    value[key].as_array().into_iter().flatten()
}

fn name(item: &Value) -> &str {
    item["name"].as_str().unwrap_or_default()
}

fn short_name(item: &Value) -> String {
    name(item)
        .rsplit('.')
        .next()
        .unwrap_or_default()
        .replace('$', "")
}

fn width(field: &Value) -> u64 {
    let kind = field["type"]["type"].as_str().unwrap_or_default();
    let of_integer = kind.strip_prefix("uint").and_then(|bits| bits.parse().ok());
    field["type"]["width"]
        .as_u64()
        .or(of_integer)
        .unwrap_or(128)
}

/// An argument of a method, and the bits that it takes in an entry.
struct Parameter {
    name: String,
    width: u64,
    required: bool,
}

fn key_parameters(table: &Value) -> Vec<Parameter> {
    let of_key = |key: &Value| {
        let suffixes: &[&str] = match key["match_type"].as_str() {
            Some("Ternary") => &["", "_mask"],
            Some("LPM") => &["", "_p_length"],
            _ => &[""],
        };
        let parameter = |suffix| Parameter {
            name: short_name(key) + suffix,
            width: width(key),
            required: true,
        };
        suffixes.iter().copied().map(parameter).collect::<Vec<_>>()
    };
    list(table, "key").flat_map(of_key).collect()
}

fn data_fields(table: &Value) -> impl Iterator<Item = &Value> {
    list(table, "data").map(|field| &field["singleton"])
}

/// What a method takes.
fn parameters(table: &Value, method: &str) -> Result<Vec<Parameter>> {
    let (verb, action) = method
        .split_once("_with_")
        .map_or((method, None), |(verb, it)| (verb, Some(it)));
    let mut all = match verb {
        "" | "clear" | "get_default" => return Ok(Vec::new()),
        "get" => return Ok(key_parameters(table)),
        "add" | "mod" => key_parameters(table),
        "set_default" => Vec::new(),
        _ => bail!("there is no such method"),
    };
    let parameter = |required| {
        move |field| Parameter {
            name: short_name(field),
            width: width(field),
            required,
        }
    };
    all.extend(data_fields(table).map(parameter(false)));
    if let Some(action) = action {
        let found = list(table, "action_specs").find(|it| short_name(it) == action);
        let found = found.context("the table has no such action")?;
        let for_default = verb == "set_default";
        ensure!(
            found["action_scope"]
                != if for_default {
                    "TableOnly"
                } else {
                    "DefaultOnly"
                },
            "the action cannot be used so"
        );
        ensure!(
            !for_default || table["has_const_default_action"] != true,
            "the default action is constant"
        );
        all.extend(list(found, "data").map(parameter(true)));
    } else {
        ensure!(
            list(table, "action_specs").next().is_none(),
            "the method names no action"
        );
    }
    Ok(all)
}

impl Schema {
    /// Adds the tables of one file. `prefix` is the program's name and a dot, or nothing.
    pub fn add(&mut self, prefix: &str, json: &Value) {
        let tables = list(json, "tables").map(|it| (format!("{prefix}{}", name(it)), it.clone()));
        self.0.extend(tables);
    }

    /// Returns the bits of table data that the calls add: keys, masks and parameters.
    pub fn check<'a>(&self, calls: impl IntoIterator<Item = &'a Call>) -> Result<u64> {
        let (mut filled, mut bits) = (HashMap::new(), 0);
        for call in calls {
            let context = || format!("the script's {}.{}", call.table, call.method);
            let width = self.check_call(call).with_context(context)?;
            if call.method.starts_with("add") {
                let entries: &mut u64 = filled.entry(&call.table).or_default();
                *entries += call.entries as u64;
                let size = self.0[&call.table]["size"].as_u64().unwrap_or(0);
                ensure!(
                    *entries <= size,
                    "{}: {entries} entries exceed its size, {size}",
                    context()
                );
                bits += call.entries as u64 * width;
            }
        }
        Ok(bits)
    }

    /// Whether each table of `part` that this has too is described alike, as far as `part` goes.
    pub fn agrees_with(&self, part: &Value) -> Result<()> {
        let facts = |table: &Value| {
            let actions = list(table, "action_specs");
            let fields = list(table, "key")
                .chain(data_fields(table))
                .chain(actions.clone());
            let all = fields
                .chain(actions.flat_map(|it| list(it, "data")))
                .chain([table]);
            let fact = |it: &Value| {
                [&it["name"], &it["id"], &it["type"]["type"], &it["repeated"]].map(Value::to_string)
            };
            all.map(fact).collect::<Vec<_>>()
        };
        for table in list(part, "tables") {
            let theirs = self.0.get(name(table)).map(facts);
            let odd =
                theirs.and_then(|theirs| facts(table).into_iter().find(|it| !theirs.contains(it)));
            ensure!(odd.is_none(), "the driver's {} has no {odd:?}", name(table));
        }
        Ok(())
    }

    fn check_call(&self, call: &Call) -> Result<u64> {
        let table = self.0.get(&call.table).context("there is no such table")?;
        let parameters = parameters(table, &call.method)?;
        for (name, largest) in call
            .arguments
            .iter()
            .filter(|(name, _)| !OF_THE_SHELL.contains(&&**name))
        {
            let parameter = parameters.iter().find(|it| it.name == *name);
            let width = parameter
                .with_context(|| format!("it takes no argument {name}"))?
                .width;
            let needed = largest.map_or(0, |value| 128 - value.leading_zeros());
            ensure!(
                u64::from(needed) <= width,
                "{name} needs {needed} bits, and has {width}"
            );
        }
        let required = || parameters.iter().filter(|it| it.required);
        if let Some(missing) =
            required().find(|it| call.arguments.iter().all(|(name, _)| *name != it.name))
        {
            bail!("the argument {} is missing", missing.name);
        }
        for field in &call.fields {
            let of_actions = list(table, "action_specs").flat_map(|it| list(it, "data"));
            ensure!(
                data_fields(table)
                    .chain(of_actions)
                    .any(|it| name(it) == field),
                "it returns no field {field}"
            );
        }
        // A priority is only the entry's place in the table.
        Ok(required()
            .filter(|it| it.name != "MATCH_PRIORITY")
            .map(|it| it.width)
            .sum())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::Schema;
    use crate::script::calls;

    const SCRIPT: &str = "\
for (to, to_p_length, port) in (
    (0x10, 4, 1), (0x20, 4, 511),
):
    bfrt.p.pipe.routes.add_with_go(to=to, to_p_length=to_p_length, port=port)
found = bfrt.p.pipe.routes.get(to=16, to_p_length=4, from_hw=True).data
print(found[b\"hits\"])
";

    fn check(script: &str) -> anyhow::Result<u64> {
        let field =
            |name, width| json!({"name": name, "match_type": "LPM", "type": {"width": width}});
        let table = json!({
            "name": "pipe.routes",
            "size": 2,
            "key": [field("hdr.to", 8)],
            "data": [{"singleton": field("hits", 64)}],
            "action_specs": [{"name": "Ingress.go", "data": [field("port", 9)]}],
        });
        let mut schema = Schema::default();
        schema.add("p.", &json!({"tables": [table]}));
        schema.check(&calls(script)?)
    }

    #[test]
    fn every_kind_of_mismatch_is_found() {
        assert_eq!(check(SCRIPT).unwrap(), 2 * (8 + 8 + 9));
        for (right, wrong, complaint) in [
            ("routes.add", "roads.add", "no such table"),
            ("with_go", "with_stop", "no such action"),
            ("add_with", "put_with", "no such method"),
            ("port=port", "gate=port", "no argument gate"),
            (", port=port", "", "port is missing"),
            ("511", "512", "needs 10 bits"),
            ("511),", "511), (0x30, 4, 2),", "exceed its size"),
            ("hits", "misses", "no field misses"),
            ("print(", "print(bfrt, ", "cannot check"),
        ] {
            let error = check(&SCRIPT.replace(right, wrong)).unwrap_err();
            assert!(format!("{error:#}").contains(complaint), "{error:#}");
        }
    }
}
