//! Installs what is missing on Debian 12, and says what to install elsewhere.
//!
//! Its output goes to standard error, so that a benchmark's JSON stays clean.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Once;
use std::{env, fs, io};

use anyhow::{Context, Result, bail, ensure};

use crate::run::{self, Run};
use crate::toolchain::{Compiler, find_program, line};

/// The LLVM of the linker must be no older than that of the compiler.
const LLVM: &str = "22";
const BPF_LINKER: &str = "^0.13";

pub fn is_debian_12() -> bool {
    let release = fs::read_to_string("/etc/os-release").unwrap_or_default();
    ["ID=debian", "VERSION_ID=\"12\""]
        .iter()
        .all(|wanted| release.lines().any(|it| it == *wanted))
}

pub fn toolchain() -> Result<()> {
    let (compiler, linker) = (
        Compiler::find().is_some(),
        find_program("bpf-linker").is_some(),
    );
    if !is_debian_12() {
        let missing = [
            (
                compiler,
                "\n  rustup toolchain install nightly --component rust-src,clippy",
            ),
            (
                linker,
                "\n  cargo install bpf-linker    (its README says which LLVM it needs)",
            ),
        ];
        let steps: String = missing
            .iter()
            .filter(|(have, _)| !have)
            .map(|(_, it)| *it)
            .collect();
        ensure!(
            steps.is_empty(),
            "the eBPF toolchain is incomplete. Install it with:{steps}"
        );
        return Ok(());
    }
    if !compiler {
        install(
            "a Rust compiler for eBPF",
            &["rustc-web", "libstd-rust-web-dev-bpf"],
        )?;
    }
    if !linker {
        let llvm = [format!("llvm-{LLVM}-dev"), format!("libpolly-{LLVM}-dev")];
        install(
            "LLVM, to build bpf-linker",
            &[&llvm[0], &llvm[1], "g++", "zlib1g-dev", "libzstd-dev"],
        )?;
        eprintln!("Installing bpf-linker with cargo; this takes a few minutes.");
        let prefix = Command::new(format!("llvm-config-{LLVM}"))
            .arg("--prefix")
            .read()?;
        let prefix = Path::new(prefix.trim());
        let path = env::var_os("PATH").unwrap_or_default();
        let path = [prefix.join("bin")]
            .into_iter()
            .chain(env::split_paths(&path));
        run::cargo()
            .args(["install", "bpf-linker", "--version", BPF_LINKER, "--locked"])
            .args([
                "--no-default-features",
                "--features",
                &format!("llvm-{LLVM}"),
            ])
            .env("LLVM_PREFIX", prefix)
            .env("PATH", env::join_paths(path)?)
            .run()?;
    }
    Ok(())
}

/// rustfmt, and clippy for both compilers. Returns the eBPF compiler's clippy.
pub fn linters(compiler: &Compiler) -> Result<PathBuf> {
    for (subcommand, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if line(run::cargo().args([subcommand, "--version"])).is_none() {
            eprintln!("Installing {component} with rustup.");
            Command::new("rustup")
                .args(["component", "add", component])
                .run()?;
        }
    }
    let driver = compiler.rustc.with_file_name("clippy-driver");
    if !driver.is_file() {
        ensure!(
            compiler.rustc.starts_with("/usr/bin"),
            "the eBPF compiler has no clippy; run `rustup component add clippy --toolchain nightly`"
        );
        install("clippy for the eBPF compiler", &["rust-web-clippy"])?;
    }
    Ok(driver)
}

/// Makes sure of programs, each given with the Debian package that has it.
pub fn programs(purpose: &str, wanted: &[(&str, &str)]) -> Result<()> {
    let missing = wanted
        .iter()
        .filter(|(program, _)| find_program(program).is_none());
    let mut packages: Vec<_> = missing.map(|(_, package)| *package).collect();
    packages.dedup();
    if packages.is_empty() {
        Ok(())
    } else {
        install(purpose, &packages)
    }
}

/// Debian has it only with the server, which installing would start.
pub fn promtool() -> Result<PathBuf> {
    if let Some(found) = find_program("promtool") {
        return Ok(found);
    }
    let folder = run::scratch("tools")?.join("prometheus");
    if !folder.exists() {
        ensure!(
            is_debian_12(),
            "the tests need promtool; install your system's package of Prometheus"
        );
        update();
        unpack(&["prometheus"], &folder, |_| Ok(()))?;
    }
    Ok(folder.join("usr/bin/promtool"))
}

/// Never at the price of a package that is already there.
pub fn install(purpose: &str, packages: &[&str]) -> Result<()> {
    let list = packages.join(" ");
    if !is_debian_12() {
        bail!("{purpose}: install your system's packages for these Debian ones: {list}");
    }
    eprintln!("Installing {purpose}: {list}");
    update();
    run::as_root("env")
        .args([
            "DEBIAN_FRONTEND=noninteractive",
            "apt-get",
            "install",
            "--yes",
            "--quiet",
        ])
        .args(["--no-install-recommends", "--no-remove"])
        .args(packages)
        .stdout(io::stderr())
        .read()
        .map(drop)
        .with_context(|| format!("cannot install {list}; resolve apt's complaint above"))
}

/// Refreshes the package lists, once. One broken source should not stop the rest from working.
pub fn update() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        if let Err(error) = run::as_root("apt-get").args(["update", "--quiet"]).read() {
            eprintln!("warning: {error:#}");
        }
    });
}

/// Unpacks packages into a new folder without installing them. The folder appears only when whole.
pub fn unpack(
    packages: &[&str],
    folder: &Path,
    finish: impl FnOnce(&Path) -> Result<()>,
) -> Result<()> {
    eprintln!(
        "Downloading into {}: {}",
        folder.display(),
        packages.join(" ")
    );
    let partial = folder.with_added_extension("partial");
    if partial.exists() {
        fs::remove_dir_all(&partial)?;
    }
    let archives = partial.join("archives");
    fs::create_dir_all(&archives)?;
    let mut download = Command::new("apt-get");
    download
        .args(["download", "--quiet", "-oAPT::Sandbox::User=root"])
        .args(packages);
    download.current_dir(&archives).read()?;
    for archive in fs::read_dir(&archives)? {
        Command::new("dpkg-deb")
            .arg("--extract")
            .arg(archive?.path())
            .arg(&partial)
            .run()?;
    }
    fs::remove_dir_all(&archives)?;
    finish(&partial)?;
    Ok(fs::rename(&partial, folder)?)
}
