//! Filters.

use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_route::RouteNetlinkMessage::GetTrafficFilter;

use super::qdisc::{Node, options, parse_all};
use super::{Netlink, u32_attribute};
use crate::Result;

/// The parents of the filters on `clsact`.
pub const CLSACT_INGRESS: u32 = 0xffff_fff2;
pub const CLSACT_EGRESS: u32 = 0xffff_fff3;

const ETH_P_ALL: u16 = 3;
const TCA_BPF_CLASSID: u16 = 3;
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_ID: u16 = 11;
const TCA_BPF_FLAG_ACT_DIRECT: u32 = 1;

impl Node {
    /// An egress filter for every protocol, with no program yet.
    pub fn bpf_filter(priority: u16, handle: u32) -> Self {
        Self {
            kind: "bpf".into(),
            handle,
            parent: CLSACT_EGRESS,
            info: u32::from(priority) << 16 | u32::from(ETH_P_ALL.to_be()),
            ..Self::default()
        }
    }

    pub fn with_program(self, name: &str, program: BorrowedFd<'_>) -> Self {
        let options = options([
            (TCA_BPF_FD, program.as_raw_fd().to_ne_bytes().into()),
            (TCA_BPF_NAME, format!("{name}\0").into_bytes()),
            (TCA_BPF_FLAGS, TCA_BPF_FLAG_ACT_DIRECT.to_ne_bytes().into()),
        ]);
        Self { options, ..self }
    }

    /// A filter on a class's qdisc, which sends it the packets that the program matches.
    pub fn classifier(class: u32, program: BorrowedFd<'_>) -> Self {
        Self {
            parent: class & 0xffff_0000,
            options: options([
                (TCA_BPF_FD, program.as_raw_fd().to_ne_bytes().into()),
                (TCA_BPF_CLASSID, class.to_ne_bytes().into()),
            ]),
            ..Self::bpf_filter(1, 1)
        }
    }

    pub fn priority(&self) -> u16 {
        (self.info >> 16) as u16
    }

    pub fn program_id(&self) -> Option<u32> {
        u32_attribute(&self.options, TCA_BPF_ID).filter(|_| self.kind == "bpf")
    }
}

impl Netlink {
    /// The filters under a qdisc or class. Each priority also has an entry with handle 0.
    pub fn filters(&self, link: u32, parent: u32) -> Result<Vec<Node>> {
        let node = Node {
            parent,
            ..Node::default()
        };
        let request = GetTrafficFilter(node.message(link));
        Ok(parse_all(&self.dump("list the filters", &request)?))
    }
}
