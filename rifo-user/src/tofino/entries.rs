//! The one generator of table changes.

use rifo_common::rule::{Arithmetic, Params, Registers};

use super::tables::{self, Change, Entry};
use super::{Switch, Target, route, score};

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
    fn configure(self, bank: u32) -> Change {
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

    /// Starts the scheduler afresh on these ports.
    pub fn install(self, ports: &[u16]) -> Vec<Change> {
        // Nothing is ranked while the tables are incomplete: UDP has no port 0.
        let idle = Self {
            header_port: 0,
            enforce: false,
            ..self
        };
        let restart = |register, rank| Change::Restart {
            register,
            ports: ports.into(),
            rank,
        };
        let mut changes = vec![idle.configure(0)];
        changes.extend(score::install(self.params.arithmetic, self.params.buffer));
        changes.extend([
            restart(tables::MIN, Registers::INITIAL.min),
            restart(tables::MAX, Registers::INITIAL.max),
            self.configure(0),
        ]);
        changes
    }

    /// Changes the settings under traffic: after each step, packets meet the old rule or the new.
    ///
    /// Going round through the second bank and back means that the steps do not depend on what the
    /// switch holds now.
    pub fn retune(self) -> Vec<Change> {
        if self.params.arithmetic == Arithmetic::Pow2 {
            return vec![self.configure(0)];
        }
        let mut changes = Vec::new();
        for bank in [1, 0] {
            let products = score::bank(bank, self.params.buffer);
            changes.extend(products.map(|(lookup, entries)| Change::Modify(lookup, entries)));
            changes.push(self.configure(bank));
        }
        changes
    }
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
fn workers(switch: &Switch) -> Vec<Entry> {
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
