//! Attach, tune and watch RIFO from Rust. The `rifo-user` command is a thin layer over this.
//!
//! Everything acts on the network namespace of the calling thread.
//!
//! ```no_run
//! use rifo_user::control::{self, Request};
//! use rifo_user::settings::Options;
//! use rifo_user::snapshot::Snapshot;
//!
//! let request = Request {
//!     rate: Some("100mbit".parse()?),
//!     ..Request::default()
//! };
//! control::attach_with("eth0", &request, &Options::default())?;
//! println!("{} dropped", Snapshot::take("eth0")?.packets.dropped);
//! control::detach("eth0")?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod adapt;
pub mod config;
pub mod control;
pub mod doctor;
mod error;
pub mod export;
mod kernel;
// Hidden, but released once, so the check against the first release must still see it.
#[cfg_attr(not(compatibility_check), doc(hidden))]
pub mod lab;
mod pattern;
#[doc(hidden)]
pub mod pods;
pub mod replay;
pub mod settings;
pub mod snapshot;
pub mod text;
pub mod tofino;
pub mod trace;
pub mod warning;
#[doc(hidden)]
pub mod watch;

pub use error::{Error, Result, SwitchError};
#[doc(hidden)]
pub use kernel::bpf::source::use_btf;
pub use kernel::privileges;
