//! Traffic that keeps links, routes and connections alive, and so must survive overload.
//!
//! Anyone can imitate it. So each kind has a small budget of its own, beyond which it is treated
//! like any other traffic, and a flood of one kind costs the others nothing.

use bytemuck::{Pod, Zeroable};

use super::frame::{Frame, Framing, Skip};
use super::ip::{Piece, TCP, UDP, ipv4, ipv6};
use super::link::{Network, network};

/// Each kind may have one part in this many of the link.
pub const SHARE: u64 = 32;
/// The largest frame that is taken for a keepalive by its code point alone. DHCP's fit too.
pub const SMALL: u32 = 640;
/// The number of [`Kind`]s, rounded up so that a mask keeps an index within it.
pub const KINDS: usize = 8;

/// What a packet keeps alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Kind {
    /// Nothing.
    Ordinary,
    /// STP, LACP, LLDP, 802.1X, CFM, IS-IS, and PPP's own protocols.
    Link,
    /// ARP, neighbour discovery and MLD.
    Neighbour,
    /// DHCP and IGMP.
    Membership,
    /// BFD, BGP, OSPF, VRRP and their like.
    Routing,
    /// Anything else with the code point CS6 or CS7.
    Marked,
    /// A TCP segment that was sent again after a timeout. No header shows it.
    Retry,
}

/// The kind of a frame.
///
/// # Errors
///
/// [`Skip::Malformed`] if its headers cannot be read.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
pub fn kind<F: Frame + ?Sized>(frame: &F, framing: Framing) -> Result<Kind, Skip> {
    let ip = match network(frame, framing) {
        Ok(Network::Upkeep) => return Ok(Kind::Link),
        Ok(Network::V4(offset)) => ipv4(frame, offset, 0).ok_or(Skip::Malformed),
        Ok(Network::V6(offset)) => ipv6(frame, offset, 0),
        Err(skip) => Err(skip),
    };
    let ip = match ip {
        Ok(ip) => ip,
        Err(Skip::Control) => return Ok(Kind::Neighbour),
        Err(Skip::NotIp) => return Ok(Kind::Ordinary),
        Err(Skip::Malformed) => return Err(Skip::Malformed),
    };
    let ports = match ip.protocol {
        TCP | UDP if ip.piece != Piece::LaterFragment => {
            frame.be32(ip.transport).ok_or(Skip::Malformed)?
        }
        _ => 0,
    };
    Ok(match (ip.protocol, (ports >> 16) as u16, ports as u16) {
        (2, ..) | (UDP, _, 67 | 68 | 546 | 547) => Kind::Membership,
        // EIGRP, OSPF, PIM and VRRP; BGP and LDP; RIP, LDP, HSRP, BFD and Babel.
        (88 | 89 | 103 | 112, ..)
        | (TCP, 179 | 646, _)
        | (TCP, _, 179 | 646)
        | (UDP, _, 520 | 521 | 646 | 1985 | 3784 | 3785 | 4784 | 6696 | 6784) => Kind::Routing,
        _ if matches!(ip.traffic_class >> 2, 48 | 56) => Kind::Marked,
        _ => Kind::Ordinary,
    })
}

/// The budget of each kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Budget {
    /// What a byte costs, in nanoseconds.
    cost: u32,
    /// The bytes that may come at once.
    burst: u32,
}

impl Budget {
    /// For a link of this rate. All kinds together fit the room that our FIFO keeps above `B`.
    #[must_use]
    pub fn new(bytes_a_second: u64) -> Self {
        let rate = (bytes_a_second / SHARE).max(2000);
        let word = |value: u64| u32::try_from(value).unwrap_or(u32::MAX);
        Self {
            cost: word(1_000_000_000_u64.div_ceil(rate)),
            burst: word((bytes_a_second / 1000).max(16 << 10)),
        }
    }

    /// Pays for a packet, if the budget allows it. `paid` is the time until which its kind has
    /// spent the budget, and starts at zero.
    #[inline(always)]
    pub fn take(self, paid: &mut u64, now: u64, length: u32) -> bool {
        let (cost, start) = (u64::from(self.cost), now.max(*paid));
        let allowed = start - now < cost * u64::from(self.burst);
        if allowed {
            *paid = start.wrapping_add(cost * u64::from(length));
        }
        allowed
    }
}
