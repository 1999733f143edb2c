//! The engine that is the eBPF program itself.

use rifo_common::rank::{self, DEFAULT_HEADER_PORT};

use super::{Arrival, Engine, Step};
use crate::Result;
use crate::lab::frame::Datagram;
use crate::lab::rig::{Context, Rig};
use crate::settings::{Rank, Settings};

/// Runs the shipped program in the kernel, attached to nothing. The rank travels in a UDP header,
/// since a mark cannot say 0.
pub struct Kernel(Rig);

impl Kernel {
    /// Loads the program with fresh registers.
    ///
    /// # Errors
    ///
    /// If the kernel does not load it, as for a user without privileges.
    pub fn new(settings: &Settings) -> Result<Self> {
        let mut rule_only = *settings;
        rule_only.rank = Rank::Header(DEFAULT_HEADER_PORT);
        (rule_only.ecn, rule_only.observe, rule_only.spare) = (false, false, false);
        Rig::with_given_lengths(&rule_only, |_| ()).map(Self)
    }
}

impl Engine for Kernel {
    fn offer(&mut self, packet: Arrival) -> Result<Step> {
        let frame = Datagram::udp(DEFAULT_HEADER_PORT, &rank::header(packet.rank)).frame();
        let context = Context {
            length: packet.length,
            ..Context::default()
        };
        Ok(Step {
            admitted: self.0.run(&frame, &context, 1)?.passed,
            registers: self.0.registers()?,
        })
    }
}
