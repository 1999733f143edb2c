//! The way back to the qdiscs that ours displaced.

use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::RouteNetlinkMessage::NewTrafficClass;

use super::{create, delete_root, is_installed};
use crate::Result;
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::{Node, ROOT, options};
use crate::kernel::netlink::{Netlink, Request, attributes};
use crate::kernel::queue::Tree;

/// Removes the shaper and rebuilds the qdiscs that it displaced.
///
/// The inner error says that the shaper is gone, but the kernel did not take all of them back.
pub fn remove(netlink: &Netlink, link: &Link, displaced: &Tree) -> Result<Result<()>> {
    let mut requests = vec![delete_root(link)];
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
