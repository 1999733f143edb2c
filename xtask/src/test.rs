//! `cargo xtask test`.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde_json::Value;

use crate::compat::Releases;
use crate::cross::Arch;
use crate::run::{self, Run};
use crate::toolchain::{Compiler, find_program};
use crate::{package, setup, vm};

/// The test program that needs root and a real kernel. Cargo builds it only when it is named.
const KERNEL_TESTS: &str = "kernel";
/// The one that tells those who run plain `cargo test` so.
const NOTICE: &str = "skipped";
/// The kernel tests that need the earlier releases' programs.
const TAKE_OVERS: &str = "upgrade::";
/// The kernel tests of what kernels differ in most. Emulation is slow, so a whole run gives only these to
/// both of Debian's kernels, and deals the others out between the two.
const ON_EVERY_KERNEL: &str = "^(datapath|random|random_service|verifier)::|two_cpus";

#[derive(clap::Args)]
pub struct Options {
    /// Run only the tests whose names contain this, and skip the lints
    filter: Option<String>,
    /// Skip the virtual machines, and with them what this machine's kernel lacks
    #[arg(long)]
    no_vm: bool,
    /// Run only the kernel tests, and all of them, on this kernel
    #[arg(long, value_name = "KERNEL", conflicts_with = "no_vm")]
    vm: Option<vm::Kernel>,
    /// For another architecture than this machine's, run only the kernel tests, under qemu
    #[arg(long, default_value_t = Arch::HERE, conflicts_with = "no_vm")]
    arch: Arch,
    /// The length of the sequence of random operations (default: a short one)
    #[arg(long, value_name = "N")]
    steps: Option<u32>,
    /// The seed of that sequence; an even one swaps the two emulated kernels' shares of the tests
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

impl Options {
    /// For the kernel tests, as arguments of `env`.
    fn environment(&self) -> Vec<String> {
        let steps = self.steps.map(|it| format!("RIFO_STEPS={it}"));
        steps
            .into_iter()
            .chain([format!("RIFO_SEED={}", self.seed)])
            .collect()
    }
}

pub fn lint() -> Result<()> {
    lints(run::cargo)?()
}

/// Installs what they need and checks the formatting, and returns the part that takes long.
fn lints(cargo: fn() -> Command) -> Result<impl FnOnce() -> Result<()>> {
    setup::toolchain()?;
    let compiler = Compiler::find().context("no eBPF compiler; run `cargo xtask setup`")?;
    let linker = find_program("bpf-linker").context("no bpf-linker; run `cargo xtask setup`")?;
    let driver = setup::linters(&compiler)?;
    run::cargo().args(["fmt", "--all", "--check"]).run()?;
    Ok(move || {
        for targets in ["--all-targets", &format!("--test={KERNEL_TESTS}")] {
            cargo()
                .args(["clippy", "--workspace", targets, "--", "-Dwarnings"])
                .run()?;
        }
        cargo()
            .args([
                "clippy",
                "--workspace",
                "--exclude=rifo-bench",
                "--exclude=rifo-fuzz",
                "--exclude=rifo-lab",
                "--exclude=rifo-p4",
                "--exclude=rifo-sim",
            ])
            .args(["--no-default-features", "--", "-Dwarnings"])
            .run()?;
        compiler
            .cargo("check", &linker, std::env::consts::ARCH)
            .arg("--target-dir")
            .arg(run::scratch("lint-bpf")?)
            .current_dir(run::workspace())
            .env("RUSTC_WORKSPACE_WRAPPER", driver)
            .env("CLIPPY_ARGS", "-Dwarnings")
            .run()
    })
}

pub fn tools() -> Result<()> {
    setup::programs(
        "the tools that the tests use",
        &[
            ("ip", "iproute2"),
            ("tc", "iproute2"),
            ("nft", "nftables"),
            ("ethtool", "ethtool"),
            ("strace", "strace"),
            ("setpriv", "util-linux"),
            ("wg", "wireguard-tools"),
            ("tmux", "tmux"),
            ("systemd-analyze", "systemd"),
        ],
    )
}

pub fn build_kernel_tests(arch: Arch) -> Result<String> {
    let mut cargo = arch.cargo("test")?;
    let built = run::executables(cargo.args(["--no-run", "--test", KERNEL_TESTS]))?;
    named(&built, KERNEL_TESTS, true)
}

/// The path of one of the programs that were built, or of its tests.
fn named(built: &[Value], name: &str, tests: bool) -> Result<String> {
    let is_it = |it: &&Value| it["target"]["name"] == name && it["profile"]["test"] == tests;
    let path = built
        .iter()
        .find(is_it)
        .and_then(|it| it["executable"].as_str());
    Ok(path
        .with_context(|| format!("{name} was not built"))?
        .into())
}

/// The release build: it is what ships, and emulation is slow enough without debug code.
fn cargo_test() -> Command {
    let mut command = run::cargo();
    command.args(["test", "--release", "--workspace", "--exclude=rifo-fuzz"]);
    // Only a benchmark's call uses these, and they take as long to optimise as our own library.
    for name in ["str0m", "dimpl", "sctp-proto"] {
        command.arg(format!(
            "--config=profile.release.package.{name}.opt-level=0"
        ));
    }
    command
}

fn without_privileges(options: &Options) -> Result<()> {
    let built = run::executables(cargo_test().arg("--no-run"))?;
    let is_test = |it: &&Value| it["profile"]["test"] == true && it["target"]["name"] != NOTICE;
    let tests = built.iter().filter(is_test);
    for path in tests.filter_map(|it| it["executable"].as_str()) {
        Command::new(path).args(&options.filter).run()?;
    }
    cargo_test().arg("--doc").args(&options.filter).run()
}

/// The folder that has the API server. Only CI must have one.
fn kubernetes() -> Result<Option<PathBuf>> {
    let is_due = find_program("micromamba").is_some() || env::var_os("CI").is_some();
    is_due.then(setup::kubernetes).transpose()
}

/// Runs the tests that `choice` picks, each of which has its variable among `tools`.
fn on_this_kernel(
    (program, choice): (&str, &[&str]),
    tools: &[(&str, Option<PathBuf>)],
    options: &Options,
) -> Result<()> {
    let variable = |(name, path): &(&str, Option<PathBuf>)| {
        Some(format!("{name}={}", path.as_ref()?.display()))
    };
    // One at a time: some of them measure shares of a link, and need the CPUs to fill it.
    run::as_root("env")
        .args(tools.iter().filter_map(variable))
        .args(options.environment())
        .args([program, "--test-threads=1"])
        .args(choice)
        .run()
}

pub fn all(options: &Options) -> Result<()> {
    setup::toolchain()?;
    if options.arch != Arch::HERE {
        return in_machines(&build_kernel_tests(options.arch)?, options, || Ok(()));
    }
    tools()?;
    let whole = options.vm.is_none() && options.filter.is_none();
    let upgrades = (options.filter.as_ref()).is_none_or(|it| it.contains("upgrade"));
    let wanted = options.vm.is_none() && upgrades;
    let releases = wanted.then(Releases::unpack).transpose()?.flatten();
    if wanted && releases.is_none() {
        let why = Releases::MISSING;
        eprintln!("\nSKIPPED: the checks against the earlier releases, since {why}");
    }
    let lints = whole.then(|| lints(run::modest_cargo)).transpose()?;
    let (program, programs) = std::thread::scope(|scope| {
        // It takes only the time that the tests leave, and they spend much of theirs waiting.
        let aside = scope.spawn(|| {
            lints.map_or(Ok(()), |it| it())?;
            (releases.as_ref().filter(|_| whole)).map_or(Ok(()), Releases::check_interfaces)?;
            releases.as_ref().map(Releases::programs).transpose()
        });
        let program = test(whole, options)?;
        let programs = aside.join().expect("the checks beside the tests panicked");
        anyhow::Ok((program, programs?))
    })?;
    if programs.is_some() {
        eprintln!("\nThe take-overs from the earlier releases");
        let filter = options.filter.as_deref().unwrap_or(TAKE_OVERS);
        on_this_kernel(
            (&program, &[filter]),
            &[("RIFO_RELEASES", programs)],
            options,
        )?;
    }
    Ok(())
}

/// Returns the program of the kernel tests.
fn test(whole: bool, options: &Options) -> Result<String> {
    if options.vm.is_none() {
        without_privileges(options)?;
    }
    let built = run::executables(cargo_test().args(["--no-run", "--test", KERNEL_TESTS]))?;
    let kernel_tests = named(&built, KERNEL_TESTS, true)?;
    if options.vm.is_none() {
        let tools = [
            ("RIFO_PROMTOOL", Some(setup::promtool()?)),
            ("RIFO_KUBERNETES", kubernetes()?),
        ];
        eprintln!("\nThe kernel tests, on this machine's kernel");
        let mut choice = vec!["--skip", TAKE_OVERS];
        choice.extend(options.filter.as_deref());
        on_this_kernel((&kernel_tests, &choice), &tools, options)?;
    }
    if whole && find_program("dpkg-deb").is_some() {
        eprintln!("\nThe Debian package");
        package::deb::check(named(&built, "rifo-user", false)?.as_ref())?;
    } else if whole {
        eprintln!("\nSKIPPED: the Debian package, for want of dpkg-deb");
    }

    if options.no_vm {
        eprintln!("\nSKIPPED: the kernel tests on Debian's kernels (--no-vm)");
        return Ok(kernel_tests);
    }
    let others = || {
        if !whole {
            return Ok(());
        }
        eprintln!("\nThe services, under systemd");
        package::deb::run_units(named(&built, "rifo-user", false)?.as_ref())?;
        crate::restricted::test(&kernel_tests)
    };
    in_machines(&kernel_tests, options, others).map(|()| kernel_tests)
}

/// A second emulated CPU halves the speed of the first, so only the tests that need it get one. The first
/// kernel is the quicker, so `others` has its CPU when it is done.
fn in_machines(
    program: &str,
    options: &Options,
    others: impl FnOnce() -> Result<()> + Send,
) -> Result<()> {
    let mut others = Some(others);
    let kernels = (options.vm.as_ref()).map_or(vm::Kernel::value_variants(), std::slice::from_ref);
    // The guest sorts the tests, since this machine may not be able to run their program.
    let script = r#"cpus=$1 program=$2 always=$3 share=$4; shift 4
        names=$("$program" --list --format=terse "$@" | sed -n "s/: test$//p")
        [ -n "$names" ] || [ $# != 0 ] || exit 1
        names=$(echo "$names" | grep -E "$always"; echo "$names" | grep -vE "$always" | sed -n "$share"p)
        names=$(echo "$names" | grep $([ "$cpus" = 1 ] && echo -v) two_cpus)
        [ -z "$names" ] || exec "$program" --test-threads=1 --color=never --exact $names"#;
    for cpus in [1, 2] {
        let (mut jobs, arch) = (Vec::new(), options.arch);
        for (kernel, place) in kernels.iter().zip(0..) {
            // As sed counts lines.
            let share = match (&options.vm, &options.filter) {
                (None, None) => format!("{}~2", 1 + (place ^ options.seed) % 2),
                _ => String::new(),
            };
            let mut command = vec!["env".into(), "RIFO_TEST_VM=1".into()];
            command.extend(options.environment());
            command.extend(["sh", "-c", script, "sh"].map(String::from));
            command.extend([
                cpus.to_string(),
                program.into(),
                ON_EVERY_KERNEL.into(),
                share,
            ]);
            command.extend(options.filter.clone());
            let machine = vm::Machine::prepare(*kernel, arch, vm::Clock::Real(cpus))?;
            let name = format!("Linux {kernel} on {arch}, {cpus} CPU(s)");
            let log = run::scratch("vm")?.join(format!("tests-{kernel}-{arch}.log"));
            eprintln!(
                "\nStarting the kernel tests of {name}; {} shows how far they are",
                log.display()
            );
            let others = others.take();
            jobs.push(move || {
                let result = machine.run_into(&command, &mut fs::File::create(&log)?);
                println!("\n{name}:{}", fs::read_to_string(&log)?);
                result.with_context(|| format!("the tests failed on {name}"))?;
                others.map_or(Ok(()), |it| it())
            });
        }
        vm::together(jobs)?;
    }
    Ok(())
}
