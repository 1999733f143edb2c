//! `cargo xtask bench`: builds `xtask/bench` and runs its measurements where they can be made.
//!
//! A benchmark measures here, in the virtual machine, or both. Each part prints its samples, and a
//! last step turns them all into one report.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use crate::cross::Arch;
use crate::run::{self, Run};
use crate::{setup, vm};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Benchmark {
    /// Pages, calls and transfers, in a household and on a single link, against cake and others
    #[value(aliases = ["tcp", "peers"])]
    Everyday,
    /// Lines whose rate changes, under adapt and beside a shaper that is told each rate
    Adapt,
    /// Instructions a packet, in the virtual machine
    Instructions,
    /// Nanoseconds a packet
    Cost,
    /// Small-packet send rate with and without RIFO
    Rate,
    /// Kernel memory, and the time that commands take
    Footprint,
    /// The exporter's time and memory with 100 interfaces
    Export,
    /// What a thousand cycles of attach, set and detach leave behind
    Leaks,
    /// The CPU time of a change of rate, and a call under twenty of them a second
    Retune,
    /// The service's CPU time and its probes, with a thousand interfaces and with many routes
    Service,
    /// Setting up and tuning a stand-in for a switch, over gRPC
    Switch,
    /// The waits that `top` and the exporter show, against those that a receiver measures
    Top,
    /// Other settings beside the defaults, with the reasons why a link idles
    Tuning,
}

#[derive(clap::Args)]
#[expect(clippy::struct_excessive_bools, reason = "they are flags")]
pub struct Options {
    benchmark: Benchmark,
    /// Print JSON in place of tables
    #[arg(long)]
    json: bool,
    /// Repeat each measurement this often (default: depends on the benchmark)
    #[arg(long, value_name = "N")]
    runs: Option<std::num::NonZeroU32>,
    /// Measure only the rows whose names contain this, or one of several texts between bars
    #[arg(long, value_name = "TEXT")]
    only: Option<String>,
    /// For everyday and adapt: every row, and not the short set
    #[arg(long)]
    full: bool,
    /// For everyday and adapt: measure only the contenders whose names contain this, such as RIFO
    #[arg(long, value_name = "TEXT")]
    contender: Option<String>,
    /// For everyday and adapt: measure this rifo-user program, such as that of another release
    #[arg(long, value_name = "PATH")]
    rifo: Option<PathBuf>,
    /// For adapt: also measure a line that follows this file in mahimahi's format; may be repeated
    #[arg(long, value_name = "PATH")]
    trace: Vec<PathBuf>,
    /// For adapt: also measure cake under this program (see docs/performance.md)
    #[arg(long, value_name = "PATH")]
    rival: Option<PathBuf>,
    /// Skip the rows that need the virtual machine
    #[arg(long)]
    no_vm: bool,
    /// Draw the benchmark's chart in docs/charts
    #[arg(long)]
    charts: bool,
}

/// Both at once: apart, their dependencies have other features, and the library is built twice.
fn build() -> Result<(PathBuf, PathBuf)> {
    let packages = ["--package=rifo-user", "--package=rifo-bench"];
    let built = run::executables(run::cargo().args(["build", "--release"]).args(packages))?;
    let path = |name: &str| {
        let program = built.iter().find(|it| it["target"]["name"] == name);
        let path = program.and_then(|it| it["executable"].as_str());
        path.map(PathBuf::from)
            .with_context(|| format!("cargo did not build {name}"))
    };
    Ok((path("rifo-user")?, path("rifo-bench")?))
}

