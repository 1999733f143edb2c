//! The qdiscs that we install: a token bucket for `--rate`, and a FIFO or two lanes.

mod bucket;
mod bulk;
pub mod bypass;
mod change;
mod filters;
mod kinds;
pub mod lanes;
mod leaf;
pub mod limits;
mod restore;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage::{
    DelQueueDiscipline, NewQueueDiscipline, NewTrafficClass, NewTrafficFilter,
};

pub use self::bucket::{Bucket, SPLIT_BITS, largest_frame};
pub use self::change::{drain, install, is_nimble, nudge};
pub use self::filters::Filter;
pub use self::restore::{obstacle, remove, restoring};
use crate::Result;
use crate::kernel::bpf::program::Sorters;
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::{Node, ROOT};
use crate::kernel::netlink::{Netlink, Request};
use crate::kernel::queue::Tree;
use crate::kernel::rules::Limit;
use crate::settings::{LaneKinds, Line, Rate};

/// The handle by which we know our own root, even if nothing else of ours is left.
pub const HANDLE: u32 = 0x71f0 << 16;
/// The handle of a FIFO that has taken the place of two lanes.
const FIFO_HANDLE: u32 = 0x71f1 << 16;

/// What to install.
#[derive(Clone)]
pub struct Design<'a> {
    /// The rate at which the queue drains.
    pub rate: Rate,
    /// How a packet counts towards that.
    pub line: Line,
    /// The token bucket that makes it so, if there is one.
    pub bucket: Option<Bucket>,
    /// Whether the lanes have splitters.
    pub split: bool,
    /// The most bytes that the FIFO, or each lane, holds.
    pub limit: u64,
    pub lanes: Option<LaneKinds>,
    /// The programs that sort packets into them, unless those that are there stay.
    pub filters: Option<Sorters<'a>>,
    /// The operator's limits.
    pub limits: Vec<Limit>,
    /// Whether some packets go past the token bucket.
    pub bypass: bool,
}

impl Design<'_> {
    /// For one FIFO, which has no bucket yet.
    pub fn plain(rate: Rate, limit: u64) -> Self {
        Self {
            rate,
            line: Line::default(),
            bucket: None,
            split: false,
            limit,
            lanes: None,
            filters: None,
            limits: Vec::new(),
            bypass: false,
        }
    }

    /// The bytes of the largest offloaded buffer that comes through whole.
    fn largest_buffer(&self, link: &Link) -> u64 {
        let largest = match self.bucket {
            _ if self.split => bucket::largest_frame(link),
            bucket => bucket.map_or(u32::MAX, Bucket::largest_new),
        };
        largest.min(1 << 16).max(link.frame()).into()
    }
}

pub fn is_installed(tree: &Tree) -> bool {
    tree.bypass
        || tree.root().is_some_and(|root| {
            root.handle == HANDLE && matches!(root.kind.as_str(), "tbf" | "mq" | "prio" | "htb")
        })
}

/// Whether the interface has a qdisc that someone else configured.
pub fn is_shared(tree: &Tree, link: &Link) -> bool {
    let ours = |it: &Node| {
        [0, HANDLE, FIFO_HANDLE].contains(&it.handle)
            || bypass::is_ours(it)
            || lanes::is_ours(it, link)
    };
    !tree.qdiscs.iter().all(ours)
}

/// The rate of our token bucket, if that is there.
pub fn rate(tree: &Tree) -> Option<Rate> {
    let root = tree.root().filter(|root| root.kind == "tbf");
    tree.rate(root.filter(|_| is_installed(tree))?)
}

/// Our token bucket, if that is there.
pub fn bucket(tree: &Tree) -> Option<Bucket> {
    Bucket::of(tree.root().filter(|_| rate(tree).is_some())?)
}

/// Whether the root counts a packet as this line does.
pub fn counts_as(tree: &Tree, line: Line) -> bool {
    tree.root().is_some_and(|it| bucket::counts_as(it, line))
}

/// The FIFO's own limit under a `B` of so many bytes. The room above `B` is for packets without a
/// rank, and for the offloaded buffers that each CPU may admit just below `B`.
pub fn limit_above(buffer_bytes: u64) -> u64 {
    buffer_bytes + (buffer_bytes / 4).max(128 << 10)
}

