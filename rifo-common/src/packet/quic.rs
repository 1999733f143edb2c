//! Tells QUIC, which takes what it can get as TCP does, from other UDP.

use super::frame::{Frame, Framing};
use super::ip::{UDP, ipv4, ipv6};
use super::link::{Network, network};

/// Each end pads a datagram of its handshake to at least this.
pub const PADDED: u32 = 1200;

/// Those of RFC 9000 and RFC 9369.
const VERSIONS: [u64; 2] = [1, 0x6b33_43cf];

/// Whether a frame starts with QUIC's long header. Later packets have no bit that can be relied on.
#[inline(always)]
pub fn is_handshake<F: Frame + ?Sized>(frame: &F, framing: Framing) -> bool {
    let ip = match network(frame, framing) {
        Ok(Network::V4(offset)) => ipv4(frame, offset, 0),
        Ok(Network::V6(offset)) => ipv6(frame, offset, 0).ok(),
        _ => None,
    };
    let payload = ip
        .filter(|it| it.protocol == UDP)
        .map(|it| it.transport + 8);
    (payload.and_then(|it| frame.be64(it)))
        .is_some_and(|head| head >> 63 == 1 && VERSIONS.contains(&(head >> 24 & 0xffff_ffff)))
}
