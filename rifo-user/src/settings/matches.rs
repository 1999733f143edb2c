//! What a rule can ask of a flow, from text and back.

use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use super::Invalid;

stored_as_text!(
    Prefix, Device, Ports, Protocol, CodePoint, Mark, Service, Cgroup
);

fn whole(text: &str) -> Option<u32> {
    let text = text.trim();
    let (digits, base) = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => (digits, 16),
        None => (text, 10),
    };
    u32::from_str_radix(digits, base)
        .ok()
        .filter(|_| !digits.starts_with('+'))
}

/// The number that has this name, or that is written out.
fn named(names: &[(&str, u8)], text: &str) -> Option<u8> {
    let known = names
        .iter()
        .find(|it| it.0.eq_ignore_ascii_case(text.trim()));
    known
        .map(|it| it.1)
        .or_else(|| whole(text)?.try_into().ok())
}

fn show_named(names: &[(&str, u8)], number: u8, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    match names.iter().find(|it| it.1 == number) {
        Some((name, _)) => f.write_str(name),
        None => write!(f, "{number}"),
    }
}

/// An IP address, or all that begin alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    pub(crate) first: IpAddr,
    /// The bits in which its addresses differ.
    pub(crate) rest: u128,
}

impl FromStr for Prefix {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (address, length) = text
            .trim()
            .split_once('/')
            .map_or((text.trim(), None), |it| (it.0, Some(it.1)));
        let address: IpAddr = address.parse().map_err(|_| {
            Invalid("give an IP address or a prefix, such as 192.168.1.20, 192.168.1.0/24 or 2001:db8::/64, and no host name")
        })?;
        if address != address.to_canonical() {
            return Err(Invalid("write an IPv4 address as such, as in 192.168.1.20"));
        }
        let (bits, all) = match address {
            IpAddr::V4(_) => (32, u32::MAX.into()),
            IpAddr::V6(_) => (128, u128::MAX),
        };
        let length = length.map_or(Some(bits), whole).filter(|it| *it <= bits);
        let length = length.ok_or(Invalid(
            "a prefix has 0 to 32 bits in IPv4, and up to 128 in IPv6",
        ))?;
        let rest = all.checked_shr(length).unwrap_or(0);
        let first = match address {
            IpAddr::V4(it) => {
                Ipv4Addr::from(it.to_bits() & !u32::try_from(rest).unwrap_or(0)).into()
            }
            IpAddr::V6(it) => Ipv6Addr::from(it.to_bits() & !rest).into(),
        };
        Ok(Self { first, rest })
    }
}

impl Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = if self.first.is_ipv4() { 32 } else { 128 };
        match self.rest.count_ones() {
            0 => write!(f, "{}", self.first),
            free => write!(f, "{}/{}", self.first, bits - free),
        }
    }
}

/// The near end of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Device {
    /// By its address before NAT.
    Addresses(Prefix),
    /// By its hardware address.
    Hardware([u8; 6]),
}

impl FromStr for Device {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parts: Vec<_> = text.trim().split([':', '-']).collect();
        let mut bytes = [0; 6];
        if parts.iter().all(|it| it.len() == 2)
            && hex::decode_to_slice(parts.concat(), &mut bytes).is_ok()
        {
            return if bytes[0] % 2 == 0 && bytes != [0; 6] {
                Ok(Self::Hardware(bytes))
            } else {
                Err(Invalid(
                    "no device has that hardware address; `ip neighbour` lists theirs",
                ))
            };
        }
        match text.parse() {
            Err(_)
                if text
                    .split('/')
                    .next()
                    .is_none_or(|it| it.trim().parse::<IpAddr>().is_err()) =>
            {
                Err(Invalid(
                    "give an IP address, a prefix or a hardware address, such as 192.168.1.20, \
                 192.168.1.0/24 or 02:00:5e:10:00:01, and no host name",
                ))
            }
            prefix => prefix.map(Self::Addresses),
        }
    }
}

impl Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Addresses(prefix) => prefix.fmt(f),
            Self::Hardware(bytes) => f.write_str(&bytes.map(|it| format!("{it:02x}")).join(":")),
        }
    }
}

/// One port, or all from one to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports(pub(crate) u16, pub(crate) u16);

impl FromStr for Ports {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match [first, last].map(|it| it.trim().parse()) {
            // 0 stands for a packet without ports.
            [Ok(first), Ok(last @ 1..)] if first <= last => Ok(Self(u16::max(first, 1), last)),
            _ => Err(Invalid(
                "give one port from 1 to 65535, or a range with its lowest port first, such as 3478-3481",
            )),
        }
    }
}

impl Display for Ports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self(first, last) if first == last => write!(f, "{first}"),
            Self(first, last) => write!(f, "{first}-{last}"),
        }
    }
}

/// An IP protocol. `icmp` is that of either version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protocol(u8);

impl Protocol {
    const ICMP: u8 = 1;
    const ICMPV6: u8 = 58;
    const NAMES: [(&str, u8); 10] = [
        ("icmp", Self::ICMP),
        ("tcp", 6),
        ("udp", 17),
        ("dccp", 33),
        ("gre", 47),
        ("esp", 50),
        ("ah", 51),
        ("icmpv6", Self::ICMPV6),
        ("sctp", 132),
        ("udplite", 136),
    ];

