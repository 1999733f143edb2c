//! Finds RIFO in what a switch runs, and refuses what it cannot serve.

use std::io;

use clap::ValueEnum;

use super::guard::clipped;
use super::schema::{Mismatch, Schema, Table, short};
use super::wire::{self, Row};
use crate::settings::Arithmetic;
use crate::text::Plain;
use crate::tofino::switch::PROGRAM;
use crate::tofino::tables::{self, Change, Entry, Lookup, Setting};
use crate::tofino::{Remote, Target, driver, score};
use crate::{Error, Result, SwitchError};

/// The one pipeline that has RIFO.
pub struct Program {
    pub name: String,
    pub target: Target,
    pub arithmetic: Arithmetic,
    /// The pipes that run it.
    pub pipes: Vec<u32>,
    /// Its tables and the driver's, by the names that we have for them.
    tables: Vec<(String, Table)>,
}

#[expect(clippy::needless_pass_by_value, reason = "it is for map_err")]
pub fn mismatch(cause: Mismatch) -> Error {
    Error::Refused(format!(
        "the switch's tables are not those of this release: {}; compile and load the p4/ that \
         came with it",
        Plain(&clipped(&cause))
    ))
}

fn parse(json: &[u8]) -> Result<Vec<Table>> {
    /// Each takes a hundred bytes once it is read. The largest programs have a tenth as many.
    const MOST_OBJECTS: usize = 500_000;
    let schema = if json.iter().filter(|it| b"{[".contains(it)).count() > MOST_OBJECTS {
        Err(io::Error::other("it is too large to be one"))
    } else {
        serde_json::from_slice::<Schema>(json)
            .map_err(|it| io::Error::new(io::ErrorKind::InvalidData, clipped(&it.to_string())))
    };
    Ok(schema
        .map_err(|cause| Error::Switch(SwitchError::Description { cause }))?
        .tables)
}

/// `--program` takes a name as `bfrt_python` shows it, which is a Python identifier.
fn is_called(name: &str, wanted: &str) -> bool {
    let word = name.replace(|it: char| !it.is_ascii_alphanumeric(), "_");
    word == wanted || wanted.strip_prefix("p4_") == Some(&word)
}

fn choose(programs: Vec<wire::Program>, remote: &Remote) -> Result<wire::Program> {
    let wanted = remote.layout.program.as_deref().unwrap_or(PROGRAM);
    let names: Vec<_> = programs.iter().map(|it| it.name.clone()).collect();
    let fitting = programs.into_iter();
    let fitting = fitting.filter(|it| it.name == wanted || is_called(&it.name, wanted));
    fitting.min_by_key(|it| it.name != wanted).ok_or_else(|| {
        let runs = match names.join(", ") {
            none if none.is_empty() => "no program".into(),
            some => some,
        };
        Error::Refused(format!(
            "the switch at {} runs {}, and not {}; load RIFO's program, or name yours with --program",
            remote.address,
            Plain(&clipped(&runs)),
            Plain(wanted)
        ))
    })
}

