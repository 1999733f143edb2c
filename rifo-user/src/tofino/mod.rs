//! The control plane of the switch program in `p4/`.
//!
//! Settings become one list of table changes. The scripts for a switch are renderings of that list,
//! [`Remote`] writes what a running switch lacks of it, and the model behind `replay --engine
//! tofino` is driven by it.
//!
//! ```
//! use rifo_user::settings::Tuning;
//! use rifo_user::tofino::{Layout, Switch};
//!
//! let layout = Layout {
//!     routes: vec!["192.0.2.0/24=8".parse()?],
//!     ..Layout::default()
//! };
//! let script = Switch::new(&layout, &Tuning::default())?.setup_script()?;
//! assert!(script.contains("rifo_settings"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod access;
mod bfrt;
mod bmv2;
#[cfg(feature = "switch")]
mod client;
#[doc(hidden)]
mod driver;
mod entries;
mod layout;
pub(crate) mod model;
#[cfg(feature = "switch")]
#[doc(hidden)]
pub mod parts;
mod reading;
mod remote;
mod route;
#[doc(hidden)]
mod score;
mod switch;
#[doc(hidden)]
mod tables;
mod target;

pub use self::access::{Access, Address};
pub use self::layout::Layout;
pub use self::reading::{Counts, InForce, PipeLengths, PipeRegisters, PortReading, Reading};
pub use self::remote::{Remote, Written};
pub use self::route::Route;
pub use self::switch::Switch;
pub use self::target::Target;
use crate::{Error, Result};

fn refuse_if(wrong: bool, why: impl FnOnce() -> String) -> Result<()> {
    if wrong {
        Err(Error::Refused(why()))
    } else {
        Ok(())
    }
}
