//! The flow engine: what each flow sends, set against the link's fair share.
//!
//! [`table`] finds a packet's flow, [`share`] works out the fair share, and [`usage`] says whether
//! the flow is light, heavy or a flood.

pub mod share;
pub mod standing;
pub mod table;
pub mod usage;
