//! News of interfaces.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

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
