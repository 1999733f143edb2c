//! Throwaway hosts, traffic and packets: what the demo, the tests and the benchmarks are made of.
//!
//! Nothing here touches the machine's own interfaces.

pub mod frame;
#[doc(hidden)]
pub mod home;
mod host;
#[doc(hidden)]
pub mod mix;
#[doc(hidden)]
pub mod parsers;
pub mod rig;
pub mod udp;

pub use host::{Host, Pair};
