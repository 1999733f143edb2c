//! Runs the P4 source on BMv2, with the generated scripts and real packets.

mod bench;
mod frames;

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rifo_common::packet::{self, Framing};
use rifo_common::rank::DEFAULT_HEADER_PORT;

use self::bench::Bench;
use crate::Places;

/// In the second pipe, so that its workers have another to visit.
const PORT: u16 = 130;
/// A front port, the scheduled port, and the recirculation ports of the two pipes.
const PORTS: [u16; 4] = [1, PORT, 68, 196];
const ROUTES: &str = "--route 192.0.2.0/24=130,2001:db8::/64=130,02:00:00:00:00:02=130";

struct Trial<'a> {
    places: &'a Places,
    arithmetic: &'a str,
    bench: Bench<4>,
}

pub fn check(places: &Places, switch: &Path, shell: &Path, arithmetic: &str) -> Result<()> {
    let program = places.folder("bmv2", arithmetic).join("bmv2.json");
    let bench = Bench::start(switch, shell, &program, PORTS)?;
    let mut trial = Trial {
        places,
        arithmetic,
        bench,
    };
    let say = |result: String| println!("BMv2, {arithmetic}: {result}");
    trial.script("setup", "-B 20")?;
    say(trial.congestion()?);
    // A second time, over the first. Then lengths come from us and not from the queue.
    trial.script("setup", "-B 20")?;
    trial.bench.run("table_clear rifo_ports")?;
    say(trial.parsing()?);
    say(trial.workers()?);
    say(trial.vectors()?);
    Ok(())
}

