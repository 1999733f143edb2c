//! The part of a set-up that brings queue lengths to the program.

use std::collections::BTreeMap;

use super::program::mismatch;
use super::wire::{ALL_PIPES, Datum, Row};
use super::{Session, Write, from_hardware, modify};
use crate::tofino::tables::{self, Entry, Setting, Value};
use crate::tofino::{Switch, Target, driver, entries, refuse_if};
use crate::{Error, Result};

impl Session {
    /// What the driver has in the places of these rows. It refuses to read one that it has never
    /// been given.
    async fn present(&mut self, pipe: u32, rows: &[Row]) -> Result<Vec<Row>> {
        let request = |row: &Row| Row {
            data: None,
            ..row.clone()
        };
        let requests = rows.iter().map(request).collect();
        Ok(self.connection.read(pipe, requests).await?.0)
    }

    /// Those of these settings that the driver does not have.
    async fn lacking(&mut self, pipe: u32, settings: &[Setting]) -> Result<Vec<Row>> {
        let wanted = settings.iter().map(|it| self.program.setting(it));
        let mut wanted = wanted.collect::<Result<Vec<_>>>()?;
        let held = self.present(pipe, &wanted).await?;
        wanted.retain(|row| {
            !(held.iter()).any(|it| it.identity() == row.identity() && it.satisfies(row))
        });
        Ok(wanted)
    }

    async fn plan_table(&mut self, switch: &Switch, entries: &[Entry]) -> Result<Vec<Write>> {
        let lookup = driver::reports(switch.target);
        let wanted = self.program.entries(lookup, entries)?;
        let updates = self.compare(lookup.0.name, wanted).await?.updates(0);
        Ok(Write::batches(ALL_PIPES, updates).collect())
    }

    /// An application that runs on another trigger is someone else's.
    async fn plan_timer(&mut self, switch: &Switch) -> Result<Vec<Row>> {
        let [off, on] = [false, true].map(|it| driver::application(switch, it));
        let rows = vec![self.program.setting(&off)?, self.program.setting(&on)?];
        let Some(held) = self.present(ALL_PIPES, &rows[1..]).await?.pop() else {
            return Ok(rows);
        };
        let table = self.program.table(driver::APPLICATIONS)?;
        let flag = table.data_field(0, driver::RUNNING).map_err(mismatch)?.id;
        let runs = (held.fields()).any(|it| it.id == flag && it.value == Some(Datum::Flag(true)));
        refuse_if(runs && held.action() != rows[1].action(), || {
            format!(
                "RIFO needs the packet generator's application 0, which is doing other work; move \
                 that work to another application, and turn this one off in {}",
                driver::APPLICATIONS
            )
        })?;
        let is_right = held.satisfies(&rows[1]);
        Ok(if is_right { Vec::new() } else { rows })
    }

    async fn plan_workers(&mut self, switch: &Switch) -> Result<Vec<Write>> {
        let mut writes = self.plan_table(switch, &entries::workers(switch)).await?;
        let generators = self.lacking(ALL_PIPES, &driver::generators(switch)).await?;
        writes.extend(Write::batches(ALL_PIPES, modify(generators)));
        let timer = self.plan_timer(switch).await?;
        writes.extend(Write::batches(ALL_PIPES, modify(timer)));
        Ok(writes)
    }

    /// Only the switch knows which physical queue a port has.
    async fn plan_ghost(&mut self, switch: &Switch) -> Result<Vec<Write>> {
        let ask = |port: &u16| Setting::new(driver::PORTS, &[(driver::PORT, (*port).into())], &[]);
        let requests = switch.ports.iter().map(|it| self.program.setting(&ask(it)));
        let places = self.fetch(requests.collect::<Result<_>>()?).await?;
        let table = self.program.table(driver::PORTS)?;
        let (mut entries, mut pipes) = (Vec::new(), BTreeMap::new());
        for port in switch.ports.iter().map(|it| u32::from(*it)) {
            let place = (places.iter()).find(|it| table.index(it, driver::PORT) == Some(port));
            let number = |name| table.number::<u8>(place?, name).ok().map(u32::from);
            let Some((group, queue)) = number(driver::GROUP).zip(number(driver::PORT_QUEUES))
            else {
                return Err(Error::Refused(format!(
                    "port {port} has no queue on the switch; add the port first, with `pm port-add`"
                )));
            };
            let key = [port >> 7, group * driver::GROUP_SIZE + queue];
            entries.push(Entry::exact(&key, &[port]));
            let (mode, any) = driver::REPORT_MODE;
            let first = || {
                vec![Setting::new(
                    driver::PIPES,
                    &[],
                    &[(mode, Value::Word(any))],
                )]
            };
            pipes
                .entry(port >> 7)
                .or_insert_with(first)
                .push(Setting::new(
                    driver::QUEUES,
                    &[(driver::GROUP, group), (driver::GROUP_QUEUE, queue)],
                    &[(driver::REPORT, Value::Flag(true))],
                ));
        }
        let mut writes = self.plan_table(switch, &entries).await?;
        for (pipe, settings) in pipes {
            let rows = self.lacking(pipe, &settings).await?;
            writes.extend(Write::batches(pipe, modify(rows)));
        }
        Ok(writes)
    }

    pub(super) async fn plan_reports(&mut self, switch: &Switch) -> Result<Vec<Write>> {
        match switch.target {
            Target::Tofino2 => self.plan_ghost(switch).await,
            _ => self.plan_workers(switch).await,
        }
    }

    /// A port that is no longer watched would keep its last length for ever.
    pub(super) async fn plan_forgetting(&mut self, switch: &Switch) -> Result<Vec<Write>> {
        let other = (switch.target == Target::Tofino2).then_some(tables::OTHER_LENGTHS);
        let unwatched = |port: &u16| *port < tables::NOTE && !switch.ports.contains(port);
        let mut rows = Vec::new();
        for name in [tables::LENGTHS].into_iter().chain(other) {
            let request = from_hardware(self.program.everything(name)?);
            let cells = self.fetch(vec![request]).await?;
            let table = self.program.table(name)?;
            for cell in cells {
                let port = table.index(&cell, tables::REGISTER_INDEX);
                let Some(port) =
                    port.filter(|it| u16::try_from(*it).is_ok_and(|it| unwatched(&it)))
                else {
                    continue;
                };
                let lengths = table.numbers(&cell, tables::LENGTH).map_err(mismatch)?;
                if lengths.iter().any(|it| *it != 0) {
                    let (key, zero) = ((tables::REGISTER_INDEX, port), Value::Number(0));
                    let setting = Setting::new(name, &[key], &[(tables::LENGTH, zero)]);
                    rows.push(self.program.setting(&setting)?);
                }
            }
        }
        Ok(Write::batches(ALL_PIPES, modify(rows)).collect())
    }
}