impl Program {
    pub fn find(description: wire::DescribeResponse, remote: &Remote) -> Result<Self> {
        let program = choose(description.programs, remote)?;
        let refuse = |why: String| {
            let (name, address) = (Plain(&program.name), &remote.address);
            Error::Refused(format!(
                "the program {name} on the switch at {address} {why}"
            ))
        };
        let own = parse(&program.description)?;
        let settings = own
            .iter()
            .filter(|it| short(&it.name) == tables::SETTINGS.0.name);
        let pipelines: Vec<_> = settings.filter_map(|it| it.name.rsplit_once('.')).collect();
        let pipeline = match pipelines[..] {
            [(pipeline, _)] => pipeline.to_owned(),
            [] => return Err(refuse("has no RIFO in it; load RIFO's program".into())),
            _ => {
                return Err(refuse(
                    "has RIFO in several pipelines; keep it in one".into(),
                ));
            }
        };
        let prefix = format!("{pipeline}.");
        let named = |it: Table| Some((it.name.strip_prefix(&prefix)?.to_owned(), it));
        let mut all: Vec<_> = own.into_iter().filter_map(named).collect();
        let drivers = description.driver.map(|it| parse(&it.description));
        let drivers = drivers.transpose()?.into_iter().flatten();
        all.extend(drivers.map(|it| (it.name.clone(), it)));

        let has = |table: tables::Table| all.iter().any(|(name, _)| name == table.name);
        let mut chips = [Target::Tofino1, Target::Tofino2].into_iter();
        let target = chips.find(|it| has(driver::reports(*it).0));
        let mut kinds = Arithmetic::value_variants().iter().copied();
        let arithmetic = kinds.find(|it| has(score::hallmark((*it).into())));
        let (Some(target), Some(arithmetic)) = (target, arithmetic) else {
            return Err(mismatch(
                "it lacks the score test or the queue's reports".into(),
            ));
        };
        if let Some(other) = remote.layout.target.filter(|it| *it != target) {
            return Err(refuse(format!(
                "is compiled for {0}, and not for {1}; give --target {0}",
                target.name(),
                other.name()
            )));
        }
        let scope = program.pipelines.iter().find(|it| it.name == pipeline);
        let found = Self {
            pipes: scope.map(|it| it.pipes.clone()).unwrap_or_default(),
            name: program.name,
            target,
            arithmetic,
            tables: all,
        };
        found.require(remote.tuning.arithmetic.unwrap_or(arithmetic))?;
        let used = [tables::SETTINGS, driver::reports(target)];
        for lookup in score::lookups(arithmetic.into()).into_iter().chain(used) {
            found
                .table(lookup.0.name)?
                .check(lookup)
                .map_err(mismatch)?;
        }
        Ok(found)
    }

    pub fn require(&self, wanted: Arithmetic) -> Result<()> {
        crate::tofino::refuse_if(wanted != self.arithmetic, || {
            format!(
                "the switch's program is compiled for the arithmetic {0}, and not for {wanted}; \
                 give --arithmetic {0}, or compile it again",
                self.arithmetic
            )
        })
    }

    pub fn table(&self, name: &str) -> Result<&Table> {
        let found = self.tables.iter().find(|(it, _)| it == name);
        let found = found.ok_or_else(|| mismatch(format!("it has no table {name}")));
        found.map(|(_, table)| table)
    }

    pub fn name_of(&self, id: u32) -> &str {
        let found = self.tables.iter().find(|(_, it)| it.id == id);
        found.map_or("a table", |(name, _)| name)
    }

    /// The request for all of a table's entries.
    pub fn everything(&self, name: &str) -> Result<Row> {
        Ok(Row {
            table: self.table(name)?.id,
            ..Row::default()
        })
    }

    pub fn setting(&self, setting: &Setting) -> Result<Row> {
        self.table(setting.table)?
            .setting(setting)
            .map_err(mismatch)
    }

    pub fn entries(&self, lookup: Lookup, entries: &[Entry]) -> Result<Vec<Row>> {
        let table = self.table(lookup.0.name)?;
        table.check(lookup).map_err(mismatch)?;
        let rows = entries.iter().map(|entry| table.entry(lookup, entry));
        rows.collect::<Result<_, _>>().map_err(mismatch)
    }

    /// The rows that these changes write.
    pub fn rows(&self, changes: impl IntoIterator<Item = Change>) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        for change in changes {
            match change {
                Change::Set(setting) => rows.push(self.setting(&setting)?),
                Change::Add(lookup, entries) | Change::Modify(lookup, entries) => {
                    rows.extend(self.entries(lookup, &entries)?);
                }
                Change::Default(lookup, data) => {
                    rows.extend(self.entries(lookup, &[Entry::new(Vec::new(), data)])?);
                }
                Change::Restart {
                    register,
                    ports,
                    rank,
                } => {
                    for port in ports {
                        rows.push(self.setting(&Setting::bound(register, port, 0, rank))?);
                    }
                }
                // We delete and zero what we find, and not whole tables.
                Change::Clear(_) | Change::Forget(_) => {}
            }
        }
        Ok(rows)
    }
}
