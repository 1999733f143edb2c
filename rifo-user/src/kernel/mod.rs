//! The host's data plane: the program and its maps, the hook, and the qdiscs.

pub mod attached;
pub mod board;
pub mod bpf;
pub mod census;
pub mod cgroup;
pub mod fitness;
pub mod gate;
pub mod hook;
pub mod ifb;
pub mod lock;
pub mod netlink;
pub mod privileges;
pub mod process;
pub mod queue;
pub mod record;
pub mod rules;
pub mod shaper;
pub mod tap;
