//! Default routes, and the way to one address.

use std::collections::BTreeSet;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_ACK, NLM_F_REQUEST};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::GetRoute;
use netlink_packet_route::route::{RouteAttribute, RouteMessage};

use super::qdisc::options;
use super::{HEADER, Netlink, attribute, u32_at, u32_attribute};
use crate::Result;
use crate::error::During;

const RTNH_F_DEAD: u8 = 1;
const RTA_NH_ID: u16 = 30;
const RTM_GETNEXTHOP: u16 = 106;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
/// The size of `struct nhmsg`.
const NEXTHOP: usize = 8;

/// The default routes of the main table, for IPv4 and for IPv6.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routes {
    /// The numbers of the interfaces of the best ones.
    pub uplinks: BTreeSet<u32>,
    /// Those of all, since a route may go silently with its interface or its address.
    pub links: BTreeSet<u32>,
    /// The nexthop objects that they use.
    pub nexthops: BTreeSet<u32>,
}

/// A route, or a nexthop object.
#[derive(Default)]
pub(super) struct Way {
    metric: u32,
    /// The interface of each next hop, and whether that is alive.
    hops: Vec<(u32, bool)>,
    /// The objects that have further ones.
    nexthops: Vec<u32>,
}

/// Whether a `struct rtmsg` is of the main table, for every address, and leads somewhere.
fn is_default(message: &[u8]) -> bool {
    matches!(
        message,
        [_, 0, 0, 0, libc::RT_TABLE_MAIN, _, _, libc::RTN_UNICAST, ..]
    )
}

pub(super) fn nexthop_id(message: &[u8]) -> Option<u32> {
    u32_attribute(message.get(NEXTHOP..)?, NHA_ID)
}

impl Way {
    pub(super) fn of_route(message: &[u8]) -> Option<Self> {
        let attributes = message.get(12..)?;
        let alive = u32_at(message, 8)? & u32::from(RTNH_F_DEAD) == 0;
        let only = u32_attribute(attributes, libc::RTA_OIF);
        let mut hops = Vec::from_iter(only.map(|it| (it, alive)));
        // Each is a `struct rtnexthop`: its length, flags, weight and interface.
        let mut rest = attribute(attributes, libc::RTA_MULTIPATH).unwrap_or_default();
        while let [low, high, flags, ..] = *rest {
            hops.extend(u32_at(rest, 4).map(|it| (it, flags & RTNH_F_DEAD == 0)));
            let length = usize::from(u16::from_ne_bytes([low, high])).max(8);
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
        Some(Self {
            metric: u32_attribute(attributes, libc::RTA_PRIORITY).unwrap_or(0),
            hops,
            nexthops: Vec::from_iter(u32_attribute(attributes, RTA_NH_ID)),
        })
    }

    pub(super) fn of_nexthop(message: &[u8]) -> Option<Self> {
        let attributes = message.get(NEXTHOP..)?;
        // Each is a `struct nexthop_grp`, which begins with the member's number.
        let members = attribute(attributes, NHA_GROUP).unwrap_or_default();
        Some(Self {
            hops: Vec::from_iter(u32_attribute(attributes, NHA_OIF).map(|it| (it, true))),
            nexthops: members.chunks(8).filter_map(|it| u32_at(it, 0)).collect(),
            ..Self::default()
        })
    }
}

impl Netlink {
    pub fn default_routes(&self) -> Result<Routes> {
        let mut routes = Routes::default();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut request = RouteMessage::default();
            request.header.address_family = family;
            // A kernel that lacks the family answers with all that it has.
            let keep = |it: &[u8]| it.first() == Some(&family.into()) && is_default(it);
            let replies = self.dump_some("list the routes", &GetRoute(request), &keep)?;
            let mut alive = Vec::new();
            for mut way in replies.iter().filter_map(|it| Way::of_route(it)) {
                // A group's members are no groups, so this ends.
                while let Some(id) = way.nexthops.pop() {
                    let more = self.nexthop(id)?;
                    way.hops.extend(more.hops);
                    way.nexthops.extend(more.nexthops);
                    routes.nexthops.insert(id);
                }
                routes.links.extend(way.hops.iter().map(|it| it.0));
                alive.extend((way.hops.iter().filter(|it| it.1)).map(|it| (way.metric, it.0)));
            }
            let best = alive.iter().map(|it| it.0).min();
            let chosen = alive.iter().filter(|it| Some(it.0) == best);
            routes.uplinks.extend(chosen.map(|it| it.1));
        }
        Ok(routes)
    }

    /// The number of the interface by which this host would send to an address, if it has a route.
    pub fn way_to(&self, address: IpAddr) -> Option<u32> {
        let mut request = RouteMessage::default();
        (
            request.header.address_family,
            request.header.destination_prefix_length,
        ) = match address {
            IpAddr::V4(_) => (AddressFamily::Inet, 32),
            IpAddr::V6(_) => (AddressFamily::Inet6, 128),
        };
        request
            .attributes
            .push(RouteAttribute::Destination(address.into()));
        let replies = self
            .send("look up a route", [(GetRoute(request), 0)])
            .ok()?;
        Some(Way::of_route(replies.first()?)?.hops.first()?.0)
    }

    /// One that has just gone leads nowhere. The crate of messages has none for these objects.
    fn nexthop(&self, id: u32) -> Result<Way> {
        let body = [
            vec![0; NEXTHOP],
            options([(NHA_ID, id.to_ne_bytes().into())]),
        ]
        .concat();
        let length = u32::try_from(HEADER + body.len()).unwrap_or_default();
        let [kind, flags] = [RTM_GETNEXTHOP, NLM_F_REQUEST | NLM_F_ACK].map(u16::to_ne_bytes);
        let request = [&length.to_ne_bytes()[..], &kind, &flags, &[0; 8], &body].concat();
        match (self.converse(&request, 1, &|_| true)).during("look up a next hop") {
            Err(error) if error.is(libc::ENOENT) => Ok(Way::default()),
            replies => {
                Ok((replies?.0.first().and_then(|it| Way::of_nexthop(it))).unwrap_or_default())
            }
        }
    }
}
