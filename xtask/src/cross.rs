//! Building for either architecture.

use std::fmt::{self, Display};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::debian::{self, Archive};
use crate::run::{self, Run};
use crate::setup;
use crate::toolchain::line;

/// By the names that Debian and container images use.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Arch {
    #[value(aliases = ["x86_64", "x86-64"])]
    Amd64,
    #[value(alias = "aarch64")]
    Arm64,
}

impl Display for Arch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().unwrap_or_default().get_name())
    }
}

impl Arch {
    pub const HERE: Self = if cfg!(target_arch = "aarch64") {
        Self::Arm64
    } else {
        Self::Amd64
    };

    /// The name that compilers and qemu use.
    pub const fn machine(self) -> &'static str {
        match self {
            Self::Amd64 => "x86_64",
            Self::Arm64 => "aarch64",
        }
    }

    /// `cargo SUBCOMMAND` for the release build of `rifo-user`.
    pub fn cargo(self, subcommand: &str) -> Result<Command> {
        let mut cargo = run::cargo();
        cargo.args([
            subcommand,
            "--release",
            "--locked",
            "--package",
            "rifo-user",
        ]);
        if self == Self::HERE {
            return Ok(cargo);
        }
        let target = format!("{}-unknown-linux-gnu", self.machine());
        let linker = format!("{}-linux-gnu-gcc", self.machine());
        let gcc = format!("gcc-{}-linux-gnu", self.machine().replace('_', "-"));
        let libc = format!("libc6-dev-{self}-cross");
        setup::programs(
            "a linker for the other architecture",
            &[(&linker, &gcc), (&linker, &libc)],
        )?;
        let mut flags = vec![format!("-Clinker={linker}")];
        let mut rustc = Command::new("rustc");
        let libraries = line(rustc.args(["--print", "target-libdir", "--target", &target]));
        if !libraries.is_some_and(|it| Path::new(&it).is_dir()) {
            let release = debian::here().with_context(|| {
                format!("Rust has no library for {self}; run `rustup target add {target}`")
            })?;
            flags.push(format!("--sysroot={}", self.debians_library(release)?));
            cargo.env("RUSTC", "/usr/bin/rustc");
        }
        cargo
            .args(["--target", &target])
            .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
        Ok(cargo)
    }

    /// The standard library that goes with Debian's own compiler, which the eBPF crate uses too.
    fn debians_library(self, release: &str) -> Result<String> {
        const PACKAGE: &str = "libstd-rust-web-dev";
        let version = Command::new("dpkg-query")
            .args(["--show", "--showformat=${source:Version}", "rustc-web"])
            .read()?;
        let folder = run::scratch("tools")?.join(format!("rust-{version}-{self}"));
        if !folder.is_dir() {
            let archive = Archive::open(release, self)?;
            archive.unpack(&[PACKAGE], &folder, |_| Ok(()))?;
        }
        Ok(folder.join("usr").display().to_string())
    }
}
