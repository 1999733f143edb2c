//! The egress hook, in its two forms.
//!
//! RIFO goes first on either, unless told otherwise. It hands every packet that it admits to the next in line, but a
//! neighbour may well not, and RIFO behind such a one would silently do nothing.

use std::os::fd::BorrowedFd;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage::{
    DelQueueDiscipline, DelTrafficFilter, NewQueueDiscipline, NewTrafficFilter,
};

use crate::error::During;
use crate::kernel::bpf::{program, sys};
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::filter::{CLSACT_EGRESS, CLSACT_INGRESS};
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::{INGRESS, Node};
use crate::settings::{Hook, Order};
use crate::{Error, Result};

const FILTER_HANDLE: u32 = 0x71f0;

/// Where a program sits, or is to sit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Tcx,
    Clsact { priority: u16, handle: u32 },
}

impl Place {
    pub fn hook(self) -> Hook {
        match self {
            Self::Tcx => Hook::Tcx,
            Self::Clsact { .. } => Hook::Clsact,
        }
    }
}

/// Something that sees the interface's outgoing packets.
#[derive(Clone, Copy, Debug)]
pub struct Occupant {
    pub place: Place,
    /// `None` for a filter that is not an eBPF program.
    pub program: Option<u32>,
}

fn query(link: &Link) -> Result<Option<Vec<u32>>> {
    match sys::tcx_query(link.index, false).during("list the interface's programs") {
        Err(error) if error.is(libc::ENODEV) => Err(Error::NoInterface(link.name.clone())),
        ids => ids,
    }
}

/// Everything on the hook, in the order in which it runs.
pub fn occupants(netlink: &Netlink, link: &Link) -> Result<Vec<Occupant>> {
    let programs = query(link)?.into_iter().flatten().map(|id| Occupant {
        place: Place::Tcx,
        program: Some(id),
    });
    let mut filters = netlink.filters(link.index, CLSACT_EGRESS)?;
    // An `ingress` qdisc answers with its own filters, whichever side is asked for.
    if !filters.is_empty() && ingress_qdisc(netlink, link)?.is_some_and(|it| it.kind != "clsact") {
        filters.clear();
    }
    let filters = filters
        .iter()
        .filter(|it| it.is_filter())
        .map(|filter| Occupant {
            place: Place::Clsact {
                priority: filter.priority(),
                handle: filter.handle,
            },
            program: filter.program_id(),
        });
    Ok(programs.chain(filters).collect())
}

impl Place {
    /// Whether a program that joined here would be nearer to this end of the line than program `old`.
    pub fn improves_on(self, old: u32, order: Order, occupants: &[Occupant]) -> bool {
        let ours = |it: &&Occupant| it.program == Some(old);
        let (before, after) =
            occupants.split_at(occupants.iter().position(|it| ours(&it)).unwrap_or(0));
        let passed = if order == Order::First { before } else { after };
        passed
            .iter()
            .filter(|it| !ours(it))
            .any(|other| match (self, other.place) {
                (Self::Tcx, Self::Tcx) => true,
                (Self::Clsact { priority: new, .. }, Self::Clsact { priority, .. }) => {
                    (new <= priority) == (order == Order::First)
                }
                _ => false,
            })
    }
}

/// A free place, and whether it takes a new clsact qdisc.
pub fn choose(
    netlink: &Netlink,
    link: &Link,
    wanted: Option<Hook>,
    order: Order,
) -> Result<(Place, bool)> {
    match (wanted, query(link)?) {
        (None | Some(Hook::Tcx), Some(_)) => return Ok((Place::Tcx, false)),
        (Some(Hook::Tcx), None) => {
            return Err(Error::Refused(
                "this kernel has no TCX, which came with Linux 6.6; leave out --hook".into(),
            ));
        }
        _ => {}
    }
    let existing = ingress_qdisc(netlink, link)?;
    if existing
        .as_ref()
        .is_some_and(|qdisc| qdisc.kind != "clsact")
    {
        return Err(Error::Refused(format!(
            "{0} has an ingress qdisc, which takes the place of the clsact qdisc that RIFO needs \
             here; move its filters to clsact (`tc qdisc add dev {0} clsact` after deleting it)",
            link.shown()
        )));
    }
    // Filters can share a priority only if they are of one kind and protocol; the newest runs first.
    let filters = netlink.filters(link.index, CLSACT_EGRESS)?;
    let free = |handle: &u32| filters.iter().all(|it| it.handle != *handle);
    let handle = (FILTER_HANDLE..u32::MAX).find(free).unwrap_or(u32::MAX);
    let fits = |priority: &u16| {
        let ours = Node::bpf_filter(*priority, handle);
        let mut others = filters.iter().filter(|it| it.priority() == *priority);
        others.all(|other| other.kind == ours.kind && other.info == ours.info)
    };
    let priority = match order {
        Order::First => (1..u16::MAX).find(fits),
        // Above those that the kernel hands out by itself, which count down from here.
        Order::Last => (0xc001..=u16::MAX).rev().find(fits),
    };
    let priority = priority.unwrap_or(u16::MAX);
    let place = Place::Clsact { priority, handle };
    Ok((place, existing.is_none()))
}

