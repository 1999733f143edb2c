//! Text for people, and from them.

use std::fmt::{self, Display};
use std::io::{self, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

/// Shows text that someone else chose without letting it steer the terminal.
#[derive(Clone, Copy, Debug)]
pub struct Plain<'a>(pub &'a str);

impl Display for Plain<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = String::new();
        for c in self.0.chars() {
            match c {
                '\'' | '"' | '\\' => shown.push(c),
                _ => shown.extend(c.escape_debug()),
            }
        }
        f.pad(&shown)
    }
}

/// Turns UTF-16 into UTF-8 and drops a byte-order mark. Other bytes pass as they are, so text in a
/// legacy code page does no harm where nobody reads it.
#[doc(hidden)]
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
