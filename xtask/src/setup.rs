//! Installs what is missing on Debian 12 and 13, and says what to install elsewhere.
//!
//! Its output goes to standard error, so that a benchmark's JSON stays clean.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Once;
use std::{env, fs, io};

use anyhow::{Context, Result, bail, ensure};

use crate::debian;
use crate::run::{self, Run};
use crate::toolchain::{Compiler, find_program, line};

/// The LLVM of the linker must be no older than that of the compiler.
const LLVM: &str = "22";
const BPF_LINKER: &str = "^0.13";
const KUBERNETES: &str = "1.34";

/// What other distributions call the packages that we ask for: Debian's name, Fedora's and Arch's.
/// The rest have one name everywhere.
const NAMES: [[&str; 3]; 8] = [
    ["iproute2", "iproute iproute-tc", "iproute2"],
    ["xz-utils", "xz", "xz"],
    ["promtool", "golang-github-prometheus", "prometheus"],
    ["python3-venv", "python3", "python"],
    ["llvm-dev", "llvm-devel", "llvm"],
    ["rpm", "rpm-build", "rpm-tools"],
    ["g++", "gcc-c++", "gcc"],
    ["libc6-dev", "glibc-static", "glibc"],
];

/// What to type for these packages where we do not install them ourselves.
fn advice(packages: &[&str]) -> String {
    let systems = [
        "Ubuntu: sudo apt install",
        "Fedora: sudo dnf install",
        "Arch:   sudo pacman -S",
    ];
    let command = |(column, system): (usize, &str)| {
        let known = |name| NAMES.iter().find(|it| it[0] == name);
        let names = packages
            .iter()
            .map(|name| known(*name).map_or(*name, |it| it[column]));
        format!("\n  {system} {}", names.collect::<Vec<_>>().join(" "))
    };
    systems.into_iter().enumerate().map(command).collect()
}

pub fn toolchain() -> Result<()> {
    let (compiler, linker) = (
        Compiler::find().is_some(),
        find_program("bpf-linker").is_some(),
    );
    if debian::here().is_none() {
        let for_linker = format!(
            "\n\nThese packages, with LLVM {LLVM} or whichever bpf-linker's README asks for:{}\n\
             And then:\n  cargo install bpf-linker",
            advice(&["llvm-dev", "g++", "libc6-dev"])
        );
        let for_compiler =
            "\n\nA compiler:\n  rustup toolchain install nightly --component rust-src,clippy";
        ensure!(
            compiler && linker,
            "the eBPF toolchain is incomplete, and only Debian 12 and 13 are set up for you. It \
             lacks:{}{}",
            if compiler { "" } else { for_compiler },
            if linker { "" } else { &for_linker }
        );
        return Ok(());
    }
    // The workspace does not build without it: the benchmarks' WebRTC call links to it.
    if line(Command::new("pkg-config").args(["--modversion", "openssl"])).is_none() {
        install("OpenSSL's headers", &["libssl-dev", "pkg-config"])?;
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
    for (subcommand, component, package) in [
        ("fmt", "rustfmt", "rustfmt-web"),
        ("clippy", "clippy", "rust-web-clippy"),
    ] {
        if line(run::cargo().args([subcommand, "--version"])).is_some() {
            continue;
        }
        if find_program("rustup").is_some() {
            eprintln!("Installing {component} with rustup.");
            Command::new("rustup")
                .args(["component", "add", component])
                .run()?;
        } else {
            install(component, &[package])?;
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

/// Debian 12 has it only with the server, which installing would start.
pub fn promtool() -> Result<PathBuf> {
    if let Some(found) = find_program("promtool") {
        return Ok(found);
    }
    let folder = run::scratch("tools")?.join("prometheus");
    if !folder.exists() {
        let package = match debian::here() {
            Some(debian::DEBIAN_12) => "prometheus",
            Some(_) => "promtool",
            None => bail!("the tests need promtool:{}", advice(&["promtool"])),
        };
        update();
        debian::unpack(Command::new("apt-get"), &[package], &folder, |_| Ok(()))?;
    }
    Ok(folder.join("usr/bin/promtool"))
}

/// The folder that has etcd, kubectl and the servers of Kubernetes. Debian has no API server.
pub fn kubernetes() -> Result<PathBuf> {
    programs("what makes a cluster's keys", &[("openssl", "openssl")])?;
    let tools = run::scratch("tools")?;
    let folder = tools.join(format!("kubernetes-{KUBERNETES}"));
    if !folder.exists() {
        let micromamba = find_program("micromamba").context(
            "the tests of a cluster take Kubernetes and etcd from conda-forge; install \
             micromamba, put it on PATH, and run this again",
        )?;
        eprintln!("Installing Kubernetes and etcd into {}", folder.display());
        // The folder appears only when whole. These programs do not mind being moved.
        let partial = run::emptied(&folder.with_added_extension("partial"))?;
        Command::new(micromamba)
            .args(["create", "--yes", "--quiet", "--override-channels"])
            .args(["--channel", "conda-forge", "--prefix"])
            .arg(partial.join("all"))
            .arg("--root-prefix")
            .arg(partial.join("cache"))
            .args(["server", "client"].map(|it| format!("kubernetes-{it}={KUBERNETES}")))
            .arg("etcd")
            .read()?;
        fs::rename(partial.join("all"), &folder)?;
        fs::remove_dir_all(partial)?;
    }
    Ok(folder.join("bin"))
}

/// The clients and servers of `bench everyday`, with the libraries that this machine lacks for
/// them. Installing them would start some of the servers here.
pub fn household() -> Result<PathBuf> {
    const PACKAGES: [&str; 7] = [
        "aria2",
        "busybox",
        "irtt",
        "nghttp2-client",
        "nghttp2-server",
        "ngtcp2-client",
        "ngtcp2-server",
    ];
    programs(
        "what the benchmark's router and server need",
        &[("nft", "nftables"), ("openssl", "openssl")],
    )?;
    let folder = run::scratch("tools")?.join("household");
    if !folder.exists() {
        update();
        let plan = debian::simulate(Command::new("apt-get"), &PACKAGES)?;
        // The plan leaves out those that are installed already.
        let mut packages = BTreeSet::from(PACKAGES.map(String::from));
        packages.extend(debian::planned(&plan));
        let packages = Vec::from_iter(packages);
        debian::unpack(Command::new("apt-get"), &packages, &folder, |_| Ok(()))?;
    }
    Ok(folder)
}

/// Never at the price of a package that is already there.
pub fn install(purpose: &str, packages: &[&str]) -> Result<()> {
    let list = packages.join(" ");
    if debian::here().is_none() {
        bail!("install {purpose}, and run this again:{}", advice(packages));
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

#[test]
fn other_distributions_are_given_their_own_names() {
    let advice = advice(&["iproute2", "tmux"]);
    assert!(advice.contains("apt install iproute2 tmux\n"), "{advice}");
    assert!(
        advice.contains("dnf install iproute iproute-tc tmux\n"),
        "{advice}"
    );
}
