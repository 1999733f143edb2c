//! Reads a section through the command line's own parser, so that a key and its flag accept the
//! same values and can never drift apart.

use std::error::Error as _;
use std::fmt::Display;

use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, ArgAction, Args, Command};
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

use super::hosts::HOSTS;
use crate::settings::{Rate, Spelt, accept_auto};
use crate::text::Plain;
use crate::warning::Warning;

/// A key and its value.
pub type Item<'a> = (&'a Spanned<DeString<'a>>, &'a Spanned<DeValue<'a>>);

/// A file's text, and the problems found in it so far.
pub struct Document<'a> {
    text: &'a str,
    /// Where each line starts.
    lines: Vec<usize>,
    problems: Vec<String>,
    pub warnings: Vec<Warning>,
    /// That of the format.
    pub version: u32,
}

/// A plain value as it would be typed. A decimal keeps its digits: `0.29` never becomes a float.
pub fn text(value: &DeValue<'_>) -> Option<String> {
    Some(match value {
        DeValue::String(text) => text.trim().into(),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
            .ok()?
            .to_string(),
        DeValue::Float(number) => number.as_str().trim_start_matches('+').into(),
        DeValue::Boolean(true) => "on".into(),
        DeValue::Boolean(false) => "off".into(),
        _ => return None,
    })
}

/// A key is the name of its field, of its flag, or the flag's letter.
fn is_named(flag: &Arg, key: &str) -> bool {
    let long = key.to_ascii_lowercase().replace('_', "-");
    flag.get_id().as_str().replace('_', "-") == long
        || flag.get_long() == Some(&long)
        || (flag.get_all_aliases()).is_some_and(|it| it.contains(&&*long))
        || flag
            .get_short()
            .is_some_and(|letter| key.chars().eq([letter]))
}

fn is_rate(flag: &Arg) -> bool {
    let name = flag.get_id().as_str();
    matches!(name.rsplit('_').next(), Some("rate" | "download"))
}

