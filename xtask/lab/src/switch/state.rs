//! What the stand-in holds, and how requests and packets change it.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use prost::Message;
use rifo_common::rule::Arithmetic;
use rifo_user::replay::{Arrival, Step, Tofino};
use rifo_user::tofino::parts::schema::{Field, Schema, Table, short};
use rifo_user::tofino::parts::wire::{self, ALL_PIPES, Datum, Key, Row, Update};
use rifo_user::tofino::parts::{self, Bound, Change, Lookup, Setting};
use tonic::Status;

use super::{Fault, Load, check};

/// A table, the place in it that changed, and what that held.
type Undo = (u32, Key, Option<Row>);
type Observer = Box<dyn FnMut(&mut Tofino) + Send>;
/// A table's rows, by the pipe that they were written for and their key.
type Rows = HashMap<(u32, Key), Row>;

pub struct State {
    pub load: Load,
    schema: Arc<[Table]>,
    /// The tables that the model reads, with each of their actions.
    modelled: Vec<Lookup>,
    model: Tofino,
    /// The driver's copy, which packets do not change.
    rows: HashMap<u32, Rows>,
    /// The chip's registers and counters: by table, index and field, a value for each pipe.
    cells: HashMap<(u32, u32, u32), Vec<u64>>,
    pub fault: Option<Fault>,
    pub journal: Vec<Vec<Vec<u8>>>,
    pub observer: Option<Observer>,
    pub owned: bool,
}

fn is_cells(table: &Table) -> bool {
    matches!(&*table.kind, "Register" | "Counter")
}

fn cell_index(table: &Table, row: &Row) -> u32 {
    table.index(row, short(&table.key[0].name)).unwrap_or(0)
}

impl State {
    pub fn new(load: Load) -> io::Result<Self> {
        let mut schema = serde_json::from_str::<Schema>(&load.program)?.tables;
        schema.extend(serde_json::from_str::<Schema>(&load.driver)?.tables);
        let exact = parts::hallmark(Arithmetic::Exact).name;
        let arithmetic = if schema.iter().any(|it| short(&it.name) == exact) {
            Arithmetic::Exact
        } else {
            Arithmetic::Pow2
        };
        let mut model = Tofino::empty(arithmetic);
        // The default action in the P4 source.
        model.apply(Change::Default(parts::SETTINGS, vec![1, 1, 1, 0, 0, 0]));
        Ok(Self {
            load,
            schema: schema.into(),
            modelled: [parts::lookups(arithmetic), vec![parts::SETTINGS]].concat(),
            model,
            rows: HashMap::new(),
            cells: HashMap::new(),
            fault: None,
            journal: Vec::new(),
            observer: None,
            owned: false,
        })
    }

    fn table(schema: &[Table], id: u32) -> Result<&Table, Status> {
        let found = schema.iter().find(|it| it.id == id);
        found.ok_or_else(|| Status::not_found(format!("no table has the id {id}")))
    }

    /// Puts a row in a place, or with `None` empties it. Returns what was there.
    fn store(&mut self, table: &Table, place: &(u32, Key), row: Option<&Row>) -> Option<Row> {
        let rows = self.rows.entry(table.id).or_default();
        let old = match row.cloned() {
            Some(row) => rows.insert(place.clone(), row),
            None => rows.remove(place),
        };
        let subject = row.or(old.as_ref())?;
        let action = subject.action();
        let is_it = |(ours, named): &&Lookup| {
            ours.name == short(&table.name)
                && table.action(named.name).ok().map(|it| it.id) == action
        };
        if let Some(&lookup) = self.modelled.iter().find(is_it) {
            let entry = check::entry(table, lookup, subject);
            match (row, subject.is_default) {
                (None, _) => self.model.remove(lookup.0, &entry),
                (_, true) => self.model.apply(Change::Default(lookup, entry.data)),
                (_, false) => self.model.apply(Change::Add(lookup, vec![entry])),
            }
        }
        for field in table.data_fields(0).filter(|_| is_cells(table)) {
            let value = row.and_then(|it| table.number(it, short(&field.name)).ok());
            let cell = (table.id, cell_index(table, subject), field.id);
            self.cells
                .insert(cell, vec![value.unwrap_or(0); self.load.pipes.len()]);
        }
        if let Some(look) = &mut self.observer {
            look(&mut self.model);
        }
        old
    }

    fn check_pipe(table: &Table, pipe: u32) -> Result<(), Status> {
        let for_one = [parts::PIPES, parts::QUEUES].contains(&&*table.name);
        let wrong = || Status::invalid_argument(format!("wrong pipe for {}", table.name));
        (for_one != (pipe == ALL_PIPES))
            .then_some(())
            .ok_or_else(wrong)
    }

    fn clear(&mut self, table: &Table) -> Vec<Undo> {
        let rows = self.rows.get(&table.id).into_iter().flatten();
        let places: Vec<_> = rows
            .filter(|it| !it.1.is_default)
            .map(|it| it.0.clone())
            .collect();
        let remove =
            |place: (u32, Key)| (table.id, place.1.clone(), self.store(table, &place, None));
        let undo = places.into_iter().map(remove).collect();
        self.cells.retain(|(id, ..), _| *id != table.id);
        undo
    }

