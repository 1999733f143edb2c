//! What the sources of ranks need of a packet.

use super::frame::{Frame, Framing, Skip};
use super::ip::{DCCP, ESP, Ip, ODD, Piece, SCTP, TCP, UDP, UDP_LITE, ipv4, ipv6, mix};
use super::link::{Network, network};

/// An IP packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Datagram {
    /// A keyed hash of the addresses, the protocol and, unless this is a fragment, the ports.
    pub flow: u64,
    /// The differentiated-services code point.
    pub dscp: u8,
    /// Whether the protocol is TCP.
    pub tcp: bool,
    /// Whether this is a TCP segment with no payload. Only callers of earlier releases ask.
    pub bare_ack: bool,
    /// Whether this is a TCP segment with the SYN flag.
    pub syn: bool,
    /// One more than the rank header, or 0. An `Option` would have bytes with no defined value,
    /// which the verifier does not let a program copy.
    header: u32,
    sequence: u32,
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

    /// The sequence number of a TCP segment.
    #[doc(hidden)]
    #[inline(always)]
    #[must_use]
    pub fn sequence(&self) -> u32 {
        self.sequence
    }

    /// The rank header, if this is UDP to the port that was asked for and has one.
    #[inline(always)]
    #[must_use]
    pub fn header_rank(&self) -> Option<u16> {
        self.header.wrapping_sub(1).try_into().ok()
    }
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
fn transport<F: Frame + ?Sized>(frame: &F, ip: &Ip, header_port: Option<u16>) -> Option<Datagram> {
    let mut datagram = Datagram {
        flow: 0,
        dscp: ip.traffic_class >> 2,
        tcp: ip.protocol == TCP,
        bare_ack: false,
        syn: false,
        header: 0,
        sequence: 0,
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
            datagram.sequence = frame.be32(ip.transport + 4)?;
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