/// The link's `clsact` or `ingress` qdisc.
pub fn ingress_qdisc(netlink: &Netlink, link: &Link) -> Result<Option<Node>> {
    let mut qdiscs = netlink.qdiscs_of(link)?.into_iter();
    Ok(qdiscs.find(|it| it.parent == INGRESS))
}

pub fn clsact(link: &Link) -> netlink_packet_route::tc::TcMessage {
    let qdisc = Node {
        kind: "clsact".into(),
        handle: 0xffff_0000,
        parent: INGRESS,
        ..Node::default()
    };
    qdisc.message(link.index)
}

/// One interface's hook at one place.
pub struct Slot<'a> {
    pub netlink: &'a Netlink,
    pub link: &'a Link,
    pub place: Place,
    pub owns_clsact: bool,
    /// The end of TCX's line at which a program joins.
    pub order: Order,
}

impl Slot<'_> {
    /// Attaches `new`, in the place of `old` if there is one, so that every packet meets exactly
    /// one of them.
    pub fn fill(&self, new: BorrowedFd<'_>, old: Option<BorrowedFd<'_>>) -> Result<()> {
        const ACTION: &str = "attach the program";
        let Place::Clsact { priority, handle } = self.place else {
            return sys::tcx_attach(self.link.index, new, old, self.order == Order::First)
                .during(ACTION);
        };
        let filter = Node::bpf_filter(priority, handle).with_program(program::PREFIX, new);
        let filter = NewTrafficFilter(filter.message(self.link.index));
        if old.is_some() {
            return self
                .netlink
                .send(ACTION, [(filter, NLM_F_REPLACE)])
                .map(drop);
        }
        // In one batch: an empty clsact left by a killed loader could not be told from another's.
        let qdisc = self
            .owns_clsact
            .then(|| NewQueueDiscipline(clsact(self.link)));
        let requests = qdisc
            .into_iter()
            .chain([filter])
            .map(|it| (it, NLM_F_CREATE | NLM_F_EXCL));
        let attached = self.netlink.send(ACTION, requests);
        if attached.is_err() && self.owns_clsact {
            // The first error is the one worth reporting.
            let _ = self.remove_clsact_unless_shared(priority, handle);
        }
        attached.map(drop)
    }

    pub fn vacate(&self, program: BorrowedFd<'_>) -> Result<()> {
        const ACTION: &str = "detach the program";
        let Place::Clsact { priority, handle } = self.place else {
            return sys::tcx_detach(self.link.index, program).during(ACTION);
        };
        if self.owns_clsact && self.remove_clsact_unless_shared(priority, handle)? {
            return Ok(());
        }
        let filter = Node::bpf_filter(priority, handle).message(self.link.index);
        self.netlink
            .send(ACTION, [(DelTrafficFilter(filter), 0)])
            .map(drop)
    }

    /// Removes the qdisc, and our filter with it, unless someone else has a filter there by now.
    fn remove_clsact_unless_shared(&self, priority: u16, handle: u32) -> Result<bool> {
        let ours = |it: &Node| it.priority() == priority && [0, handle].contains(&it.handle);
        let alone = self
            .netlink
            .filters(self.link.index, CLSACT_INGRESS)?
            .is_empty()
            && self
                .netlink
                .filters(self.link.index, CLSACT_EGRESS)?
                .iter()
                .all(ours);
        if alone {
            let request = (DelQueueDiscipline(clsact(self.link)), 0);
            self.netlink.send("remove the clsact qdisc", [request])?;
        }
        Ok(alone)
    }
}
