//! Stand-ins that the tests and the benchmarks share. None of this is shipped.

pub mod cluster;
pub mod switch;
pub mod vpn;
