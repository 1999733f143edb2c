//! Everything that RIFO decides, as pure functions.
//!
//! The eBPF program and the user-space tools compile this same code. It does no I/O, allocates
//! nothing, and has no path that can panic, because the kernel's verifier accepts none.
//!
//! Items that are hidden from these pages are public only for the other crates of the project, and
//! may change in any release.

#![no_std]
#![forbid(unsafe_code)]
#![expect(
    clippy::inline_always,
    reason = "the verifier loses track of constants and packet bounds across eBPF calls"
)]

#[doc(hidden)]
pub mod census;
pub mod config;
pub mod flow;
#[doc(hidden)]
pub mod gate;
#[doc(hidden)]
pub mod lane;
#[doc(hidden)]
pub mod live;
pub mod maps;
pub mod packet;
pub mod profile;
pub mod queue;
pub mod rank;
mod reason;
pub mod rule;
