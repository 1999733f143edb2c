//! Finds in a frame what the rank sources need.
//!
//! Every loop has a small fixed bound and every read can fail, so any bytes at all are safe input.

pub(crate) mod ends;
mod link;
#[doc(hidden)]
pub mod vital;

use self::link::{Network, network};

/// Big-endian reads at an offset from the start of a frame. `None` means past the end.
pub trait Frame {
    /// Give up with [`Skip::Malformed`] on anything between Ethernet and IP, and on extension
    /// headers. It keeps the code for common packets short, where there is a thorough reader to
    /// fall back on.
    const SHALLOW: bool = false;

    /// Reads two bytes.
    fn be16(&self, offset: usize) -> Option<u16>;
    /// Reads four bytes.
    fn be32(&self, offset: usize) -> Option<u32>;
    /// Reads eight bytes.
    fn be64(&self, offset: usize) -> Option<u64>;
}

impl Frame for [u8] {
    fn be16(&self, offset: usize) -> Option<u16> {
        Some(u16::from_be_bytes(*self.get(offset..)?.first_chunk()?))
    }

    fn be32(&self, offset: usize) -> Option<u32> {
        Some(u32::from_be_bytes(*self.get(offset..)?.first_chunk()?))
    }

    fn be64(&self, offset: usize) -> Option<u64> {
        Some(u64::from_be_bytes(*self.get(offset..)?.first_chunk()?))
    }
}

/// What comes before the IP header on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Framing {
    /// An Ethernet header, up to two VLAN tags, and perhaps `PPPoE` or MPLS.
    Ethernet,
    /// Nothing, as on tun, PPP and `WireGuard` devices.
    Raw,
}

/// Why a frame is no [`Datagram`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    /// ARP, or IPv6 neighbour or multicast listener discovery. The link stops working without them.
    Control,
    /// Another protocol.
    NotIp,
    /// The frame ends inside a header, or a header contradicts itself.
    Malformed,
}

/// An IP packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Datagram {
    /// A keyed hash of the addresses, the protocol and, unless this is a fragment, the ports.
    pub flow: u64,
    /// The differentiated-services code point.
    pub dscp: u8,
    /// Whether the protocol is TCP.
    pub tcp: bool,
    /// Whether this is a TCP segment with no payload.
    pub bare_ack: bool,
    /// Whether this is a TCP segment with the SYN flag.
    pub syn: bool,
    /// One more than the rank header, or 0. An `Option` would have bytes with no defined value,
    /// which the verifier does not let a program copy.
    header: u32,
}

impl Datagram {
    /// [`Self::flow`], told apart further by the kernel's hash of the packet, which in a tunnel is
    /// that of the inner flow. TCP needs no help, and its hash changes after a timeout.
    #[doc(hidden)]
    #[inline(always)]
    #[must_use]
    pub fn inner_flow(&self, hash: impl FnOnce() -> u32) -> u64 {
        if self.tcp {
            return self.flow;
        }
        // `flow` is keyed already, and an odd factor carries every bit into the upper half.
        self.flow ^ u64::from(hash()).wrapping_mul(ODD)
    }

    /// The rank header, if this is UDP to the port that was asked for and has one.
    #[inline(always)]
    #[must_use]
    pub fn header_rank(&self) -> Option<u16> {
        self.header.wrapping_sub(1).try_into().ok()
    }
}

const ODD: u64 = 0x9e37_79b9_7f4a_7c15;

/// RFC 8200 lets a packet carry each kind of extension header once, and one kind twice.
const MAX_EXTENSION_HEADERS: usize = 6;

const HOP_BY_HOP: u8 = 0;
const TCP: u8 = 6;
const UDP: u8 = 17;
const DCCP: u8 = 33;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const ESP: u8 = 50;
const AUTHENTICATION: u8 = 51;
const ICMPV6: u8 = 58;
const DESTINATION_OPTIONS: u8 = 60;
const SCTP: u8 = 132;
const UDP_LITE: u8 = 136;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Piece {
    Whole,
    FirstFragment,
    LaterFragment,
}

struct Ip {
    addresses: u64,
    traffic_class: u8,
    protocol: u8,
    piece: Piece,
    /// The offset of the transport header.
    transport: usize,
    /// The offset of the packet's end, before any padding that the link adds.
    end: usize,
}

/// Parses a frame. `key` seeds the flow hash, and `header_port` selects the packets whose rank
/// header is read.
///
/// # Errors
///
/// The reason why the frame is not to be ranked by its contents.
#[inline(always)]
pub fn parse<F: Frame + ?Sized>(
    frame: &F,
    framing: Framing,
    key: u64,
    header_port: Option<u16>,
) -> Result<Datagram, Skip> {
    let ip = match network(frame, framing)? {
        Network::V4(offset) => ipv4(frame, offset, key).ok_or(Skip::Malformed)?,
        Network::V6(offset) => ipv6(frame, offset, key)?,
        Network::Upkeep => return Err(Skip::NotIp),
    };
    transport(frame, &ip, header_port).ok_or(Skip::Malformed)
}

/// Reads only as much of a frame as it takes to rule out [`Skip::Control`].
///
/// # Errors
///
/// As [`parse`], except that nothing in an IPv4 packet is checked.
#[inline(always)]
pub fn screen<F: Frame + ?Sized>(frame: &F, framing: Framing) -> Result<(), Skip> {
    match network(frame, framing)? {
        Network::V4(_) => Ok(()),
        Network::V6(offset) => ipv6(frame, offset, 0).map(|_| ()),
        Network::Upkeep => Err(Skip::NotIp),
    }
}

#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
fn ipv4<F: Frame + ?Sized>(frame: &F, offset: usize, key: u64) -> Option<Ip> {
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
fn ipv6<F: Frame + ?Sized>(frame: &F, offset: usize, key: u64) -> Result<Ip, Skip> {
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
#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
fn transport<F: Frame + ?Sized>(frame: &F, ip: &Ip, header_port: Option<u16>) -> Option<Datagram> {
    let mut datagram = Datagram {
        flow: 0,
        dscp: ip.traffic_class >> 2,
        tcp: ip.protocol == TCP,
        bare_ack: false,
        syn: false,
        header: 0,
    };
    let mut ports = 0;
    // ESP has its security parameter index where the others have their ports.
    if ip.piece != Piece::LaterFragment
        && matches!(ip.protocol, TCP | UDP | DCCP | ESP | SCTP | UDP_LITE)
    {
        ports = frame.be32(ip.transport)?;
        if ip.protocol == TCP {
            let flags = frame.be16(ip.transport + 12)?;
            let header_length = usize::from(flags >> 12) * 4;
            datagram.syn = flags & 2 != 0;
            datagram.bare_ack = ip.transport + header_length >= ip.end;
        } else if ip.protocol == UDP
            && header_port == Some(ports as u16)
            && ip.transport + 10 <= ip.end
        {
            datagram.header = u32::from(frame.be16(ip.transport + 8)?) + 1;
        }
    }
    // Later fragments have no ports, and all pieces of a packet belong to one flow.
    let rest = match ip.piece {
        Piece::Whole => u64::from(ports) << 8 | u64::from(ip.protocol),
        _ => 0,
    };
    datagram.flow = mix(ip.addresses, rest);
    Some(datagram)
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
fn mix(state: u64, word: u64) -> u64 {
    let once = (state ^ word).wrapping_mul(ODD);
    let twice = (once ^ once >> 32).wrapping_mul(ODD);
    twice ^ twice >> 32
}
