//! `bench cost`: the shipped program under `BPF_PROG_TEST_RUN`, reading a real qdisc.

use std::net::UdpSocket;
use std::time::Instant;

use anyhow::{Result, ensure};
use rifo_user::lab::frame::Datagram;
use rifo_user::lab::rig::{Context, Rig};
use rifo_user::lab::{Host, Pair};
use rifo_user::settings::Read;

use crate::chart::Chart;
use crate::report::{Report, verdict};
use crate::sample::{Samples, emit};
use crate::{Plan, network, rate};

const REPEAT: u32 = 500_000;
const SOURCES: [&str; 6] = ["mark", "priority", "dscp", "header", "las", "stfq"];
const HEADLINE: &str = "congested";

struct Row {
    name: &'static str,
    queues: u32,
    /// `tc` commands for the link `cost0`. Each shaper is so slow that its queue stands still.
    qdiscs: &'static str,
    backlog: u32,
    read: Option<Read>,
    v6: bool,
    sources: &'static [&'static str],
}

const CONGESTED: Row = Row {
    name: HEADLINE,
    queues: 1,
    qdiscs: "tc qdisc add dev cost0 root tbf rate 8bit burst 1600 limit 10mb",
    backlog: 60,
    read: None,
    v6: false,
    sources: &SOURCES,
};
const FEW: Row = Row {
    sources: &["mark", "las"],
    ..CONGESTED
};
const ROWS: [Row; 9] = [
    CONGESTED,
    Row {
        name: "idle",
        backlog: 0,
        ..FEW
    },
    Row {
        name: "congested, IPv6",
        v6: true,
        ..FEW
    },
    Row {
        name: "congested, probe reads",
        read: Some(Read::Probe),
        ..FEW
    },
    Row {
        name: "idle pfifo_fast",
        qdiscs: "tc qdisc add dev cost0 root pfifo_fast",
        backlog: 0,
        ..FEW
    },
    Row {
        name: "idle mq, 4 pfifo",
        queues: 4,
        qdiscs: MQ_PFIFO,
        backlog: 0,
        ..FEW
    },
    Row {
        name: "idle mq, 64 pfifo",
        queues: 64,
        qdiscs: MQ_PFIFO,
        backlog: 0,
        ..FEW
    },
    Row {
        name: "idle mq, 64 pfifo_fast",
        queues: 64,
        qdiscs: "tc qdisc add dev cost0 root mq",
        backlog: 0,
        ..FEW
    },
    Row {
        name: "idle mq, 4096 pfifo_fast",
        queues: 4096,
        qdiscs: "tc qdisc add dev cost0 root mq",
        backlog: 0,
        ..FEW
    },
];
const MQ_PFIFO: &str = "tc qdisc add dev cost0 root handle 1: mq
    for class in $(tc class show dev cost0 | cut -d' ' -f3); do
        tc qdisc add dev cost0 parent $class pfifo
    done";

pub fn measure(plan: &Plan) -> Result<()> {
    for row in ROWS.iter().filter(|row| plan.wants(row.name)) {
        let host = Host::new()?;
        host.sh(&format!(
            "ip link add cost0 numtxqueues {} type veth peer name cost1
             ip address add {}/24 dev cost0
             ip link set cost0 up; ip link set cost1 up
             ip neighbour add {} lladdr 02:00:00:00:00:02 dev cost0
             {}",
            row.queues,
            Pair::SENDER[0],
            Pair::RECEIVER[0],
            row.qdiscs
        ))?;
        host.run(|| measure_row(plan, row))?;
    }
    Ok(())
}

fn measure_row(plan: &Plan, row: &Row) -> Result<()> {
    rate::pin(0)?;
    let socket = UdpSocket::bind((Pair::SENDER[0], 0))?;
    for _ in 0..row.backlog {
        socket.send_to(&[0; 1400], (Pair::RECEIVER[0], 9))?;
    }
    // The least urgent packet that there is, and then the most urgent.
    let packet = |rank: u16, port: u16, traffic_class: u8| {
        let mut payload = [0; 1400];
        payload[..2].copy_from_slice(&rank.to_be_bytes());
        let mut datagram = Datagram::udp(5555, &payload);
        datagram.body[..2].copy_from_slice(&port.to_be_bytes());
        (datagram.v6, datagram.traffic_class) = (row.v6, traffic_class);
        (
            datagram.frame(),
            Context {
                mark: rank.into(),
                priority: rank.into(),
                length: 0,
            },
        )
    };
    let (extremes, (frame, context)) = (
        [packet(100, 1, 1 << 2), packet(1, 2, 48 << 2)],
        packet(20, 3, 46 << 2),
    );

    let mut rigs = vec![("empty", Rig::empty()?)];
    for source in row.sources {
        // The range must stay wide, or the rule would stop short of its score test.
        let tuning = network::Flags::read(&format!("--rank {source} -T 4294967295"))?
            .request
            .tuning;
        let rig = Rig::on_interface("cost0", &tuning, row.read)?;
        for (frame, context) in &extremes {
            rig.run(frame, context, 200)?;
        }
        rigs.push((source, rig));
    }
    for run in plan.runs(21) {
        for (name, rig) in &rigs {
            let start = Instant::now();
            rig.run(&frame, &context, REPEAT)?;
            emit(
                row.name,
                name,
                run,
                [("ns", start.elapsed().as_nanos() as f64 / f64::from(REPEAT))],
            );
        }
    }
    for (name, rig) in &rigs[1..] {
        // Only a packet with a rank and a readable queue gets as far as the registers.
        let registers = rig.registers()?;
        ensure!(registers.counter > REPEAT, "{name} did not reach the rule");
        ensure!(
            row.backlog == 0 || registers.min < registers.max,
            "{name} skipped the score test"
        );
    }
    Ok(())
}

pub fn report(samples: &Samples) -> Report {
    let mut report = Report::default();
    let mut lines = Vec::new();
    for row in samples.rows("ns") {
        for contender in samples.contenders(row) {
            let (ns, ratio) = (
                samples.spread(row, contender, "ns"),
                samples.ratio(row, contender, "empty", "ns"),
            );
            let target = match (row, contender) {
                (HEADLINE, "mark") => verdict([("1.6", ratio.median <= 1.6)]),
                (HEADLINE, "las") => verdict([("2.5", ratio.median <= 2.5)]),
                _ => String::new(),
            };
            if row == HEADLINE {
                report.headline.insert(contender.into(), ns.median.into());
            } else if contender == "empty" {
                continue;
            }
            lines.push(vec![
                row.into(),
                contender.into(),
                format!("{ns:.1}"),
                format!("{:.2}", ratio.median),
                target,
            ]);
        }
    }
    report.table(
        &["Queue", "Rank", "ns a packet", "Times empty", "Target"],
        lines,
    );
    let panels = [(HEADLINE, "ns", "ns a packet")];
    report.chart = Some(Box::new(Chart::new("cost", samples, &panels)));
    report
}
