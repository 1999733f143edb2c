//! The bytes that the parser reads, and the ways in which it can give up.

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
#[derive(Clone, Copy, Debug, PartialEq, Eq, bytemuck::NoUninit)]
#[repr(u32)]
pub enum Framing {
    /// An Ethernet header, up to two VLAN tags, and perhaps `PPPoE` or MPLS.
    Ethernet,
    /// Nothing, as on tun, PPP and `WireGuard` devices.
    Raw,
}

/// Why a frame is no IP packet to be ranked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    /// ARP, or IPv6 neighbour or multicast listener discovery. The link stops working without them.
    Control,
    /// Another protocol.
    NotIp,
    /// The frame ends inside a header, or a header contradicts itself.
    Malformed,
}
