//! `bench top`: the waits that `top` and the exporter show, beside those that a receiver measures.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rifo_user::lab::Host;
use rifo_user::lab::mix::{Mix, Stream};
use rifo_user::settings::Rate;
use serde_json::Value;

use crate::Plan;
use crate::network::{Network, Path, Queue, Setup};
use crate::report::{Report, verdict};
use crate::sample::{Samples, emit, mean};

const WARM_UP: Duration = Duration::from_secs(3);
const WINDOW: Duration = Duration::from_secs(8);

/// A name, flags, the uploads, and each stream with the lane that it stands for.
type Row = (
    &'static str,
    &'static str,
    usize,
    Vec<(Stream, &'static str)>,
);

fn rows() -> [Row; 4] {
    let flood = Stream::Flood(Rate::from_bits(11_000_000));
    let (voice, video) = (Stream::Voice, Stream::BurstVideo);
    [
        (
            "voice, 2 floods",
            "",
            0,
            vec![(voice, "urgent"), (flood, "bulk"), (flood, "bulk")],
        ),
        ("burst video, 4 uploads", "", 4, vec![(video, "urgent")]),
        (
            "voice, 4 uploads, one lane",
            "--lanes 1",
            4,
            vec![(voice, "all")],
        ),
        (
            "2 floods, one lane",
            "-B 50",
            0,
            vec![(flood, "all"), (flood, "all")],
        ),
    ]
}

/// A command that ends with its measurement.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn scrape(host: &Host) -> Result<String> {
    let (mut stream, mut page) = (
        host.run(|| TcpStream::connect("127.0.0.1:9743"))?,
        String::new(),
    );
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    Ok(page)
}

fn run(plan: &Plan, (name, flags, uploads, streams): &Row, number: u32) -> Result<()> {
    let network = Network::new(Setup::new(Path::Local, 20, 0), Queue::Rifo(flags))?;
    let (host, mut mix) = (&network.pair.sender, Mix::new(WARM_UP, WINDOW));
    (mix.uploads, mix.streams) = (*uploads, streams.iter().map(|it| it.0).collect());
    host.configure("lo", &[])?;
    let start = |arguments: &[&str]| {
        let mut command = Command::new(&plan.rifo);
        command
            .args(arguments)
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        host.run(|| command.spawn().map(Running))
    };
    let (_exporter, mut top) = (start(&["export"])?, start(&["top", "--json"])?);
    let mut lines = BufReader::new(top.0.stdout.take().context("top has no output")?).lines();
    lines.next().context("top ended")??;

    let (began, mut reports) = (Instant::now(), Vec::<Value>::new());
    let (outcome, page) = std::thread::scope(|scope| {
        let traffic = scope.spawn(|| mix.run(&network.pair));
        // The first scrape starts the exporter's looks, and the last ends its window.
        let mut page = None;
        for line in lines {
            match began.elapsed() {
                early if early < WARM_UP => {}
                late if late > WARM_UP + WINDOW => break,
                _ => {
                    reports.extend(
                        page.map(|_| serde_json::from_str(&line?).context("top's JSON"))
                            .transpose()?,
                    );
                    page = Some(scrape(host)?);
                }
            }
        }
        let outcome = traffic.join().ok().context("the traffic failed")??;
        anyhow::Ok((outcome, page.unwrap_or_default()))
    })?;

    for lane in ["urgent", "bulk", "all"] {
        let heard = (outcome.streams.iter().zip(streams)).filter(|it| it.1.1 == lane);
        let delays = heard.flat_map(|it| &it.0.delays);
        let delays: Vec<_> = delays.map(|it| it.as_secs_f64() * 1e3).collect();
        if delays.is_empty() {
            continue;
        }
        let all = reports
            .iter()
            .filter_map(|it| it["lanes"].as_array())
            .flatten();
        let shown = all.filter(|it| it["name"] == lane);
        let shown: Vec<_> = shown.filter_map(|it| it["wait_ms"].as_f64()).collect();
        let sample = format!("rifo_wait_seconds{{interface=\"lab0\",lane=\"{lane}\"}} ");
        let exported = page.lines().find_map(|it| it.strip_prefix(&sample));
        let exported: f64 = exported.context("the exporter shows no wait")?.parse()?;
        let values = [
            ("receiver", mean(&delays)),
            ("top", mean(&shown)),
            ("exporter", exported * 1e3),
        ];
        let place = if plan.in_vm { "emulated" } else { "here" };
        emit(&format!("{name}, {place}"), lane, number, values);
    }
    Ok(())
}

pub fn measure(plan: &Plan) -> Result<()> {
    for number in plan.runs(1) {
        for row in rows().iter().filter(|it| plan.takes(it.0)) {
            run(plan, row, number)?;
        }
    }
    Ok(())
}

pub fn report(samples: &Samples) -> Report {
    let mut lines = Vec::new();
    for row in samples.rows("top") {
        for lane in samples.contenders(row) {
            let [truth, top, exporter] =
                ["receiver", "top", "exporter"].map(|it| samples.spread(row, lane, it));
            let near = |shown: f64| (shown - truth.median).abs() <= (0.2 * truth.median).max(1.0);
            let target = verdict([
                ("top", near(top.median)),
                ("exporter", near(exporter.median)),
            ]);
            let figures = [truth, top, exporter].map(|it| format!("{it:.1}"));
            lines.push([&[row.into(), lane.into()], &figures[..], &[target]].concat());
        }
    }
    let mut report = Report::default();
    report.table(
        &["Row", "Lane", "Receiver, ms", "top", "Exporter", "Target"],
        lines,
    );
    report
}
