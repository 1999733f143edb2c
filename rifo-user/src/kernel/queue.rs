//! What an interface's qdiscs mean for RIFO: which one it reads, how fast that drains, and how much
//! it holds.

use std::collections::{HashMap, HashSet};

use rifo_common::queue::Unit;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::{INGRESS, Node, ROOT};
use crate::kernel::netlink::{Netlink, attribute, u32_at, u32_attribute, u64_attribute};
use crate::kernel::shaper::{self, Filter, bypass, limits};
use crate::settings::{Buffer, Handle, Rate};

const MAJOR: u32 = 0xffff_0000;

/// The egress qdiscs of one interface, and their classes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tree {
    pub qdiscs: Vec<Node>,
    pub classes: Vec<Node>,
    /// Read only when the qdiscs are to be displaced.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub filters: Vec<Filter>,
    /// Whether our [way past the shaper](bypass) is there.
    #[serde(skip)]
    pub bypass: bool,
}

impl Tree {
    pub fn read(netlink: &Netlink, link: &Link) -> Result<Self> {
        Self::read_qdiscs(netlink, link)?.with_classes(netlink, link)
    }

    pub fn read_qdiscs(netlink: &Netlink, link: &Link) -> Result<Self> {
        Ok(Self::without_classes(&netlink.qdiscs_of(link)?))
    }

    pub fn with_classes(mut self, netlink: &Netlink, link: &Link) -> Result<Self> {
        // Other kinds of qdisc make their own classes, and may have one for each flow.
        let has_classes = |it: &Node| matches!(it.kind.as_str(), "htb" | "hfsc" | "drr" | "qfq");
        if self.qdiscs.iter().any(has_classes) {
            self.classes = netlink.classes(link.index)?;
            self.classes.retain(has_classes);
        }
        Ok(self)
    }

    pub fn with_filters(mut self, netlink: &Netlink, link: &Link) -> Result<Self> {
        // The root class of hfsc has the handle of its qdisc.
        let mut seen = HashSet::new();
        for owner in self.qdiscs.iter().chain(&self.classes) {
            if (owner.handle != 0 || owner.parent == ROOT) && seen.insert(owner.handle) {
                let filters = netlink.filters(link.index, owner.handle)?;
                self.filters.extend(filters.into_iter().map(Filter::new));
            }
        }
        Ok(self)
    }

    /// From all the qdiscs of one link.
    pub fn without_classes(all: &[Node]) -> Self {
        let egress = |qdisc: &&Node| qdisc.parent != INGRESS;
        let mut tree = Self {
            qdiscs: all.iter().filter(egress).cloned().collect(),
            ..Self::default()
        };
        tree.prune();
        bypass::hide(&mut tree);
        tree
    }

    /// Keeps the qdiscs that hang from the root, each once. A list that was taken while they changed
    /// may have others, and even a circle, in which a walk would never end.
    pub fn prune(&mut self) {
        let mut parents = HashMap::new();
        self.qdiscs.retain(|it| {
            let is_leaf = it.handle == 0 && it.parent != ROOT;
            is_leaf
                || !parents.contains_key(&it.handle)
                    && parents.insert(it.handle, it.parent).is_none()
        });
        self.qdiscs.retain(|it| {
            let up = |parent: &u32| parents.get(&(parent & MAJOR)).copied();
            let mut way = std::iter::successors(Some(it.parent), up).take(parents.len() + 1);
            way.any(|it| it == ROOT)
        });
    }

    pub fn root(&self) -> Option<&Node> {
        self.qdiscs.iter().find(|qdisc| qdisc.parent == ROOT)
    }

    /// The link's transmit queues that are in use, or have a qdisc that someone gave them.
    pub fn transmit_queues(&self, netlink: &Netlink, link: &Link) -> u32 {
        let root = self.root().filter(|it| it.kind == "mq");
        // The kernel lists its default qdiscs only for the queues in use.
        let listed = root.and_then(|it| self.children(it).map(|it| it.parent & !MAJOR).max());
        netlink.channels(link).max(listed).unwrap_or(link.tx_queues)
    }

    /// Whether a qdisc of this kind has this handle and place.
    pub fn has(&self, qdisc: &Node) -> bool {
        let key = (&qdisc.kind, qdisc.handle, qdisc.parent);
        (self.qdiscs.iter()).any(|it| (&it.kind, it.handle, it.parent) == key)
    }

    /// The qdisc under a `tbf`, and any other itself. Before Linux 6.12.5, `tbf` miscounts its own
    /// backlog.
    pub fn holder<'a>(&'a self, qdisc: &'a Node) -> &'a Node {
        let child = self.children(qdisc).next().filter(|_| qdisc.kind == "tbf");
        child.unwrap_or(qdisc)
    }

    /// The kinds from a qdisc down to the first of its leaves.
    pub fn kinds<'a>(&'a self, qdisc: &'a Node) -> Vec<&'a str> {
        let path = std::iter::successors(Some(qdisc), |it| self.children(it).next());
        path.map(|it| it.kind.as_str()).collect()
    }

