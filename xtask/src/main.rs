//! `cargo xtask`: everything that is done to the project and not by it.

mod bench;
mod run;
mod setup;
mod test;
#[path = "../../rifo-user/build/toolchain.rs"]
mod toolchain;
mod vm;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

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
    /// Run a benchmark
    Bench(bench::Options),
    /// Run a command as root on one of Debian's kernels, with this machine's files read-only
    Vm {
        /// Count time in instructions, as the benchmarks do
        #[arg(long)]
        counted: bool,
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
        Task::Bench(options) => bench::run(&options),
        Task::Vm {
            kernel,
            counted,
            command,
        } => {
            let clock = if counted {
                vm::Clock::Counted
            } else {
                vm::Clock::Real(2)
            };
            vm::Machine::prepare(kernel, clock)?.run(&command)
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
