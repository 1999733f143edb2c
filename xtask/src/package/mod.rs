//! `cargo xtask package`: a Debian package, an RPM, a tarball and a container image. None of them
//! needs anything of Rust or LLVM, and the last three need no C library either.

mod check;
pub mod deb;
pub mod image;
mod rpm;
mod tree;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::cross::Arch;
use crate::run::{self, Run};
use crate::setup;
use crate::toolchain::find_program;

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(clap::Args)]
pub struct Options {
    /// The architecture of the hosts that are to run it
    #[arg(long, default_value_t = Arch::HERE)]
    arch: Arch,
    /// Also run the packages, the static program and the image, and validate the manifests for Kubernetes
    #[arg(long)]
    check: bool,
}

/// Only the last step differs from the usual build, so the two share everything else.
pub fn link_statically(arch: Arch) -> Result<Vec<u8>> {
    let mut cargo = arch.cargo("rustc")?;
    cargo.args(["--bin", "rifo-user", run::AS_JSON]);
    cargo.args(["--", "-Ctarget-feature=+crt-static", "-Cstrip=symbols"]);
    Ok(fs::read(run::executable(&mut cargo)?)?)
}

fn tarball(program: &[u8], rifo: &Path, arch: Arch) -> Result<PathBuf> {
    let name = format!("rifo-{VERSION}-linux-{arch}");
    let root = run::emptied(&run::scratch("package/tarball")?)?;
    let prefix = root.join(&name);
    tree::lay_out(&prefix, program, rifo, "site-functions")?;
    tree::units(&prefix.join("lib/systemd/system"), "/usr/local/bin")?;
    let archive = run::scratch("package")?.join(format!("{name}.tar"));
    tree::archive(&root, &[&name], &archive)?;
    Command::new("gzip").arg("-9nf").arg(&archive).run()?;
    Ok(archive.with_added_extension("gz"))
}

fn sha256(path: &Path) -> Result<String> {
    let line = Command::new("sha256sum").arg("--zero").arg(path).read()?;
    Ok(line.get(..64).context("sha256sum gave no sum")?.into())
}

pub fn run(options: &Options) -> Result<()> {
    let arch = options.arch;
    ensure!(
        arch == Arch::HERE || !options.check,
        "--check runs the program, so it needs a machine of that architecture; leave it out"
    );
    setup::toolchain()?;
    let tools = [("tar", "tar"), ("gzip", "gzip"), ("sha256sum", "coreutils")];
    setup::programs("the tools that make a package", &tools)?;
    let alone = link_statically(arch)?;
    let shared = fs::read(run::executable(&mut arch.cargo("build")?)?)?;
    // It writes the manual pages and the completions.
    let rifo = run::build("rifo-user")?;

    let image = image::build(&alone, arch)?;
    let mut files = vec![tarball(&alone, &rifo, arch)?, image.clone()];
    files.push(rpm::build(&alone, &rifo, arch)?);
    if find_program("dpkg-deb").is_some() {
        files.push(deb::build(&shared, &rifo, arch)?);
    } else {
        eprintln!("SKIPPED: the Debian package, for want of dpkg-deb");
    }
    for file in &files {
        let name = file.file_name().unwrap_or_default().display();
        let line = format!("{}  {name}\n", sha256(file)?);
        fs::write(file.with_added_extension("sha256"), line)?;
        println!("{}", file.display());
    }
    if options.check {
        files[2..].iter().try_for_each(|it| check::lifecycle(it))?;
        check::tarball(&files[0])?;
        check::image(&image)?;
        check::manifests()?;
    }
    Ok(())
}
