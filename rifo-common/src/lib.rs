//! Everything that RIFO decides, as pure functions.
//!
//! The eBPF program and the user-space tools compile this same code. It does no I/O, allocates
//! nothing, and has no path that can panic, because the kernel's verifier accepts none.
//!
//! | Step | Modules |
//! |---|---|
//! | parse | [`packet`] |
//! | classify | [`rank`] for what a packet carries; `flows`, `devices` and `hint`, and then `las` or `stfq`, for its history |
//! | admit | [`queue`] and [`rule`]; `spare` is our extension |
//! | place | `lane`, `bulk` and `sign`, which are ours too |
//!
//! Items that are hidden from these pages are public only for the other crates of the project, and
//! may change in any release. [`config`] and [`flow`] are there for callers of earlier releases.

#![no_std]
#![forbid(unsafe_code)]
#![expect(
    clippy::inline_always,
    reason = "the verifier loses track of constants and packet bounds across eBPF calls"
)]

#[doc(hidden)]
pub mod bulk;
#[doc(hidden)]
pub mod census;
#[doc(hidden)]
pub mod cgroup;
#[doc(hidden)]
pub mod devices;
#[doc(hidden)]
pub mod flows;
#[doc(hidden)]
pub mod gate;
#[doc(hidden)]
pub mod hint;
#[doc(hidden)]
pub mod lane;
#[doc(hidden)]
pub mod las;
#[doc(hidden)]
pub mod layout;
pub mod maps;
#[doc(hidden)]
pub mod owner;
pub mod packet;
pub mod profile;
pub mod queue;
pub mod rank;
mod reason;
mod released;
pub mod rule;
#[doc(hidden)]
pub mod ruling;
#[doc(hidden)]
pub mod settings;
#[doc(hidden)]
pub mod sieve;
#[doc(hidden)]
pub mod sign;
#[doc(hidden)]
pub mod spare;
#[doc(hidden)]
pub mod stfq;
#[doc(hidden)]
pub mod tap;
#[doc(hidden)]
pub mod time;

pub use self::released::{config, flow};
