//! The schedulers that keep one FIFO, and decide at its entrance.

use std::collections::VecDeque;

use rifo_common::rule::{Params, Registers, Verdict};

use super::Scheduler;
use crate::packet::Packet;

pub trait Admission: Clone {
    /// Sees every packet, also when the queue is full.
    fn admits(&mut self, rank: u64, length: u32) -> bool;
}

#[derive(Clone)]
pub struct Fifo<A> {
    admission: A,
    buffer: u32,
    packets: VecDeque<Packet>,
}

impl<A> Fifo<A> {
    pub fn new(admission: A, buffer: u32) -> Self {
        Self {
            admission,
            buffer,
            packets: VecDeque::new(),
        }
    }
}

impl<A: Admission> Scheduler for Fifo<A> {
    fn offer(&mut self, packet: Packet, rank: u64) -> Option<Packet> {
        let length = self.packets.len() as u32;
        if self.admission.admits(rank, length) && length < self.buffer {
            self.packets.push_back(packet);
            return None;
        }
        Some(packet)
    }

    fn take(&mut self) -> Option<Packet> {
        self.packets.pop_front()
    }
}

#[derive(Clone)]
pub struct TailDrop;

impl Admission for TailDrop {
    fn admits(&mut self, _: u64, _: u32) -> bool {
        true
    }
}

pub fn saturate(rank: u64) -> u16 {
    rank.try_into().unwrap_or(u16::MAX)
}

/// The rule that the kernel runs.
#[derive(Clone)]
pub struct Rifo(Params, Registers);

impl Rifo {
    pub fn new(params: Params) -> Self {
        Self(params, Registers::INITIAL)
    }
}

impl Admission for Rifo {
    fn admits(&mut self, rank: u64, length: u32) -> bool {
        self.1.offer(saturate(rank), length, &self.0) == Verdict::Admit
    }
}

/// The test of the authors' simulator: `(Max - r) / (Max - Min) >= (B - l) / B`.
#[derive(Clone)]
pub struct Lenient(Params, Registers);

impl Lenient {
    pub fn new(params: Params) -> Self {
        Self(params, Registers::INITIAL)
    }
}

impl Admission for Lenient {
    fn admits(&mut self, rank: u64, length: u32) -> bool {
        let Self(params, registers) = self;
        *registers = registers.track(saturate(rank), params);
        let (lead, span) = (
            registers.max - saturate(rank),
            registers.max - registers.min,
        );
        let room = u64::from(params.buffer.saturating_sub(length));
        length <= params.guaranteed
            || u64::from(lead) * u64::from(params.buffer) >= room * u64::from(span)
    }
}

/// Admits a packet if its quantile among recent ranks is at most `(B - l) / (B - G)`.
#[derive(Clone)]
pub struct Aifo {
    params: Params,
    window: VecDeque<u64>,
    size: usize,
    /// One packet in this many enters the window.
    sample: u32,
    until_sample: u32,
}

impl Aifo {
    pub fn new(params: Params, size: usize, sample: u32) -> Self {
        Self {
            params,
            window: VecDeque::new(),
            size,
            sample,
            until_sample: 0,
        }
    }

    /// The two sides of the test, with the divisions multiplied out. Then the rank is sampled.
    pub fn weigh(&mut self, rank: u64, length: u32) -> (u64, u64) {
        let Params {
            buffer, guaranteed, ..
        } = self.params;
        let below = self.window.iter().filter(|other| **other < rank).count() as u64;
        let room = u64::from(buffer - length) * self.window.len() as u64;
        if self.until_sample == 0 {
            self.window.truncate(self.size - 1);
            self.window.push_front(rank);
            self.until_sample = self.sample;
        }
        self.until_sample -= 1;
        (below * u64::from(buffer - guaranteed), room)
    }
}

impl Admission for Aifo {
    fn admits(&mut self, rank: u64, length: u32) -> bool {
        let (asked, room) = self.weigh(rank, length);
        length <= self.params.guaranteed || asked <= room
    }
}
