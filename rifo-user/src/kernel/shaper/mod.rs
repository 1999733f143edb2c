//! The qdiscs that we install: a token bucket for `--rate`, and a FIFO or two lanes.

mod bucket;
mod filters;
pub mod lanes;
mod restore;

use std::os::fd::BorrowedFd;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage::{DelQueueDiscipline, NewQueueDiscipline};

use self::bucket::{TCA_TBF_BURST, TCA_TBF_PARMS, TCA_TBF_RATE64};
pub use self::filters::Filter;
pub use self::restore::{obstacle, remove};
use crate::Result;
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::{Node, ROOT, options};
use crate::kernel::netlink::{Netlink, Request};
use crate::kernel::queue::Tree;
use crate::settings::{LaneKinds, Rate};

/// The handle by which we know our own root, even if nothing else of ours is left.
pub const HANDLE: u32 = 0x71f0 << 16;
/// The handle of a FIFO that has taken the place of two lanes.
const FIFO_HANDLE: u32 = 0x71f1 << 16;

const TC_LINKLAYER_ETHERNET: u8 = 1;

/// What to install.
#[derive(Clone, Copy)]
pub struct Design<'a> {
    /// The rate at which the queue drains.
    pub rate: Rate,
    /// The bytes of the token bucket that makes it so, if there is one.
    pub burst: Option<u32>,
    /// The most bytes that the FIFO, or each lane, holds.
    pub limit: u64,
    /// With the program that sorts packets into them.
    pub lanes: Option<(LaneKinds, BorrowedFd<'a>)>,
}

pub fn is_installed(tree: &Tree) -> bool {
    tree.root().is_some_and(|root| {
        root.handle == HANDLE && matches!(root.kind.as_str(), "tbf" | "mq" | "prio" | "htb")
    })
}

/// Whether the interface has a qdisc that someone else configured.
pub fn is_shared(tree: &Tree, link: &Link) -> bool {
    let ours =
        |it: &Node| [0, HANDLE, FIFO_HANDLE].contains(&it.handle) || lanes::is_ours(it, link);
    !tree.qdiscs.iter().all(ours)
}

/// The rate of our token bucket, if that is there.
pub fn rate(tree: &Tree) -> Option<Rate> {
    let root = tree.root().filter(|root| root.kind == "tbf");
    tree.rate(root.filter(|_| is_installed(tree))?)
}

/// Our token bucket drops any frame that is larger than this.
pub fn largest_frame(tree: &Tree) -> Option<u32> {
    bucket::sizes(tree.root().filter(|_| rate(tree).is_some())?)[0]
}

/// As [`burst`], with room for jumbo frames, since the MTU may grow while nobody is there to follow
/// it. On a line too slow ever to have them, such a burst would only delay calls.
pub fn roomy_burst(rate: Rate, link: &Link) -> u32 {
    const JUMBO_MTU: u32 = 9216;
    const HEADERS: u32 = 22;
    let jumbo = (rate.bits() >= 2_000_000).then(|| link.max_mtu.min(JUMBO_MTU) + HEADERS);
    burst(rate, link.frame()).max(jumbo.unwrap_or(0))
}

/// A millisecond's worth, so that a late timer costs no throughput.
pub fn burst(rate: Rate, frame: u32) -> u32 {
    saturate(rate.bytes_in(1000).max(2 * u64::from(frame)))
}

/// The FIFO's own limit under a `B` of so many bytes. The room above `B` is for packets without a
/// rank, and for the offloaded buffers that each CPU may admit just below `B`.
pub fn limit_above(buffer_bytes: u64) -> u64 {
    buffer_bytes + (buffer_bytes / 4).max(128 << 10)
}

