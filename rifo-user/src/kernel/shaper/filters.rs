//! The filters of displaced qdiscs, and the requests that make them again.

use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::RouteNetlinkMessage::NewTrafficFilter;
use serde::{Deserialize, Serialize};

use crate::kernel::netlink::qdisc::{Node, options};
use crate::kernel::netlink::{Request, attribute, attributes, u32_at, u32_attribute};

// From the kernel's `pkt_cls.h`.
const TCA_U32_HASH: u16 = 2;
const TCA_U32_LINK: u16 = 3;
const TCA_U32_DIVISOR: u16 = 4;
const TC_U32_ROOT: u32 = 0xfff0_0000;
const TC_U32_NODE: u32 = 0xfff;
/// The kernel numbers the tables that it makes by itself from here.
const AUTOMATIC: u32 = 0x8000_0000;
/// The other flags only say where the filter runs now.
const SKIP_HARDWARE_OR_SOFTWARE: u32 = 3;

/// A filter as the kernel reported it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    /// Its priority and protocol.
    info: u32,
    #[serde(flatten)]
    node: Node,
}

/// What to do with one attribute of a report.
enum Treatment {
    Keep,
    Flags,
    /// It is a statistic, or padding.
    Omit,
}

/// `None` for what cannot be made again from a report, such as an action, a program or a VLAN key.
fn treatment(kind: &str, attribute: u16) -> Option<Treatment> {
    Some(match (kind, attribute) {
        ("u32", 11) | ("matchall", 3) | ("flower", 22) => Treatment::Flags,
        ("u32", 9 | 12) | ("matchall", 4 | 5) | ("flower", 86) => Treatment::Omit,
        ("u32", 1..=5 | 8 | 10)
        | ("fw", 1 | 3 | 5)
        | ("matchall", 1)
        | ("flower", 1 | 2 | 4..=21 | 35..=42 | 47..=56 | 71..=76 | 87..=90) => Treatment::Keep,
        _ => return None,
    })
}

impl Filter {
    pub fn new(node: Node) -> Self {
        Self {
            info: node.info,
            node: Node {
                info: 0,
                link: 0,
                ..node
            },
        }
    }

    pub fn kind(&self) -> &str {
        &self.node.kind
    }

    fn is_table(&self) -> bool {
        self.kind() == "u32" && attribute(&self.node.options, TCA_U32_DIVISOR).is_some()
    }

    /// A `u32` table that the kernel makes for each priority.
    fn is_root_table(&self) -> bool {
        self.is_table() && self.node.handle >= AUTOMATIC
    }

    pub fn can_rebuild(&self, all: &[Self]) -> bool {
        let (node, kind) = (&self.node, self.kind());
        let place = |it: &Self| (it.info, it.node.parent);
        // The kernel would give other numbers to further tables that it numbered itself.
        let roots = (all.iter()).filter(|it| it.is_root_table() && place(it) == place(self));
        let link = u32_attribute(&node.options, TCA_U32_LINK).filter(|_| kind == "u32");
        matches!(kind, "u32" | "fw" | "matchall" | "flower")
            && !node.chained
            // The kernel makes a default qdisc again only when it needs one.
            && node.parent >> 16 != 0
            && attributes(&node.options).all(|(it, _)| treatment(kind, it).is_some())
            && !(self.is_root_table() && roots.count() > 1)
            && link.is_none_or(|it| it < AUTOMATIC)
    }

    fn request(&self, link: u32) -> Request {
        let mut node = Node {
            info: self.info,
            ..self.node.clone()
        };
        let kept = attributes(&self.node.options).filter_map(|(kind, value)| {
            let word = u32_at(value, 0).unwrap_or(0);
            let value = match treatment(self.kind(), kind)? {
                Treatment::Omit => return None,
                Treatment::Flags => (word & SKIP_HARDWARE_OR_SOFTWARE).to_ne_bytes().into(),
                _ if self.kind() == "u32" && kind == TCA_U32_HASH && word >= AUTOMATIC => {
                    TC_U32_ROOT.to_ne_bytes().into()
                }
                Treatment::Keep => value.to_vec(),
            };
            Some((kind, value))
        });
        node.options = options(kept);
        if self.is_root_table() {
            // A request with nothing in it makes the priority, and with it this table.
            (node.handle, node.options) = (0, Vec::new());
        } else if self.kind() == "u32" && !self.is_table() {
            node.handle &= TC_U32_NODE;
        }
        (NewTrafficFilter(node.message(link)), NLM_F_CREATE)
    }
}

/// Tables come before the filters that are in them or link to them.
pub fn rebuild(filters: &[Filter], link: u32) -> Vec<Request> {
    // The report starts each priority with an entry that is no filter. `fw` works even so.
    let is_bare = |head: &Filter| {
        let place = |it: &Filter| (it.info, it.node.parent);
        head.kind() == "fw" && filters.iter().filter(|it| place(it) == place(head)).count() == 1
    };
    let mut real: Vec<_> = (filters
        .iter()
        .filter(|it| it.node.handle != 0 || is_bare(it)))
    .collect();
    real.sort_by_key(|it| (!it.is_root_table(), !it.is_table(), it.node.handle));
    real.into_iter().map(|it| it.request(link)).collect()
}
