//! Holds a row against its table's description, and turns it into an entry of the model's.

use rifo_user::tofino::parts::schema::{Field, PRIORITY, Table};
use rifo_user::tofino::parts::wire::{self, Datum, Pattern, Row};
use rifo_user::tofino::parts::{Entry, Lookup, Match};
use tonic::Status;

fn ensure(right: bool, what: &str, name: &str) -> Result<(), Status> {
    let wrong = || Status::invalid_argument(format!("{what}: {name}"));
    right.then_some(()).ok_or_else(wrong)
}

fn number(field: &Field, bytes: &[u8]) -> Result<u128, Status> {
    let value = wire::number(bytes);
    let length = field.width().div_ceil(8) as usize;
    ensure(bytes.len() == length, "wrong number of bytes", &field.name)?;
    ensure(field.holds(value), "value too wide", &field.name).map(|()| value)
}

fn part(field: &Field, row: &Row) -> Result<Match, Status> {
    let mut given = row.key.iter().flat_map(|it| &it.fields);
    let pattern = given.find(|it| it.id == field.id);
    let narrow = |bytes| number(field, bytes).map(|it| u32::try_from(it).unwrap_or(u32::MAX));
    match (
        pattern.and_then(|it| it.pattern.as_ref()),
        &*field.match_type,
    ) {
        (Some(Pattern::Exact(it)), "Exact") => number(field, &it.value).map(Match::Exact),
        (Some(Pattern::Ternary(it)), "Ternary") => Ok(Match::Ternary {
            value: narrow(&it.value)?,
            mask: narrow(&it.mask)?,
        }),
        (Some(Pattern::Prefix(it)), "LPM") if it.length <= field.width() => Ok(Match::Prefix {
            value: number(field, &it.value)?,
            length: it.length,
        }),
        _ => Err(Status::invalid_argument(format!(
            "wrong or no match for {}",
            field.name
        ))),
    }
}

pub fn key(table: &Table, row: &Row) -> Result<(), Status> {
    let given = row.key.as_ref().map_or(0, |it| it.fields.len());
    let wanted = if row.is_default { 0 } else { table.key.len() };
    ensure(given == wanted, "wrong number of keys", &table.name)?;
    for field in &table.key[..wanted] {
        let index = part(field, row)?;
        let beyond = matches!(index, Match::Exact(it) if it >= table.size as u128);
        ensure(
            !(beyond && field.name.ends_with("_INDEX")),
            "no such index",
            &table.name,
        )?;
    }
    Ok(())
}

pub fn data(table: &Table, row: &Row) -> Result<(), Status> {
    let id = row.action().unwrap_or(0);
    let action = table.actions.iter().find(|it| it.id == id);
    let plain = id == 0 && table.actions.is_empty();
    ensure(action.is_some() || plain, "no such action", &table.name)?;
    if let Some(action) = action {
        let forbidden = if row.is_default {
            "TableOnly"
        } else {
            "DefaultOnly"
        };
        ensure(action.scope != forbidden, "not for this use", &action.name)?;
        for field in &action.data {
            ensure(
                row.fields().any(|it| it.id == field.id),
                "missing",
                &field.name,
            )?;
        }
    }
    for given in row.fields() {
        let field = table.data_fields(id).find(|it| it.id == given.id);
        let field = field.ok_or_else(|| Status::invalid_argument("no such field"))?;
        let fits = match &given.value {
            Some(Datum::Bytes(bytes)) => field.repeated || number(field, bytes).map(|_| true)?,
            Some(Datum::List(_)) => field.repeated,
            Some(Datum::Flag(_)) => field.kind.name == "bool",
            Some(Datum::Text(_)) => field.kind.name == "string",
            None => false,
        };
        ensure(fits, "wrong type", &field.name)?;
    }
    Ok(())
}

/// A row that has passed the checks. One that is being deleted has no data.
pub fn entry(table: &Table, (ours, action): Lookup, row: &Row) -> Entry {
    let named = |name| part(table.key_field(name).ok()?, row).ok();
    let data = action.parameters.iter();
    Entry {
        key: ours
            .keys
            .iter()
            .filter_map(|(name, _)| named(name))
            .collect(),
        priority: table.index(row, PRIORITY),
        data: data
            .filter_map(|name| table.number(row, name).ok())
            .collect(),
    }
}
