//! News of interfaces.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

use crate::Result;
use crate::error::During;

/// Readable when an interface has come, gone or changed.
pub struct LinkEvents(Socket);

impl LinkEvents {
    pub fn open() -> Result<Self> {
        let open = || {
            let mut socket = Socket::new(NETLINK_ROUTE)?;
            socket.bind(&SocketAddr::new(0, libc::RTMGRP_LINK.cast_unsigned()))?;
            socket.set_non_blocking(true)?;
            io::Result::Ok(Self(socket))
        };
        open().during("listen for new interfaces")
    }

    /// Discards the news. It is enough to know that there was some, so an overflow does no harm.
    pub fn drain(&self) {
        loop {
            match self.0.recv(&mut Vec::with_capacity(64), 0) {
                Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => return,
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
