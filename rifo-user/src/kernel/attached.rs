//! Finds the RIFO on an interface from nothing but the interface.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rifo_common::maps::TraceLease;
use rifo_common::settings::{Live, Revision};

use crate::error::During;
use crate::kernel::board::{Board, Posting};
use crate::kernel::bpf::maps::{self, Maps};
use crate::kernel::bpf::{program, sys};
use crate::kernel::hook::{self, Occupant, Place, Slot};
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::process;
use crate::kernel::record::Record;
use crate::warning::{Code, Warning};
use crate::{Error, Result};

/// A reader takes no lock, so a program can be swapped between listing it and opening it.
const ATTEMPTS: usize = 10;

pub struct Attached {
    pub id: u32,
    fd: OwnedFd,
    pub maps: Maps,
    /// With [`Self::revision`] worked in.
    pub record: Record,
    pub revision: Revision,
    pub place: Place,
    /// The programs and filters that run before and after it.
    pub ahead: usize,
    pub behind: usize,
    /// Older programs of ours, left by a command that was killed as it changed the order.
    pub strays: Vec<(OwnedFd, Place)>,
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
        let mut ours = Vec::new();
        for occupant in &occupants {
            let Some(id) = occupant.program else { continue };
            let fd = sys::open_program(id).during(ACTION)?;
            let (name, map_ids) = sys::describe_program(fd.as_fd()).during(ACTION)?;
            if !name.starts_with(program::PREFIX) {
                continue;
            }
            let maps = Maps::open_all(&map_ids)?;
            if let Some(record) = maps.get(maps::RECORD) {
                let record = sys::read_blob(record).during(ACTION)?;
                ours.push((id, fd, maps, record, occupant.place));
            }
        }
        let ids: Vec<_> = ours.iter().map(|it| Some(it.0)).collect();
        // The kernel's numbers go up, so this is the newest.
        ours.sort_by_key(|it| it.0);
        let Some((id, fd, maps, record, place)) = ours.pop() else {
            return Ok(None);
        };
        let others =
            |part: &[Occupant]| part.iter().filter(|it| !ids.contains(&it.program)).count();
        let index = occupants.iter().position(|it| it.program == Some(id));
        let (before, after) = occupants.split_at(index.unwrap_or(0));
        let revision = maps.revision()?;
        Ok(Some(Self {
            id,
            fd,
            record: Record::decode(&record)?.revised(&revision),
            revision,
            maps,
            place,
            ahead: others(before),
            behind: others(after),
            strays: ours.into_iter().map(|it| (it.1, it.4)).collect(),
        }))
    }

    /// Why an interface that has our qdiscs has no program.
    pub fn missing(link: &Link) -> Warning {
        let name = link.shown();
        Code::ProgramMissing.because(
            format!("{name} has RIFO's shaper but not its program"),
            format!("attach again, or run `rifo-user detach {name}`"),
        )
    }

    pub fn remove_strays(&self, netlink: &Netlink, link: &Link) -> Result<()> {
        self.strays.iter().try_for_each(|(fd, place)| {
            let slot = Slot {
                place: *place,
                ..self.slot(netlink, link)
            };
            slot.vacate(fd.as_fd())
        })
    }

    /// Whether a tracer holds its lease.
    pub fn is_traced(&self) -> Result<bool> {
        if self.maps.get(maps::LEASE).is_none() {
            return Ok(false);
        }
        let map = self.maps.array::<TraceLease>(maps::LEASE)?;
        let expiry = map.get(&0, 0).during("read the trace's lease")?.0.expiry;
        Ok(u128::from(expiry) > process::now()?.as_nanos())
    }

    fn live(&self) -> Result<Live> {
        let live = self.maps.array(maps::LIVE)?.get(&0, 0);
        Ok(live.during("read the program's numbers")?.0)
    }

    /// The number of the board of whoever follows the line, and what it says.
    pub fn adapter(&self) -> Option<(u32, [Posting; 2])> {
        (self.record.options.adapts() && self.record.is_ours()).then_some(())?;
        let id = self.live().ok()?.adapter.try_into().ok()?;
        Some((id, Board::read(id)?))
    }

    /// The number of that board, or 0.
    pub fn board(&self) -> u64 {
        self.adapter().map_or(0, |it| it.0.into())
    }

    /// Names this board as that of whoever follows the line.
    pub fn entrust(&self, board: &Board) -> Result<()> {
        let adapter = board.id.into();
        self.maps.set_live(Live {
            adapter,
            ..self.live()?
        })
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
            order: self.record.options.order.unwrap_or_default(),
        }
    }
}
