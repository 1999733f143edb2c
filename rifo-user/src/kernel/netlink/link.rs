//! Network interfaces.

use std::os::fd::AsRawFd;

use netlink_packet_route::RouteNetlinkMessage::GetLink;
use netlink_packet_route::link::{LinkAttribute, LinkMessage};
use rifo_common::gate::ADDRESS_PREFIX;
use rifo_common::packet::Framing;

use super::{Netlink, attribute, string, u32_at, u32_attribute};
use crate::settings::Rate;
use crate::text::Plain;
use crate::{Error, Result};

const IFLA_INFO_KIND: u16 = 1;
const ARPHRD_RAWIP: u16 = 519;
const ARPHRD_IP6GRE: u16 = 823;
/// The kernel's limits on a name and on an alternative name, with the final NUL.
const IFNAMSIZ: usize = 16;
const ALTIFNAMSIZ: usize = 128;

#[derive(Clone, Debug)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub hardware_type: u16,
    pub up: bool,
    pub carrier: bool,
    pub mtu: u32,
    /// The most that the MTU can be set to.
    pub max_mtu: u32,
    pub tx_queue_length: u32,
    /// The transmit queues that it has, in use or not.
    pub tx_queues: u32,
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub received_packets: u64,
    /// For an ifb of ours, the number of the interface whose downloads it carries.
    pub serves: Option<u32>,
}

impl Link {
    fn parse(message: &[u8]) -> Option<Self> {
        let attributes = message.get(16..)?;
        let flags = u32_at(message, 8)?.cast_signed();
        let counter = |index: usize| {
            let bytes = attribute(attributes, libc::IFLA_STATS64)?.get(8 * index..)?;
            Some(u64::from_ne_bytes(*bytes.first_chunk()?))
        };
        let serves = || {
            let kind = attribute(attribute(attributes, libc::IFLA_LINKINFO)?, IFLA_INFO_KIND)?;
            let owner = attribute(attributes, libc::IFLA_ADDRESS)?.strip_prefix(&ADDRESS_PREFIX)?;
            (string(kind) == "ifb").then_some(u32::from_be_bytes(owner.try_into().ok()?))
        };
        Some(Self {
            index: u32_at(message, 4)?,
            name: string(attribute(attributes, libc::IFLA_IFNAME)?),
            hardware_type: u16::from_ne_bytes([message[2], message[3]]),
            up: flags & libc::IFF_UP != 0,
            carrier: flags & libc::IFF_LOWER_UP != 0,
            mtu: u32_attribute(attributes, libc::IFLA_MTU)?,
            max_mtu: (u32_attribute(attributes, libc::IFLA_MAX_MTU))
                .filter(|it| *it != 0)
                .unwrap_or(u32::MAX),
            tx_queue_length: u32_attribute(attributes, libc::IFLA_TXQLEN).unwrap_or(0),
            tx_queues: u32_attribute(attributes, libc::IFLA_NUM_TX_QUEUES).unwrap_or(1),
            sent_packets: counter(1).unwrap_or(0),
            sent_bytes: counter(3).unwrap_or(0),
            received_packets: counter(0).unwrap_or(0),
            serves: serves(),
        })
    }

    /// The name, safe to print.
    pub fn shown(&self) -> String {
        Plain(&self.name).to_string()
    }

    /// `None` for a link whose header we cannot step over.
    pub fn framing(&self) -> Option<Framing> {
        match self.hardware_type {
            libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK => Some(Framing::Ethernet),
            libc::ARPHRD_NONE
            | libc::ARPHRD_PPP
            | libc::ARPHRD_TUNNEL
            | libc::ARPHRD_TUNNEL6
            | libc::ARPHRD_SIT
            | libc::ARPHRD_IPGRE
            | ARPHRD_IP6GRE
            | ARPHRD_RAWIP => Some(Framing::Raw),
            _ => None,
        }
    }

    /// The bytes in front of the IP header.
    pub fn header(&self) -> u8 {
        match self.framing() {
            Some(Framing::Ethernet) => 14,
            _ => 0,
        }
    }

    /// The size of the largest frame.
    pub fn frame(&self) -> u32 {
        self.mtu.saturating_add(self.header().into())
    }
}

impl Netlink {
    pub fn links(&self) -> Result<Vec<Link>> {
        let replies = self.dump("list the interfaces", &GetLink(LinkMessage::default()))?;
        Ok(replies
            .iter()
            .filter_map(|reply| Link::parse(reply))
            .collect())
    }

    /// Finds an interface by its name or by an alternative name.
    pub fn link(&self, name: &str) -> Result<Link> {
        let missing = || Error::NoInterface(name.to_owned());
        let mut message = LinkMessage::default();
        message.attributes.push(match name.len() {
            _ if name.contains('\0') => return Err(missing()),
            1..IFNAMSIZ => LinkAttribute::IfName(name.to_owned()),
            IFNAMSIZ..ALTIFNAMSIZ => LinkAttribute::Other(netlink_packet_core::DefaultNla::new(
                libc::IFLA_ALT_IFNAME,
                format!("{name}\0").into_bytes(),
            )),
            _ => return Err(missing()),
        });
        self.one_link(message)?.ok_or_else(missing)
    }

    /// The same interface as it is now.
    pub fn refresh(&self, link: &Link) -> Result<Link> {
        let mut message = LinkMessage::default();
        message.header.index = link.index;
        self.one_link(message)?
            .ok_or_else(|| Error::NoInterface(link.name.clone()))
    }

    fn one_link(&self, message: LinkMessage) -> Result<Option<Link>> {
        match self.send("look up the interface", [(GetLink(message), 0)]) {
            Err(error) if error.is(libc::ENODEV) => Ok(None),
            replies => Ok(replies?.first().and_then(|reply| Link::parse(reply))),
        }
    }

    /// The speed that the driver reports, as `ethtool` shows it.
    pub fn speed(&self, link: &Link) -> Option<Rate> {
        const ETHTOOL_GSET: u32 = 1;
        // `struct ethtool_cmd`, whose speed is split between its 16-bit words 6 and 14.
        #[repr(C)]
        struct Command(u32, [u16; 20]);
        let mut command = Command(ETHTOOL_GSET, [0; 20]);
        let mut request = libc::ifreq {
            ifr_name: [0; IFNAMSIZ],
            ifr_ifru: libc::__c_anonymous_ifr_ifru {
                ifru_data: (&raw mut command).cast(),
            },
        };
        for (to, from) in request.ifr_name[..IFNAMSIZ - 1]
            .iter_mut()
            .zip(link.name.bytes())
        {
            *to = libc::c_char::from_ne_bytes([from]);
        }
        // SAFETY: the request names a buffer of the size that this command fills. Any socket
        // passes the call on to the device.
        let status = unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SIOCETHTOOL, &mut request) };
        let megabits = u32::from(command.1[12]) << 16 | u32::from(command.1[4]);
        (status == 0 && megabits != 0 && megabits != u32::MAX)
            .then(|| Rate::from_bits(u64::from(megabits) * 1_000_000))
    }
}