fn build(
    netlink: &Netlink,
    link: &Link,
    design: &Design<'_>,
    tree: &Tree,
    afresh: bool,
) -> Result<()> {
    let kind = match design.lanes {
        Some(_) if design.bucket.is_none() && link.tx_queues > 1 => "mq",
        Some(kinds) if design.bucket.is_none() => kinds.scheduler(),
        _ => "tbf",
    };
    let mut batch = Batch {
        link,
        tree,
        requests: Vec::new(),
    };
    let (nothing, mut rest) = (Tree::default(), tree.clone());
    let unlike =
        (design.lanes).map_or_else(Vec::new, |it| lanes::unlike(tree, it, Some(design.split)));
    // Before Linux 6.12.5 `tbf` miscounts its backlog, and on leaving passes that to those above it.
    let afresh = afresh || unlike.iter().any(|it| it.kind == "tbf");
    // The kernel lets no qdisc replace one of another kind that has the same handle.
    let is_other = |root: &Node| afresh || root.kind != kind || tree.bypass != design.bypass;
    if (tree.root()).is_some_and(|root| (root.handle == HANDLE || tree.bypass) && is_other(root)) {
        batch.requests.push(delete_root(link, tree.bypass));
        batch.tree = &nothing;
    } else {
        // The kernel puts a FIFO in the place of each, and the other lane keeps its packets.
        for lane in unlike {
            batch.requests.push(delete(lane, link));
            let gone = [lane, tree.holder(lane)].map(|it| it.handle >> 16);
            let stays = |it: &Node| {
                !gone.contains(&(it.handle >> 16)) && !gone.contains(&(it.parent >> 16))
            };
            rest.qdiscs.retain(stays);
        }
        batch.tree = &rest;
    }
    match (design.bucket, kind) {
        (Some(bucket), _) => {
            if design.bypass {
                bypass::build(&mut batch, design);
            }
            batch.tune(&bucket.qdisc(design));
            let under = |it: &Node| it.parent == HANDLE | 1 && lanes::is_ours(it, link);
            if design.lanes.is_some() {
                lanes::build(&mut batch, design, HANDLE | 1, 0);
            } else if is_installed(batch.tree) && batch.tree.qdiscs.iter().any(under) {
                batch.tune(&fifo(FIFO_HANDLE, HANDLE | 1, design.limit));
            }
        }
        (_, "mq") => {
            batch.ensure(&Node::qdisc(kind, HANDLE, ROOT, Vec::new()));
            // The kernel stops the device for each, and a driver may keep hundreds in reserve.
            for queue in 0..tree.transmit_queues(netlink, link) {
                lanes::build(&mut batch, design, HANDLE | (queue + 1), queue);
            }
        }
        _ => lanes::build(&mut batch, design, ROOT, 0),
    }
    netlink.send("install the qdiscs", batch.requests).map(drop)
}

/// Requests that bring a link from the qdiscs that it has to ours.
struct Batch<'a> {
    link: &'a Link,
    tree: &'a Tree,
    requests: Vec<Request>,
}

impl Batch<'_> {
    /// Makes the qdisc, or gives it these options.
    fn tune(&mut self, qdisc: &Node) {
        let (message, mut flags) = create(qdisc, self.link);
        if qdisc.parent == ROOT && !self.tree.is_configured() {
            // Should someone configure one at this very moment, theirs stays.
            flags = NLM_F_CREATE | NLM_F_EXCL;
        }
        self.requests.push((message, flags));
    }

    /// Makes the qdisc unless it is there. Some kinds cannot be changed.
    fn ensure(&mut self, qdisc: &Node) {
        if !self.has(qdisc) {
            self.tune(qdisc);
        }
    }

    fn has(&self, qdisc: &Node) -> bool {
        is_installed(self.tree) && self.tree.has(qdisc)
    }

    fn class(&mut self, class: &Node) {
        let message = NewTrafficClass(class.message(self.link.index));
        self.requests.push((message, NLM_F_CREATE));
    }

    fn filter(&mut self, filter: &Node) {
        let message = NewTrafficFilter(filter.message(self.link.index));
        self.requests.push((message, NLM_F_CREATE | NLM_F_REPLACE));
    }
}

fn fifo(handle: u32, parent: u32, limit: u64) -> Node {
    Node::qdisc(
        "bfifo",
        handle,
        parent,
        saturate(limit).to_ne_bytes().into(),
    )
}

fn create(qdisc: &Node, link: &Link) -> Request {
    (
        NewQueueDiscipline(qdisc.message(link.index)),
        NLM_F_CREATE | NLM_F_REPLACE,
    )
}

/// The kernel answers this by installing its default.
fn delete_root(link: &Link, bypass: bool) -> Request {
    let handle = if bypass { bypass::HANDLE } else { HANDLE };
    delete(&Node::qdisc("", handle, ROOT, Vec::new()), link)
}

fn delete(qdisc: &Node, link: &Link) -> Request {
    let bare = Node::qdisc("", qdisc.handle, qdisc.parent, Vec::new());
    (DelQueueDiscipline(bare.message(link.index)), 0)
}

fn saturate(value: u64) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}
