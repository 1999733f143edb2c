//! A flow's addresses and ports themselves, for people to read. The datapath keeps only their hash.

use bytemuck::{Pod, Zeroable};

use super::frame::{Frame, Framing};
use super::ip::{DCCP, Piece, SCTP, TCP, UDP, UDP_LITE, ipv4, ipv6};
use super::link::{Network, network};

/// The two ends of a flow. It is all zeros for a frame without IP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Ends {
    /// The upper and the lower half of the sender's address.
    pub source: [u64; 2],
    /// Those of the receiver's.
    pub destination: [u64; 2],
    /// The sender's port above the receiver's; 0 for fragments and for protocols without ports.
    pub ports: u32,
    /// The IP protocol.
    pub protocol: u16,
    /// 4 or 6.
    pub version: u16,
}

impl Ends {
    /// Fills in as much as the frame has, and returns `None` if that is not all.
    #[inline(always)]
    pub fn read<F: Frame + ?Sized>(&mut self, frame: &F, framing: Framing) -> Option<()> {
        let ip = match network(frame, framing).ok()? {
            Network::V4(offset) => {
                let both = frame.be64(offset + 12)?;
                (self.source[1], self.destination[1]) = (both >> 32, both & 0xffff_ffff);
                self.version = 4;
                ipv4(frame, offset, 0)?
            }
            Network::V6(offset) => {
                self.source[0] = frame.be64(offset + 8)?;
                self.source[1] = frame.be64(offset + 16)?;
                self.destination[0] = frame.be64(offset + 24)?;
                self.destination[1] = frame.be64(offset + 32)?;
                self.version = 6;
                ipv6(frame, offset, 0).ok()?
            }
            Network::Upkeep => return None,
        };
        self.protocol = ip.protocol.into();
        if ip.piece == Piece::Whole && matches!(ip.protocol, TCP | UDP | DCCP | SCTP | UDP_LITE) {
            self.ports = frame.be32(ip.transport)?;
        }
        Some(())
    }

    /// Makes them those of the other direction.
    #[inline(always)]
    pub fn reverse(&mut self) {
        (self.source, self.destination) = (self.destination, self.source);
        self.ports = self.ports.rotate_left(16);
    }
}
