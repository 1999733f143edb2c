//! `bench export`: the exporter with many interfaces.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream, UdpSocket};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rifo_user::control::{self, Mode, Request, Wish};
use rifo_user::lab::Host;
use rifo_user::settings::{Rank, Rate, Tuning};
use serde_json::Value;
use socket2::SockRef;

use crate::Plan;
use crate::report::{Report, verdict};
use crate::sample::{Samples, emit};

const ROW: &str = "export";
const INTERFACES: u8 = 100;
const ADDRESS: &str = "127.0.0.1:9743";
const REQUEST: &[u8] = b"GET /metrics HTTP/1.1\r\nHost: rifo\r\n\r\n";

/// Gives each interface a different number of packets, in eight bands of ranks.
fn populate(host: &Host, far: &Host) -> Result<Vec<Wish>> {
    host.sh("ip link set lo up; echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6")?;
    let request = Request {
        rate: Some(Rate::from_bits(1_000_000_000)),
        tuning: Tuning {
            rank: Some(Rank::Mark(u32::MAX)),
            ..Tuning::default()
        },
        ..Request::default()
    };
    let mut wishes = Vec::new();
    for number in 0..INTERFACES {
        let interface = format!("lab{number}");
        host.connect(&interface, far, &interface)?;
        host.configure(&interface, &[Ipv4Addr::new(198, 18, number, 1).into()])?;
        far.configure(&interface, &[])?;
        host.sh(&format!(
            "ip neighbour add 198.18.{number}.2 lladdr 02:00:00:00:00:02 dev {interface}"
        ))?;
        wishes.push(Wish {
            interface,
            request: Some(request),
        });
    }
    host.run(|| control::apply(&wishes, Mode::Change))?;
    let socket = host.run(|| UdpSocket::bind("0.0.0.0:0"))?;
    for number in 0..INTERFACES {
        for packet in 0..8 + u32::from(number) {
            SockRef::from(&socket).set_mark(1 + packet % 8 * 10)?;
            socket.send_to(b"rifo", (Ipv4Addr::new(198, 18, number, 2), 9))?;
        }
    }
    Ok(wishes)
}

fn request() -> Result<TcpStream> {
    let mut stream = TcpStream::connect(ADDRESS)?;
    stream.write_all(REQUEST)?;
    Ok(stream)
}

/// The page, and the milliseconds that it took.
fn scrape() -> Result<(String, f64)> {
    let (start, mut page) = (Instant::now(), String::new());
    request()?.read_to_string(&mut page)?;
    ensure!(page.starts_with("HTTP/1.1 200"), "{page}");
    Ok((page, start.elapsed().as_secs_f64() * 1e3))
}

/// How many of the page's counters and registers are as `stats --json` has them, and of how many.
fn compare(plan: &Plan, wishes: &[Wish], page: &str) -> Result<(u32, u32)> {
    let (mut equal, mut all) = (0, 0);
    for Wish { interface, .. } in wishes {
        let shown = Command::new(&plan.rifo)
            .args(["stats", interface, "--json"])
            .output()?;
        let stats: Value = serde_json::from_slice(&shown.stdout)?;
        let mut check = |name: &str, labels: &str, value: &Value| {
            equal += u32::from(page.contains(&format!(
                "\nrifo_{name}{{interface=\"{interface}\"{labels}}} {value}\n"
            )));
            all += 1;
        };
        for unit in ["packets", "bytes"] {
            for (outcome, count) in stats[unit].as_object().context("no counters")? {
                check(
                    &format!("{unit}_total"),
                    &format!(",outcome=\"{outcome}\""),
                    count,
                );
            }
        }
        for (name, key) in [
            ("rank_min", "min"),
            ("rank_max", "max"),
            ("tracked_packets", "counter"),
        ] {
            check(name, "", &stats["registers"][key]);
        }
    }
    Ok((equal, all))
}

fn peak_megabytes(process: u32) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
    let line = status
        .lines()
        .find_map(|it| it.strip_prefix("VmHWM:"))
        .context("no VmHWM")?;
    Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024e-6)
}

fn sample(plan: &Plan, wishes: &[Wish], exporter: u32) -> Result<()> {
    let start = Instant::now();
    while TcpStream::connect(ADDRESS).is_err() {
        ensure!(
            start.elapsed() < Duration::from_secs(10),
            "the exporter did not start"
        );
        std::thread::sleep(Duration::from_millis(20));
    }
    let (equal, all) = compare(plan, wishes, &scrape()?.0)?;
    let mut stalled = Vec::new();
    for (contender, new_stalled) in [("alone", 0), ("beside stalled clients", 10)] {
        for run in plan.runs(31) {
            for _ in 0..new_stalled {
                stalled.push(request()?);
            }
            std::thread::sleep(Duration::from_millis(400));
            let (page, milliseconds) = scrape()?;
            let values = [
                ("ms", milliseconds),
                ("mb", peak_megabytes(exporter)?),
                ("page_kb", page.len() as f64 / 1e3),
                ("equal", equal.into()),
                ("compared", all.into()),
            ];
            emit(ROW, contender, run, values);
        }
    }
    Ok(())
}

pub fn measure(plan: &Plan) -> Result<()> {
    let (host, far) = (Host::new()?, Host::new()?);
    let wishes = populate(&host, &far)?;
    host.run(|| {
        let mut exporter = Command::new(&plan.rifo)
            .arg("export")
            .stderr(Stdio::null())
            .spawn()?;
        let result = sample(plan, &wishes, exporter.id());
        exporter.kill()?;
        exporter.wait()?;
        result
    })
}

pub fn report(samples: &Samples) -> Report {
    let line = |it: &str| {
        let of = |value| samples.spread(ROW, it, value);
        vec![
            it.to_owned(),
            format!("{:.0}", of("ms")),
            format!("{:.1}", of("mb").max),
            format!("{:.0}", of("page_kb").max),
            format!("{} of {}", of("equal").min, of("compared").min),
            verdict([
                ("scrape", of("ms").median < 100.0),
                ("memory", of("mb").max < 20.0),
                ("figures", of("equal").min >= of("compared").max),
            ]),
        ]
    };
    let mut report = Report::default();
    report.table(
        &[
            "100 interfaces",
            "Scrape, ms",
            "Peak resident, MB",
            "Page, KB",
            "Equal to stats",
            "Targets",
        ],
        samples.contenders(ROW).into_iter().map(line).collect(),
    );
    report
}