pub fn run(options: &Options) -> Result<()> {
    let everyday = matches!(options.benchmark, Benchmark::Everyday | Benchmark::Adapt);
    ensure!(
        everyday || (options.contender.is_none() && options.rifo.is_none()),
        "only everyday and adapt take --contender and --rifo"
    );
    ensure!(
        options.benchmark == Benchmark::Adapt
            || (options.trace.is_empty() && options.rival.is_none()),
        "only adapt takes --trace and --rival"
    );
    let find = |path: &PathBuf| {
        fs::canonicalize(path).with_context(|| format!("cannot find {}", path.display()))
    };
    setup::toolchain()?;
    setup::programs("the tools that the benchmarks use", &[("tc", "iproute2")])?;
    let (mut rifo, bench) = build()?;
    if let Some(other) = &options.rifo {
        rifo = find(other)?;
    }
    let name = options
        .benchmark
        .to_possible_value()
        .unwrap_or_default()
        .get_name()
        .to_owned();
    let mut measure = vec![
        "measure".into(),
        name.clone(),
        format!("--rifo={}", rifo.display()),
    ];
    measure.extend(options.runs.map(|runs| format!("--runs={runs}")));
    measure.extend(options.only.as_ref().map(|only| format!("--only={only}")));
    measure.extend((options.contender.as_ref()).map(|it| format!("--contender={it}")));
    measure.extend(options.full.then(|| "--full".into()));

    let files = options.trace.iter().map(|it| ("trace", it));
    for (flag, path) in files.chain(options.rival.iter().map(|it| ("rival", it))) {
        measure.push(format!("--{flag}={}", find(path)?.display()));
    }

    let mut samples = Vec::new();
    if options.benchmark != Benchmark::Instructions {
        samples = run::as_root(&bench).args(&measure).read()?.into_bytes();
    }
    if everyday || matches!(options.benchmark, Benchmark::Instructions | Benchmark::Top) {
        if options.no_vm {
            eprintln!("SKIPPED: the rows that need the virtual machine (--no-vm)");
        } else {
            if everyday {
                measure.push(format!("--packages={}", setup::household()?.display()));
            }
            let command = [vec![bench.display().to_string()], measure].concat();
            samples.extend(in_machines(&command)?);
        }
    }
    let file = run::scratch("bench")?.join(format!("{name}.jsonl"));
    fs::write(&file, samples)?;

    if options.charts && options.benchmark == Benchmark::Top {
        setup::programs("a terminal for the picture", &[("tmux", "tmux")])?;
        // That kernel has the qdiscs that most hosts have.
        let script = r#"mkdir -p /dev/pts; mount -t devpts pts /dev/pts
            TMUX_TMPDIR=$TMPDIR exec "$0" picture "$1""#;
        let programs = [&bench, &rifo].map(|it| it.display().to_string());
        let command = [&["sh", "-ec", script].map(String::from)[..], &programs].concat();
        let mut picture = Vec::new();
        vm::Machine::prepare(vm::Kernel::Linux6_12, Arch::HERE, vm::Clock::Counted)?
            .run_into(&command, &mut picture)?;
        fs::write(run::workspace().join("docs/charts/top.svg"), picture)?;
    }
    let mut report = Command::new(bench);
    report
        .args(["report", &name])
        .arg(file)
        .args(options.json.then_some("--json"));
    if options.charts {
        report
            .arg("--charts")
            .arg(run::workspace().join("docs/charts"));
    }
    report.run()
}

/// Shares the rows out among one machine for each CPU. They count time in instructions, so they
/// cannot disturb each other.
fn in_machines(command: &[String]) -> Result<Vec<u8>> {
    let shards = std::thread::available_parallelism()?.get().min(8);
    let machines = (0..shards)
        .map(|_| vm::Machine::prepare(vm::Kernel::Linux6_12, Arch::HERE, vm::Clock::Counted));
    let machines = machines.collect::<Result<Vec<_>>>()?;
    let measure = |shard, machine: vm::Machine| {
        let flags = [
            "--in-vm".into(),
            format!("--shard={shard}"),
            format!("--shards={shards}"),
        ];
        let mut samples = Vec::new();
        machine
            .run_into(&[command, &flags].concat(), &mut samples)
            .map(|()| samples)
    };
    let jobs = machines
        .into_iter()
        .enumerate()
        .map(|(shard, it)| move || measure(shard, it));
    Ok(vm::together(jobs.collect())?.concat())
}