    pub(crate) fn numbers(self) -> impl Iterator<Item = u8> {
        [self.0]
            .into_iter()
            .chain((self.0 == Self::ICMP).then_some(Self::ICMPV6))
    }

    pub(crate) fn has_ports(self) -> bool {
        [6, 17, 33, 132, 136].contains(&self.0)
    }
}

impl FromStr for Protocol {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        named(&Self::NAMES, text).map(Self).ok_or(Invalid(
            "give tcp, udp, icmp, sctp, gre, esp, or an IP protocol's number; for QUIC or another \
             service, give its protocol and its port",
        ))
    }
}

impl Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        show_named(&Self::NAMES, self.0, f)
    }
}

/// A differentiated-services code point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CodePoint(pub(crate) u8);

impl CodePoint {
    #[rustfmt::skip]
    const NAMES: [(&str, u8); 27] = [
        ("cs0", 0), ("default", 0), ("be", 0), ("le", 1),
        ("cs1", 8), ("af11", 10), ("af12", 12), ("af13", 14),
        ("cs2", 16), ("af21", 18), ("af22", 20), ("af23", 22),
        ("cs3", 24), ("af31", 26), ("af32", 28), ("af33", 30),
        ("cs4", 32), ("af41", 34), ("af42", 36), ("af43", 38),
        ("cs5", 40), ("voice-admit", 44), ("va", 44), ("nqb", 45), ("ef", 46),
        ("cs6", 48), ("cs7", 56),
    ];
}

impl FromStr for CodePoint {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        named(&Self::NAMES, text).filter(|it| *it < 64).map(Self).ok_or(Invalid(
            "give a name such as ef, af41, cs1 or le, or a number up to 63, which is a quarter of the TOS byte",
        ))
    }
}

impl Display for CodePoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        show_named(&Self::NAMES, self.0, f)
    }
}

/// The value of some bits of a packet's mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub(crate) value: u32,
    pub(crate) mask: u32,
}

impl FromStr for Mark {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (value, mask) = text.split_once('/').unwrap_or((text, "0xffffffff"));
        match [value, mask].map(whole) {
            [Some(value), Some(mask @ 1..)] if value & !mask == 0 => Ok(Self { value, mask }),
            [Some(_), Some(1..)] => Err(Invalid(
                "the value has bits outside its mask, so no packet would match; widen the mask",
            )),
            _ => Err(Invalid(
                "give a number of up to 32 bits, and perhaps a mask that is not 0, such as 7 or 0x100/0xf00",
            )),
        }
    }
}

impl Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self {
                value,
                mask: u32::MAX,
            } => write!(f, "{value:#x}"),
            Self { value, mask } => write!(f, "{value:#x}/{mask:#x}"),
        }
    }
}

/// The kernel's limit on the name of a cgroup.
const LONGEST_NAME: usize = 255;

/// The whole name of a systemd unit that has processes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Service(pub(crate) String);

impl FromStr for Service {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        let name = match text.rsplit_once('.').map(|it| it.1) {
            Some("service" | "scope" | "slice" | "socket" | "mount" | "swap") => text.into(),
            Some("timer" | "target" | "path" | "device" | "automount") => {
                return Err(Invalid(
                    "a unit of that kind has no processes; name the service that it starts",
                ));
            }
            _ => format!("{text}.service"),
        };
        let allowed = |it: char| it.is_ascii_alphanumeric() || r":-_.\@".contains(it);
        if name.starts_with('.') || name.len() > LONGEST_NAME || !name.chars().all(allowed) {
            Err(Invalid(
                "give one unit as `systemctl list-units` names it, such as backup.service; a path goes with --cgroup",
            ))
        } else if name.contains("@.") {
            Err(Invalid(
                "that is a template; name one of its instances, or their slice, such as system-backup.slice",
            ))
        } else {
            Ok(Self(name))
        }
    }
}

impl Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A cgroup of version 2, by its names from the root down.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cgroup(pub(crate) Vec<String>);

impl FromStr for Cgroup {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        let names: Vec<_> = text
            .strip_prefix("0::")
            .unwrap_or(text)
            .split('/')
            .filter(|it| !it.is_empty())
            .collect();
        let names = match names[..] {
            ["sys", "fs", "cgroup", "unified", ref rest @ ..]
            | ["sys", "fs", "cgroup", ref rest @ ..]
            | ref rest => rest,
        };
        let is_wrong = |it: &&str| {
            [".", ".."].contains(it)
                || it.trim() != *it
                || it.len() > LONGEST_NAME
                || it.contains(['\0', '\n', '*'])
        };
        if text.is_empty()
            || names.starts_with(&["sys", "fs", "cgroup"])
            || names.iter().any(is_wrong)
        {
            Err(Invalid(
                "give a whole path as /proc/PID/cgroup shows it, such as /system.slice/backup.service",
            ))
        } else if names.len() >= rifo_common::cgroup::DEPTH as usize {
            Err(Invalid(
                "RIFO looks 15 levels deep; name a cgroup further up",
            ))
        } else {
            Ok(Self(names.iter().copied().map(String::from).collect()))
        }
    }
}

impl Display for Cgroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/{}", self.0.join("/"))
    }
}
