//! Routes, from text to entries.

use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use super::tables::{self, Entry, Match, Table};
use crate::settings::Invalid;

/// Sends an IP prefix or a MAC address to a port. It is written `192.0.2.0/24=8`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub(super) destination: Destination,
    pub(super) port: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Destination {
    V4(Ipv4Addr, u32),
    V6(Ipv6Addr, u32),
    Mac([u8; 6]),
}

impl FromStr for Route {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        const FORM: Invalid = Invalid(
            "a route is an IP address, an IP prefix or a MAC address, then = and a port number, \
             such as 192.0.2.0/24=8",
        );
        let (destination, port) = text.split_once('=').ok_or(FORM)?;
        let (destination, port) = (destination.trim(), port.trim().parse().map_err(|_| FORM)?);
        let octets = destination
            .split(':')
            .map(|it| u8::from_str_radix(it, 16).ok());
        if let Some(Ok(mac)) = octets.collect::<Option<Vec<_>>>().map(TryInto::try_into) {
            return Ok(Self {
                destination: Destination::Mac(mac),
                port,
            });
        }
        let (address, length) = match destination.split_once('/') {
            Some((address, length)) => (address, Some(length.parse().map_err(|_| FORM)?)),
            None => (destination, None),
        };
        let address: IpAddr = address.parse().map_err(|_| FORM)?;
        let (width, zeros) = match address {
            IpAddr::V4(address) => (32, address.to_bits().trailing_zeros()),
            IpAddr::V6(address) => (128, address.to_bits().trailing_zeros()),
        };
        let length: u32 = length.unwrap_or(width);
        if length > width || zeros < width - length {
            return Err(Invalid(
                "a prefix is no longer than its address, whose remaining bits are zero, as in \
                 192.0.2.0/24",
            ));
        }
        let destination = match address {
            IpAddr::V4(address) => Destination::V4(address, length),
            IpAddr::V6(address) => Destination::V6(address, length),
        };
        Ok(Self { destination, port })
    }
}

impl Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.destination {
            Destination::V4(address, length) => write!(f, "{address}/{length}"),
            Destination::V6(address, length) => write!(f, "{address}/{length}"),
            Destination::Mac(mac) => f.write_str(&mac.map(|it| format!("{it:02x}")).join(":")),
        }?;
        write!(f, "={}", self.port)
    }
}

/// The entries of each table.
pub(super) fn entries(routes: &[Route]) -> [(Table, Vec<Entry>); 4] {
    const SOLICITED_NODE: u128 = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0).to_bits();
    let [mut ipv4, mut ipv6, mut macs, mut solicitations] = [const { Vec::new() }; 4];
    for route in routes {
        let entry = |key| Entry::new(vec![key], vec![route.port.into()]);
        let prefix = |value, length| entry(Match::Prefix { value, length });
        match route.destination {
            Destination::V4(address, length) => ipv4.push(prefix(address.to_bits().into(), length)),
            Destination::V6(address, length) => {
                ipv6.push(prefix(address.to_bits(), length));
                // So that neighbours can find the host, as they can by ARP.
                let group = SOLICITED_NODE | address.to_bits() & 0xff_ffff;
                solicitations.extend((length == 128).then(|| prefix(group, 128)));
            }
            Destination::Mac(mac) => {
                let number = mac
                    .iter()
                    .fold(0, |sum, octet| sum << 8 | u128::from(*octet));
                macs.push(entry(Match::Exact(number)));
            }
        }
    }
    for entry in solicitations {
        if ipv6.iter().all(|other| other.key != entry.key) {
            ipv6.push(entry);
        }
    }
    [
        (tables::IPV4_ROUTES, ipv4.clone()),
        (tables::ARP_ROUTES, ipv4),
        (tables::IPV6_ROUTES, ipv6),
        (tables::MAC_ROUTES, macs),
    ]
}
