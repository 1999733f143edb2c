//! The schedulers that join admission to a few priority queues.

use std::collections::VecDeque;

use rifo_common::lane::{BULK_SHARE, Lane, Span};

use super::Scheduler;
use super::admission::{Admission, Aifo, Rifo, saturate};
use crate::packet::Packet;

/// Our extension: RIFO's rule on the sum of two FIFOs, and the kernel's choice between them.
#[derive(Clone)]
pub struct TwoLanes {
    rule: Rifo,
    span: Span,
    urgent: VecDeque<Packet>,
    bulk: VecDeque<Packet>,
    /// The urgent bytes sent while the bulk lane waited, less those that it has had in return.
    owed: u32,
}

impl TwoLanes {
    pub fn new(rule: Rifo) -> Self {
        Self {
            rule,
            span: Span::default(),
            urgent: VecDeque::new(),
            bulk: VecDeque::new(),
            owed: 0,
        }
    }
}

impl Scheduler for TwoLanes {
    fn offer(&mut self, packet: Packet, rank: u64) -> Option<Packet> {
        let wanted = self.span.lane(saturate(rank));
        if !self
            .rule
            .admits(rank, (self.urgent.len() + self.bulk.len()) as u32)
        {
            return Some(packet);
        }
        // The kernel can only estimate whether the flow has left the bulk lane.
        if wanted == Lane::Urgent && self.bulk.iter().all(|it| it.flow != packet.flow) {
            self.urgent.push_back(packet);
        } else {
            self.bulk.push_back(packet);
        }
        None
    }

    fn take(&mut self) -> Option<Packet> {
        let Some(next) = self.bulk.front() else {
            self.owed = 0;
            return self.urgent.pop_front();
        };
        let price = u32::from(next.bytes) * (BULK_SHARE - 1);
        if self.owed < price
            && let Some(packet) = self.urgent.pop_front()
        {
            self.owed += u32::from(packet.bytes);
            return Some(packet);
        }
        self.owed = self.owed.saturating_sub(price);
        self.bulk.pop_front()
    }
}

/// PACKS: AIFO's test, with a share of the free room for each of several priority queues. A packet
/// takes the first queue whose share covers its quantile and that has a place.
#[derive(Clone)]
pub struct Packs {
    window: Aifo,
    depth: usize,
    queues: Vec<VecDeque<Packet>>,
}

impl Packs {
    pub fn new(window: Aifo, queues: usize, depth: usize) -> Self {
        Self {
            window,
            depth,
            queues: vec![VecDeque::new(); queues],
        }
    }
}

impl Scheduler for Packs {
    fn offer(&mut self, packet: Packet, rank: u64) -> Option<Packet> {
        let length = self.queues.iter().map(VecDeque::len).sum::<usize>() as u32;
        let (asked, room) = self.window.weigh(rank, length);
        let count = self.queues.len() as u64;
        let fits = |(queue, shares): &(&mut VecDeque<Packet>, u64)| {
            asked * count <= room * shares && queue.len() < self.depth
        };
        let Some((queue, _)) = self.queues.iter_mut().zip(1..).find(fits) else {
            return Some(packet);
        };
        queue.push_back(packet);
        None
    }

    fn take(&mut self) -> Option<Packet> {
        self.queues.iter_mut().find_map(VecDeque::pop_front)
    }
}
