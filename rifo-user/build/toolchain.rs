//! Finds a compiler and a linker for the eBPF target. Shared by the build script and `xtask`.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

pub const TARGET: &str = "bpfel-unknown-none";

/// A Rust compiler that can produce eBPF.
pub struct Compiler {
    pub rustc: PathBuf,
    /// It has the source of `core` and no built copy for the target.
    build_std: bool,
}

impl Compiler {
    /// `RIFO_BPF_RUSTC`, or else the first that will do of the system's and rustup's nightly.
    pub fn find() -> Option<Self> {
        if let Some(chosen) = env::var_os("RIFO_BPF_RUSTC") {
            return Self::check(chosen.into());
        }
        Self::check("/usr/bin/rustc".into()).or_else(|| {
            let mut rustup = Command::new("rustup");
            rustup.env("RUSTUP_AUTO_INSTALL", "0");
            Self::check(line(rustup.args(["which", "--toolchain", "nightly", "rustc"]))?.into())
        })
    }

    fn check(rustc: PathBuf) -> Option<Self> {
        let sysroot = line(Command::new(&rustc).args(["--print", "sysroot"]))?;
        let libraries = Path::new(&sysroot).join("lib/rustlib");
        let built = libraries.join(TARGET).join("lib").is_dir();
        let source = libraries.join("src/rust/library/Cargo.lock").is_file();
        (built || source).then_some(Self {
            rustc,
            build_std: !built,
        })
    }

    /// `cargo SUBCOMMAND` for the eBPF crate.
    pub fn cargo(&self, subcommand: &str, linker: &Path, architecture: &str) -> Command {
        // `-Z build-std` needs the cargo that belongs to the compiler.
        let cargo = Some(self.rustc.with_file_name("cargo"))
            .filter(|cargo| self.build_std && cargo.is_file())
            .or_else(|| env::var_os("CARGO").map(PathBuf::from))
            .unwrap_or_else(|| "cargo".into());
        let flags = [
            format!("-Clinker={}", linker.display()),
            "-Clink-arg=--btf".into(),
            // Version 3 of the instruction set has compare-and-swap.
            "-Ctarget-cpu=v3".into(),
            format!("--cfg=bpf_target_arch=\"{architecture}\""),
        ];
        let mut command = Command::new(cargo);
        command
            .args([subcommand, "--package", "rifo-ebpf", "--profile", "ebpf"])
            .args(["--target", TARGET])
            .args(self.build_std.then_some("-Zbuild-std=core"))
            .env("RUSTC", &self.rustc)
            // Inline assembly for this target is not yet stable.
            .env("RUSTC_BOOTSTRAP", "1")
            .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
            // Under `cargo clippy` this names the other toolchain's driver.
            .env_remove("RUSTC_WORKSPACE_WRAPPER");
        command
    }
}

/// Looks on `PATH`, and where cargo and the system put programs that may not be on it.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let cargo_home = env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(|| env::home_dir().map(|home| home.join(".cargo")));
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .chain(cargo_home.map(|home| home.join("bin")))
        .chain(["/usr/sbin".into(), "/sbin".into()])
        .map(|directory| directory.join(name))
        .find(|path| path.is_file())
}

/// The output of a command that succeeds.
pub fn line(command: &mut Command) -> Option<String> {
    let output = command.output().ok().filter(|run| run.status.success())?;
    Some(String::from_utf8(output.stdout).ok()?.trim().to_owned())
}
