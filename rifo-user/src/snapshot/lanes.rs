//! The two lanes.

use rifo_common::lane::TALLIES;
use rifo_common::maps::Tally;
use serde::Serialize;

use crate::kernel::netlink::qdisc::Node;
use crate::kernel::queue::Tree;
use crate::kernel::shaper::lanes;
use crate::settings::LaneKinds;

/// One lane, summed over the transmit queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Lane {
    /// `urgent` or `bulk`.
    pub name: &'static str,
    /// The kind of qdisc that it was built from.
    pub kind: &'static str,
    /// The packets that were sent to it.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// The packets that wait in it now.
    pub queued_packets: u64,
    /// Their bytes.
    pub queued_bytes: u64,
    /// The packets that its own qdisc has dropped.
    pub drops: u64,
}

impl Lane {
    pub(super) fn both(tree: &Tree, kinds: LaneKinds, tally: impl Fn(u32) -> Tally) -> Vec<Self> {
        let lane = |(index, name)| {
            let queues = || lanes::queues(tree, index).map(|it| tree.holder(it));
            let sum = |of: fn(&Node) -> u32| queues().map(|it| u64::from(of(it))).sum();
            let Tally { packets, bytes } = tally(TALLIES[index]);
            Self {
                name,
                kind: kinds.queue(index),
                packets,
                bytes,
                queued_packets: sum(|it| it.backlog.buffers),
                queued_bytes: sum(|it| it.backlog.bytes),
                drops: sum(|it| it.drops),
            }
        };
        ["urgent", "bulk"]
            .into_iter()
            .enumerate()
            .map(lane)
            .collect()
    }
}
