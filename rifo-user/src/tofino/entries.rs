//! The one generator of table changes.

use rifo_common::rule::{Arithmetic, Params, Registers};

use super::tables::{self, Change, Entry, Setting};
use super::{Switch, Target, route, score};
use crate::settings::Share;

/// The low seven bits of each pipe's recirculation port on Tofino 1.
pub const WORKER_PORT: u16 = 68;

/// What the entry of `rifo_settings` says.
#[derive(Clone, Copy, Debug)]
pub struct Rule {
    pub params: Params,
    pub header_port: u16,
    pub enforce: bool,
}

impl Rule {
    pub fn configure(self, bank: u32) -> Change {
        let Params {
            tracking_range,
            buffer,
            guaranteed,
            arithmetic,
        } = self.params;
        let scale = match arithmetic {
            Arithmetic::Exact => bank,
            // With G = B no packet gets as far as the score test.
            Arithmetic::Pow2 => (buffer - guaranteed).checked_ilog2().unwrap_or(0),
        };
        let (port, enforce) = (self.header_port.into(), self.enforce.into());
        let data = vec![tracking_range, buffer, guaranteed, port, scale, enforce];
        Change::Default(tables::SETTINGS, data)
    }

    /// Ranks nothing, because UDP has no port 0. It is in force while the tables are incomplete.
    pub const fn idle(self) -> Self {
        Self {
            header_port: 0,
            enforce: false,
            ..self
        }
    }

    /// Starts the scheduler afresh on these ports.
    pub fn install(self, ports: &[u16]) -> Vec<Change> {
        let mut changes = vec![self.idle().configure(0)];
        changes.extend(score::install(self.params.arithmetic, self.params.buffer));
        changes.extend(restart(ports));
        changes.push(self.configure(0));
        changes
    }

    /// Fills a bank that no packet uses, and then turns to it. After each step, packets meet the
    /// old rule or the new.
    pub fn turn_to(self, bank: u32) -> Vec<Change> {
        let mut changes = Vec::new();
        if self.params.arithmetic == Arithmetic::Exact {
            let products = score::bank(bank, self.params.buffer);
            changes.extend(products.map(|(lookup, entries)| Change::Modify(lookup, entries)));
        }
        changes.push(self.configure(bank));
        changes
    }

    /// Changes the settings of a switch that uses bank 0, and leaves it so.
    pub fn retune(self) -> Vec<Change> {
        let banks: &[u32] = match self.params.arithmetic {
            Arithmetic::Exact => &[1, 0],
            Arithmetic::Pow2 => &[0],
        };
        banks.iter().flat_map(|it| self.turn_to(*it)).collect()
    }
}

/// Only while the rule is idle: a packet between the two would part the copies of `Counter`.
pub fn restart(ports: &[u16]) -> [Change; 2] {
    let Registers { min, max, .. } = Registers::INITIAL;
    [(tables::MIN, min), (tables::MAX, max)].map(|(register, rank)| Change::Restart {
        register,
        ports: ports.into(),
        rank,
    })
}

/// See [`tables::NOTE`].
pub fn note(share: Share) -> Change {
    let parts = share.of(tables::NOTE_SCALE);
    Change::Set(Setting::bound(tables::MAX, tables::NOTE, parts, 0))
}

pub fn setup(switch: &Switch) -> Vec<Change> {
    let mut changes = switch.rule.install(&switch.ports);
    // Someone who has put the scheduler in their own pipeline has no such tables.
    if !switch.routes.is_empty() {
        for (table, entries) in route::entries(&switch.routes) {
            changes.extend([
                Change::Clear(table),
                Change::Add((table, tables::FORWARD), entries),
            ]);
        }
    }
    if switch.target != Target::Tofino2 {
        let (table, _) = tables::WORKERS;
        changes.extend([
            Change::Clear(table),
            Change::Add(tables::WORKERS, workers(switch)),
        ]);
    }
    if switch.target == Target::Bmv2 {
        let watch = |port: &u16| Entry::exact(&[(*port).into()], &[]);
        changes.extend([
            Change::Clear(tables::BMV2_PORTS.0),
            Change::Add(tables::BMV2_PORTS, switch.ports.iter().map(watch).collect()),
        ]);
    }
    // A port that is no longer watched would keep its last length for ever.
    if switch.target != Target::Tofino2 {
        changes.push(Change::Forget(tables::LENGTHS));
    }
    changes
}

pub const fn worker_port(pipe: u16) -> u16 {
    pipe << 7 | WORKER_PORT
}

/// Each worker's way: out through its port's pipe to be filled, and then round the other pipes.
pub fn workers(switch: &Switch) -> Vec<Entry> {
    let mut entries = Vec::new();
    for (number, port) in (0..).zip(&switch.ports) {
        let stop = |hop: u16| u32::from(worker_port(((port >> 7) + hop) % switch.pipes));
        let watched = u32::from(*port);
        entries.push(Entry::exact(&[stop(0), number, 0], &[watched, stop(0)]));
        for hop in 1..switch.pipes {
            entries.push(Entry::exact(
                &[stop(hop - 1), number, 1],
                &[watched, stop(hop)],
            ));
        }
    }
    entries
}
