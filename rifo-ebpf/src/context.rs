//! What every step of the datapath has in hand.

use rifo_common::devices::Devices;
use rifo_common::maps::{Counters, Shared};
use rifo_common::queue::Queues;
use rifo_common::ruling::Ruling;

use crate::settings::fixed;
use crate::skb::Skb;

/// What the compiler is told of the settings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// Nothing [needs flows](rifo_common::settings::Fixed::needs_flows).
    Bare,
    /// Flows wait in one FIFO or in two.
    Fifo,
    /// They wait in fair lanes, so their places in the queue do not matter.
    Fair,
}

/// Only functions that are inlined take this, so it never exists in memory.
pub struct Context<'a> {
    pub skb: Skb,
    pub shape: Shape,
    pub shared: &'a mut Shared,
    pub devices: &'a mut Devices,
    /// This CPU's own. The hook runs with bottom halves off.
    pub counters: &'a mut Counters,
    /// The [`Ruling`] of the packet's flow, once that is known.
    pub ruling: u32,
}

impl Context<'_> {
    #[inline(always)]
    pub fn queues(&self) -> Queues {
        match self.shape {
            Shape::Fair => Queues::FairLanes,
            Shape::Fifo if fixed().queues != Queues::OneFifo => Queues::FifoLanes,
            _ => Queues::OneFifo,
        }
    }

    /// Whether the bulk lane has several queues.
    #[inline(always)]
    pub fn is_divided(&self) -> bool {
        self.shape != Shape::Bare && fixed().bulk.seats != 0
    }

    #[inline(always)]
    pub fn is_exempt(&self) -> bool {
        Ruling::from_word(self.ruling).action & Ruling::EXEMPT != 0
    }

    #[inline(always)]
    pub fn has_lanes(&self) -> bool {
        self.queues() != Queues::OneFifo
    }
}
