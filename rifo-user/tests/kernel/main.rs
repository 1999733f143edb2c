//! Tests against the running kernel, on interfaces in namespaces of their own. They need root, and
//! fail without it. Plain `cargo test` leaves them out; `cargo xtask test` runs them, here and on
//! Debian's kernels.

mod adapt;
mod apply;
mod btf;
mod causes;
mod cgroups;
mod changes;
mod classes;
#[path = "../common/mod.rs"]
mod common;
mod container;
mod datapath;
mod devices;
mod doctor;
mod download;
mod errors;
mod export;
mod faults;
mod features;
mod fleet;
mod grades;
mod harm;
mod kinds;
mod lanes;
mod lifecycle;
mod line;
mod links;
mod manual;
mod many;
mod names;
mod neighbours;
mod order;
mod pods;
mod privileges;
mod queues;
mod random;
mod random_service;
mod ranks;
mod readings;
mod restore;
mod rules;
mod service;
mod set;
mod sluice;
mod support;
mod switch;
mod toll;
mod tools;
mod top;
mod traffic;
mod upgrade;
mod verifier;
mod vital;
mod watch;
mod wire;
