//! Lines of a text file, however it was saved.

use std::io::{self, BufRead, BufReader, Read};

use crate::text::decode;

/// Bounds the memory that a file without line ends can take.
pub const MAX_LINE: usize = 1 << 20;

pub struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    after_return: bool,
    /// The number of the line last read.
    pub number: u64,
}

impl<'a> Lines<'a> {
    pub fn new(input: impl Read + 'a) -> io::Result<Self> {
        Ok(Self {
            input: BufReader::new(decode(input)?),
            after_return: false,
            number: 0,
        })
    }

    /// Reads up to the next LF, CRLF or CR. Returns false at the end of the file.
    pub fn read(&mut self, line: &mut Vec<u8>) -> io::Result<bool> {
        line.clear();
        self.number += 1;
        loop {
            let available = self.input.fill_buf()?;
            let Some(&first) = available.first() else {
                return Ok(!line.is_empty());
            };
            if std::mem::take(&mut self.after_return) && first == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = available
                .iter()
                .position(|byte| matches!(byte, b'\n' | b'\r'));
            let taken = end.unwrap_or(available.len());
            line.extend_from_slice(&available[..taken]);
            if line.len() > MAX_LINE {
                let number = self.number;
                return Err(io::Error::other(format!(
                    "line {number} is longer than 1 MiB; is this a CSV file?"
                )));
            }
            if let Some(end) = end {
                self.after_return = available[end] == b'\r';
                self.input.consume(end + 1);
                return Ok(true);
            }
            self.input.consume(taken);
        }
    }
}
