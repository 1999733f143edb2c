//! Reads a trace from CSV, one row at a time.

use std::io::{self, Read};

use csv_core::{ReadFieldResult, ReaderBuilder};

use super::lines::{Lines, MAX_LINE};
use super::{Arrival, heading};
use crate::settings::Tuning;
use crate::text::Plain;
use crate::warning::{Code, Warning};

const DELIMITERS: [u8; 5] = [b',', b';', b'\t', b'|', b' '];
/// A spreadsheet may have a title and notes above its table.
const MAX_PREAMBLE: usize = 50;
/// A row that starts with one of a spreadsheet's errors is bad data, not a comment.
const CELL_ERRORS: [&str; 7] = [
    "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!",
];
const COLUMNS: [&str; 2] = ["rank", "qlen"];

/// Why a trace cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TraceError {
    /// The file itself.
    #[error(transparent)]
    Io(#[from] io::Error),

    /// No line names both columns.
    #[error("no line names the columns rank and qlen; start the file with the line `rank,qlen`")]
    NoHeader,

    /// A row or the header is wrong.
    #[error("line {line}, column {column}: {problem}")]
    At {
        /// The line, from 1.
        line: u64,
        /// The field, from 1.
        column: usize,
        /// The cause and the remedy.
        problem: String,
    },
}

/// The packets of a CSV file with the columns `rank` and `qlen`.
pub struct Trace<'a> {
    lines: Lines<'a>,
    line: Vec<u8>,
    splitter: Splitter,
    /// The positions of [`COLUMNS`].
    columns: [usize; 2],
    width: usize,
    notes: Notes,
}

/// What the comments have said.
#[derive(Default)]
struct Notes {
    /// Whether there has been a line that is not blank.
    begun: bool,
    tuning: Option<Tuning>,
    warning: Option<Warning>,
}

impl Notes {
    fn take(&mut self, comment: &[u8], line: u64, is_first: bool) {
        let cause = match heading::parse(comment) {
            Some(Ok(tuning)) if is_first => return self.tuning = Some(tuning),
            Some(Ok(tuning)) if self.tuning.is_some_and(|it| it != tuning) => {
                format!("the settings changed at line {line}, and the first ones were kept")
            }
            Some(Ok(_)) if self.tuning.is_none() => {
                format!("the settings on line {line} were ignored, since it is not the first")
            }
            Some(Err(())) if is_first => format!("the settings on line {line} cannot be read"),
            _ => return,
        };
        let remedy = "give them as flags, for each part of the trace by itself";
        (self.warning).get_or_insert(Code::OddSetting.because(cause, remedy));
    }
}

impl<'a> Trace<'a> {
    /// The settings on the first line, where `rifo-user trace` writes them.
    #[must_use]
    pub fn tuning(&self) -> Tuning {
        self.notes.tuning.unwrap_or_default()
    }

    /// What is wrong with the settings in the lines read so far.
    #[must_use]
    pub fn warning(&self) -> Option<&Warning> {
        self.notes.warning.as_ref()
    }

    /// Reads up to the header.
    ///
    /// # Errors
    ///
    /// If there is no header, or it names a column twice.
    pub fn new(input: impl Read + 'a) -> Result<Self, TraceError> {
        let (mut lines, mut line) = (Lines::new(input)?, Vec::new());
        let mut notes = Notes::default();
        for _ in 0..MAX_PREAMBLE {
            if !next_content(&mut lines, &mut line, &mut notes)? {
                break;
            }
            for delimiter in DELIMITERS {
                let mut splitter = Splitter::new(delimiter);
                splitter.feed(&line);
                let found = COLUMNS.map(|name| splitter.positions(name));
                if found.iter().any(Vec::is_empty) {
                    continue;
                }
                if let Some((name, twice)) = COLUMNS.iter().zip(&found).find(|(_, at)| at.len() > 1)
                {
                    return Err(TraceError::At {
                        line: lines.number,
                        column: twice[1] + 1,
                        problem: format!("a second column is named {name}; rename one of them"),
                    });
                }
                return Ok(Self {
                    columns: found.map(|at| at[0]),
                    width: splitter.ends.len(),
                    lines,
                    line,
                    splitter,
                    notes,
                });
            }
        }
        Err(TraceError::NoHeader)
    }

    fn row(&mut self) -> Result<Option<Arrival>, TraceError> {
        loop {
            if !next_content(&mut self.lines, &mut self.line, &mut self.notes)? {
                return Ok(None);
            }
            let line = self.lines.number;
            let at = |index: usize, problem| TraceError::At {
                line,
                column: index + 1,
                problem,
            };
            self.splitter.clear();
            // A quoted field may run over several lines.
            while !self.splitter.feed(&self.line) {
                if self.splitter.text.len() > MAX_LINE || !self.lines.read(&mut self.line)? {
                    let problem = "a quote opens here and never closes; close or remove it";
                    return Err(at(self.splitter.ends.len(), problem.into()));
                }
            }
            let Some(last) = self.splitter.fields().rposition(|field| !field.is_empty()) else {
                continue;
            };
            if last >= self.width {
                let problem = "the row has more values than the header has names; quote any value \
                               that contains the separator, and write numbers without one";
                return Err(at(self.width, problem.into()));
            }
            let value = |which: usize| {
                let (index, name) = (self.columns[which], COLUMNS[which]);
                let text = self.splitter.fields().nth(index).unwrap_or_default();
                whole_number(text).ok_or_else(|| at(index, not_a_number(name, text)))
            };
            let rank = value(0)?.try_into().unwrap_or(u16::MAX);
            let length = value(1)?.try_into().map_err(|_| {
                at(
                    self.columns[1],
                    "qlen is above 4294967295; check its unit".into(),
                )
            })?;
            return Ok(Some(Arrival { rank, length }));
        }
    }
}

