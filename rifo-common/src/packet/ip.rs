//! From an IP header to the transport header.

use super::frame::{Frame, Skip};

pub const ODD: u64 = 0x9e37_79b9_7f4a_7c15;

/// RFC 8200 lets a packet carry each kind of extension header once, and one kind twice.
const MAX_EXTENSION_HEADERS: usize = 6;

const HOP_BY_HOP: u8 = 0;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const DCCP: u8 = 33;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
pub const ESP: u8 = 50;
const AUTHENTICATION: u8 = 51;
const ICMPV6: u8 = 58;
const DESTINATION_OPTIONS: u8 = 60;
pub const SCTP: u8 = 132;
pub const UDP_LITE: u8 = 136;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Piece {
    Whole,
    FirstFragment,
    LaterFragment,
}

pub struct Ip {
    pub addresses: u64,
    pub traffic_class: u8,
    pub protocol: u8,
    pub piece: Piece,
    /// The offset of the transport header.
    pub transport: usize,
    /// The offset of the packet's end, before any padding that the link adds.
    pub end: usize,
}

#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
pub fn ipv4<F: Frame + ?Sized>(frame: &F, offset: usize, key: u64) -> Option<Ip> {
    let addresses = frame.be64(offset + 12)?;
    let head = frame.be64(offset)?;
    let header_length = usize::from((head >> 56) as u8 & 0xf) * 4;
    if head >> 60 != 4 || header_length < 20 {
        return None;
    }
    Some(Ip {
        addresses: mix(key, addresses),
        traffic_class: (head >> 48) as u8,
        protocol: frame.be16(offset + 8)? as u8,
        piece: piece(head & 0x1fff != 0, head & 0x2000 != 0),
        transport: offset + header_length,
        end: end(offset, (head >> 32) as u16),
    })
}

#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
pub fn ipv6<F: Frame + ?Sized>(frame: &F, offset: usize, key: u64) -> Result<Ip, Skip> {
    let word = |at| frame.be64(at).ok_or(Skip::Malformed);
    let head = word(offset)?;
    if head >> 60 != 6 {
        return Err(Skip::Malformed);
    }
    let source = mix(mix(key, word(offset + 8)?), word(offset + 16)?);
    let mut ip = Ip {
        addresses: mix(mix(source, word(offset + 24)?), word(offset + 32)?),
        traffic_class: (head >> 52) as u8,
        protocol: (head >> 8) as u8,
        piece: Piece::Whole,
        transport: offset + 40,
        end: end(offset + 40, (head >> 16) as u16),
    };
    // A longer chain leaves an extension header as the protocol: a flow without ports.
    for _ in 0..MAX_EXTENSION_HEADERS {
        if !matches!(
            ip.protocol,
            HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | DESTINATION_OPTIONS
        ) {
            break;
        }
        if F::SHALLOW {
            return Err(Skip::Malformed);
        }
        let head = frame.be32(ip.transport).ok_or(Skip::Malformed)?;
        let length = usize::from((head >> 16) as u8);
        ip.transport += match ip.protocol {
            FRAGMENT => {
                ip.piece = piece(head & 0xfff8 != 0, head & 1 != 0);
                8
            }
            AUTHENTICATION => (length + 2) * 4,
            _ => (length + 1) * 8,
        };
        ip.protocol = (head >> 24) as u8;
        if ip.piece == Piece::LaterFragment {
            return Ok(ip);
        }
    }
    if ip.protocol == ICMPV6 {
        let kind = frame.be16(ip.transport).ok_or(Skip::Malformed)? >> 8;
        if matches!(kind, 130..=137 | 143) {
            return Err(Skip::Control);
        }
    }
    Ok(ip)
}

#[inline(always)]
fn piece(has_offset: bool, more_follow: bool) -> Piece {
    match (has_offset, more_follow) {
        (true, _) => Piece::LaterFragment,
        (false, true) => Piece::FirstFragment,
        (false, false) => Piece::Whole,
    }
}

/// Offloaded packets above 64 KB (BIG TCP) have a length field of zero.
#[inline(always)]
fn end(start: usize, length: u16) -> usize {
    match length {
        0 => usize::MAX,
        _ => start + usize::from(length),
    }
}

/// Two rounds, because after one the low bits would not depend on the top of `word`.
#[inline(always)]
pub fn mix(state: u64, word: u64) -> u64 {
    let once = (state ^ word).wrapping_mul(ODD);
    let twice = (once ^ once >> 32).wrapping_mul(ODD);
    twice ^ twice >> 32
}