    fn update(&mut self, pipe: u32, update: Update) -> Result<Vec<Undo>, Status> {
        match &mut self.fault {
            Some(Fault::Refuse(0)) => {
                self.fault = None;
                return Err(Status::resource_exhausted("no room \u{1b}[2J"));
            }
            Some(Fault::Refuse(later)) => *later -= 1,
            _ => {}
        }
        let row = update.entity.and_then(|it| it.row);
        let row = row.ok_or_else(|| Status::unimplemented("only entries can be written"))?;
        let schema = self.schema.clone();
        let table = Self::table(&schema, row.table)?;
        Self::check_pipe(table, pipe)?;
        if update.kind == wire::DELETE && row.key.is_none() && !row.is_default {
            return Ok(self.clear(table));
        }
        check::key(table, &row)?;
        if update.kind != wire::DELETE {
            check::data(table, &row)?;
        }
        let place = (pipe, row.identity().1);
        let rows = self.rows.entry(table.id).or_default();
        let keyed = table.kind.starts_with("MatchAction") && !row.is_default;
        let (exists, name) = (rows.contains_key(&place), &table.name);
        let new = match update.kind {
            wire::INSERT | wire::MODIFY if is_cells(table) => Some(row),
            wire::INSERT if keyed && exists => return Err(Status::already_exists(name)),
            wire::INSERT if keyed && rows.len() >= table.size => {
                return Err(Status::resource_exhausted(name));
            }
            wire::INSERT if keyed => Some(row),
            wire::MODIFY | wire::DELETE if keyed && !exists => return Err(Status::not_found(name)),
            wire::MODIFY => Some(row),
            wire::DELETE if keyed => None,
            _ => return Err(Status::unimplemented(format!("not an update for {name}"))),
        };
        let old = self.store(table, &place, new.as_ref());
        Ok(vec![(table.id, place.1, old)])
    }

    /// The outcome of each update that was tried.
    pub fn write(&mut self, request: wire::WriteRequest) -> Vec<Result<(), Status>> {
        self.journal
            .push(request.updates.iter().map(Message::encode_to_vec).collect());
        let pipe = request.target.unwrap_or_default().pipe;
        let (mut outcomes, mut undo) = (Vec::new(), Vec::new());
        for update in request.updates {
            let outcome = self.update(pipe, update).map(|it| undo.extend(it));
            let stop = outcome.is_err() && request.atomicity == wire::ROLLBACK_ON_ERROR;
            outcomes.push(outcome);
            if stop {
                let schema = self.schema.clone();
                for (id, key, old) in undo.into_iter().rev() {
                    let _ = Self::table(&schema, id)
                        .map(|it| self.store(it, &(pipe, key), old.as_ref()));
                }
                break;
            }
        }
        outcomes
    }

    fn cell(&self, table: &Table, index: u32, fresh: bool) -> Result<Row, Status> {
        let name =
            [parts::COUNTER_INDEX, parts::REGISTER_INDEX][usize::from(table.kind == "Register")];
        let row = table.setting(&Setting::new("", &[(name, index)], &[]));
        let mut row = row.map_err(Status::internal)?;
        let copy = self
            .rows
            .get(&table.id)
            .and_then(|it| it.get(&(ALL_PIPES, row.identity().1)));
        let mut fields = Vec::new();
        for field in table.data_fields(0) {
            let written = copy.and_then(|it| table.number(it, short(&field.name)).ok());
            let chips = self
                .cells
                .get(&(table.id, index, field.id))
                .filter(|_| fresh);
            let mut values = chips
                .cloned()
                .unwrap_or(vec![written.unwrap_or(0); self.load.pipes.len()]);
            if table.kind == "Counter" {
                values = vec![values.iter().sum()];
            }
            for value in values {
                let bytes = field.bytes(value.into()).map_err(Status::internal)?;
                let value = Some(Datum::Bytes(bytes));
                fields.push(wire::DataField {
                    id: field.id,
                    value,
                });
            }
        }
        row.data = Some(wire::Data { action: 0, fields });
        Ok(row)
    }

    /// Each group of eight ports has 128 queues, in equal parts.
    fn place(table: &Table, request: &Row) -> Result<Row, Status> {
        let port = table.index(request, parts::PORT).unwrap_or(0) & 0x7f;
        let queues = wire::List {
            values: (0..16).map(|it| port % 8 * 16 + it).collect(),
        };
        let data = [
            (parts::GROUP, Datum::Bytes(vec![port.to_be_bytes()[3] / 8])),
            (parts::PORT_QUEUES, Datum::List(queues)),
        ];
        let fields = data.into_iter().map(|(name, value)| {
            let id = table.data_field(0, name).map_err(Status::internal)?.id;
            Ok(wire::DataField {
                id,
                value: Some(value),
            })
        });
        let fields = fields.collect::<Result<_, Status>>()?;
        Ok(Row {
            data: Some(wire::Data { action: 0, fields }),
            ..request.clone()
        })
    }

