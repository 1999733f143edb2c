//! The tables `[[rules]]`, at the top of the file or in an interface's section.

use std::collections::HashSet;
use std::sync::Arc;

use clap::Args;
use toml::Spanned;
use toml::de::DeValue;

use super::hosts::{self, HOSTS};
use super::section::{Document, Item};
use crate::settings::Rule;
use crate::text::Plain;

pub const RULES: &str = "rules";

#[derive(Args)]
struct Table {
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    rule: Rule,
}

/// Those that are for this host. Problems are noted.
pub fn read(document: &mut Document<'_>, item: Item<'_>, host: &str) -> Arc<[Rule]> {
    let (mut rules, mut names) = (Vec::new(), HashSet::new());
    let tables = match item.1.get_ref() {
        _ if document.version < 3 => Err("rules need `version = 3`"),
        DeValue::Array(all) if all.iter().all(|it| it.get_ref().is_table()) => Ok(&all[..]),
        _ => Err("each rule is a table under two pairs of brackets, such as [[rules]]"),
    };
    for table in tables
        .inspect_err(|it| document.complain(item, it))
        .unwrap_or_default()
    {
        // All the tables have one key, which is on the line of the first.
        let key = Spanned::new(table.span(), item.0.get_ref().clone());
        let limit = table
            .get_ref()
            .as_table()
            .and_then(|it| it.get_key_value(HOSTS));
        let is_ours = limit.is_none_or(|it| hosts::matches(document, it, host));
        let Some((Table { name, mut rule }, _)) = document.section((&key, table)) else {
            continue;
        };
        rule.name = name.unwrap_or_default();
        if let Err(why) = rule.check() {
            document.complain((&key, table), why);
        } else if is_ours && !names.insert(rule.name.clone()) {
            let problem = format_args!(
                "there is a rule '{}' already; give each its own name",
                Plain(&rule.name)
            );
            document.complain((&key, table), problem);
        } else if is_ours {
            rules.push(rule);
        }
    }
    if let Some(why) = Rule::excess(&rules) {
        document.complain(item, why);
        rules.clear();
    }
    rules.into()
}

/// An interface's own rules come first, and take the place of their namesakes among those for all.
pub fn join(own: &[Rule], common: &Arc<[Rule]>) -> Arc<[Rule]> {
    if own.is_empty() {
        return common.clone();
    }
    let names: HashSet<_> = own.iter().map(|it| &it.name).collect();
    let rest = common.iter().filter(|it| !names.contains(&it.name));
    own.iter().chain(rest).cloned().collect()
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    fn rules(text: &str) -> Vec<Vec<String>> {
        let config = Config::parse(text).unwrap();
        let line = |it: &crate::settings::Rule| format!("{}: {it}", it.name);
        config
            .named()
            .map(|it| it.2.unwrap().iter().map(line).collect())
            .collect()
    }

    #[test]
    fn the_rules_of_version_3_open_whole() {
        let common = [
            "guests: --device 192.168.9.0/24 --port 1024-65535 --protocol udp --dscp af41 \
             --mark 0x100/0xf00 --limit 2mbit --download-limit 10mbit",
            "backup: --service backup.service --cgroup /system.slice --class background",
        ];
        let own = ["lan: --peer 192.168.0.0/16 --exempt"];
        let found = rules(include_str!("../../tests/configs/version-3.toml"));
        assert_eq!(found, [common.into(), [&own[..], &common].concat()]);
    }

    #[test]
    fn an_interfaces_own_rule_takes_the_place_of_its_namesake_and_another_hosts_is_left_out() {
        let text = "version = 3
            rules = [{name = 'a', port = 1}, {name = 'b', port = 2, hosts = 'no.such.host'}, {name = 'b', port = 3}]
            [interfaces.x]
            rules = [{name = 'b', port = 4}]
            [interfaces.y]";
        assert_eq!(
            rules(text),
            [
                ["b: --port 4", "a: --port 1"],
                ["a: --port 1", "b: --port 3"]
            ]
        );
    }

    #[test]
    fn a_mistake_is_reported_on_its_line() {
        for (rest, problem) in [
            ("[[rules]]\nport = 1", "line 5: a rule needs a name"),
            (
                "[[rules]]\nname = 'a'\nport = 2",
                "line 5: there is a rule 'a' already",
            ),
            (
                "[[rules]]\nname = 'b'\nprot = 2",
                "line 7: unknown key 'prot'",
            ),
            (
                "[[rules]]\nname = 'b'\nport = [1, 2]",
                "line 7: port = [1, 2]: it is one number",
            ),
            ("limit = 10000", "line 5: limit = 10000: a limit is a rate"),
            (
                "[interfaces.x.rules]\nname = 'b'",
                "line 5: each rule is a table under two pairs",
            ),
        ] {
            let text = format!("version = 3\n[[rules]]\nname = 'a'\nport = 1\n{rest}");
            let error = Config::parse(&text).unwrap_err().to_string();
            assert!(error.starts_with(problem), "{error}");
        }
        let old = Config::parse("version = 2\n[[rules]]").unwrap_err();
        assert!(old.to_string().contains("`version = 3`"));
    }
}
