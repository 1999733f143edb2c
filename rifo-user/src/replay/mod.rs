//! Runs a trace of ranks and queue lengths through an implementation of the rule.
//!
//! ```
//! use rifo_user::replay::{Engine, Model, Trace};
//! use rifo_user::settings::Tuning;
//!
//! let mut engine = Model::new(&Tuning::default().or_paper());
//! let mut admitted = Vec::new();
//! for packet in Trace::new("rank,qlen\n1,0\n9,15\n".as_bytes())? {
//!     admitted.push(engine.offer(packet?)?.admitted);
//! }
//! assert_eq!(admitted, [true, false]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod arrival;
mod heading;
mod kernel;
mod lines;
mod reader;

use rifo_common::rule::{Params, Registers, Verdict};

pub use self::arrival::{Arrival, Step};
pub use self::kernel::Kernel;
pub use self::reader::{Trace, TraceError};
use crate::Result;
use crate::settings::Settings;
pub use crate::tofino::model::Tofino;

/// An implementation of the rule.
pub trait Engine {
    /// Decides on the next packet.
    ///
    /// # Errors
    ///
    /// If the engine could not be run.
    fn offer(&mut self, packet: Arrival) -> Result<Step>;
}

/// The rule, called in this process.
#[derive(Clone, Debug)]
pub struct Model {
    params: Params,
    registers: Registers,
}

impl Model {
    /// An engine with fresh registers.
    #[must_use]
    pub fn new(settings: &Settings) -> Self {
        Self {
            params: settings.rule(),
            registers: Registers::INITIAL,
        }
    }
}

impl Engine for Model {
    fn offer(&mut self, packet: Arrival) -> Result<Step> {
        let verdict = self
            .registers
            .offer(packet.rank, packet.length, &self.params);
        Ok(Step {
            registers: self.registers,
            admitted: verdict == Verdict::Admit,
        })
    }
}

impl Engine for Tofino {
    fn offer(&mut self, packet: Arrival) -> Result<Step> {
        Ok(Step {
            admitted: self.process(packet.rank, packet.length),
            registers: self.registers(),
        })
    }
}