fn arguments(flag: &Arg, value: &DeValue<'_>) -> Result<Vec<String>, &'static str> {
    let long = flag.get_long().unwrap_or_default();
    let one = |value| text(value).map(|text| format!("--{long}={text}"));
    match (flag.get_action(), value) {
        (ArgAction::SetTrue, _) => match text(value).as_deref() {
            Some("on") => Ok(vec![format!("--{long}")]),
            Some("off") => Ok(Vec::new()),
            _ => Err("it is true or false"),
        },
        // A handle is hexadecimal, and would be misread as a number.
        (_, DeValue::Integer(_)) if long == "qdisc" => Err("it is text, such as \"10:\""),
        (ArgAction::Append, DeValue::Array(values)) => {
            let each = values.iter().map(|it| one(it.get_ref()));
            each.collect::<Option<_>>()
                .ok_or("it is a list of numbers or of text")
        }
        _ => one(value)
            .map(|it| vec![it])
            .ok_or("it is one number or text"),
    }
}

fn explain(error: &clap::Error) -> String {
    let context = |kind| error.get(kind).map(ToString::to_string).unwrap_or_default();
    let key = |kind| {
        let flag = context(kind).trim_start_matches('-').replace('-', "_");
        flag.split(' ').next().unwrap_or_default().to_owned()
    };
    match (error.kind(), error.source()) {
        (_, Some(cause)) => cause.to_string(),
        (ErrorKind::ArgumentConflict, _) => {
            let (this, that) = (key(ContextKind::InvalidArg), key(ContextKind::PriorArg));
            if this == that {
                format!("{this} is given twice; keep one")
            } else {
                format!("{this} and {that} exclude each other; keep one")
            }
        }
        _ => format!("it is one of: {}", context(ContextKind::ValidValue)),
    }
}

impl<'a> Document<'a> {
    pub fn new(text: &'a str) -> Self {
        Self {
            text,
            lines: [0]
                .into_iter()
                .chain(text.match_indices('\n').map(|it| it.0 + 1))
                .collect(),
            problems: Vec::new(),
            warnings: Vec::new(),
            version: 1,
        }
    }

    pub fn finish(self) -> Result<(), Vec<String>> {
        if self.problems.is_empty() {
            Ok(())
        } else {
            Err(self.problems)
        }
    }

    /// The number of the line that has this byte.
    fn line(&self, offset: usize) -> usize {
        self.lines.partition_point(|start| *start <= offset)
    }

    pub fn syntax(&self, error: &toml::de::Error) -> String {
        let number = self.line(error.span().map_or(0, |span| span.start));
        let line = self.text.lines().nth(number - 1).unwrap_or_default();
        let hint = if line.contains(['“', '”', '‘', '’', '„', '\u{a0}']) {
            "; use plain quotes and spaces, not a word processor's"
        } else if line.trim_start().starts_with("```") {
            "; remove the fence that came with the copy"
        } else if line.contains('=')
            && !line.contains(['"', '\''])
            && !error.message().contains("duplicate")
        {
            "; text needs quotes, as in rate = \"95mbit\""
        } else {
            ""
        };
        let shown: String = line.trim().chars().take(80).collect();
        format!(
            "line {number}: {}: {}{hint}",
            Plain(&shown),
            Plain(error.message())
        )
    }

    pub fn complain(&mut self, (key, _): Item<'_>, problem: impl Display) {
        let number = self.line(key.span().start);
        self.problems.push(format!("line {number}: {problem}"));
    }

    pub fn unknown<'k>(&mut self, item: Item<'_>, known: impl IntoIterator<Item = &'k str>) {
        let key = item.0.get_ref().to_lowercase();
        let known: Vec<_> = known.into_iter().collect();
        let scores = known.iter().map(|it| (strsim::jaro_winkler(&key, it), it));
        let remedy = match scores.max_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((0.75.., nearest)) => format!("did you mean '{nearest}'?"),
            _ => format!("the keys here are {}", known.join(", ")),
        };
        self.complain(
            item,
            format_args!("unknown key '{}'; {remedy}", Plain(item.0.get_ref())),
        );
    }

    pub fn table<'t>(&mut self, item: Item<'t>) -> Option<&'t DeTable<'t>> {
        let table = item.1.get_ref().as_table();
        if table.is_none() {
            let name = Plain(item.0.get_ref());
            self.complain(
                item,
                format_args!("'{name}' must be a section, such as [interfaces.eth0] or [switch]"),
            );
        }
        table
    }

    /// `None` if the section has problems, which are noted.
    pub fn section<T: Args>(&mut self, section: Item<'_>) -> Option<(T, Spelt)> {
        self.section_with(section, &[])
    }

    /// The same for one that may have further keys, which the caller reads.
    pub fn section_with<T: Args>(
        &mut self,
        section: Item<'_>,
        further: &[&str],
    ) -> Option<(T, Spelt)> {
        let mut parser = accept_auto(T::augment_args(
            Command::new("section")
                .no_binary_name(true)
                .disable_help_flag(true),
        ));
        parser.build();
        let (mut all, before) = (Vec::new(), self.problems.len());
        for item in self.table(section)? {
            let (key, value) = (item.0.get_ref(), item.1.get_ref());
            if key == HOSTS || further.contains(&&**key) {
                continue;
            }
            let Some(flag) = parser.get_arguments().find(|flag| is_named(flag, key)) else {
                self.unknown(
                    item,
                    (parser.get_arguments().map(|flag| flag.get_id().as_str()))
                        .chain([HOSTS])
                        .chain(further.iter().copied()),
                );
                continue;
            };
            let rate = text(value).filter(|_| is_rate(flag));
            let wrong = rate.as_ref().and_then(|it| match self.version {
                ..3 if it.ends_with('%') => Some((it, "a share needs `version = 3`")),
                ..3 if it.eq_ignore_ascii_case("auto") => Some((it, "it needs `version = 3`")),
                3.. if it.parse::<f64>().is_ok_and(|it| it != 0.0) => {
                    Some((it, "a rate needs a unit, as in \"95mbit\""))
                }
                _ => None,
            });
            if let Some((rate, why)) = wrong {
                self.complain(
                    item,
                    format_args!("{} = {}: {why}", Plain(key), Plain(rate)),
                );
                continue;
            }
            if let Some(mut doubt) = rate.as_deref().and_then(Rate::doubt) {
                doubt.cause = format!("line {}: {}", self.line(item.0.span().start), doubt.cause);
                self.warnings.push(doubt);
            }
            // By itself first, so that a bad value is reported on its own line.
            let checked = arguments(flag, value).map_err(String::from).and_then(|it| {
                let parsed = parser.try_get_matches_from_mut(&it);
                parsed.map(|_| it).map_err(|error| explain(&error))
            });
            match checked {
                Ok(arguments) => all.extend(arguments),
                Err(why) => {
                    let typed: String = self.text[item.1.span()].chars().take(80).collect();
                    self.complain(
                        item,
                        format_args!("{} = {}: {}", Plain(key), Plain(&typed), Plain(&why)),
                    );
                }
            }
        }
        if self.problems.len() > before {
            return None;
        }
        let parsed = parser
            .try_get_matches_from(all)
            .and_then(|it| Ok((T::from_arg_matches(&it)?, Spelt::of(&it))));
        parsed
            .map_err(|error| self.complain(section, explain(&error)))
            .ok()
    }
}
