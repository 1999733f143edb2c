//! News of interfaces, their qdiscs and the default routes.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{SockFilter, SockRef};

use super::link::Link;
use super::{ROUTINE, messages, receive, route, u32_at};
use crate::Result;
use crate::error::During;

const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;
const RTNLGRP_NEXTHOP: u32 = 32;
/// Room for the news of some dozens of interfaces that are being set up.
const ROOM: usize = 8 << 20;
/// News that never stops must leave time for acting on it.
const MOST_AT_ONCE: usize = 10_000;

#[derive(Debug)]
pub enum Event {
    /// An interface is new, or has changed.
    Link(Link),
    /// The one with this number has gone.
    Gone(u32),
    /// Its qdiscs, classes or filters have changed.
    Queues(u32),
    /// Its IPv4 addresses have.
    Addresses(u32),
    /// The nexthop object with this number has.
    Nexthop(u32),
    DefaultRoute,
    /// Some news was lost.
    Overflow,
}

impl Event {
    pub(super) fn parse(kind: u16, body: &[u8]) -> Option<Self> {
        // Each of these messages has the interface's number in its second word.
        let index = u32_at(body, 4)?;
        Some(match kind {
            // A bridge reports on its ports in the same way, but with its own family.
            libc::RTM_NEWLINK if body[0] == 0 => Self::Link(Link::parse(body)?),
            libc::RTM_DELLINK if body[0] == 0 => Self::Gone(index),
            libc::RTM_NEWQDISC..=libc::RTM_DELTFILTER => Self::Queues(index),
            libc::RTM_NEWADDR | libc::RTM_DELADDR => Self::Addresses(index),
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => Self::DefaultRoute,
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => Self::Nexthop(route::nexthop_id(body)?),
            _ => return None,
        })
    }
}

/// Has the kernel discard what is of no interest, so that it costs the listener nothing: the news of
/// routine changes, and of routes other than the main table's default, of which a router may hear a
/// thousand a second.
fn sieve() -> [SockFilter; 11] {
    const LOAD_WORD: u16 = 0x20;
    const LOAD_BYTE: u16 = 0x30;
    const JUMP_IF_EQUAL: u16 = 0x15;
    const KEEP_BYTES: u16 = 0x06;
    // Where a message has its type and its sequence number, and a route its prefix length and table.
    let (kind, sequence, prefix, table) = (4, 8, 17, 20);
    [
        SockFilter::new(LOAD_WORD, 0, 0, sequence),
        SockFilter::new(JUMP_IF_EQUAL, 8, 0, ROUTINE.to_be()),
        SockFilter::new(LOAD_BYTE, 0, 0, kind),
        SockFilter::new(JUMP_IF_EQUAL, 1, 0, libc::RTM_NEWROUTE.into()),
        SockFilter::new(JUMP_IF_EQUAL, 0, 4, libc::RTM_DELROUTE.into()),
        SockFilter::new(LOAD_BYTE, 0, 0, prefix),
        SockFilter::new(JUMP_IF_EQUAL, 0, 3, 0),
        SockFilter::new(LOAD_BYTE, 0, 0, table),
        SockFilter::new(JUMP_IF_EQUAL, 0, 1, libc::RT_TABLE_MAIN.into()),
        SockFilter::new(KEEP_BYTES, 0, 0, u32::MAX),
        SockFilter::new(KEEP_BYTES, 0, 0, 0),
    ]
}

/// Readable when there is news.
pub struct Events(Socket);

impl Events {
    pub fn open() -> Result<Self> {
        let open = || {
            let mut socket = Socket::new(NETLINK_ROUTE)?;
            SockRef::from(&socket).attach_filter(&sieve())?;
            // With less, an overflow only comes sooner.
            let _ = setsockopt(&socket, sockopt::RcvBufForce, &ROOM);
            socket.bind(&SocketAddr::new(
                0,
                (libc::RTMGRP_LINK | libc::RTMGRP_TC).cast_unsigned(),
            ))?;
            socket.set_non_blocking(true)?;
            io::Result::Ok(Self(socket))
        };
        open().during("listen for new interfaces")
    }

    /// Adds the news of default routes, and of what they may change with in silence.
    pub fn follow_routes(&self) -> Result<()> {
        let groups = [
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_IFADDR,
            RTNLGRP_NEXTHOP,
        ];
        (groups.into_iter())
            .try_for_each(|it| self.0.add_membership(it))
            .during("listen for new routes")
    }

    /// Takes the news, and says whether that was all.
    pub fn drain(&self) -> (Vec<Event>, bool) {
        let (mut events, mut datagram) = (Vec::new(), Vec::new());
        for _ in 0..MOST_AT_ONCE {
            match receive(&self.0, &mut datagram) {
                Ok(()) => events.extend(
                    (messages(&datagram).flatten())
                        .filter_map(|it| Event::parse(it.message_type(), it.payload())),
                ),
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    events.push(Event::Overflow);
                }
                Err(_) => return (events, true),
            }
        }
        (events, false)
    }
}

impl AsFd for Events {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