impl Trial<'_> {
    fn script(&mut self, command: &str, flags: &str) -> Result<Vec<u64>> {
        let arithmetic = self.arithmetic;
        let arguments =
            format!("{command} --target bmv2 --arithmetic {arithmetic} {ROUTES} {flags}");
        self.bench.run(&self.places.script(&arguments)?)
    }

    fn set_length(&mut self, length: &str) -> Result<()> {
        self.bench
            .run(&format!("register_write rifo_lengths {PORT} {length}"))
            .map(drop)
    }

    /// What comes out of the scheduled port, once everything sent so far has been dealt with.
    fn drain(&self) -> Result<Vec<Vec<u8>>> {
        let [input, output, ..] = &self.bench.wires;
        input.send(&frames::marker())?;
        let mut frames = Vec::new();
        loop {
            match output.receive()? {
                frame if frame == frames::marker() => return Ok(frames),
                frame => frames.push(frame),
            }
        }
    }

    fn offer(&self, frame: &[u8]) -> Result<Vec<Vec<u8>>> {
        self.bench.wires[0].send(frame)?;
        self.drain()
    }

    /// Two flows, each as fast as the port, and the switch's own queue.
    fn congestion(&mut self) -> Result<String> {
        self.bench
            .run(&format!("set_queue_depth 1000\nset_queue_rate 100 {PORT}"))?;
        let (urgent, bulk) = (frames::ranked(10, false), frames::ranked(40, false));
        for _ in 0..200 {
            self.bench.wires[0].send(&bulk)?;
            self.bench.wires[0].send(&urgent)?;
            std::thread::sleep(Duration::from_millis(8));
        }
        let delivered = self.drain()?;
        self.bench.run(&format!("set_queue_rate 1000000 {PORT}"))?;
        let won = delivered.iter().filter(|frame| **frame == urgent).count();
        let result = format!(
            "the urgent of two flows got {won} of {} packets",
            delivered.len()
        );
        ensure!(won * 3 > delivered.len() * 2, "only: {result}");

        // Each counter is bytes and then packets.
        let stats = self.script("stats", "")?;
        let [admitted, full, rank] = [1, 3, 5].map(|index| stats.get(index).copied().unwrap_or(0));
        ensure!(
            admitted == delivered.len() as u64 && admitted + full + rank == 400,
            "the counters say {stats:?}, but {result}"
        );
        Ok(result)
    }

    fn parsing(&mut self) -> Result<String> {
        let assorted = frames::assorted();
        for (length, observe) in [("0", "off"), ("20", "on"), ("20", "off")] {
            self.script("tune", &format!("-B 20 --observe {observe}"))?;
            self.set_length(length)?;
            for (name, frame) in &assorted {
                let parsed =
                    packet::parse(&frame[..], Framing::Ethernet, 0, Some(DEFAULT_HEADER_PORT));
                let ranked = parsed.is_ok_and(|it| it.header_rank().is_some());
                let mut expected = vec![frame.clone()];
                if ranked && (length, observe) == ("20", "off") {
                    expected.clear();
                } else if matches!(frame[12..14], [0x81, 0] | [0x88, 0xa8]) {
                    expected[0].drain(12..16);
                }
                ensure!(
                    self.offer(frame)? == expected,
                    "'{name}' is treated otherwise than on a host, at length {length}"
                );
            }
        }
        ensure!(
            self.offer(&frames::without_route())?.is_empty(),
            "a packet had no route, and left"
        );
        Ok(format!(
            "{} kinds of frame are ranked as on a host, and leave unchanged",
            assorted.len()
        ))
    }

    /// We play the generator, and the loop of each recirculation port.
    fn workers(&mut self) -> Result<String> {
        let read = format!("register_read rifo_lengths {PORT}");
        self.set_length("7")?;
        let [_, _, first_pipe, second_pipe] = &self.bench.wires;
        second_pipe.send(&frames::worker(false, 0, 0))?;
        ensure!(
            second_pipe.receive()? == frames::worker(true, PORT, 7),
            "a worker was not filled"
        );
        let report = frames::worker(true, PORT, 13);
        second_pipe.send(&report)?;
        ensure!(
            first_pipe.receive()? == report,
            "a worker did not go on to the next pipe"
        );
        ensure!(
            self.bench.run(&read)? == [13],
            "a worker's length was not stored"
        );

        self.offer(&frames::worker(true, PORT, 999))?;
        ensure!(
            self.bench.run(&read)? == [13],
            "a front port forged a worker"
        );
        Ok("workers fetch, store and relay a length, and a front port cannot forge one".into())
    }

    fn vectors(&mut self) -> Result<String> {
        let (mut files, mut packets) = (0, 0);
        for entry in fs::read_dir(self.places.workspace.join("rifo-user/tests/vectors"))? {
            let path = entry?.path();
            let text = fs::read_to_string(&path)?;
            let mut lines = text.lines();
            let flags = lines
                .next()
                .and_then(|it| it.strip_prefix('#'))
                .context("no flags")?;
            let Some(flags) = flags.strip_suffix(&format!("--arithmetic {}", self.arithmetic))
            else {
                continue;
            };
            self.script("tune", flags)?;
            self.bench.run(&format!(
                "register_write rifo_min {PORT} 65535\nregister_write rifo_max {PORT} 0"
            ))?;
            for (index, expected) in lines.skip(1).enumerate() {
                let row = self.replay(expected, index % 2 == 1)?;
                ensure!(
                    row == expected,
                    "{}: expected {expected}, got {row}",
                    path.display()
                );
                packets += 1;
            }
            files += 1;
        }
        ensure!(files > 0, "there are no vectors");
        Ok(format!(
            "{files} vectors reproduced, {packets} packets over IPv4 and IPv6"
        ))
    }

    /// Sends the packet of a vector's row, and returns the row as the switch has it.
    fn replay(&mut self, row: &str, v6: bool) -> Result<String> {
        let mut columns = row.split(',');
        let (rank, length) = columns
            .next()
            .zip(columns.next())
            .context("a row is too short")?;
        self.set_length(length)?;
        let passed = !self.offer(&frames::ranked(rank.parse()?, v6))?.is_empty();
        let read = format!("register_read rifo_min {PORT}\nregister_read rifo_max {PORT}");
        let words: [u64; 2] = self
            .bench
            .run(&read)?
            .try_into()
            .ok()
            .context("a register was not read")?;
        let ([min, max], [counter, copy]) =
            (words.map(|it| it & 0xffff_ffff), words.map(|it| it >> 32));
        ensure!(counter == copy, "the two copies of Counter differ");
        let verdict = if passed { "admit" } else { "drop" };
        Ok(format!("{rank},{length},{min},{max},{counter},{verdict}"))
    }
}
