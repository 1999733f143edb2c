//! The switch's pipeline, bit for bit, on the entries that the scripts install.
//!
//! It follows `p4/scheduler` stage by stage, with fields of the same widths, and has no arithmetic
//! that the chip lacks: it adds, subtracts and looks up. It knows no setting but through a table.

use std::collections::HashMap;

use rifo_common::rank::DEFAULT_HEADER_PORT;
use rifo_common::rule::{Arithmetic, Registers};

use super::entries::Rule;
use super::switch::check_buffer;
use super::tables::{self, Action, Change, Entry, Lookup, Match, Table};
use crate::Result;
use crate::settings::Settings;

/// The traffic manager reports a length in 19 bits.
const LONGEST_QUEUE: u32 = (1 << 19) - 1;

#[derive(Debug, Default)]
struct Contents {
    exact: HashMap<Vec<u128>, Vec<u32>>,
    masked: Vec<(Action, Entry)>,
    default: Vec<u32>,
}

#[derive(Clone, Copy, Debug, Default)]
#[doc(hidden)]
pub struct Bound {
    pub counter: u32,
    pub rank: u16,
}

impl Bound {
    fn update(&mut self, rank: u16, beyond: bool, tracking_range: u32) -> u16 {
        let reset = self.counter >= tracking_range;
        if reset || beyond {
            self.rank = rank;
        }
        self.counter = if reset { 1 } else { self.counter + 1 };
        self.rank
    }
}

fn exact_key(entry: &Entry) -> Option<Vec<u128>> {
    let exact = entry.key.iter().map(|part| match part {
        Match::Exact(value) => Some(*value),
        _ => None,
    });
    exact.collect()
}

/// A model of the switch program, for one port.
#[derive(Debug)]
pub struct Tofino {
    /// What the program was compiled for.
    arithmetic: Arithmetic,
    tables: HashMap<&'static str, Contents>,
    #[doc(hidden)]
    pub min: Bound,
    #[doc(hidden)]
    pub max: Bound,
}

impl Tofino {
    /// A switch that has just been set up. `B` is taken to be in the unit of the trace.
    ///
    /// # Errors
    ///
    /// If `B` is more than the switch's tables serve.
    pub fn new(settings: &Settings) -> Result<Self> {
        let params = settings.rule();
        check_buffer(&params)?;
        let mut model = Self::empty(params.arithmetic);
        let rule = Rule {
            params,
            header_port: DEFAULT_HEADER_PORT,
            enforce: true,
        };
        for change in rule.install(&[0]) {
            model.apply(change);
        }
        Ok(model)
    }

    /// It decides nothing until it has settings.
    #[doc(hidden)]
    #[must_use]
    pub fn empty(arithmetic: Arithmetic) -> Self {
        Self {
            arithmetic,
            tables: HashMap::new(),
            min: Bound::default(),
            max: Bound::default(),
        }
    }

    /// Takes out the entry with this one's key and priority.
    #[doc(hidden)]
    pub fn remove(&mut self, table: Table, entry: &Entry) {
        let contents = self.tables.entry(table.name).or_default();
        if let Some(key) = exact_key(entry) {
            contents.exact.remove(&key);
        } else {
            let other = |it: &Entry| (&it.key, it.priority) != (&entry.key, entry.priority);
            contents.masked.retain(|(_, it)| other(it));
        }
    }

