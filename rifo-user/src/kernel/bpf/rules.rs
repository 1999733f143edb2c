//! The maps of a program's rules.

use rifo_common::ruling::{RuleTally, SLOTS};

use super::maps;
use super::program::Program;
use crate::Result;
use crate::error::During;
use crate::kernel::attached::Attached;
use crate::kernel::record::Record;
use crate::kernel::rules::Tables;

/// They are empty if neither direction has a use for the rules.
pub fn tables(record: &Record) -> Tables {
    let used = record.reach().classes || record.rules_reach_downloads();
    Tables::new(if used { &record.rules } else { &[] }, record.reach())
}

pub fn has_tallies(attached: &Attached) -> bool {
    let info = attached
        .maps
        .get(maps::TALLIES)
        .and_then(|it| it.info().ok());
    info.is_some_and(|it| it.max_entries() == SLOTS)
}

/// Fills the maps of a program that is to take the place of `old`.
pub fn store(
    program: &Program,
    tables: Tables,
    record: &Record,
    old: Option<&Attached>,
) -> Result<()> {
    if tables.index.count == 0 {
        return Ok(());
    }
    let all = program.maps()?;
    all.fill(maps::STRETCHES, (0..).zip(tables.stretches))?;
    all.fill(maps::RULINGS, (0..).zip(tables.rulings))?;
    let before = old.iter().flat_map(|it| &it.record.rules);
    let before: std::collections::HashSet<_> = before.map(|it| (it.slot, &it.rule.name)).collect();
    let new = record
        .rules
        .iter()
        .filter(|it| !before.contains(&(it.slot, &it.rule.name)));
    all.fill(
        maps::TALLIES,
        new.map(|it| (it.slot.into(), RuleTally::default())),
    )
}

/// One for each of an attachment's rules.
pub fn tallies(attached: &Attached) -> Result<Vec<RuleTally>> {
    let rules = &attached.record.rules;
    if rules.is_empty() || !has_tallies(attached) {
        return Ok(vec![RuleTally::default(); rules.len()]);
    }
    let map = attached.maps.array(maps::TALLIES)?;
    let read = |slot: u16| map.get(&slot.into(), 0).during("read a rule's counts");
    rules.iter().map(|it| Ok(read(it.slot)?.0)).collect()
}
