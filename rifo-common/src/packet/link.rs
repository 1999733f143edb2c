//! From the start of a frame to its IP header.

use super::frame::{Frame, Framing, Skip};

const MAX_VLAN_TAGS: usize = 2;
/// Segment routing makes stacks this deep.
const MAX_LABELS: usize = 8;

/// What a frame carries.
pub(super) enum Network {
    V4(usize),
    V6(usize),
    /// A protocol that keeps the link itself alive.
    Upkeep,
}

#[inline(always)]
pub(super) fn network<F: Frame + ?Sized>(frame: &F, framing: Framing) -> Result<Network, Skip> {
    if framing == Framing::Raw {
        core::hint::cold_path();
        return by_version(frame, 0);
    }
    let mut offset = 12;
    for _ in 0..=MAX_VLAN_TAGS {
        let ethertype = frame.be16(offset).ok_or(Skip::Malformed)?;
        if ethertype == 0x0800 {
            return Ok(Network::V4(offset + 2));
        }
        core::hint::cold_path();
        match ethertype {
            0x86dd => return Ok(Network::V6(offset + 2)),
            _ if F::SHALLOW => return Err(Skip::Malformed),
            0x8100 | 0x88a8 | 0x9100 => offset += 4,
            _ => return other(frame, ethertype, offset + 2),
        }
    }
    Err(Skip::NotIp)
}

#[inline(always)]
fn other<F: Frame + ?Sized>(frame: &F, ethertype: u16, offset: usize) -> Result<Network, Skip> {
    match ethertype {
        0x0806 => Err(Skip::Control),
        0x8864 => pppoe(frame, offset),
        0x8847 | 0x8848 => mpls(frame, offset),
        // A length in place of a type (STP, IS-IS, CDP), LACP, PPPoE discovery, 802.1X, LLDP, CFM.
        ..0x0600 | 0x8809 | 0x8863 | 0x888e | 0x88cc | 0x8902 => Ok(Network::Upkeep),
        _ => Err(Skip::NotIp),
    }
}

#[inline(always)]
fn pppoe<F: Frame + ?Sized>(frame: &F, offset: usize) -> Result<Network, Skip> {
    match frame.be16(offset + 6).ok_or(Skip::Malformed)? {
        0x0021 => Ok(Network::V4(offset + 8)),
        0x0057 => Ok(Network::V6(offset + 8)),
        // The protocol's number compressed to one byte.
        0x2100..=0x21ff => Ok(Network::V4(offset + 7)),
        0x5700..=0x57ff => Ok(Network::V6(offset + 7)),
        // LCP, authentication, and the protocols that agree on addresses.
        0x8000.. => Ok(Network::Upkeep),
        _ => Err(Skip::NotIp),
    }
}

#[inline(always)]
fn mpls<F: Frame + ?Sized>(frame: &F, mut offset: usize) -> Result<Network, Skip> {
    const BOTTOM_OF_STACK: u32 = 0x100;
    for _ in 0..MAX_LABELS {
        let label = frame.be32(offset).ok_or(Skip::Malformed)?;
        offset += 4;
        if label & BOTTOM_OF_STACK != 0 {
            return by_version(frame, offset);
        }
    }
    Err(Skip::NotIp)
}

#[inline(always)]
fn by_version<F: Frame + ?Sized>(frame: &F, offset: usize) -> Result<Network, Skip> {
    match frame.be16(offset).ok_or(Skip::Malformed)? >> 12 {
        4 => Ok(Network::V4(offset)),
        6 => Ok(Network::V6(offset)),
        _ => Err(Skip::NotIp),
    }
}
