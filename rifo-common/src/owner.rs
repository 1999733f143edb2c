//! Whose a connection is. Both directions share one table of this, which is no stored format: a new
//! one fills again within a moment.

use bytemuck::{Pod, Zeroable};

use crate::ruling::Ruling;

/// The connections and addresses that are remembered. One more displaces the least recently used.
pub const REMEMBERED: u32 = 8192;

/// Between whom a full link is divided first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, bytemuck::NoUninit)]
#[repr(u32)]
pub enum Between {
    /// Nobody but the flows.
    Flows,
    /// The near ends of flows, before NAT.
    Devices,
    /// Their far ends.
    Peers,
}

/// Who a device or a peer is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Identity(pub u64);

impl Identity {
    /// This host itself, under any of its addresses.
    pub const HOST: Self = Self(0);
    const HARDWARE: u64 = 1 << 48;

    /// Of whoever has this hardware address.
    #[inline(always)]
    #[must_use]
    pub fn of_hardware(address: [u8; 6]) -> Self {
        let mut bytes = Self::HARDWARE.to_le_bytes();
        bytes[..6].copy_from_slice(&address);
        Self(u64::from_le_bytes(bytes))
    }

    /// Of whoever has this IP address, if no more is known.
    #[inline(always)]
    #[must_use]
    pub fn of_address([upper, lower]: [u64; 2]) -> Self {
        Self(crate::packet::mix(crate::packet::mix(0, upper), lower) | 1 << 63)
    }

    /// The hardware address, if that is what it is known by.
    #[must_use]
    pub fn hardware(self) -> Option<[u8; 6]> {
        let [address @ .., _, _] = self.0.to_le_bytes();
        (self.0 >> 48 == 1).then_some(address)
    }

    /// What its seat knows it by. It is never 0, which is an empty seat's.
    #[inline(always)]
    #[must_use]
    #[expect(clippy::cast_possible_truncation, reason = "any 32 bits will do")]
    pub fn hash(self, key: u32) -> u32 {
        crate::packet::mix(key.into(), self.0) as u32 | 1
    }
}

/// The near end of a connection, before NAT.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Owner {
    /// The device.
    pub identity: Identity,
    /// The upper and the lower half of its address.
    pub address: [u64; 2],
    /// When this was found out.
    pub found: u32,
    /// Its port, or 0.
    pub port: u16,
    /// The [`crate::hint::Hint`] of what it sends.
    pub hint: u8,
    /// That which `rifo-user run` has given its socket.
    pub run: u8,
    /// What the rules make of it.
    pub ruling: Ruling,
    unused: u32,
}

impl Owner {
    /// It changes with all that downloads need to know.
    #[inline(always)]
    #[must_use]
    pub fn digest(&self) -> u64 {
        let hints = u64::from(self.hint) << 8 | u64::from(self.run);
        self.identity.0 ^ (u64::from(self.port) << 32 | u64::from(self.ruling.slot) << 16 | hints)
    }
}