impl Iterator for Trace<'_> {
    type Item = Result<Arrival, TraceError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.row().transpose()
    }
}

/// Skips blank lines and comments, also those that a spreadsheet has put in quotes.
fn next_content(lines: &mut Lines<'_>, line: &mut Vec<u8>, notes: &mut Notes) -> io::Result<bool> {
    while lines.read(line)? {
        let text = trim(line);
        let bare = text.strip_prefix(b"\"").unwrap_or(text);
        let comment =
            bare.starts_with(b"#") && !CELL_ERRORS.iter().any(|it| bare.starts_with(it.as_bytes()));
        // Excel's hint at the separator must come before all else.
        let counts = !text.is_empty() && !bare.starts_with(b"sep=");
        let is_first = counts && !std::mem::replace(&mut notes.begun, true);
        if comment {
            notes.take(bare, lines.number, is_first);
        } else if !text.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Removes white space, with the no-break spaces and stray marks that pasting leaves behind.
fn trim(bytes: &[u8]) -> &[u8] {
    let invisible = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}');
    match str::from_utf8(bytes) {
        Ok(text) => text.trim_matches(invisible).as_bytes(),
        Err(_) => bytes.trim_ascii(),
    }
}

/// Saturates. Takes a spreadsheet's `12.0` and `12,00`, but not `12.000`, which may be thousands.
fn whole_number(text: &[u8]) -> Option<u64> {
    // A quote after a space is no quote to a CSV parser, but it is to whoever typed it.
    let text = text
        .strip_prefix(b"\"")
        .and_then(|it| it.strip_suffix(b"\""))
        .unwrap_or(text);
    let text = text.strip_prefix(b"+").unwrap_or(text);
    if text.first()?.is_ascii_digit() && text.iter().any(|it| it.eq_ignore_ascii_case(&b'e')) {
        return scientific(str::from_utf8(text).ok()?);
    }
    let (digits, rest) = text.split_at(text.iter().take_while(|it| it.is_ascii_digit()).count());
    let whole = match rest {
        [] => true,
        [b'.' | b',', zeros @ ..] => zeros.len() != 3 && zeros.iter().all(|it| *it == b'0'),
        _ => false,
    };
    let push = |sum: u64, digit: &u8| sum.saturating_mul(10).saturating_add((digit - b'0').into());
    (whole && !digits.is_empty()).then(|| digits.iter().fold(0, push))
}

/// As `numpy` and spreadsheets write whole numbers: `1.2e+01`.
#[expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "whole, positive, and meant to saturate"
)]
fn scientific(text: &str) -> Option<u64> {
    let value: f64 = text.parse().ok()?;
    (value.fract() == 0.0).then_some(value as u64)
}

fn not_a_number(name: &str, text: &[u8]) -> String {
    if text.is_empty() {
        return format!("{name} is missing; give a whole number of 0 or more");
    }
    let shown: String = String::from_utf8_lossy(text).chars().take(40).collect();
    format!(
        "{name} is '{}'; give a whole number of 0 or more, without separators",
        Plain(&shown)
    )
}

/// The fields of one record.
struct Splitter {
    csv: csv_core::Reader,
    /// Columns lined up with spaces have runs of them.
    collapse: bool,
    text: Vec<u8>,
    ends: Vec<usize>,
}

impl Splitter {
    fn new(delimiter: u8) -> Self {
        Self {
            csv: ReaderBuilder::new().delimiter(delimiter).build(),
            collapse: delimiter == b' ',
            text: Vec::new(),
            ends: Vec::new(),
        }
    }

    fn clear(&mut self) {
        self.text.clear();
        self.ends.clear();
    }

    /// Takes one line, and returns whether it completes the record.
    fn feed(&mut self, line: &[u8]) -> bool {
        for mut input in [line, b"\n"] {
            while !input.is_empty() {
                let mut output = [0; 64];
                let (result, read, written) = self.csv.read_field(input, &mut output);
                input = &input[read..];
                self.text.extend_from_slice(&output[..written]);
                if let ReadFieldResult::Field { record_end } = result {
                    if !self.collapse || self.ends.last().unwrap_or(&0) != &self.text.len() {
                        self.ends.push(self.text.len());
                    }
                    if record_end {
                        return true;
                    }
                }
            }
        }
        false
    }

    fn fields(&self) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator {
        (0..self.ends.len()).map(|index| {
            let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
            trim(&self.text[start..self.ends[index]])
        })
    }

    fn positions(&self, name: &str) -> Vec<usize> {
        let quoted = format!("\"{name}\"");
        let is_it = |field: &[u8]| {
            [name, &quoted]
                .iter()
                .any(|it| field.eq_ignore_ascii_case(it.as_bytes()))
        };
        let fields = self.fields().enumerate();
        fields
            .filter_map(|(index, field)| is_it(field).then_some(index))
            .collect()
    }
}