    #[doc(hidden)]
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Clear(table) => drop(self.tables.remove(table.name)),
            Change::Add((table, action), entries) | Change::Modify((table, action), entries) => {
                for entry in entries {
                    self.remove(table, &entry);
                    let contents = self.tables.entry(table.name).or_default();
                    match exact_key(&entry) {
                        Some(key) => drop(contents.exact.insert(key, entry.data)),
                        None => contents.masked.push((action, entry)),
                    }
                }
            }
            Change::Default((table, _), data) => {
                self.tables.entry(table.name).or_default().default = data;
            }
            Change::Restart { register, rank, .. } => {
                let bound = if register == tables::MIN {
                    &mut self.min
                } else {
                    &mut self.max
                };
                *bound = Bound { counter: 0, rank };
            }
            // The trace has the lengths, and no packet reads the rest.
            Change::Forget(_) | Change::Set(_) => {}
        }
    }

    /// The fields, cut to the widths of the table's keys.
    fn key(table: Table, fields: &[u32]) -> Vec<u128> {
        let cut = |((_, width), field): (&(_, u32), &u32)| u128::from(*field) & ((1 << width) - 1);
        table.keys.iter().zip(fields).map(cut).collect()
    }

    /// The entry of a TCAM that matches with the best priority or the longest prefix.
    fn search(&self, table: Table, fields: &[u32]) -> Option<&(Action, Entry)> {
        let key = Self::key(table, fields);
        let matches = |entry: &Entry| {
            let mut parts = entry.key.iter().zip(&key).zip(table.keys);
            parts.all(|((part, field), (_, width))| match *part {
                Match::Exact(value) => *field == value,
                Match::Ternary { value, mask } => field & u128::from(mask) == value.into(),
                Match::Prefix { value, length } => (field ^ value) >> (width - length) == 0,
            })
        };
        let order = |entry: &Entry| match entry.key[..] {
            [Match::Prefix { length, .. }] => Some(u32::MAX - length),
            _ => entry.priority,
        };
        let entries = self.tables.get(table.name)?.masked.iter();
        entries
            .filter(|(_, it)| matches(it))
            .min_by_key(|(_, it)| order(it))
    }

    /// The one parameter of a table's one action, which is 0 on a miss.
    fn look_up(&self, (table, _): Lookup, fields: &[u32]) -> u32 {
        let contents = self.tables.get(table.name);
        let exact = contents.and_then(|it| it.exact.get(&Self::key(table, fields)));
        let data = exact.or_else(|| self.search(table, fields).map(|(_, entry)| &entry.data));
        data.map_or(0, |data| data[0])
    }

    #[doc(hidden)]
    #[must_use]
    pub fn registers(&self) -> Registers {
        Registers {
            min: self.min.rank,
            max: self.max.rank,
            counter: self.min.counter,
        }
    }

    /// Whether the packet is forwarded.
    pub(crate) fn process(&mut self, rank: u16, length: u32) -> bool {
        self.judge(rank, length).1
    }

    /// The counter that the packet goes to, and whether it is forwarded.
    #[doc(hidden)]
    pub fn judge(&mut self, rank: u16, length: u32) -> (&'static str, bool) {
        let [admitted, dropped_full, dropped_rank, unranked] = tables::COUNTERS;
        let length = length.min(LONGEST_QUEUE);
        let [tracking_range, buffer, guaranteed, port, scale, enforce] =
            self.tables[tables::SETTINGS.0.name].default[..]
        else {
            unreachable!("`Rule::configure` gives six parameters");
        };
        if port == 0 {
            return (unranked, true);
        }
        let lowest = self.min.update(rank, rank < self.min.rank, tracking_range);
        let highest = self.max.update(rank, rank > self.max.rank, tracking_range);

        let below_buffer = length.wrapping_sub(buffer) >> 31;
        let above_guaranteed = guaranteed.wrapping_sub(length) >> 31;
        let span = u32::from(highest.wrapping_sub(lowest));
        let hit = match self.arithmetic {
            Arithmetic::Exact => {
                let lead = u32::from(highest.wrapping_sub(rank));
                let [[a, b], [c, d]] = tables::LEFT;
                let left = [
                    (a, [length, span]),
                    (b, [length, span >> 8]),
                    (c, [length >> 6, span]),
                    (d, [length >> 6, span >> 8]),
                ];
                let right = [
                    (tables::RIGHT[0], [scale, lead]),
                    (tables::RIGHT[1], [scale, lead >> 8]),
                ];
                let add = |sum: u32, (table, key): (_, [_; 2])| {
                    sum.wrapping_add(self.look_up(table, &key))
                };
                let margin = right
                    .into_iter()
                    .fold(0, add)
                    .wrapping_sub(left.into_iter().fold(0, add));
                self.search(
                    tables::EXACT_VERDICT,
                    &[below_buffer, above_guaranteed, margin >> 31],
                )
            }
            Arithmetic::Pow2 => {
                let (position, room) = (rank.wrapping_sub(lowest), buffer.wrapping_sub(length));
                let fields = [
                    below_buffer,
                    above_guaranteed,
                    self.look_up(tables::POSITION_LOG, &[position.into()]),
                    scale.wrapping_add(self.look_up(tables::ROOM_LOG, &[room])),
                    self.look_up(tables::SPAN_LOG, &[span]),
                ];
                self.search(tables::POW2_VERDICT, &fields)
            }
        };
        match hit.map(|(action, _)| action.name) {
            Some(name) if name == tables::DROP_FULL.name => (dropped_full, enforce == 0),
            Some(name) if name == tables::DROP_RANK.name => (dropped_rank, enforce == 0),
            _ => (admitted, true),
        }
    }
}

#[cfg(test)]
mod tests;
