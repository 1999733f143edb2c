//! Sparing: which `rank` drops are not carried out, so that TCP keeps the link busy.
//!
//! When a burst of urgent packets lifts the queue above `G`, the rule drops every bulk packet
//! until it has drained. That is a flow's whole window. With nothing in flight no acknowledgement
//! comes, the sender waits 200 ms for a timer, and the link idles.
//!
//! So a packet is spared in two cases:
//!
//! - Its flow holds less of the queue than [`Limits::floor`], which is enough for the receiver to
//!   acknowledge at once.
//! - The queue is shorter than the flow's slack. A flow with a long round trip needs a queue to
//!   bridge the gap after it cuts its window. It shows this by finding the queue empty, which earns
//!   it slack. Each drop takes some away again.
//!
//! A flow that ignores drops never lets the queue empty, and so stays at the floor.

use super::{Fifo, Flow};

/// The packets that may be spared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Scope {
    /// None: the rule's verdict is final.
    Nothing,
    /// TCP only. Ranks that someone chose stay strict for traffic that may not back off.
    Tcp,
    /// Any flow, which takes in QUIC and tunnels.
    Everything,
}

/// The bounds of sparing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Limits {
    /// The bytes that any flow may hold.
    pub floor: u32,
    /// The most slack, in bytes, that a flow can earn.
    pub slack: u32,
    /// The queue length, in the unit of `B`, from which nothing is spared. The room above it is
    /// kept for urgent packets however many flows there are.
    pub length: u32,
}

impl Flow {
    /// Notes the state of the queue as one of the flow's packets arrives.
    #[inline(always)]
    pub fn earn_slack(&mut self, fifo: Fifo, limits: &Limits) {
        if fifo.bytes == 0 {
            self.slack = self.slack.wrapping_add(limits.floor).min(limits.slack);
        }
    }

    /// Whether to let through a packet that the rule would drop for its rank.
    #[inline(always)]
    pub fn spare(&mut self, fifo: Fifo, held: u32, length: u32, limits: &Limits) -> bool {
        if length < limits.length && (held < limits.floor || fifo.bytes < self.slack) {
            return true;
        }
        self.slack -= self.slack.div_ceil(4);
        false
    }
}
