//! Finds in a frame what the rank sources need.
//!
//! Every loop has a small fixed bound and every read can fail, so any bytes at all are safe input.

#[doc(hidden)]
pub mod beat;
mod datagram;
pub(crate) mod ends;
mod frame;
mod ip;
mod link;
#[doc(hidden)]
pub mod quic;
#[doc(hidden)]
pub mod vital;

pub use self::datagram::{Datagram, parse, screen};
pub use self::frame::{Frame, Framing, Skip};
pub(crate) use self::ip::mix;
