//! News of interfaces.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};
use socket2::{SockFilter, SockRef};

use crate::Result;
use crate::error::During;

/// Readable when an interface or a qdisc has come, gone or changed.
pub struct LinkEvents(Socket);

impl LinkEvents {
    pub fn open() -> Result<Self> {
        let open = || {
            let mut socket = Socket::new(NETLINK_ROUTE)?;
            socket.bind(&SocketAddr::new(
                0,
                (libc::RTMGRP_LINK | libc::RTMGRP_TC).cast_unsigned(),
            ))?;
            socket.set_non_blocking(true)?;
            io::Result::Ok(Self(socket))
        };
        open().during("listen for new interfaces")
    }

    /// Adds the news of default routes, and of addresses, with which IPv4 routes go silently.
    pub fn follow_routes(&self) -> Result<()> {
        const LOAD_BYTE: u16 = 0x30;
        const JUMP_IF_EQUAL: u16 = 0x15;
        const KEEP_BYTES: u16 = 0x06;
        // A router may hear of a thousand other routes a second. Byte 4 is the message's type, and
        // byte 17 the length of a route's prefix.
        let only_defaults = [
            SockFilter::new(LOAD_BYTE, 0, 0, 4),
            SockFilter::new(JUMP_IF_EQUAL, 1, 0, libc::RTM_NEWROUTE.into()),
            SockFilter::new(JUMP_IF_EQUAL, 0, 2, libc::RTM_DELROUTE.into()),
            SockFilter::new(LOAD_BYTE, 0, 0, 17),
            SockFilter::new(JUMP_IF_EQUAL, 0, 1, 0),
            SockFilter::new(KEEP_BYTES, 0, 0, u32::MAX),
            SockFilter::new(KEEP_BYTES, 0, 0, 0),
        ];
        let groups = [
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_IFADDR,
        ];
        (SockRef::from(&self.0).attach_filter(&only_defaults))
            .and_then(|()| {
                groups
                    .into_iter()
                    .try_for_each(|it| self.0.add_membership(it))
            })
            .during("listen for new routes")
    }

    /// Takes the news, and returns the numbers of the interfaces that have gone. Of the rest it is
    /// enough to know that there was some, so an overflow does little harm.
    pub fn drain(&self) -> Vec<u32> {
        let mut gone = Vec::new();
        loop {
            // A message's header, and the start of `struct ifinfomsg`.
            let mut start = Vec::with_capacity(24);
            match self.0.recv(&mut start, 0) {
                Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => return gone,
                // A bridge reports the loss of a port in the same way, but with its own family.
                _ if start.get(4..6) == Some(&libc::RTM_DELLINK.to_ne_bytes())
                    && start.get(16) == Some(&0) =>
                {
                    gone.extend(super::u32_at(&start, 20));
                }
                _ => {}
            }
        }
    }
}

impl AsFd for LinkEvents {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
