//! The shaper behind `--rate`: a token bucket over a FIFO, and the way back to what was there.

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage::{
    DelQueueDiscipline, NewQueueDiscipline, NewTrafficClass,
};

use crate::Result;
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::{Node, ROOT, options};
use crate::kernel::netlink::{Netlink, Request, attributes};
use crate::kernel::queue::Tree;
use crate::settings::Rate;

/// The handle by which we know our own qdisc, even if nothing else of ours is left.
pub const HANDLE: u32 = 0x71f0 << 16;

const TCA_TBF_PARMS: u16 = 1;
const TCA_TBF_RATE64: u16 = 4;
const TCA_TBF_BURST: u16 = 6;
const TC_LINKLAYER_ETHERNET: u8 = 1;

pub fn is_installed(tree: &Tree) -> bool {
    tree.root()
        .is_some_and(|root| root.kind == "tbf" && root.handle == HANDLE)
}

/// A millisecond's worth, so that a late timer costs no throughput. The bucket drops any frame
/// that is larger.
pub fn burst(rate: Rate, frame: u32) -> u32 {
    saturate(rate.bytes_in(1000).max(2 * u64::from(frame)))
}

/// The FIFO's own limit under a `B` of so many bytes. The room above `B` is for packets without a
/// rank, and for the offloaded buffers that each CPU may admit just below `B`.
pub fn limit_above(buffer_bytes: u64) -> u64 {
    buffer_bytes + (buffer_bytes / 4).max(128 << 10)
}

/// Installs the shaper, or retunes it without touching the packets that it holds.
pub fn install(netlink: &Netlink, link: &Link, rate: Rate, limit_bytes: u64) -> Result<()> {
    let bytes = rate.bits() / 8;
    // `struct tc_tbf_qopt`: the rate, an unused peak rate, the limit, and two legacy fields.
    let mut parameters = vec![0; 36];
    parameters[1] = TC_LINKLAYER_ETHERNET;
    parameters[8..12].copy_from_slice(&saturate(bytes).to_ne_bytes());
    parameters[24..28].copy_from_slice(&saturate(limit_bytes).to_ne_bytes());
    let shaper = Node {
        kind: "tbf".into(),
        handle: HANDLE,
        parent: ROOT,
        options: options([
            (TCA_TBF_PARMS, parameters),
            (TCA_TBF_RATE64, bytes.to_ne_bytes().into()),
            (
                TCA_TBF_BURST,
                burst(rate, link.frame()).to_ne_bytes().into(),
            ),
        ]),
        ..Node::default()
    };
    netlink.send("install the tbf qdisc", [create(&shaper, link)])?;
    Ok(())
}

/// Removes the shaper and rebuilds the qdiscs that it displaced.
///
/// The inner error says that the shaper is gone, but the kernel did not take all of them back.
pub fn remove(netlink: &Netlink, link: &Link, displaced: &Tree) -> Result<Result<()>> {
    let shaper = Node {
        handle: HANDLE,
        parent: ROOT,
        ..Node::default()
    };
    // The kernel answers this by installing its default.
    let mut requests = vec![(DelQueueDiscipline(shaper.message(link.index)), 0)];
    if let Some(root) = displaced.root() {
        rebuild(displaced, root, link, &mut requests);
    }
    let outcome = netlink.send("restore the qdiscs", requests).map(drop);
    if outcome.is_err() && is_installed(&Tree::read(netlink, link)?) {
        return outcome.map(Ok);
    }
    Ok(outcome)
}

/// The kinds whose report, sent back, is known to recreate them. Others, such as `red`, need tables
/// that the kernel never reports.
pub fn can_rebuild(qdisc: &Node) -> bool {
    const KINDS: &str = "pfifo bfifo pfifo_fast mq tbf htb prio netem fq fq_codel fq_pie cake";
    KINDS.split(' ').any(|kind| kind == qdisc.kind)
}

/// Parents come before children: a qdisc, then its classes from the top down, then their qdiscs.
fn rebuild(tree: &Tree, qdisc: &Node, link: &Link, requests: &mut Vec<Request>) {
    if qdisc.handle != 0 {
        requests.push(create(&as_request(qdisc), link));
        let own = || {
            tree.classes
                .iter()
                .filter(|class| class.handle >> 16 == qdisc.handle >> 16)
        };
        let mut next: Vec<_> = own().filter(|class| class.parent == ROOT).collect();
        while let Some(class) = next.pop() {
            // hfsc reports a root class that it makes by itself.
            if class.handle != qdisc.handle {
                requests.push((NewTrafficClass(class.message(link.index)), NLM_F_CREATE));
            }
            next.extend(own().filter(|child| child.parent == class.handle));
        }
    }
    for child in tree.children(qdisc) {
        rebuild(tree, child, link, requests);
    }
}

/// Undoes the ways in which a qdisc's report differs from the request that made it.
fn as_request(qdisc: &Node) -> Node {
    const TCA_HTB_INIT: u16 = 2;
    const HTB_PROTOCOL: u32 = 3;
    let mut request = qdisc.clone();
    match qdisc.kind.as_str() {
        // It reports its full version, and accepts only the major part.
        "htb" => {
            request.options = options(attributes(&qdisc.options).map(|(kind, value)| {
                let mut value = value.to_vec();
                if let (TCA_HTB_INIT, Some(version)) = (kind, value.first_chunk_mut()) {
                    *version = HTB_PROTOCOL.to_ne_bytes();
                }
                (kind, value)
            }));
        }
        // It reports its fixed bands, and takes no options.
        "pfifo_fast" => request.options.clear(),
        _ => {}
    }
    request
}

fn create(qdisc: &Node, link: &Link) -> Request {
    (
        NewQueueDiscipline(qdisc.message(link.index)),
        NLM_F_CREATE | NLM_F_REPLACE,
    )
}

fn saturate(value: u64) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}
