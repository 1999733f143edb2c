//! Sends each line of standard input to `HOST:PORT` as a UDP packet with a rank header, which both
//! `--rank header` and the switch read.

use std::io::{self, BufRead};
use std::net::{ToSocketAddrs, UdpSocket};

use rifo_common::rank;

/// Sends one message. The receiver finds it after the first two bytes.
///
/// # Errors
///
/// If the socket fails.
pub fn send(socket: &UdpSocket, rank: u16, message: &[u8]) -> io::Result<()> {
    socket
        .send(&[&rank::header(rank), message].concat())
        .map(drop)
}

fn main() -> io::Result<()> {
    let usage = || io::Error::other("usage: send HOST:PORT RANK < FILE");
    let mut arguments = std::env::args().skip(1);
    let mut peers = arguments.next().ok_or_else(usage)?.to_socket_addrs()?;
    let peer = peers.next().ok_or_else(usage)?;
    let rank = arguments
        .next()
        .and_then(|it| it.parse().ok())
        .ok_or_else(usage)?;
    let socket = UdpSocket::bind(if peer.is_ipv4() {
        "0.0.0.0:0"
    } else {
        "[::]:0"
    })?;
    socket.connect(peer)?;
    for line in io::stdin().lock().split(b'\n') {
        send(&socket, rank, &line?)?;
    }
    Ok(())
}
