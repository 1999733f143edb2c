//! Brings a switch from whatever it holds to what is wished.
//!
//! The order of the writes makes every point between them a safe place to stop. The rule is idle
//! while the tables of its score test are incomplete, and the settings are written after them. So
//! a switch that is not idle has a whole score test, and the next run finds what is left to do.

use std::collections::HashMap;

use super::held::Held;
use super::program::mismatch;
use super::wire::{self, ALL_PIPES, Row, Update};
use super::{Session, Write, modify};
use crate::Result;
use crate::settings::Arithmetic;
use crate::tofino::tables::{self, Change, Setting};
use crate::tofino::{Layout, Switch, Target, Written, entries, refuse_if, route, score};

/// What turns the entries that a switch has into those that are wanted.
#[derive(Default)]
pub struct Difference {
    pub missing: Vec<Row>,
    pub wrong: Vec<Row>,
    pub surplus: Vec<Row>,
    had: usize,
}

impl Difference {
    fn between(held: Vec<Row>, wanted: Vec<Row>) -> Self {
        // A reading of a whole table ends with its default entry.
        let held = held.into_iter().filter(|it| !it.is_default);
        let mut held: HashMap<_, _> = held.map(|it| (it.identity(), it)).collect();
        let mut difference = Self {
            had: held.len(),
            ..Self::default()
        };
        for row in wanted {
            match held.remove(&row.identity()) {
                None => difference.missing.push(row),
                Some(it) if !it.satisfies(&row) => difference.wrong.push(row),
                Some(_) => {}
            }
        }
        let bare = |(table, key)| Row {
            table,
            key: Some(key),
            ..Row::default()
        };
        difference.surplus = held.into_keys().map(bare).collect();
        difference
    }

    /// What goes comes last, so that a route is not missing while a longer one replaces it, unless
    /// the table has no room for both.
    pub fn updates(self, room: usize) -> Vec<Update> {
        let all = |rows: Vec<Row>, kind| rows.into_iter().map(move |it| it.update(kind));
        let crowded = self.had + self.missing.len() > room;
        let mut updates: Vec<_> = all(self.surplus, wire::DELETE).collect();
        let gone = updates.len();
        updates.extend(all(self.wrong, wire::MODIFY).chain(all(self.missing, wire::INSERT)));
        if !crowded {
            updates.rotate_left(gone);
        }
        updates
    }
}

impl Session {
    pub(super) async fn compare(&mut self, table: &str, wanted: Vec<Row>) -> Result<Difference> {
        let held = self.fetch(vec![self.program.everything(table)?]).await?;
        Ok(Difference::between(held, wanted))
    }

    /// The wish, with what the switch can tell of itself filled in.
    async fn wish(&mut self) -> Result<Switch> {
        let (layout, tuning) = (self.remote.layout.clone(), self.remote.tuning);
        // Hosts that are not told otherwise use `exact`, and the two must agree.
        self.program
            .require(tuning.arithmetic.unwrap_or(Arithmetic::Exact))?;
        let first = Setting::new(tables::LENGTHS, &[(tables::REGISTER_INDEX, 0)], &[]);
        let rows = self.fetch(vec![self.program.setting(&first)?]).await?;
        let row = rows.into_iter().next().unwrap_or_default();
        let lengths = self
            .program
            .table(tables::LENGTHS)?
            .numbers(&row, tables::LENGTH);
        let pipes = u16::try_from(lengths.map_err(mismatch)?.len()).unwrap_or(u16::MAX);

        let scope = &self.program.pipes;
        let from_the_first = scope.is_empty() || (0..pipes.into()).all(|it| scope.contains(&it));
        refuse_if(
            self.program.target == Target::Tofino1 && !from_the_first,
            || {
                format!(
                    "RIFO's pipeline runs in the pipes {scope:?}, and its workers go round from pipe \
                 0; give it the first pipes"
                )
            },
        )?;
        refuse_if(layout.pipes.is_some_and(|it| it != pipes), || {
            format!("the switch has {pipes} pipes; leave out --pipes")
        })?;
        let routed = layout.routes.iter().map(|it| it.port);
        let last = routed
            .chain(layout.ports.iter().copied())
            .max()
            .unwrap_or(0);
        refuse_if(from_the_first && last >> 7 >= pipes, || {
            format!(
                "the switch has {pipes} pipes, and so no port {last}; `pm show` lists its ports"
            )
        })?;
        let layout = Layout {
            target: Some(self.program.target),
            pipes: from_the_first.then_some(pipes),
            program: None,
            ..layout
        };
        let switch = Switch::new(&layout, &tuning)?;
        switch.require_ports().map(|()| switch)
    }

