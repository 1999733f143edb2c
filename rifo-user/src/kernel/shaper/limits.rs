//! The operator's limits, which are classes of the bulk lane.
//!
//! Each lends its rate to a queue for each grade. Calls and fresh transfers have parts of that rate without
//! borrowing, so a small one waits neither for the limit nor for others. Long transfers make up for it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use netlink_packet_route::RouteNetlinkMessage::DelTrafficClass;
use rifo_common::bulk::{
    BACKGROUND_SHARE, FIRST_LIMIT, FRESH_WEIGHT, GROUP, Grade, QUEUES, URGENT_WEIGHT, handle,
};

use super::leaf::Leaf;
use super::{Batch, Design, kinds, lanes};
use crate::Result;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::{Node, ROOT};
use crate::kernel::queue::Tree;
use crate::kernel::rules::Limit;
use crate::settings::{Class, Line};

/// A transfer of this size is over before it is worth a queue.
const BRIEF_BYTES: u64 = 64 << 10;
const GRADES: [Grade; 3] = [Grade::Long, Grade::Fresh, Grade::Call];

/// The terms on which a queue borrows, where one device's long transfers have a `turn`. It has no rate yet.
pub(super) fn borrower(class: Class, grade: Grade, turn: u64) -> kinds::Class {
    let weight = match (class, grade) {
        (Class::Urgent, Grade::Long) => URGENT_WEIGHT,
        (Class::Urgent, _) => 4 * URGENT_WEIGHT,
        (_, Grade::Long) => 1,
        _ => FRESH_WEIGHT,
    };
    kinds::Class {
        rate: 0,
        ceiling: None,
        burst: turn,
        turn: turn * u64::from(weight),
        priority: 1 + u32::from(class == Class::Background),
    }
}

/// What a queue sends without borrowing, and so ahead of other transfers. It is what the urgent lane is to
/// others, and must not make a large limit a privilege, nor many. Each of `all` is a class and a rate.
fn own_rate(grade: Grade, own: (Class, u64), all: &[(Class, u64)], link: u64) -> u64 {
    let yields = |it: (Class, u64)| it.0 == Class::Background;
    // Sixteenths of the limit, and the part of the link that all such queues may have together.
    let (part, most) = match grade {
        _ if yields(own) => (4, link / u64::from(BACKGROUND_SHARE)),
        Grade::Call => (8, link / 4),
        Grade::Fresh => (6, link / 8),
        _ => (1, link / 32),
    };
    let wish = |it: (Class, u64)| u128::from((it.1 * part / 16).min(most));
    let alike = all.iter().copied().filter(|it| yields(*it) == yields(own));
    let sum = alike.map(wish).sum::<u128>().max(most.into());
    let share = (wish(own) * u128::from(most)).checked_div(sum);
    share.and_then(|it| it.try_into().ok()).unwrap_or(0)
}

/// The minor number of a limit's first queue.
const fn first(number: u32) -> u32 {
    FIRST_LIMIT + GROUP * number
}

/// That of the class which has the limit itself.
const fn lender(number: u32) -> u32 {
    first(number) + GROUP - 1
}

/// Whether one of our qdiscs is a limit's queue.
pub fn is_queue(qdisc: &Node) -> bool {
    let number = qdisc.parent & 0xffff;
    number >= FIRST_LIMIT && qdisc.handle == handle(number % QUEUES)
}

/// The qdiscs under the classes of limits, each with its limit's number.
pub fn queues(tree: &Tree) -> impl Iterator<Item = (u32, &Node)> {
    let lanes = lanes::queues(tree, 1).map(|it| tree.holder(it));
    let all = lanes
        .filter(|it| it.kind == "htb")
        .flat_map(|it| tree.children(it));
    all.filter_map(|it| Some(((it.parent & 0xffff).checked_sub(FIRST_LIMIT)? / GROUP, it)))
}

/// Those that the design no longer has.
fn stale<'a>(tree: &'a Tree, design: &Design<'_>) -> Vec<(u32, &'a Node)> {
    let is_stale = |it: &(u32, &Node)| design.limits.iter().all(|limit| limit.number != it.0);
    queues(tree).filter(is_stale).collect()
}

/// The handles of the classes that lend to these queues.
fn lenders(queues: &[(u32, &Node)]) -> BTreeSet<u32> {
    (queues.iter())
        .map(|(number, it)| it.parent & 0xffff_0000 | lender(*number))
        .collect()
}

