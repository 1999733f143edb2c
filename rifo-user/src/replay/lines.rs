//! Lines of a text file, however it was saved.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

/// Bounds the memory that a file without line ends can take.
pub const MAX_LINE: usize = 1 << 20;

pub struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    after_return: bool,
    /// The number of the line last read.
    pub number: u64,
}

/// Turns UTF-16 into UTF-8 and drops a byte-order mark. Other bytes pass as they are, so text in a
/// legacy code page does no harm where nobody reads it.
pub fn decode<'a>(mut input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut start = Vec::new();
    input.by_ref().take(2).read_to_end(&mut start)?;
    // UTF-16 without a mark gives itself away by the zero half of its first character.
    let mark: &[u8] = match start[..] {
        [1..=u8::MAX, 0] => b"\xff\xfe",
        [0, 1..=u8::MAX] => b"\xfe\xff",
        _ => b"",
    };
    let whole = mark.chain(Cursor::new(start)).chain(input);
    let mut decoder = DecodeReaderBytesBuilder::new();
    Ok(Box::new(
        decoder.utf8_passthru(true).strip_bom(true).build(whole),
    ))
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