/// Installs the qdiscs. Those that are there already are retuned, and keep the packets they hold.
///
/// A queued buffer that is larger than the bucket would never leave, and would stop the link. So
/// with packets waiting, a bucket shrinks only if it is far too large, and they are then discarded.
/// So is a queue that a lower rate leaves far too long, since it would shut all else out for seconds.
pub fn install(netlink: &Netlink, link: &Link, design: &Design<'_>) -> Result<()> {
    let read = || Result::Ok(Tree::without_classes(&netlink.qdiscs()?, link));
    let tree = read()?;
    let queued = tree.root().map_or(0, |it| it.backlog.bytes);
    if rate(&tree).is_some_and(|old| old > design.rate) && u64::from(queued) > design.limit {
        return build(netlink, link, design, &tree, true);
    }
    let sizes = largest_frame(&tree).zip(design.burst);
    let Some((old, new)) = sizes.filter(|(old, new)| old > new) else {
        return build(netlink, link, design, &tree, false);
    };
    let may_stick = |tree: &Tree| tree.root().is_some_and(|it| it.backlog.bytes > new);
    if queued != 0 && old / 4 <= new {
        let burst = Some(old);
        return build(netlink, link, &Design { burst, ..*design }, &tree, false);
    }
    build(netlink, link, design, &tree, may_stick(&tree))?;
    if !may_stick(&tree) && may_stick(&read()?) {
        // It may have come just before the change.
        build(netlink, link, design, &tree, true)?;
    }
    Ok(())
}

fn build(
    netlink: &Netlink,
    link: &Link,
    design: &Design<'_>,
    tree: &Tree,
    afresh: bool,
) -> Result<()> {
    let kind = match design.lanes {
        Some(_) if design.burst.is_none() && link.tx_queues > 1 => "mq",
        Some((kinds, _)) if design.burst.is_none() => kinds.scheduler(),
        _ => "tbf",
    };
    let mut batch = Batch {
        link,
        tree,
        requests: Vec::new(),
    };
    let nothing = Tree::default();
    // The kernel lets no qdisc replace one of another kind that has the same handle.
    let afresh = afresh
        || design
            .lanes
            .is_some_and(|(kinds, _)| lanes::differ(tree, kinds));
    if (tree.root()).is_some_and(|root| root.handle == HANDLE && (afresh || root.kind != kind)) {
        batch.requests.push(delete_root(link));
        batch.tree = &nothing;
    }
    match kind {
        "tbf" => {
            batch.tune(&bucket(design));
            let under = |it: &Node| it.parent == HANDLE | 1 && lanes::is_ours(it, link);
            if design.lanes.is_some() {
                lanes::build(&mut batch, design, HANDLE | 1, 0);
            } else if is_installed(batch.tree) && batch.tree.qdiscs.iter().any(under) {
                batch.tune(&fifo(FIFO_HANDLE, HANDLE | 1, design.limit));
            }
        }
        "mq" => {
            batch.ensure(&Node::qdisc(kind, HANDLE, ROOT, Vec::new()));
            // Also those not in use, which `ethtool -L` may bring in later.
            for queue in 0..link.tx_queues {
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
        if !(is_installed(self.tree) && self.tree.has(qdisc)) {
            self.tune(qdisc);
        }
    }
}

/// `struct tc_ratespec`. A rate of 2^32 or more comes in an attribute of its own.
fn rate_spec(bytes_a_second: u64) -> [u8; 12] {
    let mut spec = [0; 12];
    spec[1] = TC_LINKLAYER_ETHERNET;
    spec[8..].copy_from_slice(&saturate(bytes_a_second).to_ne_bytes());
    spec
}

fn bucket(design: &Design<'_>) -> Node {
    let bytes = design.rate.bits() / 8;
    // `struct tc_tbf_qopt`: the rate, an unused peak rate, the limit, and two legacy fields.
    let limit = saturate(design.limit).to_ne_bytes();
    let parameters = [&rate_spec(bytes)[..], &[0; 12], &limit, &[0; 8]].concat();
    let burst = design.burst.unwrap_or_default();
    let options = options([
        (TCA_TBF_PARMS, parameters),
        (TCA_TBF_RATE64, bytes.to_ne_bytes().into()),
        (TCA_TBF_BURST, burst.to_ne_bytes().into()),
    ]);
    Node::qdisc("tbf", HANDLE, ROOT, options)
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
fn delete_root(link: &Link) -> Request {
    let root = Node::qdisc("", HANDLE, ROOT, Vec::new());
    (DelQueueDiscipline(root.message(link.index)), 0)
}

fn saturate(value: u64) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}
