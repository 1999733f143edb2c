//! Loading the eBPF program, and reading its maps.

mod btf;
pub mod config;
pub mod layout;
pub mod maps;
pub mod migrate;
pub mod object;
pub mod program;
pub mod sys;
