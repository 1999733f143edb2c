//! Finds what pairs a packet that goes out with the one that answers it.
//!
//! | Going out | Its answer |
//! |---|---|
//! | TCP with data | the first acknowledgement, plain or selective, that ends where it ends |
//! | a bare acknowledgement | the first data that echoes its timestamp |
//! | an ICMP request | the reply, or a router's word that its time ran out |

use super::frame::{Frame, Framing};
use super::ip::{Ip, Piece, TCP, ipv4, ipv6, mix};
use super::link::{Network, network};

const ICMP: u8 = 1;
const ICMPV6: u8 = 58;
const SYN: u16 = 0x02;
const ACK: u16 = 0x10;
/// Two no-operations and the head of the option, which is how every common stack lays them out.
const TIMESTAMPS: u32 = 0x0101_080a;
const SELECTIVE: u32 = 0x0001_0105;

/// A key is 0 where the packet has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Beat {
    /// The halves of the far end's address, with IPv4 mapped into IPv6.
    pub peer: [u64; 2],
    /// The key of data or of a request. If that is sent twice, its answer says nothing.
    pub once: u64,
    /// The key of a timestamp, which several packets may carry.
    pub shared: u64,
    /// The ports, or a request's identifier.
    pub connection: u32,
    /// What the peer's clock showed, if [`Self::has_stamp`].
    pub stamp: u32,
    /// Whether an incoming packet has that.
    pub has_stamp: bool,
    /// Whether this is ICMP.
    pub is_ping: bool,
}

impl Beat {
    /// Fills in as much as the frame has, and returns `None` if that is not all.
    #[inline(always)]
    pub fn read<F: Frame + ?Sized>(
        &mut self,
        frame: &F,
        framing: Framing,
        outgoing: bool,
    ) -> Option<()> {
        let ip = match network(frame, framing).ok()? {
            Network::V4(offset) => {
                let address = frame.be32(offset + if outgoing { 16 } else { 12 })?;
                self.peer[1] = 0xffff << 32 | u64::from(address);
                ipv4(frame, offset, 0)?
            }
            Network::V6(offset) => {
                let at = offset + if outgoing { 24 } else { 8 };
                self.peer = [frame.be64(at)?, frame.be64(at + 8)?];
                ipv6(frame, offset, 0).ok()?
            }
            Network::Upkeep => return None,
        };
        match ip.protocol {
            _ if ip.piece != Piece::Whole => None,
            TCP => self.tcp(frame, &ip, outgoing),
            ICMP | ICMPV6 => self.ping(frame, &ip, outgoing),
            _ => Some(()),
        }
    }

    /// A hash of the peer.
    #[inline(always)]
    #[must_use]
    pub fn whose(&self) -> u64 {
        mix(self.peer[0], self.peer[1])
    }

    #[inline(always)]
    fn tcp<F: Frame + ?Sized>(&mut self, frame: &F, ip: &Ip, outgoing: bool) -> Option<()> {
        let (ports, flags) = (frame.be32(ip.transport)?, frame.be16(ip.transport + 12)?);
        self.connection = if outgoing {
            ports
        } else {
            ports.rotate_left(16)
        };
        let (whose, connection) = (self.whose(), u64::from(self.connection));
        let key =
            |salt: u64, number: u32| mix(whose ^ salt, connection << 32 | u64::from(number)) | 1;
        let (mut option, body) = (
            ip.transport + 20,
            ip.transport + usize::from(flags >> 12) * 4,
        );
        let payload = u32::try_from(ip.end.checked_sub(body)?).ok()?;
        let mut stamps = None;
        if option + 12 <= body && frame.be32(option)? == TIMESTAMPS {
            stamps = Some((frame.be32(option + 4)?, frame.be32(option + 8)?));
            option += 12;
        }
        if outgoing {
            let length = payload.wrapping_add(u32::from(flags & SYN != 0));
            if length != 0 {
                self.once = key(0, frame.be32(ip.transport + 4)?.wrapping_add(length));
            } else if let Some((own, _)) = stamps {
                self.shared = key(1, own);
            }
        } else if flags & ACK != 0 {
            // After a loss only the first selective block says what has just arrived.
            let selective = option + 12 <= body && frame.be32(option)? >> 8 == SELECTIVE;
            let end = if selective {
                option + 8
            } else {
                ip.transport + 8
            };
            self.once = key(0, frame.be32(end)?);
            if let Some((theirs, echo)) = stamps {
                self.shared = if payload == 0 { 0 } else { key(1, echo) };
                (self.stamp, self.has_stamp) = (theirs, true);
            }
        }
        Some(())
    }

    #[inline(always)]
    fn ping<F: Frame + ?Sized>(&mut self, frame: &F, ip: &Ip, outgoing: bool) -> Option<()> {
        self.is_ping = true;
        // How far in the request's own header is repeated.
        let quoted = match (ip.protocol, frame.be16(ip.transport)? >> 8, outgoing) {
            (ICMP, 8 | 13, true)
            | (ICMP, 0, false)
            | (ICMPV6, 128, true)
            | (ICMPV6, 129, false) => 0,
            (ICMP, 14, false) => {
                (self.stamp, self.has_stamp) = (frame.be32(ip.transport + 16)?, true);
                0
            }
            (ICMP, 11, false) => 8 + 20,
            (ICMPV6, 3, false) => 8 + 40,
            _ => return Some(()),
        };
        let numbers = frame.be32(ip.transport + quoted + 4)?;
        self.connection = numbers >> 16;
        self.once = mix(2, numbers.into()) | 1;
        Some(())
    }
}
