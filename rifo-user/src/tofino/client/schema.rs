//! A switch's own description of its tables, which gives our names their numbers and widths.

use serde::Deserialize;

use super::wire::{self, Datum, Pattern, Row};
use crate::tofino::tables::{Entry, Lookup, Match, Setting, Value};

/// How the description differs from ours.
pub type Mismatch = String;
type Result<T> = std::result::Result<T, Mismatch>;

/// The key that a ternary table has beyond the program's.
pub const PRIORITY: &str = "MATCH_PRIORITY";

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Schema {
    pub tables: Vec<Table>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Table {
    pub name: String,
    pub id: u32,
    #[serde(rename = "table_type")]
    pub kind: String,
    pub size: usize,
    pub key: Vec<Field>,
    #[serde(rename = "action_specs")]
    pub actions: Vec<Action>,
    data: Vec<Common>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Action {
    pub name: String,
    pub id: u32,
    #[serde(rename = "action_scope")]
    pub scope: String,
    pub data: Vec<Field>,
}

/// A field that a row has whatever its action.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Common {
    singleton: Option<Field>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Field {
    pub name: String,
    pub id: u32,
    pub match_type: String,
    pub repeated: bool,
    #[serde(rename = "type")]
    pub kind: Kind,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Kind {
    #[serde(rename = "type")]
    pub name: String,
    width: Option<u32>,
}

/// A name as `bfrt_python` shortens it.
#[must_use]
pub fn short(name: &str) -> &str {
    let last = name.rsplit('.').next().unwrap_or(name);
    last.trim_start_matches('$')
}

impl Field {
    #[must_use]
    pub fn width(&self) -> u32 {
        let of_integer = || self.kind.name.strip_prefix("uint")?.parse().ok();
        self.kind.width.or_else(of_integer).unwrap_or(0)
    }

    #[must_use]
    pub fn holds(&self, value: u128) -> bool {
        self.width() <= 128 && 128 - value.leading_zeros() <= self.width()
    }

    /// The driver takes no other length.
    pub fn bytes(&self, value: u128) -> Result<Vec<u8>> {
        if !self.holds(value) {
            return Err(format!("{} cannot hold {value}", self.name));
        }
        Ok(value.to_be_bytes()[16 - self.width().div_ceil(8) as usize..].into())
    }

    fn pattern(&self, part: Match) -> Result<wire::KeyField> {
        let pattern = match (part, self.match_type.as_str()) {
            (Match::Exact(value), "Exact") => Pattern::Exact(wire::Exact {
                value: self.bytes(value)?,
            }),
            (Match::Ternary { value, mask }, "Ternary") => Pattern::Ternary(wire::Ternary {
                value: self.bytes(value.into())?,
                mask: self.bytes(mask.into())?,
            }),
            (Match::Prefix { value, length }, "LPM") => Pattern::Prefix(wire::Prefix {
                value: self.bytes(value)?,
                length,
            }),
            (_, other) => return Err(format!("{} is matched as {other}", self.name)),
        };
        Ok(wire::KeyField {
            id: self.id,
            pattern: Some(pattern),
        })
    }

    fn datum(&self, value: Value) -> Result<wire::DataField> {
        let datum = match value {
            Value::Number(number) => Datum::Bytes(self.bytes(number.into())?),
            Value::Flag(flag) => Datum::Flag(flag),
            Value::Word(word) => Datum::Text(word.into()),
            Value::Zeros(count) => Datum::List(wire::List {
                values: vec![0; count],
            }),
        };
        Ok(wire::DataField {
            id: self.id,
            value: Some(datum),
        })
    }
}

fn by_name<'a, V, T>(
    fields: impl Iterator<Item = Result<(&'a Field, V)>>,
    encode: fn(&Field, V) -> Result<T>,
) -> Result<Vec<T>> {
    let mut fields: Vec<_> = fields.collect::<Result<_>>()?;
    fields.sort_by_key(|(field, _)| &field.name);
    (fields
        .into_iter()
        .map(|(field, value)| encode(field, value)))
    .collect()
}

impl Table {
    pub fn key_field(&self, name: &str) -> Result<&Field> {
        let found = self.key.iter().find(|it| short(&it.name) == name);
        found.ok_or_else(|| format!("{} has no key {name}", self.name))
    }

    pub fn action(&self, name: &str) -> Result<&Action> {
        let found = self.actions.iter().find(|it| short(&it.name) == name);
        found.ok_or_else(|| format!("{} has no action {name}", self.name))
    }

    /// Those of the action with this id, if there is one, and those of every row.
    pub fn data_fields(&self, action: u32) -> impl Iterator<Item = &Field> {
        let action = self.actions.iter().filter(move |it| it.id == action);
        let common = self.data.iter().filter_map(|it| it.singleton.as_ref());
        action.flat_map(|it| &it.data).chain(common)
    }

    pub fn data_field(&self, action: u32, name: &str) -> Result<&Field> {
        let found = self.data_fields(action).find(|it| short(&it.name) == name);
        found.ok_or_else(|| format!("{} has no field {name}", self.name))
    }

    /// Whether it has just the keys, widths and parameters that we fill. The arithmetic rests on
    /// the widths.
    pub fn check(&self, (table, action): Lookup) -> Result<()> {
        for (name, width) in table.keys {
            let has = self.key_field(name)?.width();
            if has != *width {
                return Err(format!(
                    "{name} of {} has {has} bits, not {width}",
                    self.name
                ));
            }
        }
        let described = self.action(action.name)?;
        for name in action.parameters {
            self.data_field(described.id, name)?;
        }
        let keys = self.key.iter().filter(|it| short(&it.name) != PRIORITY);
        if keys.count() != table.keys.len() || described.data.len() != action.parameters.len() {
            return Err(format!("{} has more keys or parameters", self.name));
        }
        Ok(())
    }

    /// The service takes fields in any order. That of their names gives the bytes of Intel's client.
    fn row(
        &self,
        key: impl Iterator<Item = (&'static str, Match)>,
        action: Option<&str>,
        data: impl Iterator<Item = (&'static str, Value)>,
    ) -> Result<Row> {
        let action = action.map_or(Ok(0), |it| self.action(it).map(|it| it.id))?;
        let key = key.map(|(name, part)| Ok((self.key_field(name)?, part)));
        let data = data.map(|(name, value)| Ok((self.data_field(action, name)?, value)));
        let (key, fields) = (by_name(key, Field::pattern)?, by_name(data, Field::datum)?);
        Ok(Row {
            table: self.id,
            is_default: key.is_empty(),
            key: (!key.is_empty()).then_some(wire::Key { fields: key }),
            data: (action != 0 || !fields.is_empty()).then_some(wire::Data { action, fields }),
            ..Row::default()
        })
    }

    /// An entry with no key is the table's default.
    pub fn entry(&self, (table, action): Lookup, entry: &Entry) -> Result<Row> {
        let names = table.keys.iter().map(|(name, _)| *name);
        let priority = entry.priority.map(|it| (PRIORITY, Match::Exact(it.into())));
        let parts = names.zip(entry.key.iter().copied()).chain(priority);
        let values = entry.data.iter().map(|it| Value::Number(*it));
        let data = action.parameters.iter().copied().zip(values);
        self.row(parts, Some(action.name), data)
    }

    pub fn setting(&self, setting: &Setting) -> Result<Row> {
        let key = (setting.key.iter()).map(|(name, it)| (*name, Match::Exact((*it).into())));
        let data = setting.data.iter().copied();
        self.row(key, setting.action, data)
    }

    /// A field's numbers: one, or a register's in each pipe, or those of a list. Never none.
    pub fn numbers(&self, row: &Row, name: &str) -> Result<Vec<u64>> {
        let action = row.action().unwrap_or(0);
        let id = self.data_field(action, name)?.id;
        let mut all = Vec::new();
        for field in row.fields().filter(|it| it.id == id) {
            match &field.value {
                Some(Datum::Bytes(bytes)) => all.extend(u64::try_from(wire::number(bytes)).ok()),
                Some(Datum::List(list)) => all.extend(list.values.iter().map(|it| u64::from(*it))),
                _ => {}
            }
        }
        if all.is_empty() {
            return Err(format!("{} gave no value for {name}", self.name));
        }
        Ok(all)
    }

    /// The first of [`Self::numbers`].
    pub fn number<T: TryFrom<u64>>(&self, row: &Row, name: &str) -> Result<T> {
        let first = self.numbers(row, name)?[0];
        T::try_from(first).map_err(|_| format!("{} gave {first} for {name}", self.name))
    }

    /// The value of an exact key.
    #[must_use]
    pub fn index(&self, row: &Row, name: &str) -> Option<u32> {
        let id = self.key_field(name).ok()?.id;
        let mut fields = row.key.iter().flat_map(|it| &it.fields);
        match &fields.find(|it| it.id == id)?.pattern {
            Some(Pattern::Exact(exact)) => wire::number(&exact.value).try_into().ok(),
            _ => None,
        }
    }
}
