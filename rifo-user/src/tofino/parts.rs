//! What the stand-in for a switch, in `xtask/lab`, shares with the client. None of it is a promise.

pub use super::client::{exercise, schema, wire};
pub use super::driver::{APPLICATIONS, GROUP, PIPES, PORT, PORT_QUEUES, PORTS, QUEUES, RUNNING};
pub use super::model::Bound;
pub use super::score::{hallmark, lookups};
pub use super::tables::{
    BYTES, COUNTER, COUNTER_INDEX, Change, Entry, LENGTH, LENGTHS, Lookup, MAX, MIN, Match,
    PACKETS, RANK, REGISTER_INDEX, SETTINGS, Setting, Value,
};
