//! `cargo xtask`: everything that is done to the project and not by it.

mod bench;
mod cluster;
mod compat;
mod cross;
mod debian;
mod fuzz;
mod p4;
mod package;
mod restricted;
mod run;
mod setup;
mod test;
#[path = "../../rifo-user/build/toolchain.rs"]
mod toolchain;
mod vm;

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};
use clap::Parser;

use crate::compat::Releases;
use crate::cross::Arch;
use crate::run::Run;

/// Builds, tests and measures RIFO. Each command first installs what it lacks.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install the eBPF toolchain, after which `cargo build --release` works
    Setup,
    /// Build rifo-user and run its demo
    Demo,
    /// Check formatting and lints, and run every test: here, and on Debian's kernels under qemu
    Test(test::Options),
    /// Check formatting and lints only
    Lint,
    /// Check only that the libraries keep the interfaces of the earlier releases
    Compat,
    /// Run a benchmark
    Bench(bench::Options),
    /// Fuzz the parsers that we wrote ourselves
    Fuzz(fuzz::Options),
    /// Run the package's services under systemd and systemd-networkd, in a virtual machine
    Units,
    /// Follow docs/kubernetes.md on a real node, in a virtual machine
    Cluster(cluster::Options),
    /// Simulate a data-centre fabric; `cargo xtask sim --help` lists the flags
    #[command(disable_help_flag = true)]
    Sim {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<std::ffi::OsString>,
    },
    /// Build a Debian package, an RPM, a static tarball and a container image, and print their paths
    Package(package::Options),
    /// Compile and check the switch program, and run it on BMv2, with the tools that you have
    P4,
    /// Run a command as root on one of Debian's kernels, with this machine's files read-only
    Vm {
        /// Count time in instructions, as the benchmarks do
        #[arg(long)]
        counted: bool,
        /// The guest's architecture; for another than this machine's it has a root of its own
        #[arg(long, default_value_t = Arch::HERE)]
        arch: Arch,
        /// Give the guest a network card that leads to this tap device
        #[arg(long, value_name = "NAME")]
        tap: Option<String>,
        kernel: vm::Kernel,
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<String>,
    },
}

fn perform(task: Task) -> Result<()> {
    match task {
        Task::Setup => setup::toolchain(),
        Task::Demo => {
            setup::toolchain()?;
            run::as_root(run::build("rifo-user")?).arg("demo").run()
        }
        Task::Test(options) => test::all(&options),
        Task::Lint => test::lint(),
        Task::Compat => {
            setup::toolchain()?;
            let releases = Releases::unpack()?.context(Releases::MISSING)?;
            releases.check_interfaces()
        }
        Task::Bench(options) => bench::run(&options),
        Task::Fuzz(options) => fuzz::run(&options),
        Task::Units => {
            setup::toolchain()?;
            test::tools()?;
            package::deb::run_units(&run::build("rifo-user")?)
        }
        Task::Cluster(options) => cluster::run(&options),
        Task::Package(options) => package::run(&options),
        Task::Sim { arguments } => {
            setup::toolchain()?;
            let mut simulator = Command::new(run::build("rifo-sim")?);
            Err(simulator
                .args(arguments)
                .current_dir(run::workspace())
                .exec()
                .into())
        }
        Task::P4 => p4::run(),
        Task::Vm {
            kernel,
            counted,
            arch,
            tap,
            command,
        } => {
            let clock = if counted {
                vm::Clock::Counted
            } else {
                vm::Clock::Real(2)
            };
            let mut machine = vm::Machine::prepare(kernel, arch, clock)?;
            if let Some(tap) = tap {
                machine.plug_into(&tap);
            }
            machine.run(&command)
        }
    }
}

fn main() -> ExitCode {
    match perform(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
