//! Finds the RIFO on an interface from nothing but the interface.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use crate::error::During;
use crate::kernel::bpf::maps::{self, Maps};
use crate::kernel::bpf::{program, sys};
use crate::kernel::hook::{self, Place, Slot};
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::record::Record;
use crate::{Error, Result};

/// A reader takes no lock, so a program can be swapped between listing it and opening it.
const ATTEMPTS: usize = 10;

pub struct Attached {
    pub id: u32,
    fd: OwnedFd,
    pub maps: Maps,
    pub record: Record,
    pub place: Place,
    /// The programs and filters that run before and after it.
    pub ahead: usize,
    pub behind: usize,
}

impl Attached {
    pub fn find(netlink: &Netlink, link: &Link) -> Result<Option<Self>> {
        let mut attempts = 1;
        loop {
            match Self::look(netlink, link) {
                Err(error) if error.is(libc::ENOENT) && attempts < ATTEMPTS => attempts += 1,
                found => return found,
            }
        }
    }

    pub fn require(netlink: &Netlink, link: &Link) -> Result<Self> {
        Self::find(netlink, link)?.ok_or_else(|| Error::NotAttached(link.shown()))
    }

    fn look(netlink: &Netlink, link: &Link) -> Result<Option<Self>> {
        const ACTION: &str = "inspect the interface's programs";
        let occupants = hook::occupants(netlink, link)?;
        for (ahead, occupant) in occupants.iter().enumerate() {
            let Some(id) = occupant.program else { continue };
            let fd = sys::open_program(id).during(ACTION)?;
            let (name, map_ids) = sys::describe_program(fd.as_fd()).during(ACTION)?;
            if !name.starts_with(program::PREFIX) {
                continue;
            }
            let maps = Maps::open_all(&map_ids)?;
            let Some(record) = maps.get(maps::RECORD) else {
                continue;
            };
            return Ok(Some(Self {
                id,
                fd,
                record: Record::decode(&sys::read_blob(record).during(ACTION)?)?,
                maps,
                place: occupant.place,
                ahead,
                behind: occupants.len() - ahead - 1,
            }));
        }
        Ok(None)
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    pub fn slot<'a>(&self, netlink: &'a Netlink, link: &'a Link) -> Slot<'a> {
        Slot {
            netlink,
            link,
            place: self.place,
            owns_clsact: self.record.owns_clsact,
        }
    }
}
