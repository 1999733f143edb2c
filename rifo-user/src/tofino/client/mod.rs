//! The client of BF Runtime. It remembers nothing between commands: each reads the switch first.

mod guard;
mod held;
mod program;
mod reports;
mod rpc;
#[doc(hidden)]
pub mod schema;
mod setup;
mod stats;
#[doc(hidden)]
pub mod wire;

use self::program::Program;
use self::rpc::{Connection, Refusal};
use self::wire::{ALL_PIPES, Row, Update};
use super::{Layout, Remote, Switch, Written, entries};
use crate::text::Plain;
use crate::{Error, Result, SwitchError};

/// A connection to a switch whose program we know.
pub struct Session {
    connection: Connection,
    program: Program,
    remote: Remote,
}

/// One request.
struct Write {
    pipe: u32,
    atomicity: i32,
    updates: Vec<Update>,
}

impl Write {
    /// Few enough that a slow driver answers well within the timeout.
    const BATCH: usize = 2048;

    fn batches(pipe: u32, updates: Vec<Update>) -> impl Iterator<Item = Self> {
        let mut updates = updates.into_iter().peekable();
        std::iter::from_fn(move || {
            updates.peek()?;
            Some(Self {
                pipe,
                atomicity: wire::CONTINUE_ON_ERROR,
                updates: updates.by_ref().take(Self::BATCH).collect(),
            })
        })
    }

    /// New data for rows that exist: for all of them, or for none.
    fn transaction(rows: Vec<Row>) -> Self {
        Self {
            pipe: ALL_PIPES,
            atomicity: wire::ROLLBACK_ON_ERROR,
            updates: modify(rows),
        }
    }
}

fn modify(rows: Vec<Row>) -> Vec<Update> {
    rows.into_iter().map(|it| it.update(wire::MODIFY)).collect()
}

/// Without this, the driver answers from a copy that only writes keep up to date.
fn from_hardware(row: Row) -> Row {
    let flags = Some(wire::Flags {
        from_hardware: true,
    });
    Row {
        flags,
        read_flags: flags,
        ..row
    }
}

impl Session {
    pub async fn open(remote: &Remote) -> Result<Self> {
        let mut connection = Connection::open(&remote.address, remote.timeout).await?;
        let program = Program::find(connection.describe().await?, remote)?;
        connection.program.clone_from(&program.name);
        Ok(Self {
            connection,
            program,
            remote: remote.clone(),
        })
    }

    /// Reads rows that must all be readable.
    async fn fetch(&mut self, requests: Vec<Row>) -> Result<Vec<Row>> {
        let tables: Vec<_> = requests.iter().map(|it| it.table).collect();
        let (rows, refusals) = self.connection.read(ALL_PIPES, requests).await?;
        let Some(Refusal { place, why, .. }) = refusals.first() else {
            return Ok(rows);
        };
        let table = Plain(self.program.name_of(*tables.get(*place).unwrap_or(&0)));
        Err(Error::Switch(SwitchError::Driver {
            address: self.remote.address.to_string(),
            failure: format!("could not read {table}"),
            said: why.clone(),
            remedy: "run the command again, or see bf_switchd's log",
        }))
    }

    async fn send(&mut self, write: Write) -> Result<()> {
        let rows = write.updates.iter().flat_map(|it| &it.entity);
        let tables: Vec<_> = rows.flat_map(|it| &it.row).map(|it| it.table).collect();
        let sending = (self.connection).write(write.pipe, write.atomicity, write.updates);
        let refusals = sending.await?;
        let Some(Refusal { place, why, .. }) = refusals.first() else {
            return Ok(());
        };
        let table = Plain(self.program.name_of(*tables.get(*place).unwrap_or(&0)));
        let extent = match write.atomicity {
            wire::ROLLBACK_ON_ERROR => format!("an entry of {table}, and keeps its settings"),
            _ => format!(
                "{} of a batch of {} entries, the first in {table}",
                refusals.len(),
                tables.len()
            ),
        };
        Err(Error::Switch(SwitchError::Driver {
            address: self.remote.address.to_string(),
            failure: format!("refused {extent}"),
            said: why.clone(),
            remedy: "see bf_switchd's log, and then run `tofino setup`, which writes what is missing",
        }))
    }

    pub async fn tune(mut self) -> Result<Written> {
        let held = self.held().await?;
        let held = held.ok_or_else(|| self.remote.not_set_up())?;
        let given = self.remote.tuning;
        let switch = self.checked(&given.over(held.tuning))?;
        let mut changes = if held.buffer() == switch.rule.params.buffer {
            vec![switch.rule.configure(held.bank)]
        } else {
            switch.rule.turn_to(1 - held.bank)
        };
        changes.push(entries::note(switch.settings.guaranteed));
        let mut rows = self.program.rows(changes)?;
        if held.has(&rows) {
            rows.clear();
        }
        let entries = rows.len();
        if entries != 0 {
            self.send(Write::transaction(rows)).await?;
        }
        Ok(Written {
            entries,
            summary: switch.summary(),
            warnings: given.buffer.map(|_| switch.warnings()).unwrap_or_default(),
        })
    }

    /// Settings, held against what this chip can do.
    fn checked(&self, tuning: &crate::settings::Tuning) -> Result<Switch> {
        let layout = Layout {
            target: Some(self.program.target),
            ..Layout::default()
        };
        Switch::new(&layout, tuning)
    }
}

/// For the fuzzer: reads the bytes as a program's description, and what follows the first zero among
/// them as each kind of reply.
pub fn exercise(bytes: &[u8]) {
    use std::hint::black_box;
    let mut parts = bytes.splitn(2, |it| *it == 0);
    let [json, reply] = [(); 2].map(|()| parts.next().unwrap_or_default());
    let mut allowance = guard::Allowance::new();
    black_box(allowance.decode::<wire::Details>(reply).is_ok());
    let mut described: wire::DescribeResponse = allowance.decode(reply).unwrap_or_default();
    let read: wire::ReadResponse = allowance.decode(reply).unwrap_or_default();
    described.programs.push(wire::Program {
        name: super::switch::PROGRAM.into(),
        description: json.into(),
        pipelines: Vec::new(),
    });
    let access = super::Access {
        address: "switch:1".parse().ok(),
        timeout: None,
    };
    let remote = Remote::new(
        access,
        Layout::default(),
        crate::settings::Tuning::default(),
    );
    let Some(program) = remote.and_then(|it| Program::find(described, &it).ok()) else {
        return;
    };
    let note = entries::note(crate::settings::Share::per_myriad(1000));
    let wanted = program.rows([note]).unwrap_or_default();
    for row in read.entities.into_iter().filter_map(|it| it.row) {
        black_box((row.identity(), wanted.iter().any(|it| row.satisfies(it))));
        if let Ok(table) = program.table(program.name_of(row.table)) {
            for field in table
                .data_fields(row.action().unwrap_or(0))
                .chain(&table.key)
            {
                let name = schema::short(&field.name);
                black_box((
                    table.number::<u16>(&row, name).ok(),
                    table.index(&row, name),
                ));
                black_box(field.bytes(1).ok());
            }
        }
    }
}
