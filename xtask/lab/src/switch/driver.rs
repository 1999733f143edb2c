//! The driver's tables, as far as RIFO uses them. `cargo xtask p4` holds this against the driver's
//! own description, where there is one.

use serde_json::{Value, json};

/// A field's id, name and type. A type that ends in `[]` is a list's.
type Field = (u32, &'static str, &'static str);

fn field(&(id, name, kind): &Field) -> Value {
    let single = kind.trim_end_matches("[]");
    let mut described = json!({"type": single});
    if single == "bytes" {
        described["width"] = 8.into();
    }
    json!({
        "id": id, "name": name, "type": described, "repeated": single != kind,
        "match_type": "Exact", "mandatory": false, "read_only": false, "annotations": [],
    })
}

fn table(id: u32, name: &str, key: &[Field], data: &[Field]) -> Value {
    let common = |it| json!({"mandatory": false, "read_only": false, "singleton": field(it)});
    json!({
        "id": id, "name": name, "table_type": "Fixed", "size": 0,
        "key": key.iter().map(field).collect::<Value>(),
        "data": data.iter().map(common).collect::<Value>(),
        "attributes": [], "supported_operations": [],
    })
}

/// In the form of a `bfrt.json`.
#[must_use]
#[rustfmt::skip]
pub fn description() -> Value {
    let port = [(1, "dev_port", "uint32")];
    let mut application = table(0xff03_0002, "tf1.pktgen.app_cfg", &[(1, "app_id", "uint32")], &[
        (12, "app_enable", "bool"),
        (13, "pkt_len", "uint16"),
        (14, "pkt_buffer_offset", "uint16"),
        (15, "pipe_local_source_port", "uint32"),
        (17, "batch_count_cfg", "uint16"),
        (18, "packets_per_batch_cfg", "uint16"),
    ]);
    let timer = field(&(1, "timer_nanosec", "uint32"));
    application["action_specs"] =
        json!([{"id": 2, "name": "trigger_timer_periodic", "annotations": [], "data": [timer]}]);
    let place = [(1, "pkt_buffer_offset", "uint32"), (2, "pkt_buffer_size", "uint32")];
    let queue = [(1, "pg_id", "uint8"), (2, "pg_queue", "uint8")];
    json!({"tables": [
        table(0xff03_0001, "tf1.pktgen.port_cfg", &port, &[(1, "recirculation_enable", "bool"), (2, "pktgen_enable", "bool")]),
        application,
        table(0xff03_0003, "tf1.pktgen.pkt_buffer", &place, &[(1, "buffer", "bytes[]")]),
        table(0xff05_0010, "tf2.tm.port.cfg", &port, &[(1, "pg_id", "uint8"), (5, "egress_qid_queues", "uint8[]")]),
        table(0xff05_0021, "tf2.tm.queue.cfg", &queue, &[(3, "depth_report_enable", "bool")]),
        table(0xff05_0050, "tf2.tm.pipe.cfg", &[], &[(8, "queue_depth_report_mode", "string")]),
    ]})
}