/// Whether the limits are there, at their rates, and no others.
pub fn are_whole(netlink: &Netlink, link: &Link, tree: &Tree, design: &Design<'_>) -> Result<bool> {
    let found: Vec<_> = queues(tree).collect();
    let built = found.iter().filter(|it| it.1.handle != 0).count();
    if [found.len(), built] != [GRADES.len() * design.limits.len(); 2] {
        return Ok(false);
    }
    let Some((_, queue)) = found.first() else {
        return Ok(true);
    };
    let classes = netlink.classes(link.index)?;
    Ok(design.limits.iter().all(|limit| {
        let handle = queue.parent & 0xffff_0000 | lender(limit.number);
        let class = classes.iter().find(|it| it.handle == handle);
        class.and_then(kinds::Class::rate_of)
            == Some(design.line.layer.for_qdisc(limit.rate).bits() / 8)
    }))
}

/// Lifts the limits that the design no longer has, and gives their packets so long to leave.
pub(super) fn release(
    netlink: &Netlink,
    link: &Link,
    design: &Design<'_>,
    tree: &Tree,
    patience: Duration,
) -> Result<()> {
    let holding = |tree: &Tree| {
        let mut queues = stale(tree, design);
        queues.retain(|it| it.1.backlog.buffers != 0);
        lenders(&queues)
    };
    let (mut batch, start) = (
        Batch {
            link,
            tree,
            requests: Vec::new(),
        },
        Instant::now(),
    );
    for class in holding(tree) {
        batch.class(&kinds::Class::free(1 << 16).node(class, ROOT, Line::default()));
    }
    if !batch.requests.is_empty() {
        netlink.send("lift a limit", batch.requests)?;
        while start.elapsed() < patience && !holding(&Tree::read_qdiscs(netlink, link)?).is_empty()
        {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
    Ok(())
}

/// Brings the lane with this handle to the design's limits.
pub(super) fn build(batch: &mut Batch<'_>, design: &Design<'_>, lane: u32) {
    let stale = stale(batch.tree, design);
    // A lender has the highest number of its limit, so it goes last.
    let classes: BTreeSet<_> = stale
        .iter()
        .map(|it| it.1.parent)
        .chain(lenders(&stale))
        .collect();
    for class in classes {
        let message = Node::qdisc("", class, 0, Vec::new()).message(batch.link.index);
        batch.requests.push((DelTrafficClass(message), 0));
    }
    let (turn, link_rate) = (design.largest_buffer(batch.link), design.rate.bits() / 8);
    let terms = |it: &Limit| (it.class, design.line.layer.for_qdisc(it.rate).bits() / 8);
    let all: Vec<_> = design.limits.iter().map(terms).collect();
    for (limit, own) in design.limits.iter().zip(&all) {
        let rate = design.line.layer.for_qdisc(limit.rate);
        let whole = kinds::Class {
            rate: rate.bits() / 8,
            // It must not lose what it earns while others have their turns.
            burst: (2 * turn)
                .clamp(rate.bytes_in(20_000), rate.bytes_in(100_000))
                .max(2 * u64::from(batch.link.frame())),
            ..kinds::Class::free(turn)
        };
        let parent = lane | lender(limit.number);
        batch.class(&whole.node(parent, ROOT, design.line));
        for grade in GRADES {
            let number = first(limit.number) + grade.in_group();
            let mut terms = kinds::Class {
                rate: own_rate(grade, *own, &all, link_rate).max(1),
                burst: match grade {
                    Grade::Long => batch.link.frame().into(),
                    _ => rate.bytes_in(100_000).min(BRIEF_BYTES).max(whole.burst),
                },
                ..borrower(limit.class, grade, turn)
            };
            if grade == Grade::Call && limit.class != Class::Background {
                // They pass even a brief transfer, and so need a bound of their own.
                (terms.priority, terms.ceiling) = (0, Some(link_rate * 3 / 4));
            }
            batch.class(&terms.node(lane | number, parent, design.line));
            let leaf = Leaf {
                handle: handle(number),
                class: lane | number,
                grade,
                limit: Some(limit.rate),
            };
            leaf.build(batch, design);
        }
    }
}

#[test]
fn many_limits_go_ahead_of_others_with_no_more_than_one_can() {
    const LINK: u64 = 3_200_000;
    let ahead = |all: &[(Class, u64)]| -> u64 {
        let of_one = |own| GRADES.map(|grade| own_rate(grade, own, all, LINK));
        all.iter().copied().flat_map(of_one).sum()
    };
    for (class, most) in [(Class::Normal, 1_300_000), (Class::Background, 300_000)] {
        assert_eq!(ahead(&[(class, 100 * LINK)]), most);
        assert_eq!(ahead(&[(class, 100 * LINK); 32]), most);
        assert_eq!(ahead(&[(class, 16_000); 4]), 4 * ahead(&[(class, 16_000)]));
    }
}
