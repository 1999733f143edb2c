//! Default routes.

use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::GetRoute;
use netlink_packet_route::route::RouteMessage;

use super::{Netlink, attribute, u32_at, u32_attribute};
use crate::Result;

const RTNH_F_DEAD: u8 = 1;

/// Whether a `struct rtmsg` is of the main table, for every address, and leads somewhere.
fn is_default(message: &[u8]) -> bool {
    matches!(
        message,
        [_, 0, 0, 0, libc::RT_TABLE_MAIN, _, _, libc::RTN_UNICAST, ..]
    )
}

/// A route's metric, and the interfaces of its next hops.
fn parse(message: &[u8]) -> Option<(u32, Vec<u32>)> {
    let attributes = message.get(12..)?;
    let alive = u32_at(message, 8)? & u32::from(RTNH_F_DEAD) == 0;
    let mut links = Vec::from_iter(u32_attribute(attributes, libc::RTA_OIF).filter(|_| alive));
    // Each is a `struct rtnexthop`: its length, flags, weight and interface.
    let mut hops = attribute(attributes, libc::RTA_MULTIPATH).unwrap_or_default();
    while let [low, high, flags, ..] = *hops {
        links.extend(u32_at(hops, 4).filter(|_| flags & RTNH_F_DEAD == 0));
        let length = usize::from(u16::from_ne_bytes([low, high])).max(8);
        hops = hops.get(length.next_multiple_of(4)..).unwrap_or_default();
    }
    let metric = u32_attribute(attributes, libc::RTA_PRIORITY).unwrap_or(0);
    (!links.is_empty()).then_some((metric, links))
}

impl Netlink {
    /// The numbers of the interfaces of the best default routes for IPv4 and for IPv6.
    pub fn uplinks(&self) -> Result<Vec<u32>> {
        let mut links = Vec::new();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut request = RouteMessage::default();
            request.header.address_family = family;
            // A kernel that lacks the family answers with all that it has.
            let keep = |it: &[u8]| it.first() == Some(&family.into()) && is_default(it);
            let replies = self.dump_some("list the routes", &GetRoute(request), &keep)?;
            let routes: Vec<_> = replies.iter().filter_map(|it| parse(it)).collect();
            let best = routes.iter().map(|it| it.0).min();
            let chosen = routes.into_iter().filter(|it| Some(it.0) == best);
            links.extend(chosen.flat_map(|it| it.1));
        }
        Ok(links)
    }
}