    /// The first qdisc, from this one down, that makes it anything but one FIFO in front of one
    /// link: it orders packets, delays them, or has queues that drain at their own rates.
    pub fn scheduler<'a>(&'a self, qdisc: &'a Node) -> Option<&'a Node> {
        let plain = match qdisc.kind.as_str() {
            "pfifo" | "bfifo" | "pfifo_head_drop" | "pfifo_fast" | "tbf" => true,
            "htb" => self.children(qdisc).count() <= 1,
            "mq" => {
                let shaped = |it: &Node| matches!(it.kind.as_str(), "tbf" | "htb");
                self.children(qdisc).count() <= 1 || !self.children(qdisc).any(shaped)
            }
            _ => false,
        };
        if !plain {
            return Some(qdisc);
        }
        self.children(qdisc).find_map(|child| self.scheduler(child))
    }

    /// The kernel gives no handle to the qdiscs that it installs by default.
    pub fn is_configured(&self) -> bool {
        self.qdiscs.iter().any(|qdisc| qdisc.handle != 0)
    }

    /// The qdisc that the program reads, if it is there and has a queue.
    pub fn watched(&self, chosen: Option<Handle>) -> Option<&Node> {
        match chosen {
            Some(Handle(handle)) => self.qdiscs.iter().find(|qdisc| qdisc.handle == handle),
            None => self.root(),
        }
        .filter(|qdisc| !matches!(qdisc.kind.as_str(), "noqueue" | "noop"))
    }

    pub fn children<'a>(&'a self, qdisc: &'a Node) -> impl Iterator<Item = &'a Node> {
        // Among the qdiscs without a handle, only a root (mq) has children.
        let classful = qdisc.handle != 0 || qdisc.parent == ROOT;
        self.qdiscs.iter().filter(move |child| {
            classful && child.parent != ROOT && child.parent & MAJOR == qdisc.handle
        })
    }

    /// Whether the qdisc, or one for a transmit queue under it, counts on each CPU.
    pub fn is_lockless(&self, qdisc: &Node) -> bool {
        let is_it = |it: &Node| it.kind == "pfifo_fast";
        is_it(qdisc) && qdisc.parent == ROOT
            || qdisc.kind == "mq" && self.children(qdisc).any(is_it)
    }

    /// The smallest limit under a qdisc. One flow's packets all go to one leaf, so that is where
    /// the kernel starts to drop.
    pub fn limit(&self, qdisc: &Node, link: &Link) -> Option<Buffer> {
        self.children(qdisc)
            // An operator's limit is meant to drop sooner.
            .filter(|child| !(shaper::is_installed(self) && limits::is_queue(child)))
            .filter_map(|child| self.limit(child, link))
            .chain(own_limit(qdisc, link))
            .min_by_key(|limit| limit.bytes(link.frame()))
    }

    /// The rate to which the qdisc is shaped, by itself, its children or its ancestors.
    pub fn rate(&self, qdisc: &Node) -> Option<Rate> {
        let from_class = || {
            self.classes
                .iter()
                .find(|class| class.handle == qdisc.parent)
        };
        self.bytes_a_second(qdisc)
            .or_else(|| own_rate(from_class()?))
            .or_else(|| own_rate(self.root()?))
            .map(|bytes| Rate::from_bits(bytes.saturating_mul(8)))
    }

    fn bytes_a_second(&self, qdisc: &Node) -> Option<u64> {
        let total = match qdisc.kind.as_str() {
            "htb" => self
                .classes
                .iter()
                .filter(|class| class.parent == ROOT && class.handle & MAJOR == qdisc.handle)
                .map(own_rate)
                .sum(),
            _ => own_rate(qdisc).or_else(|| {
                self.children(qdisc)
                    .map(|child| self.bytes_a_second(child))
                    .sum()
            }),
        };
        total.filter(|bytes| *bytes != 0)
    }
}

// The numbers below are attribute kinds and field offsets from the kernel's `pkt_sched.h`.

fn own_limit(qdisc: &Node, link: &Link) -> Option<Buffer> {
    let options = &qdisc.options;
    let (size, unit) = match qdisc.kind.as_str() {
        "pfifo" | "pfifo_head_drop" => (u32_at(options, 0)?, Unit::Packets),
        "bfifo" => (u32_at(options, 0)?, Unit::Bytes),
        "pfifo_fast" => (link.tx_queue_length, Unit::Packets),
        "fq" | "fq_pie" => (u32_attribute(options, 1)?, Unit::Packets),
        "fq_codel" | "codel" | "pie" => (u32_attribute(options, 2)?, Unit::Packets),
        "netem" => (u32_at(options, 4)?, Unit::Packets),
        "sfq" => (u32_at(options, 8)?, Unit::Packets),
        "cake" => (u32_attribute(options, 10)?, Unit::Bytes),
        _ => return None,
    };
    (size != 0).then(|| Buffer::new(size.into(), unit))
}

/// In bytes a second. Rates of 2^32 or more come in an attribute of their own.
fn own_rate(node: &Node) -> Option<u64> {
    const NETEM_FIXED_PART: usize = 24;
    let either = |options, wide, narrow, offset| {
        u64_attribute(options, wide)
            .or_else(|| Some(u32_at(attribute(options, narrow)?, offset)?.into()))
    };
    match node.kind.as_str() {
        "tbf" => either(&node.options, 4, 1, 8),
        // A class's ceiling.
        "htb" => either(&node.options, 7, 1, 20),
        "netem" => either(node.options.get(NETEM_FIXED_PART..)?, 8, 6, 0),
        "cake" => u64_attribute(&node.options, 2),
        _ => None,
    }
    .filter(|bytes| *bytes != 0)
}
