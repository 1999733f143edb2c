//! `cargo xtask test`.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use crate::run::{self, Run};
use crate::toolchain::{Compiler, find_program};
use crate::{setup, vm};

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
        ],
    )?;
    let here = options.vm.is_none();
    if here && options.filter.is_none() {
        lint()?;
    }

    // The release build: it is what ships, and emulation is slow enough without debug code.
    let cargo_test = || {
        let mut command = run::cargo();
        command.args(["test", "--release", "--workspace"]);
        command
    };
    let mut kernel_tests = None;
    for report in run::executables(cargo_test().arg("--no-run"))? {
        let path = report["executable"].as_str().unwrap_or_default().to_owned();
        if report["target"]["name"] == KERNEL_TESTS {
            kernel_tests = Some(path);
        } else if here && report["profile"]["test"] == true {
            Command::new(path).args(&options.filter).run()?;
        }
    }
    let kernel_tests = kernel_tests.context("the kernel tests were not built")?;
    if here {
        cargo_test().arg("--doc").args(&options.filter).run()?;
        eprintln!("\nThe kernel tests, on this machine's kernel");
        // One at a time: some of them measure shares of a link, and need the CPUs to fill it.
        run::as_root(&kernel_tests)
            .arg("--test-threads=1")
            .args(&options.filter)
            .run()?;
    }

    if options.no_vm {
        eprintln!("\nSKIPPED: the kernel tests on Debian's kernels (--no-vm)");
        return Ok(());
    }
    let mut failed = Vec::new();
    for kernel in options
        .vm
        .as_ref()
        .map_or(vm::Kernel::value_variants(), std::slice::from_ref)
    {
        eprintln!("\nThe kernel tests, on Linux {kernel} under qemu");
        let command =
            ["env", "RIFO_TEST_VM=1", &kernel_tests, "--test-threads=1"].map(String::from);
        let command: Vec<_> = command.into_iter().chain(options.filter.clone()).collect();
        if let Err(error) = vm::Machine::prepare(*kernel, vm::Clock::Real)?.run(&command) {
            failed.push(format!("Linux {kernel}: {error:#}"));
        }
    }
    ensure!(failed.is_empty(), "{}", failed.join("; "));
    Ok(())
}
