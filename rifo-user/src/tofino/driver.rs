//! The driver's own tables that bring queue lengths to the program: Tofino 1's packet generator,
//! and Tofino 2's traffic manager.

use super::entries::worker_port;
use super::tables::Value::{Flag, Number, Zeros};
use super::tables::{self, Lookup, Setting};
use super::{Switch, Target};

/// The bytes of a worker.
const WORKER: u8 = 64;

pub const APPLICATIONS: &str = "tf1.pktgen.app_cfg";
pub const RUNNING: &str = "app_enable";

pub const PORTS: &str = "tf2.tm.port.cfg";
pub const PORT: &str = "dev_port";
/// A port's group, and which of that group's queues are the port's.
pub const GROUP: &str = "pg_id";
pub const PORT_QUEUES: &str = "egress_qid_queues";
/// The queues of a group. The ghost thread numbers them through a pipe.
pub const GROUP_SIZE: u32 = 128;

pub const PIPES: &str = "tf2.tm.pipe.cfg";
/// Every change of a length, and not only those that cross a threshold.
pub const REPORT_MODE: (&str, &str) = ("queue_depth_report_mode", "ANY");

pub const QUEUES: &str = "tf2.tm.queue.cfg";
pub const GROUP_QUEUE: &str = "pg_queue";
pub const REPORT: &str = "depth_report_enable";

/// The program's tables have one word for a name, and the driver's a path.
pub fn owns(table: &str) -> bool {
    table.contains('.')
}

/// The table that says whose lengths are reported. A program has it only on this chip.
pub const fn reports(target: Target) -> Lookup {
    match target {
        Target::Tofino2 => tables::QUEUES,
        _ => tables::WORKERS,
    }
}

/// What the generators need before [`application`] starts.
pub fn generators(switch: &Switch) -> Vec<Setting> {
    let port = |pipe| {
        Setting::new(
            "tf1.pktgen.port_cfg",
            &[(PORT, worker_port(pipe).into())],
            &[
                ("pktgen_enable", Flag(true)),
                ("recirculation_enable", Flag(true)),
            ],
        )
    };
    let packet = Setting::new(
        "tf1.pktgen.pkt_buffer",
        &[("pkt_buffer_offset", 0), ("pkt_buffer_size", WORKER.into())],
        &[("buffer", Zeros(WORKER.into()))],
    );
    (0..switch.pipes).map(port).chain([packet]).collect()
}

/// The timer that makes one worker for each port. It takes new values only while it is off.
pub fn application(switch: &Switch, enable: bool) -> Setting {
    let after_the_first = switch.ports.iter().skip(1).map(|_| 1).sum();
    let data = [
        ("timer_nanosec", Number(switch.worker_period)),
        (RUNNING, Flag(enable)),
        ("pkt_len", Number(WORKER.into())),
        ("pkt_buffer_offset", Number(0)),
        ("pipe_local_source_port", Number(worker_port(0).into())),
        ("batch_count_cfg", Number(0)),
        ("packets_per_batch_cfg", Number(after_the_first)),
    ];
    Setting {
        action: Some("trigger_timer_periodic"),
        ..Setting::new(APPLICATIONS, &[("app_id", 0)], &data)
    }
}
