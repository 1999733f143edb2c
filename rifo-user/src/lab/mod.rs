//! Throwaway hosts, traffic and packets: what the demo, the tests and the benchmarks are made of.
//!
//! Nothing here touches the machine's own interfaces.

pub(crate) mod arrival;
pub mod frame;
mod host;
#[doc(hidden)]
pub mod mix;
pub mod rig;
#[cfg(feature = "switch")]
#[doc(hidden)]
pub mod switch;
pub mod udp;

pub use host::{Host, Pair};
