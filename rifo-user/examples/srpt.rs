//! Sends standard input to `HOST:PORT`, marking the packets with the bytes that remain. With
//! `--rank mark --rank-shift 10`, the transfer that is closest to its end wins.
//!
//! `SO_MARK` needs `CAP_NET_ADMIN` or `CAP_NET_RAW`.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use socket2::SockRef;

const CHUNK: usize = 64 << 10;

/// Writes a message whose rank falls as it goes.
///
/// # Errors
///
/// If the socket fails, or the process may not set marks.
pub fn send(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    // A packet gets the mark that its socket has when it leaves, so keep little waiting.
    SockRef::from(&*stream).set_tcp_notsent_lowat(16 << 10)?;
    let mut remaining = message.len();
    for chunk in message.chunks(CHUNK) {
        SockRef::from(&*stream).set_mark(remaining.try_into().unwrap_or(u32::MAX))?;
        stream.write_all(chunk)?;
        remaining -= chunk.len();
    }
    Ok(())
}

fn main() -> io::Result<()> {
    let peer = std::env::args()
        .nth(1)
        .ok_or_else(|| io::Error::other("usage: srpt HOST:PORT < FILE"))?;
    let mut message = Vec::new();
    io::stdin().read_to_end(&mut message)?;
    send(&mut TcpStream::connect(peer)?, &message)
}
