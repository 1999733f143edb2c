//! `cargo xtask cluster`: gathers what a node of Kubernetes is made of, for the test in
//! `xtask/lab/tests/node`.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};

use crate::cross::Arch;
use crate::debian::{self, Archive};
use crate::run::{self, Run};
use crate::{package, setup, vm};

const KERNEL: vm::Kernel = vm::Kernel::Linux6_12;
const TIME_LIMIT: &str = "1h";
const NODE: [&str; 12] = [
    "bpftool",
    "busybox-static",
    "containerd",
    "containernetworking-plugins",
    "coreutils",
    "dash",
    "dropbear-bin",
    "iproute2",
    "iptables",
    "mount",
    "runc",
    "util-linux",
];

#[derive(clap::Args)]
pub struct Options {
    /// Install this image of this release, and build none
    #[arg(long, value_name = "FILE")]
    image: Option<PathBuf>,
}

/// The node's packages, unpacked. They are of this machine's release, as its kernel's modules are.
fn packages() -> Result<PathBuf> {
    let root = run::scratch("vm")?.join("node");
    if !root.is_dir() {
        let archive = Archive::open(debian::here().unwrap_or(debian::DEBIAN_12), Arch::HERE)?;
        archive.unpack(&archive.closure(&NODE)?, &root, vm::make_root)?;
    }
    Ok(root)
}

/// The image of the test's pods, which also holds every pod's namespaces open.
fn busybox(packages: &Path) -> Result<PathBuf> {
    let work = run::emptied(&run::scratch("cluster")?)?;
    let (root, archive) = (work.join("root"), work.join("busybox.oci.tar"));
    fs::create_dir_all(root.join("bin"))?;
    fs::copy(packages.join("bin/busybox"), root.join("bin/busybox"))?;
    let config = serde_json::json!({"Entrypoint": ["/bin/busybox", "sleep", "inf"]});
    package::image::pack(&root, "localhost/busybox:lab", config, Arch::HERE, &archive)?;
    Ok(archive)
}

pub fn run(options: &Options) -> Result<()> {
    setup::toolchain()?;
    let tools = [
        ("ip", "iproute2"),
        ("ssh", "openssh-client"),
        ("curl", "curl"),
        ("script", "bsdutils"),
    ];
    setup::programs("the tools of a cluster's operator", &tools)?;
    // The test starts the machine where nothing can be downloaded.
    vm::Machine::prepare(KERNEL, Arch::HERE, vm::Clock::Real(1))?;
    let (programs, packages) = (setup::kubernetes()?, packages()?);
    let image = match &options.image {
        Some(given) => fs::canonicalize(given).context("cannot find the image")?,
        None => package::image::build(&package::link_statically(Arch::HERE)?, Arch::HERE)?,
    };
    let mut cargo = run::cargo();
    cargo.args(["test", "--release", "--workspace", "--exclude=rifo-fuzz"]);
    let built = run::executables(cargo.args(["--no-run", "--test=node"]))?;
    let test = built.iter().find(|it| it["target"]["name"] == "node");
    let test = test.and_then(|it| it["executable"].as_str());

    let paths = [
        ("XTASK", env::current_exe()?),
        ("KUBERNETES", programs),
        ("IMAGE", image),
        ("BUSYBOX", busybox(&packages)?),
        ("PACKAGES", packages),
    ];
    run::as_root("env")
        .args(paths.map(|(name, path)| format!("RIFO_{name}={}", path.display())))
        .arg(format!("RIFO_KERNEL={KERNEL}"))
        // However the test ends, all that it started ends with its namespace of processes.
        .args(["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"])
        .args(["timeout", "--foreground", TIME_LIMIT])
        .arg(test.context("the test was not built")?)
        .args(["--ignored", "--nocapture"])
        .run()
}
