//! The schedulers that change the order of packets.

use std::collections::VecDeque;

use super::Scheduler;
use crate::packet::Packet;

/// Sends the lowest rank first, and drops the highest. Equal ranks keep their order.
#[derive(Clone)]
pub struct Pifo {
    buffer: usize,
    sorted: VecDeque<(u64, Packet)>,
}

impl Pifo {
    pub fn new(buffer: usize) -> Self {
        Self {
            buffer,
            sorted: VecDeque::new(),
        }
    }
}

impl Scheduler for Pifo {
    fn offer(&mut self, packet: Packet, rank: u64) -> Option<Packet> {
        // Most packets are acknowledgements or have the least left, so the place is near the front.
        match self.sorted.iter().position(|(other, _)| *other > rank) {
            Some(0) => self.sorted.push_front((rank, packet)),
            Some(place) => self.sorted.insert(place, (rank, packet)),
            None => self.sorted.push_back((rank, packet)),
        }
        (self.sorted.len() > self.buffer).then(|| Some(self.sorted.pop_back()?.1))?
    }

    fn take(&mut self) -> Option<Packet> {
        Some(self.sorted.pop_front()?.1)
    }
}

/// Strict-priority FIFOs, each with a bound that follows the ranks put into it.
#[derive(Clone)]
pub struct SpPifo {
    depth: usize,
    bounds: Vec<u64>,
    queues: Vec<VecDeque<Packet>>,
    /// Bit `n` says that queue `n` has a packet.
    occupied: u32,
}

impl SpPifo {
    pub fn new(queues: usize, depth: usize) -> Self {
        Self {
            depth,
            bounds: vec![0; queues],
            queues: vec![VecDeque::new(); queues],
            occupied: 0,
        }
    }
}

impl Scheduler for SpPifo {
    fn offer(&mut self, packet: Packet, rank: u64) -> Option<Packet> {
        let chosen = self
            .bounds
            .iter()
            .rposition(|bound| *bound <= rank)
            .unwrap_or(0);
        if self.queues[chosen].len() >= self.depth {
            return Some(packet);
        }
        if let inversion @ 1.. = self.bounds[chosen].saturating_sub(rank) {
            for bound in &mut self.bounds {
                *bound -= inversion;
            }
        }
        self.bounds[chosen] = rank;
        self.queues[chosen].push_back(packet);
        self.occupied |= 1 << chosen;
        None
    }

    fn take(&mut self) -> Option<Packet> {
        let first = self.occupied.trailing_zeros();
        let queue = self.queues.get_mut(first as usize)?;
        self.occupied ^= u32::from(queue.len() == 1) << first;
        queue.pop_front()
    }
}

/// Approximate fair queueing: FIFOs that take turns, one for each of the next rounds.
#[derive(Clone)]
pub struct Afq {
    /// The first is for the current round.
    rounds: VecDeque<VecDeque<Packet>>,
    current: u64,
    bytes_a_round: u64,
    buffer: usize,
    length: usize,
}

impl Afq {
    pub fn new(queues: usize, bytes_a_round: u64, buffer: usize) -> Self {
        Self {
            rounds: vec![VecDeque::new(); queues].into(),
            current: 0,
            bytes_a_round,
            buffer,
            length: 0,
        }
    }
}

impl Scheduler for Afq {
    fn offer(&mut self, packet: Packet, rank: u64) -> Option<Packet> {
        let ahead = (rank / self.bytes_a_round).saturating_sub(self.current);
        match self.rounds.get_mut(ahead as usize) {
            Some(round) if self.length < self.buffer => round.push_back(packet),
            _ => return Some(packet),
        }
        self.length += 1;
        None
    }

    fn take(&mut self) -> Option<Packet> {
        self.length = self.length.checked_sub(1)?;
        while self.rounds[0].is_empty() {
            self.rounds.rotate_left(1);
            self.current += 1;
        }
        self.rounds[0].pop_front()
    }
}
