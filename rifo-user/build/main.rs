//! Compiles `rifo-ebpf` from source, for the library to embed.

mod toolchain;

use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, fs};

use toolchain::{Compiler, TARGET, find_program};

const REMEDY: &str = "On Debian 12 and 13, `cargo xtask setup` installs it. Elsewhere, run \
    `rustup toolchain install nightly --component rust-src` and `cargo install bpf-linker`.";

fn main() -> ExitCode {
    for path in ["../rifo-ebpf", "../rifo-common/src", "../Cargo.toml"] {
        println!("cargo::rerun-if-changed={path}");
    }
    println!("cargo::rerun-if-env-changed=RIFO_BPF_RUSTC");
    match build() {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            println!("cargo::error={message}");
            ExitCode::FAILURE
        }
    }
}

fn build() -> Result<(), String> {
    let compiler = Compiler::find()
        .ok_or_else(|| format!("no Rust compiler for {TARGET} was found. {REMEDY}"))?;
    let linker =
        find_program("bpf-linker").ok_or_else(|| format!("bpf-linker was not found. {REMEDY}"))?;
    let variable = |name| env::var(name).map_err(|error| format!("{name}: {error}"));
    let out = PathBuf::from(variable("OUT_DIR")?);

    // The outer cargo holds the lock on its own directory. OUT_DIR is PROFILE/build/PACKAGE/out
    // and differs between a check, a test and a build; they can all share one eBPF build.
    let target_dir = out.ancestors().nth(3).unwrap_or(&out).join("rifo-bpf");
    let status = compiler
        .cargo("build", &linker, &variable("CARGO_CFG_TARGET_ARCH")?)
        .arg("--target-dir")
        .arg(&target_dir)
        .status()
        .map_err(|error| format!("cannot run cargo: {error}"))?;
    if !status.success() {
        let rustc = compiler.rustc.display();
        return Err(format!(
            "{rustc} failed to build rifo-ebpf; see its output below"
        ));
    }
    let object = target_dir.join(TARGET).join("ebpf/rifo-ebpf");
    fs::copy(&object, out.join("rifo.o"))
        .map(drop)
        .map_err(|error| format!("{}: {error}", object.display()))
}
