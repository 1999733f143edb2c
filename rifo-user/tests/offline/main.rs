//! Tests that need no privileges.

#[path = "../common/mod.rs"]
mod common;
mod replay;
mod settings;
mod tofino;
