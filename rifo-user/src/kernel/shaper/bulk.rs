//! The bulk lane, divided as [`rifo_common::bulk`] describes.
//!
//! ```text
//! htb          with a filter that picks the class
//!   :1 to :20  fq_codel for each seat's long transfers, with a filter that picks the bucket
//!   :21 to :28 the same for fresh transfers
//!   :29        the same for background traffic
//! ```
//!
//! On a kernel without `fq_codel` each is a FIFO.
//!
//! `htb` sends what it cannot classify to a default class. `drr` would cost less, and drop it.

use rifo_common::bulk::{
    BACKGROUND, BACKGROUND_SHARE, BUCKETS, FIRST_FRESH, FIRST_LONG, FRESH_QUEUES, FRESH_WEIGHT,
    Grade, handle,
};

use super::kinds::{self, Class, FairQueue};
use super::{Batch, Design, fifo};
use crate::kernel::netlink::qdisc::{Node, ROOT};
use crate::kernel::queue::Tree;
use crate::settings::Divided;

/// Each transmit queue has so many handles, one for each number of a queue.
const MAJORS: u32 = 48;
/// A device with more has an undivided bulk lane in each. It has no one place to be shared at.
pub const MOST_TRANSMIT_QUEUES: u32 = 8;
/// The class from which background traffic borrows.
const LENDER: u32 = BACKGROUND + 1;

/// The microseconds that a queue waits longer before it drops. It is not too long just because
/// others have gone first for a moment, and a transfer that was made to slow down then would leave
/// the link idle afterwards. But many fresh downloads that are left to grow together fill the modem.
const fn patience(grade: Grade, downloads: bool) -> u64 {
    match grade {
        Grade::Fresh if downloads => 100_000,
        _ => 400_000,
    }
}

/// One of the two handles that no queue needs, for a qdisc under a splitter.
pub(super) const fn spare_handle(second: bool) -> u32 {
    handle(MAJORS - 1 - second as u32)
}

pub(super) fn is_ours(qdisc: &Node) -> bool {
    (handle(0)..handle(MAJORS * MOST_TRANSMIT_QUEUES)).contains(&qdisc.handle)
}

/// The grade and the number of each queue.
fn queues(divided: Divided) -> impl Iterator<Item = (Grade, u32)> {
    let fresh = divided.seats.min(FRESH_QUEUES) * u32::from(divided.graded);
    let long = (0..divided.seats).map(|it| (Grade::Long, FIRST_LONG + it));
    let fresh = (0..fresh).map(|it| (Grade::Fresh, FIRST_FRESH + it));
    long.chain(fresh).chain([(Grade::Background, BACKGROUND)])
}

/// Whether this lane has these queues and no others.
pub(super) fn is_whole(tree: &Tree, lane: &Node, divided: Divided, kind: &str) -> bool {
    let ours = tree
        .children(lane)
        .filter(|it| it.kind == kind && is_ours(it));
    let mut found: Vec<_> = ours.map(|it| it.parent & 0xffff).collect();
    found.sort_unstable();
    found.into_iter().eq(queues(divided).map(|it| it.1))
}

/// Adds the lane with this handle under `parent`. `each` is what a fair queue would be by itself, or
/// `None` for FIFOs.
pub(super) fn build(
    batch: &mut Batch<'_>,
    design: &Design<'_>,
    (lane, parent): (u32, u32),
    (transmit_queue, divided): (u32, Divided),
    each: Option<FairQueue>,
) {
    batch.ensure(&kinds::htb(lane, parent, FIRST_LONG));
    let turn = design.largest_buffer(batch.link);
    let downloads = batch.link.serves.is_some();
    batch.class(&Class::free(turn).node(lane | LENDER, ROOT, design.line));
    for (grade, number) in queues(divided) {
        let (class, above) = match grade {
            Grade::Long => (Class::free(turn), ROOT),
            Grade::Fresh => (Class::free(turn * u64::from(FRESH_WEIGHT)), ROOT),
            Grade::Background => {
                let class = Class {
                    rate: design.rate.bits() / 8 / u64::from(BACKGROUND_SHARE),
                    burst: turn,
                    turn,
                    priority: 0,
                };
                (class, lane | LENDER)
            }
        };
        batch.class(&class.node(lane | number, above, design.line));
        let handle = handle(MAJORS * transmit_queue + number);
        let Some(each) = each else {
            batch.tune(&fifo(handle, lane | number, design.limit));
            continue;
        };
        let is_new = !batch.has(&each.node(handle, lane | number));
        let mut queue = FairQueue {
            buckets: is_new.then_some(BUCKETS),
            interval: each.interval + patience(grade, downloads),
            ..each
        };
        // All that a transfer has in flight comes to wait here when it makes way, and the limit for
        // downloads is a short one.
        if grade != Grade::Fresh && downloads {
            queue.limit *= 3;
        }
        batch.tune(&queue.node(handle, lane | number));
        if let Some(program) = design.filters.and_then(|it| it.bucket) {
            batch.filter(&Node::chooser(handle, program));
        }
    }
    if let Some(filters) = design.filters {
        batch.filter(&Node::director(lane | FIRST_LONG, filters.queue));
    }
}
