//! `cargo xtask test`.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::compat::FirstRelease;
use crate::run::{self, Run};
use crate::toolchain::{Compiler, find_program};
use crate::{package, setup, vm};

/// The test program that needs root and a real kernel.
const KERNEL_TESTS: &str = "kernel";

#[derive(clap::Args)]
pub struct Options {
    /// Run only the tests whose names contain this, and skip the lints
    filter: Option<String>,
    /// Skip the virtual machines, and with them what this machine's kernel lacks
    #[arg(long)]
    no_vm: bool,
    /// Run only the kernel tests, on this kernel
    #[arg(long, value_name = "KERNEL", conflicts_with = "no_vm")]
    vm: Option<vm::Kernel>,
    /// The length of the sequence of random operations (default: a short one)
    #[arg(long, value_name = "N")]
    steps: Option<u32>,
    /// The seed of that sequence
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
    setup::toolchain()?;
    let compiler = Compiler::find().context("no eBPF compiler; run `cargo xtask setup`")?;
    let linker = find_program("bpf-linker").context("no bpf-linker; run `cargo xtask setup`")?;
    let driver = setup::linters(&compiler)?;
    run::cargo().args(["fmt", "--all", "--check"]).run()?;
    run::cargo()
        .args(["clippy", "--workspace", "--all-targets", "--", "-Dwarnings"])
        .run()?;
    compiler
        .cargo("check", &linker, std::env::consts::ARCH)
        .arg("--target-dir")
        .arg(run::scratch("lint-bpf")?)
        .current_dir(run::workspace())
        .env("RUSTC_WORKSPACE_WRAPPER", driver)
        .env("CLIPPY_ARGS", "-Dwarnings")
        .run()
}

pub fn all(options: &Options) -> Result<()> {
    setup::toolchain()?;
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
    )?;
    let here = options.vm.is_none();
    if here && options.filter.is_none() {
        lint()?;
    }
    let upgrades = (options.filter.as_ref()).is_none_or(|it| it.contains("upgrade"));
    let first = (here && upgrades)
        .then(FirstRelease::unpack)
        .transpose()?
        .flatten();
    if let (Some(first), None) = (&first, &options.filter) {
        first.check_interface()?;
    }
    let first = first.map(|it| it.program()).transpose()?;

    // The release build: it is what ships, and emulation is slow enough without debug code.
    let cargo_test = || {
        let mut command = run::cargo();
        command.args(["test", "--release", "--workspace"]);
        command
    };
    let (mut kernel_tests, mut rifo) = (None, None);
    for report in run::executables(cargo_test().arg("--no-run"))? {
        let path = report["executable"].as_str().unwrap_or_default().to_owned();
        if report["target"]["name"] == KERNEL_TESTS {
            kernel_tests = Some(path);
        } else if here && report["profile"]["test"] == true {
            Command::new(path).args(&options.filter).run()?;
        } else if report["target"]["name"] == "rifo-user" && report["profile"]["test"] == false {
            rifo = Some(PathBuf::from(path));
        }
    }
    let kernel_tests = kernel_tests.context("the kernel tests were not built")?;
    if here {
        cargo_test().arg("--doc").args(&options.filter).run()?;
        eprintln!("\nThe kernel tests, on this machine's kernel");
        // One at a time: some of them measure shares of a link, and need the CPUs to fill it.
        run::as_root("env")
            .arg(format!("RIFO_PROMTOOL={}", setup::promtool()?.display()))
            .args(first.map(|it| format!("RIFO_FIRST_RELEASE={}", it.display())))
            .args(options.environment())
            .arg(&kernel_tests)
            .arg("--test-threads=1")
            .args(&options.filter)
            .run()?;
    }

    if here && options.filter.is_none() {
        if find_program("dpkg-deb").is_some() {
            eprintln!("\nThe Debian package");
            package::check(&rifo.context("rifo-user was not built")?)?;
        } else {
            eprintln!("\nSKIPPED: the Debian package, for want of dpkg-deb");
        }
    }

    if options.no_vm {
        eprintln!("\nSKIPPED: the kernel tests on Debian's kernels (--no-vm)");
        return Ok(());
    }
    let kernels = options
        .vm
        .as_ref()
        .map_or(vm::Kernel::value_variants(), std::slice::from_ref);
    in_machines(kernels, &kernel_tests, options)
}

/// A second emulated CPU halves the speed of the first, so only the tests that need it get one.
fn in_machines(kernels: &[vm::Kernel], program: &str, options: &Options) -> Result<()> {
    let listed = Command::new(program)
        .args(["--list", "--format=terse"])
        .args(&options.filter)
        .read()?;
    let names = listed
        .lines()
        .filter_map(|line| line.strip_suffix(": test"));
    let (parallel, serial): (Vec<_>, Vec<_>) = names.partition(|name| name.contains("two_cpus"));
    for (cpus, names) in [(1, serial), (2, parallel)]
        .into_iter()
        .filter(|it| !it.1.is_empty())
    {
        let start = [
            "RIFO_TEST_VM=1",
            program,
            "--test-threads=1",
            "--color=never",
            "--exact",
        ];
        let command: &Vec<_> = &(["env".into()].into_iter().chain(options.environment()))
            .chain(start.into_iter().chain(names).map(String::from))
            .collect();
        let mut jobs = Vec::new();
        for kernel in kernels {
            let machine = vm::Machine::prepare(*kernel, vm::Clock::Real(cpus))?;
            eprintln!(
                "\nStarting the kernel tests on Linux {kernel}, {cpus} CPU(s); this takes minutes"
            );
            jobs.push(move || {
                let mut output = Vec::new();
                let result = machine.run_into(command, &mut output);
                println!(
                    "\nLinux {kernel}, {cpus} CPU(s):{}",
                    String::from_utf8_lossy(&output)
                );
                result.with_context(|| format!("the tests failed on Linux {kernel}"))
            });
        }
        vm::together(jobs)?;
    }
    Ok(())
}
