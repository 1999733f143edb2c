//! The way past the shaper, which is there only while a rule exempts something.
//!
//! ```text
//! htb        with the lanes' own filter
//!   :1       the shaper, which is served first, so that a busy LAN holds up no call
//!   :2       what is exempt: fq_codel, or a FIFO
//! ```
//!
//! A [`Tree`] hides it, and has the shaper for its root.

use rifo_common::sign::EXEMPT_CLASS;

use super::kinds::{self, Class};
use super::{Batch, Design, fifo};
use crate::Result;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::{Node, ROOT};
use crate::kernel::queue::Tree;
use crate::settings::Line;

pub const HANDLE: u32 = EXEMPT_CLASS & 0xffff_0000;
pub(super) const SHAPED_CLASS: u32 = HANDLE | 1;
const QUEUE_HANDLE: u32 = HANDLE - (1 << 16);
/// A thousand full packets, as the kernel's default FIFO holds.
const FIFO_BYTES: u64 = 1_514_000;

pub(super) fn is_ours(qdisc: &Node) -> bool {
    [HANDLE, QUEUE_HANDLE].contains(&qdisc.handle)
}

/// Notes whether it is there, and if the shaper is under it, takes it out of the list.
pub fn hide(tree: &mut Tree) {
    let root = tree
        .root()
        .filter(|it| it.handle == HANDLE && it.kind == "htb");
    let Some(size_table) = root.map(|it| it.size_table) else {
        return;
    };
    tree.bypass = true;
    let is_shaper = |it: &&mut Node| (it.handle, it.parent) == (super::HANDLE, SHAPED_CLASS);
    if let Some(shaper) = tree.qdiscs.iter_mut().find(is_shaper) {
        (shaper.parent, shaper.size_table) = (ROOT, size_table);
        tree.qdiscs.retain(|it| it.handle != HANDLE);
        tree.prune();
    }
}

/// Whether it is there with its filter, or is not there, as wished.
pub fn is_as_wished(netlink: &Netlink, link: &Link, tree: &Tree, wished: bool) -> Result<bool> {
    if !(wished && tree.bypass) {
        return Ok(wished == tree.bypass);
    }
    let filters = netlink.filters(link.index, HANDLE)?;
    Ok(filters.iter().any(|it| it.program_id().is_some()))
}

/// Adds all but the shaper.
pub(super) fn build(batch: &mut Batch<'_>, design: &Design<'_>) {
    let mut root = Node {
        // Only a root can take packets for shorter than they are.
        shrinks_by: design.line.shrinkage(),
        ..kinds::htb(HANDLE, ROOT, SHAPED_CLASS - HANDLE)
    };
    if batch.tree.bypass {
        // `htb` has no options that can be changed.
        root.options.clear();
    }
    batch.tune(&root);
    for (class, priority) in [(SHAPED_CLASS, 0), (EXEMPT_CLASS, 1)] {
        let free = Class {
            priority,
            ..Class::free(1 << 16)
        };
        batch.class(&free.node(class, ROOT, Line::default()));
    }
    batch.tune(&if design.lanes.is_some_and(|it| it.fair) {
        Node::qdisc("fq_codel", QUEUE_HANDLE, EXEMPT_CLASS, Vec::new())
    } else {
        fifo(QUEUE_HANDLE, EXEMPT_CLASS, FIFO_BYTES)
    });
    if let Some(filters) = design.filters {
        batch.filter(&Node::classifier(SHAPED_CLASS, filters.lane));
    }
}
