//! Tests that need no privileges.

#[path = "../common/mod.rs"]
mod common;
mod config;
mod layers;
mod manual;
mod parsers;
mod replay;
mod settings;
#[cfg(feature = "switch")]
mod switch;
mod tofino;
