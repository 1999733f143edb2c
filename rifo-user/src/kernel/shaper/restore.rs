//! The way back to the qdiscs that ours displaced.

use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::RouteNetlinkMessage::NewTrafficClass;

use super::bucket::{self, TCA_TBF_BURST, TCA_TBF_PBURST};
use super::{create, delete_root, filters, is_installed};
use crate::Result;
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::{Node, ROOT, options};
use crate::kernel::netlink::{Netlink, Request, attribute, attributes, u32_at};
use crate::kernel::queue::Tree;
use crate::text::Plain;

/// Removes the shaper and rebuilds the qdiscs that it displaced.
///
/// The inner error says that the shaper is gone, but the kernel did not take all of them back.
pub fn remove(netlink: &Netlink, link: &Link, displaced: &Tree) -> Result<Result<()>> {
    let bypass = Tree::read_qdiscs(netlink, link)?.bypass;
    let requests = [vec![delete_root(link, bypass)], restoring(displaced, link)].concat();
    let outcome = netlink.send("restore the qdiscs", requests).map(drop);
    if outcome.is_err() && is_installed(&Tree::read(netlink, link)?) {
        return outcome.map(Ok);
    }
    Ok(outcome)
}

/// The requests that rebuild them.
pub fn restoring(displaced: &Tree, link: &Link) -> Vec<Request> {
    let mut requests = Vec::new();
    if let Some(root) = displaced.root() {
        rebuild(displaced, root, link, &mut requests);
        requests.extend(filters::rebuild(&displaced.filters, link.index));
    }
    requests
}

/// The first part of a tree that could not be made again from what the kernel reports of it.
pub fn obstacle(tree: &Tree) -> Option<String> {
    // Others, such as `red`, need tables that the kernel never reports.
    const KINDS: &str = "pfifo bfifo pfifo_head_drop pfifo_fast mq tbf htb hfsc drr prio netem sfq \
                         codel pie fq fq_codel fq_pie cake";
    let of_qdisc = |qdisc: &Node| {
        let kind = Plain(&qdisc.kind);
        if qdisc.size_table {
            Some(format!("the size table of its {kind} qdisc"))
        } else if qdisc.kind == "netem" && varies_its_delay(qdisc) {
            Some("the distribution of its netem qdisc's delay".into())
        } else {
            let known = KINDS.split(' ').any(|it| it == qdisc.kind);
            (qdisc.handle != 0 && !known).then(|| format!("its {kind} qdisc"))
        }
    };
    tree.qdiscs.iter().find_map(of_qdisc).or_else(|| {
        let filter = tree
            .filters
            .iter()
            .find(|it| !it.can_rebuild(&tree.filters))?;
        Some(format!("one of its {} filters", Plain(filter.kind())))
    })
}

/// The kernel does not even say whether there is a table for that.
fn varies_its_delay(netem: &Node) -> bool {
    // The last word of `struct tc_netem_qopt`, and the last of `struct tc_netem_slot`.
    const TCA_NETEM_SLOT: u16 = 12;
    let slot = netem
        .options
        .get(24..)
        .and_then(|it| attribute(it, TCA_NETEM_SLOT));
    let jitters = [
        u32_at(&netem.options, 20),
        slot.and_then(|it| u32_at(it, 32)),
    ];
    jitters.into_iter().flatten().any(|it| it != 0)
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
        "tbf" => {
            let sizes = [TCA_TBF_BURST, TCA_TBF_PBURST]
                .into_iter()
                .zip(bucket::sizes(qdisc));
            let sizes = sizes.filter_map(|(kind, size)| Some((kind, size?.to_ne_bytes().into())));
            request.options.extend(options(sizes));
        }
        // Their times are rounded down on the way out and on the way in, and would shrink each time.
        kind @ ("codel" | "fq_codel") => {
            let threshold = if kind == "codel" { 5 } else { 7 };
            request.options = options(attributes(&qdisc.options).map(|(kind, value)| {
                match u32_at(value, 0).filter(|_| [1, 3, threshold].contains(&kind)) {
                    Some(time) => (kind, time.saturating_add(1).to_ne_bytes().into()),
                    None => (kind, value.to_vec()),
                }
            }));
        }
        // It reports its fixed bands, and takes no options.
        "pfifo_fast" => request.options.clear(),
        _ => {}
    }
    request
}
