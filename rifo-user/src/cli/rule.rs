//! `rule add`, `rule list` and `rule remove`.

use std::io::{self, Write};

use clap::Subcommand;
use ratatui::text::Span;
use rifo_user::control;
use rifo_user::settings::Rule;
use rifo_user::snapshot::{RuleCount, SCHEMA, Seen, Snapshot};
use rifo_user::text::Plain;
use rifo_user::warning::Code;
use serde::Serialize;

use super::output;

#[derive(Subcommand)]
pub enum Rules {
    /// Put a rule after the others, or in the place of the one with its name; the first that holds wins
    Add {
        /// The interface
        #[arg(value_name = "IFACE")]
        interface: String,
        /// What to call the rule
        name: String,
        #[command(flatten)]
        rule: Box<Rule>,
    },
    /// Show the rules in their order, with their bytes and drops
    List {
        /// The interface
        #[arg(value_name = "IFACE")]
        interface: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Remove a rule
    Remove {
        /// The interface
        #[arg(value_name = "IFACE")]
        interface: String,
        /// The rule
        name: String,
    },
}

#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    out: &'a RuleCount,
    download: Option<Seen>,
}

impl Rules {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Add {
                interface,
                name,
                mut rule,
            } => {
                rule.name = name;
                output::warn(&control::add_rule(&interface, &rule)?.warnings);
                let idle = rule
                    .effects()
                    .is_empty()
                    .then_some(", which only counts its flows");
                let (interface, name) = (Plain(&interface), Plain(&rule.name));
                output::tell(format_args!(
                    "{interface}: rule '{name}': {rule}{}",
                    idle.unwrap_or_default()
                ));
            }
            Self::Remove { interface, name } => {
                output::warn(&control::remove_rule(&interface, &name)?.warnings);
                output::tell(format_args!(
                    "{}: rule '{}' removed",
                    Plain(&interface),
                    Plain(&name)
                ));
            }
            Self::List { interface, json } => list(&Snapshot::take(&interface)?, json)?,
        }
        Ok(())
    }
}

fn list(snapshot: &Snapshot, json: bool) -> anyhow::Result<()> {
    let incoming = snapshot.download.as_ref().map(|it| &it.snapshot.rules);
    let rows = snapshot.rules.iter().map(|out| {
        // An interrupted command may have left the downloads with other rules.
        let same = incoming.and_then(|all| all.iter().find(|it| it.rule.name == out.rule.name));
        let download = same.map(|it| it.seen);
        Row { out, download }
    });
    let rows: Vec<_> = rows.collect();
    if json {
        return output::json(
            &serde_json::json!({"schema": SCHEMA, "interface": snapshot.interface, "rules": rows}),
        );
    }
    let concerns = [Code::RuleIdle, Code::LanesBroken, Code::DownloadStale];
    let notices = snapshot
        .notices
        .iter()
        .filter(|it| concerns.contains(&it.code));
    output::warn(&notices.collect::<Vec<_>>());
    if rows.is_empty() {
        output::tell(format_args!("{} has no rules", Plain(&snapshot.interface)));
        return Ok(());
    }
    let cells = |row: &Row<'_>| {
        let count =
            |it: Option<Seen>, of: fn(Seen) -> u64| it.map_or("-".into(), |it| of(it).to_string());
        let both = [Some(row.out.seen), row.download];
        let [bytes, drops] = [
            both.map(|it| count(it, |it| it.bytes)),
            both.map(|it| count(it, |it| it.drops)),
        ];
        let ([sent, received], [lost_out, lost_in]) = (bytes, drops);
        [
            Plain(&row.out.rule.name).to_string(),
            sent,
            lost_out,
            received,
            lost_in,
            row.out.rule.to_string(),
        ]
    };
    let heading = ["name", "bytes out", "drops", "bytes in", "drops", "rule"].map(String::from);
    let table: Vec<_> = [heading]
        .into_iter()
        .chain(rows.iter().map(cells))
        .collect();
    let width = |column: usize| table.iter().map(|it| Span::raw(&it[column]).width()).max();
    let widths = [0, 1, 2, 3, 4].map(|it| width(it).unwrap_or(0));
    let mut out = io::stdout().lock();
    for [name, counts @ .., rule] in &table {
        let counts = counts
            .iter()
            .zip(&widths[1..])
            .map(|(it, width)| format!("{it:>width$}"));
        let counts = counts.collect::<Vec<_>>().join("  ");
        // Some letters take two columns.
        let gap = " ".repeat(widths[0] - Span::raw(name).width());
        writeln!(out, "{name}{gap}  {counts}  {rule}")?;
    }
    Ok(())
}
