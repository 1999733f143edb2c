//! Reads each port's counters and registers from the hardware.

use std::collections::{BTreeSet, HashMap};

use super::program::mismatch;
use super::{Session, from_hardware};
use crate::Result;
use crate::tofino::tables::{self, Setting};
use crate::tofino::{Counts, InForce, PipeLengths, PipeRegisters, PortReading, Reading, driver};

/// Each becomes several metrics of each port. No chip has a quarter as many.
const MOST_PIPES: usize = 32;

impl Session {
    /// Those that were asked for, or else those whose queues are watched.
    async fn ports(&mut self) -> Result<BTreeSet<u16>> {
        let mut ports: BTreeSet<_> = self.remote.layout.ports.iter().copied().collect();
        for port in &ports {
            self.program.target.check_port(*port)?;
        }
        if ports.is_empty() {
            let (table, action) = driver::reports(self.program.target);
            let rows = self
                .fetch(vec![self.program.everything(table.name)?])
                .await?;
            let table = self.program.table(table.name)?;
            for row in rows.iter().filter(|it| !it.is_default) {
                let port: u16 = table.number(row, action.parameters[0]).map_err(mismatch)?;
                // The chip has no such port, and each would be asked about.
                ports.extend((port <= tables::NO_ROUTE).then_some(port));
            }
        }
        let forwards = self.program.table(tables::IPV4_ROUTES.name).is_ok();
        ports.extend(forwards.then_some(tables::NO_ROUTE));
        Ok(ports)
    }

    /// A register has a value only for the pipes that run its pipeline, lowest first.
    fn pipes(&self, ports: &[PortReading]) -> Vec<u32> {
        let mut pipes = self.program.pipes.clone();
        pipes.sort_unstable();
        match ports.first().map(|it| it.registers.min.len()) {
            Some(values) if values != pipes.len() => (0..).take(values).collect(),
            _ => pipes,
        }
    }

    pub async fn read(&mut self) -> Result<Option<Reading>> {
        let Some(held) = self.held().await? else {
            return Ok(None);
        };
        let ports = self.ports().await?;
        let counters = tables::COUNTERS.map(|it| (it, tables::COUNTER_INDEX));
        let registers = [tables::MIN, tables::MAX, tables::LENGTHS];
        let sources = [
            &counters[..],
            &registers.map(|it| (it, tables::REGISTER_INDEX)),
        ]
        .concat();
        let (mut requests, mut asked) = (Vec::new(), HashMap::new());
        for port in &ports {
            for (name, index) in &sources {
                let cell = Setting::new(name, &[(index, (*port).into())], &[]);
                let row = self.program.setting(&cell)?;
                asked.insert(row.identity(), (*name, *port));
                requests.push(from_hardware(row));
            }
        }
        let rows = self.fetch(requests).await?.into_iter();
        let cells: HashMap<_, _> = rows
            .filter_map(|row| Some((*asked.get(&row.identity())?, row)))
            .collect();

        let port = |port: u16| {
            let numbers = |name, field| {
                let row = cells.get(&(name, port));
                let row = row.ok_or_else(|| mismatch(format!("{name} has no cell {port}")))?;
                match self.program.table(name)?.numbers(row, field) {
                    Ok(all) if all.len() > MOST_PIPES => Err(format!("{name} has too many pipes")),
                    all => all,
                }
                .map_err(mismatch)
            };
            let counts = |unit| {
                let [admitted, full, rank, unranked] =
                    tables::COUNTERS.map(|name| numbers(name, unit).map(|it| it[0]));
                let (dropped_full, dropped_rank) = (full?, rank?);
                Result::<_>::Ok(Counts {
                    admitted: admitted?,
                    dropped: dropped_full.wrapping_add(dropped_rank),
                    dropped_full,
                    dropped_rank,
                    unranked: unranked?,
                })
            };
            Ok(PortReading {
                port,
                registers: PipeRegisters {
                    min: numbers(tables::MIN, tables::RANK)?,
                    max: numbers(tables::MAX, tables::RANK)?,
                    counter: numbers(tables::MIN, tables::COUNTER)?,
                },
                queue: PipeLengths {
                    length: numbers(tables::LENGTHS, tables::LENGTH)?,
                },
                packets: counts(tables::PACKETS)?,
                bytes: counts(tables::BYTES)?,
            })
        };
        let switch = self.checked(&held.tuning)?;
        let settings = switch.settings;
        let ports = ports.into_iter().map(port).collect::<Result<Vec<_>>>()?;
        Ok(Some(Reading {
            pipes: self.pipes(&ports),
            ports,
            config: InForce {
                target: switch.target.name(),
                tracking_range: settings.tracking_range.get(),
                buffer: settings.buffer.size.get(),
                buffer_unit: switch.target.unit_name(),
                guaranteed: settings.guaranteed.to_f64(),
                rank: settings.rank.to_string(),
                arithmetic: settings.arithmetic.to_string(),
                observe: settings.observe,
                summary: switch.summary(),
            },
        }))
    }
}
