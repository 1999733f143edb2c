//! Filters.

use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_route::RouteNetlinkMessage::GetTrafficFilter;

use super::qdisc::{Node, options, parse_all};
use super::{Netlink, attribute, u32_at, u32_attribute};
use crate::Result;

/// The parents of the filters on `clsact`.
pub const CLSACT_INGRESS: u32 = 0xffff_fff2;
pub const CLSACT_EGRESS: u32 = 0xffff_fff3;

const ETH_P_ALL: u16 = 3;
const TCA_BPF_ACT: u16 = 1;
const TCA_BPF_CLASSID: u16 = 3;
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_ID: u16 = 11;
const TCA_BPF_FLAG_ACT_DIRECT: u32 = 1;

const FIRST_ACTION: u16 = 1;
const TCA_ACT_KIND: u16 = 1;
const TCA_ACT_OPTIONS: u16 = 2;
const TCA_MIRRED_PARMS: u16 = 2;

/// What the action `mirred` does.
#[derive(Clone, Copy)]
pub enum Mirred {
    /// It sends the packet out of another device.
    Redirect,
    /// It sends a copy, and hands the packet to the next filter.
    Mirror,
}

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

    /// Acts on the packets that the program matches, and hands the others on.
    pub fn with_action(self, program: BorrowedFd<'_>, action: Mirred, device: u32) -> Self {
        const TC_ACT_UNSPEC: u32 = u32::MAX;
        const TC_ACT_STOLEN: u32 = 4;
        let (verdict, kind) = match action {
            Mirred::Redirect => (TC_ACT_STOLEN, 1),
            Mirred::Mirror => (TC_ACT_UNSPEC, 2),
        };
        // `struct tc_mirred`.
        let parameters = [0, 0, verdict, 0, 0, kind, device].map(u32::to_ne_bytes);
        let action = options([
            (TCA_ACT_KIND, b"mirred\0".into()),
            (
                TCA_ACT_OPTIONS,
                options([(TCA_MIRRED_PARMS, parameters.concat())]),
            ),
        ]);
        let options = options([
            (TCA_BPF_FD, program.as_raw_fd().to_ne_bytes().into()),
            (TCA_BPF_ACT, options([(FIRST_ACTION, action)])),
        ]);
        Self { options, ..self }
    }

    /// The device of [`Self::with_action`]. It is 0 once that has gone.
    pub fn mirrors_to(&self) -> Option<u32> {
        let path = [TCA_BPF_ACT, FIRST_ACTION, TCA_ACT_OPTIONS, TCA_MIRRED_PARMS];
        u32_at(path.into_iter().try_fold(&self.options[..], attribute)?, 24)
    }

    /// Neither the head of a priority nor a table of `u32` is one.
    pub fn is_filter(&self) -> bool {
        self.handle != 0 && (self.kind != "u32" || self.handle.trailing_zeros() < 12)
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

    /// A filter on a qdisc, whose program returns the number of a class.
    pub fn chooser(qdisc: u32, program: BorrowedFd<'_>) -> Self {
        Self {
            parent: qdisc,
            options: options([(TCA_BPF_FD, program.as_raw_fd().to_ne_bytes().into())]),
            ..Self::bpf_filter(1, 1)
        }
    }

    /// A filter on a class's qdisc, whose program sets the minor number of any of its classes.
    pub fn director(class: u32, program: BorrowedFd<'_>) -> Self {
        let mut filter = Self::classifier(class, program);
        let direct = TCA_BPF_FLAG_ACT_DIRECT.to_ne_bytes().into();
        filter.options.extend(options([(TCA_BPF_FLAGS, direct)]));
        filter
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
