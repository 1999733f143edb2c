//! Network interfaces.

use std::collections::HashMap;
use std::os::fd::AsRawFd;

use netlink_packet_route::RouteNetlinkMessage::GetLink;
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkInfo, LinkMessage};
use rifo_common::gate::ADDRESS_PREFIX;
use rifo_common::packet::Framing;

use super::{Netlink, attribute, attributes, string, u32_at, u32_attribute};
use crate::settings::Rate;
use crate::text::Plain;
use crate::{Error, Result};

const IFLA_INFO_KIND: u16 = 1;
const ARPHRD_RAWIP: u16 = 519;
const ARPHRD_IP6GRE: u16 = 823;
/// The kernel's limits on a name and on an alternative name, with the final NUL.
const IFNAMSIZ: usize = 16;
const ALTIFNAMSIZ: usize = 128;

#[derive(Clone, Debug, Default)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// Its alternative names.
    pub aliases: Vec<String>,
    pub is_bridge: bool,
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
    pub(super) fn parse(message: &[u8]) -> Option<Self> {
        let properties = attribute(message.get(16..)?, libc::IFLA_PROP_LIST).unwrap_or_default();
        let aliases = attributes(properties).filter(|it| it.0 == libc::IFLA_ALT_IFNAME);
        let attributes = message.get(16..)?;
        let flags = u32_at(message, 8)?.cast_signed();
        let counter = |index: usize| {
            let bytes = attribute(attributes, libc::IFLA_STATS64)?.get(8 * index..)?;
            Some(u64::from_ne_bytes(*bytes.first_chunk()?))
        };
        let info = attribute(attributes, libc::IFLA_LINKINFO).unwrap_or_default();
        let kind = attribute(info, IFLA_INFO_KIND)
            .map(string)
            .unwrap_or_default();
        let serves = || {
            let owner = attribute(attributes, libc::IFLA_ADDRESS)?.strip_prefix(&ADDRESS_PREFIX)?;
            (kind == "ifb").then_some(u32::from_be_bytes(owner.try_into().ok()?))
        };
        Some(Self {
            index: u32_at(message, 4)?,
            name: string(attribute(attributes, libc::IFLA_IFNAME)?),
            aliases: aliases.map(|it| string(it.1)).collect(),
            is_bridge: kind == "bridge",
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
        self.links_like(LinkMessage::default())
    }

    fn links_like(&self, message: LinkMessage) -> Result<Vec<Link>> {
        let replies = self.dump("list the interfaces", &GetLink(message))?;
        Ok(replies.iter().filter_map(|it| Link::parse(it)).collect())
    }

    /// Ours, by the numbers of the interfaces that they serve.
    pub(super) fn ifbs(&self) -> Result<HashMap<u32, Link>> {
        let mut message = LinkMessage::default();
        (message.attributes).push(LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Ifb)]));
        let all = self.links_like(message)?.into_iter();
        Ok(all.filter_map(|it| Some((it.serves?, it))).collect())
    }

    /// Finds an interface by its name or by an alternative name.
    pub fn link(&self, name: &str) -> Result<Link> {
        let missing = || Error::NoInterface(name.to_owned());
        // That is how a name which is not UTF-8 is shown.
        if name.contains("\\x") {
            let is_it = |it: &Link| it.name == name || it.aliases.iter().any(|it| it == name);
            return self.links()?.into_iter().find(is_it).ok_or_else(missing);
        }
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
        (self.numbered(link.index)?).ok_or_else(|| Error::NoInterface(link.name.clone()))
    }

    pub fn numbered(&self, index: u32) -> Result<Option<Link>> {
        let mut message = LinkMessage::default();
        message.header.index = index;
        self.one_link(message)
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
        let words: [u16; 22] = bytemuck::must_cast(self.ethtool(link, ETHTOOL_GSET)?);
        let megabits = u32::from(words[14]) << 16 | u32::from(words[6]);
        (megabits != 0 && megabits != u32::MAX)
            .then(|| Rate::from_bits(u64::from(megabits) * 1_000_000))
    }

    /// The transmit queues that are in use, if the driver tells.
    pub fn channels(&self, link: &Link) -> Option<u32> {
        const ETHTOOL_GCHANNELS: u32 = 0x3c;
        let [.., transmit, _, combined, _, _] = self.ethtool(link, ETHTOOL_GCHANNELS)?;
        Some(transmit.saturating_add(combined).min(link.tx_queues)).filter(|it| *it != 0)
    }

    /// For the two commands above, whose structures fit the result.
    fn ethtool(&self, link: &Link, command: u32) -> Option<[u32; 11]> {
        let (mut words, socket) = ([0; 11], self.socket.as_raw_fd());
        words[0] = command;
        let mut request = libc::ifreq {
            ifr_name: [0; IFNAMSIZ],
            ifr_ifru: libc::__c_anonymous_ifr_ifru {
                ifru_ifindex: link.index.cast_signed(),
            },
        };
        // SAFETY: the first call fills in the name that the interface has now, and the second a
        // buffer that is large enough. Any socket passes them on to the device.
        let answered = unsafe {
            libc::ioctl(socket, libc::SIOCGIFNAME, &mut request) == 0 && {
                request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
                libc::ioctl(socket, libc::SIOCETHTOOL, &mut request) == 0
            }
        };
        answered.then_some(words)
    }
}