    /// What the P4 source gives a table that nobody has written to. Its data does not matter here.
    fn default_row(table: &Table) -> Option<Row> {
        let action = table
            .actions
            .last()
            .filter(|_| table.kind.starts_with("MatchAction"))?;
        let zero = |field: &Field| wire::DataField {
            id: field.id,
            value: field.bytes(0).ok().map(Datum::Bytes),
        };
        let fields = action.data.iter().map(zero).collect();
        Some(Row {
            table: table.id,
            is_default: true,
            data: Some(wire::Data {
                action: action.id,
                fields,
            }),
            ..Row::default()
        })
    }

    pub fn read(&self, pipe: u32, request: &Row) -> Result<Vec<Row>, Status> {
        let table = Self::table(&self.schema, request.table)?;
        Self::check_pipe(table, pipe)?;
        let fresh = [request.flags, request.read_flags]
            .iter()
            .flatten()
            .any(|it| it.from_hardware);
        if fresh && table.name.starts_with("tf1.pktgen.p") {
            return Err(Status::unimplemented("not from the hardware"));
        }
        let rows = self.rows.get(&table.id);
        let stored = |key: Key| rows.and_then(|it| it.get(&(pipe, key))).cloned();
        let default = || stored(Key::default()).or_else(|| Self::default_row(table));
        if request.is_default {
            return Ok(default().into_iter().collect());
        }
        if request.key.is_none() && is_cells(table) {
            let indices = (0..).take(table.size);
            return indices.map(|it| self.cell(table, it, fresh)).collect();
        }
        if request.key.is_none() {
            let all = rows
                .into_iter()
                .flat_map(HashMap::values)
                .filter(|it| !it.is_default);
            return Ok(all.cloned().chain(default()).collect());
        }
        check::key(table, request)?;
        let row = if is_cells(table) {
            self.cell(table, cell_index(table, request), fresh)
        } else if table.name == parts::PORTS {
            Self::place(table, request)
        } else if table.name == parts::APPLICATIONS && self.fault == Some(Fault::Generating) {
            let running = [(parts::RUNNING, parts::Value::Flag(true))];
            let other = Setting::new(parts::APPLICATIONS, &[("app_id", 0)], &running);
            table.setting(&other).map_err(Status::internal)
        } else {
            stored(request.identity().1).ok_or_else(|| Status::not_found(&table.name))
        };
        row.map(|it| vec![it])
    }

    pub fn contents(&self, part: &str) -> Vec<String> {
        let mut lines = Vec::new();
        for table in self.schema.iter().filter(|it| it.name.contains(part)) {
            for ((pipe, key), row) in self.rows.get(&table.id).into_iter().flatten() {
                let data = row.data.clone().unwrap_or_default();
                let [key, data] = [key.encode_to_vec(), data.encode_to_vec()].map(hex::encode);
                lines.push(format!("{} {pipe} {key} {data}", table.name));
            }
        }
        lines.sort_unstable();
        lines
    }

    pub fn damage(&mut self, name: &str) {
        let schema = self.schema.clone();
        for table in schema.iter().filter(|it| short(&it.name) == name) {
            for place in self.rows.get(&table.id).cloned().unwrap_or_default().keys() {
                self.store(table, place, None);
            }
        }
    }

    /// One field of a register or a counter, in each pipe.
    fn chip(&mut self, name: &str, port: u16, field: &str) -> &mut Vec<u64> {
        let table = self.schema.iter().find(|it| short(&it.name) == name);
        let ids = table.and_then(|it| Some((it.id, it.data_field(0, field).ok()?.id)));
        let (table, field) = ids.unwrap_or_default();
        let cell = self.cells.entry((table, port.into(), field));
        cell.or_insert(vec![0; self.load.pipes.len()])
    }

    pub fn offer(&mut self, port: u16, packet: Arrival) -> Step {
        let own = (self.load.pipes.clone()).position(|it| it == u32::from(port >> 7));
        let pipe = own.expect("the port is in none of the pipes that run the program");
        [self.model.min, self.model.max] = [parts::MIN, parts::MAX].map(|name| Bound {
            counter: self.chip(name, port, parts::COUNTER)[pipe]
                .try_into()
                .unwrap_or(0),
            rank: self.chip(name, port, parts::RANK)[pipe]
                .try_into()
                .unwrap_or(0),
        });
        let (counter, admitted) = self.model.judge(packet.rank, packet.length);
        for (name, bound) in [(parts::MIN, self.model.min), (parts::MAX, self.model.max)] {
            self.chip(name, port, parts::COUNTER)[pipe] = bound.counter.into();
            self.chip(name, port, parts::RANK)[pipe] = bound.rank.into();
        }
        self.chip(parts::LENGTHS, port, parts::LENGTH)
            .fill(packet.length.into());
        self.chip(counter, port, parts::PACKETS)[pipe] += 1;
        self.chip(counter, port, parts::BYTES)[pipe] += 100;
        Step {
            registers: self.model.registers(),
            admitted,
        }
    }
}
