//! Tests against the running kernel, on interfaces in namespaces of their own. They need root, and
//! fail without it; `cargo xtask test` runs them, here and on Debian's kernels.

#[path = "../common/mod.rs"]
mod common;
mod datapath;
mod errors;
mod faults;
mod lifecycle;
mod links;
mod neighbours;
mod queues;
mod ranks;
mod support;
mod tools;
mod traffic;
mod verifier;
