//! The bulk lane, divided as [`rifo_common::bulk`] describes.
//!
//! ```text
//! htb            with a filter that picks the class
//!   :2c          lends to the next four rows
//!     :1 to :20  fq_codel for each seat's long transfers, with a filter that picks the bucket
//!     :21 to :28 the same for fresh transfers
//!     :29 to :2b the same for each grade of the background class
//!     :2d, :2e   and for those of the urgent class
//!   from :40     the operator's limits
//! ```
//!
//! On a kernel without `fq_codel` each is a FIFO.
//!
//! `htb` sends what it cannot classify to a default class. `drr` would cost less, and drop it.

use rifo_common::bulk::{
    BACKGROUND, BACKGROUND_SHARE, FIRST_FRESH, FIRST_LIMIT, FIRST_LONG, FRESH_QUEUES, GROUP, Grade,
    URGENT, handle,
};

use super::kinds;
use super::leaf::Leaf;
use super::{Batch, Design, limits};
use crate::kernel::netlink::qdisc::{Node, ROOT};
use crate::kernel::queue::Tree;
use crate::settings::{Class, Divided};

/// Each transmit queue has so many handles, one for each number of a queue. Only a link with one has limits.
const MAJORS: u32 = 50;
/// A device with more has an undivided bulk lane in each. It has no one place to be shared at.
pub const MOST_TRANSMIT_QUEUES: u32 = 8;
/// A class that is meant to borrow has one part in this many by itself. With less, it would be in debt
/// for long after its rate was raised again.
const TRICKLE: u64 = 256;
const LENDER: u32 = BACKGROUND + GROUP - 1;

/// One of the two handles that no queue needs, for a qdisc under a splitter.
pub(super) const fn spare_handle(second: bool) -> u32 {
    handle(MAJORS - 1 - second as u32)
}

pub(super) fn is_ours(qdisc: &Node) -> bool {
    (handle(0)..handle(MAJORS * MOST_TRANSMIT_QUEUES)).contains(&qdisc.handle)
}

/// The class, the grade and the number of each queue.
fn queues(divided: Divided) -> impl Iterator<Item = (Class, Grade, u32)> {
    let fresh = divided.seats.min(FRESH_QUEUES) * u32::from(divided.graded);
    let long = (0..divided.seats).map(|it| (Class::Normal, Grade::Long, FIRST_LONG + it));
    let fresh = (0..fresh).map(|it| (Class::Normal, Grade::Fresh, FIRST_FRESH + it));
    let groups = [
        (Class::Background, Grade::Long, BACKGROUND),
        (Class::Background, Grade::Fresh, BACKGROUND),
        (Class::Background, Grade::Call, BACKGROUND),
        (Class::Urgent, Grade::Long, URGENT),
        (Class::Urgent, Grade::Fresh, URGENT),
    ];
    let groups = groups
        .into_iter()
        .take(if divided.graded { groups.len() } else { 1 });
    long.chain(fresh)
        .chain(groups.map(|it| (it.0, it.1, it.2 + it.1.in_group())))
}

/// Whether this lane has these queues, and no others but those of limits.
pub(super) fn is_whole(tree: &Tree, lane: &Node, divided: Divided, kind: &str) -> bool {
    let ours = tree
        .children(lane)
        .filter(|it| it.kind == kind && is_ours(it));
    let mut found: Vec<_> = ours.map(|it| it.parent & 0xffff).collect();
    found.retain(|it| *it < FIRST_LIMIT);
    found.sort_unstable();
    found.into_iter().eq(queues(divided).map(|it| it.2))
}

/// Adds the lane with this handle under `parent`.
pub(super) fn build(
    batch: &mut Batch<'_>,
    design: &Design<'_>,
    (lane, parent): (u32, u32),
    (transmit_queue, divided): (u32, Divided),
) {
    batch.ensure(&kinds::htb(lane, parent, FIRST_LONG));
    let (turn, rate) = (design.largest_buffer(batch.link), design.rate.bits() / 8);
    batch.class(&kinds::Class::free(turn).node(lane | LENDER, ROOT, design.line));
    for (class, grade, number) in queues(divided) {
        let borrower = limits::borrower(class, grade, turn);
        let terms = match (class, design.limits.is_empty()) {
            // Within its rate it comes first, and beyond it last.
            (Class::Background, alone) => kinds::Class {
                rate: rate / u64::from(BACKGROUND_SHARE),
                priority: if alone { 0 } else { borrower.priority },
                ..borrower
            },
            (_, true) => kinds::Class::free(borrower.turn),
            // What is under a limit has to borrow, and would come after all that need not.
            (_, false) => kinds::Class {
                rate: rate / TRICKLE,
                ..borrower
            },
        };
        batch.class(&terms.node(lane | number, lane | LENDER, design.line));
        let leaf = Leaf {
            handle: handle(MAJORS * transmit_queue + number),
            class: lane | number,
            grade,
            limit: None,
        };
        leaf.build(batch, design);
    }
    limits::build(batch, design, lane);
    if let Some(filters) = design.filters {
        batch.filter(&Node::director(lane | FIRST_LONG, filters.queue));
    }
}
