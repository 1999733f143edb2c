//! `bench service`: the service with many interfaces and many routes.

use std::fmt::Write as _;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rifo_user::lab::Host;

use crate::Plan;
use crate::report::{Report, verdict};
use crate::retune::{cpu_ms, run};
use crate::sample::{Samples, emit};

const ROW: &str = "service";
const COUNTS: [u32; 2] = [100, 1000];
const ROUTES: u32 = 100_000;
const CHANGES: u32 = 50;
const FILE: &str =
    "version = 2\n[default_route]\nrate = '1gbit'\n[interfaces.'lab*']\nrate = '100mbit'";

/// It ends when it is dropped.
struct Service {
    process: Child,
    slowest_probe: Duration,
}

impl Service {
    /// Probes it all the while, until it is ready.
    fn start(plan: &Plan, file: &Path) -> Result<Self> {
        let mut command = Command::new(&plan.rifo);
        command
            .args(["apply", "--follow", "--listen=9743"])
            .arg(file);
        let mut service = Self {
            process: command
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()?,
            slowest_probe: Duration::ZERO,
        };
        let start = Instant::now();
        while !service.probe()? {
            ensure!(
                start.elapsed() < Duration::from_mins(30),
                "the service never got ready"
            );
            ensure!(
                service.process.try_wait()?.is_none(),
                "the service has ended"
            );
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(service)
    }

    /// Whether it is ready. One that does not listen yet is not.
    fn probe(&mut self) -> Result<bool> {
        let (start, mut answer) = (Instant::now(), String::new());
        if let Ok(mut stream) = request("/readyz") {
            stream.read_to_string(&mut answer)?;
        }
        self.slowest_probe = self.slowest_probe.max(start.elapsed());
        Ok(answer.starts_with("HTTP/1.1 200"))
    }

    /// Of all its threads, in the kernel and outside it.
    fn cpu_ms(&self) -> Result<f64> {
        let process = nix::unistd::Pid::from_raw(self.process.id().cast_signed());
        let time = nix::time::ClockId::pid_cpu_clock_id(process)?.now()?;
        Ok(Duration::from(time).as_secs_f64() * 1e3)
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn request(path: &str) -> std::io::Result<TcpStream> {
    let mut stream = TcpStream::connect("127.0.0.1:9743")?;
    write!(stream, "GET {path} HTTP/1.1\r\n\r\n").map(|()| stream)
}

fn sample(plan: &Plan, file: &Path) -> Result<Vec<(&'static str, f64)>> {
    let (mut command, before) = (Command::new(&plan.rifo), cpu_ms()?);
    let ran = command
        .args(["apply", "--follow", "--dry-run"])
        .arg(file)
        .output()?;
    ensure!(ran.status.success(), "the dry run failed");
    let dry_run = cpu_ms()? - before;

    let mut service = Service::start(plan, file)?;
    let restart = service.cpu_ms()?;
    for change in 0..CHANGES {
        run(&plan.rifo, &format!("set lab1 --rate {}mbit", 51 + change))?;
    }
    // Time for it to act on what it has heard.
    std::thread::sleep(Duration::from_secs(2));
    let change = (service.cpu_ms()? - restart) / f64::from(CHANGES);

    let mut scrape = request("/metrics")?;
    let scrape = std::thread::spawn(move || scrape.read_to_end(&mut Vec::new()));
    while !scrape.is_finished() {
        service.probe()?;
        std::thread::sleep(Duration::from_millis(10));
    }
    let probe = service.slowest_probe.as_secs_f64() * 1e3;
    Ok(vec![
        ("dry_run_ms", dry_run),
        ("restart_ms", restart),
        ("change_ms", change),
        ("probe_ms", probe),
    ])
}

fn ip(host: &Host, commands: &str) -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, commands)?;
    host.sh(&format!("exec ip -batch {}", file.path().display()))?;
    Ok(())
}

pub fn measure(plan: &Plan) -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, FILE)?;
    for count in COUNTS
        .into_iter()
        .filter(|it| plan.wants(&format!("{it} interfaces")))
    {
        let (host, far, name) = (Host::new()?, Host::new()?, format!("{count} interfaces"));
        eprintln!("{name}");
        for host in [&host, &far] {
            host.sh(
                "echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6; exec ip link set lo up",
            )?;
        }
        for link in (0..count).map(|it| format!("lab{it}")) {
            host.connect(&link, &far, &link)?;
            [&host, &far]
                .iter()
                .try_for_each(|it| it.configure(&link, &[]))?;
        }
        ip(&host, "route add default dev lab0")?;
        let first = host
            .run(|| Service::start(plan, file.path()))?
            .slowest_probe;
        emit(
            ROW,
            &name,
            u32::MAX,
            [("probe_ms", first.as_secs_f64() * 1e3)],
        );
        for round in plan.runs(3) {
            emit(ROW, &name, round, host.run(|| sample(plan, file.path()))?);
        }
        if count == COUNTS[0] {
            let mut routes = String::new();
            for address in (0..ROUTES).map(|it| std::net::Ipv4Addr::from(0xc612_0000 + it)) {
                writeln!(routes, "route add {address} dev lab0")?;
            }
            ip(&host, &routes)?;
            let name = format!("{name} and {ROUTES} routes");
            for round in plan.runs(3) {
                emit(
                    ROW,
                    &name,
                    round,
                    host.run(|| sample(plan, file.path()))
                        .context(name.clone())?,
                );
            }
        }
    }
    Ok(())
}

pub fn report(samples: &Samples) -> Report {
    let [few, many] = COUNTS.map(|it| format!("{it} interfaces"));
    let line = |name: &str| {
        let of = |value| samples.spread(ROW, name, value);
        let growth = |value| samples.ratio(ROW, name, &few, value).median;
        let time = |value| match growth(value) {
            times if name == many => format!("{:.0}, {times:.1} times", of(value)),
            _ => format!("{:.0}", of(value)),
        };
        let is_linear =
            |value| of(value).median < 3000.0 && (name != many || growth(value) <= 12.0);
        let targets = verdict([
            ("dry run", is_linear("dry_run_ms")),
            ("restart", is_linear("restart_ms")),
            ("change", of("change_ms").median < 1.0),
            ("probes", of("probe_ms").max < 1000.0),
        ]);
        let rest = [
            format!("{:.3}", of("change_ms")),
            format!("{:.0}", of("probe_ms").max),
            targets,
        ];
        [[name.into(), time("dry_run_ms"), time("restart_ms")], rest].concat()
    };
    let heading = [
        "Host",
        "Dry run, CPU ms",
        "Restart, CPU ms",
        "A set --rate, CPU ms",
        "Slowest probe, ms",
        "Targets",
    ];
    let mut report = Report::default();
    report.table(
        &heading,
        samples.contenders(ROW).into_iter().map(line).collect(),
    );
    report
}
