//! Tests that need no privileges.

#[path = "../common/mod.rs"]
mod common;
mod config;
mod replay;
mod settings;
mod tofino;