    /// The updates that give `exact` its products, and the bank that then has those for this `B`.
    /// No entry of the bank in use is changed.
    async fn banks(&mut self, buffer: u32, held: Option<&Held>) -> Result<(Vec<Update>, u32)> {
        let mut banks = [const { (Vec::new(), Vec::new()) }; 2];
        let mut surplus = Vec::new();
        for half in 0..2 {
            let lookup = tables::RIGHT[half];
            let [first, second] = [0, 1].map(|it| score::bank(it, buffer)[half].1.clone());
            let wanted = self.program.entries(lookup, &[first, second].concat())?;
            let difference = self.compare(lookup.0.name, wanted).await?;
            let table = self.program.table(lookup.0.name)?;
            let bank = |row: &Row| usize::from(table.index(row, lookup.0.keys[0].0) == Some(1));
            for row in difference.missing {
                banks[bank(&row)].0.push(row);
            }
            for row in difference.wrong {
                banks[bank(&row)].1.push(row);
            }
            surplus.extend(difference.surplus);
        }
        let chosen = held.map_or(0, |held| {
            let is_right = banks[held.bank as usize].1.is_empty();
            if is_right { held.bank } else { 1 - held.bank }
        });
        let difference = Difference {
            wrong: std::mem::take(&mut banks[chosen as usize].1),
            missing: banks.into_iter().flat_map(|it| it.0).collect(),
            surplus,
            had: 0,
        };
        Ok((difference.updates(0), chosen))
    }

    async fn plan_rule(&mut self, switch: &Switch) -> Result<Vec<Write>> {
        let (rule, mut held) = (switch.rule, self.held().await?);
        let is_banked = |name| tables::RIGHT.iter().any(|it| it.0.name == name);
        let mut wanted: Vec<(_, Vec<_>)> = Vec::new();
        for change in score::install(rule.params.arithmetic, rule.params.buffer) {
            match (change, wanted.last_mut()) {
                (Change::Clear(table), _) => wanted.push((table.name, Vec::new())),
                (change, Some((_, rows))) => rows.extend(self.program.rows([change])?),
                (_, None) => {}
            }
        }
        let mut updates = Vec::new();
        for (table, rows) in wanted.into_iter().filter(|it| !is_banked(it.0)) {
            updates.extend(self.compare(table, rows).await?.updates(0));
        }
        let mut writes = Vec::new();
        if held.take_if(|_| !updates.is_empty()).is_some() {
            let idle = self.program.rows([rule.idle().configure(0)])?;
            writes.push(Write::transaction(idle));
        }
        let mut bank = 0;
        if self.program.arithmetic == Arithmetic::Exact {
            let products;
            (products, bank) = self.banks(rule.params.buffer, held.as_ref()).await?;
            updates.extend(products);
        }
        if held.is_none() {
            // Also those that are not scheduled yet: under traffic it would be too late.
            let all = (0..switch.pipes << 7).filter(|it| switch.target.check_port(*it).is_ok());
            let restart = entries::restart(&all.collect::<Vec<_>>());
            updates.extend(modify(self.program.rows(restart)?));
        }
        writes.extend(Write::batches(ALL_PIPES, updates));
        let note = entries::note(switch.settings.guaranteed);
        let settings = self.program.rows([rule.configure(bank), note])?;
        if !held.is_some_and(|it| it.has(&settings)) {
            writes.push(Write::transaction(settings));
        }
        Ok(writes)
    }

    async fn plan_routes(&mut self, switch: &Switch) -> Result<Vec<Write>> {
        let mut updates = Vec::new();
        // Someone who has put the scheduler in their own pipeline has no such tables.
        if !switch.routes.is_empty() {
            for (table, entries) in route::entries(&switch.routes) {
                let wanted = self.program.entries((table, tables::FORWARD), &entries)?;
                let difference = self.compare(table.name, wanted).await?;
                updates.extend(difference.updates(tables::MOST_ROUTES));
            }
        }
        Ok(Write::batches(ALL_PIPES, updates).collect())
    }

    async fn perform(&mut self, writes: Vec<Write>, dry: bool) -> Result<usize> {
        let entries = writes.iter().map(|it| it.updates.len()).sum();
        for write in writes.into_iter().filter(|_| !dry) {
            self.send(write).await?;
        }
        Ok(entries)
    }

    pub async fn setup(mut self, dry: bool) -> Result<Written> {
        let switch = self.wish().await?;
        // All is planned first, so that a refusal has changed nothing. The rule comes last: packets
        // are forwarded meanwhile, and a switch that is not idle has been through the rest.
        let mut writes = self.plan_routes(&switch).await?;
        writes.extend(self.plan_reports(&switch).await?);
        writes.extend(self.plan_rule(&switch).await?);
        let mut entries = self.perform(writes, dry).await?;
        // Only now have the reports for other ports stopped.
        let stale = self.plan_forgetting(&switch).await?;
        entries += self.perform(stale, dry).await?;
        Ok(Written {
            entries,
            summary: switch.summary(),
            warnings: switch.warnings(),
        })
    }
}
