//! Debian's packages of any release and architecture, unpacked and not installed.
//!
//! apt gets lists of its own for this, so that the machine gains no source and no architecture.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::cross::Arch;
use crate::run::{self, Run};
use crate::setup;

pub const DEBIAN_12: &str = "bookworm";
pub const DEBIAN_13: &str = "trixie";
const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// The name of this machine's release, if it is one that we can set up.
pub fn here() -> Option<&'static str> {
    let release = fs::read_to_string("/etc/os-release").ok()?;
    let has = |line: &str| release.lines().any(|it| it == line);
    let is_it = |name: &&str| has("ID=debian") && has(&format!("VERSION_CODENAME={name}"));
    [DEBIAN_12, DEBIAN_13].into_iter().find(is_it)
}

pub struct Archive {
    state: PathBuf,
    arch: Arch,
}

impl Archive {
    /// It uses the mirrors that this machine does.
    pub fn open(release: &str, arch: Arch) -> Result<Self> {
        let ours = here().context("this needs the packages of Debian 12 or 13")?;
        setup::update();
        let mirrors = Command::new("apt-get")
            .args(["indextargets", "--format", "$(REPO_URI) $(CODENAME)"])
            .args(["Origin: Debian", "Component: main", "Identifier: Packages"])
            .read()?;
        let source = |line: &str| {
            let (mirror, suite) = line.split_once(' ')?;
            let part = suite.strip_prefix(ours)?;
            (["", "-security"].contains(&part))
                .then(|| format!("deb [signed-by={KEYRING}] {mirror} {release}{part} main\n"))
        };
        let mut sources: Vec<_> = mirrors.lines().filter_map(source).collect();
        sources.dedup();
        ensure!(
            !sources.is_empty(),
            "apt has no mirror of Debian {ours}; add one, and run `apt-get update`"
        );
        let state = run::scratch(&format!("apt/{release}-{arch}"))?;
        fs::create_dir_all(state.join("lists/partial"))?;
        fs::create_dir_all(state.join("none"))?;
        fs::write(state.join("sources.list"), sources.concat())?;
        fs::write(state.join("status"), "")?;
        let archive = Self { state, arch };
        archive.apt("apt-get").args(["update", "--quiet"]).read()?;
        Ok(archive)
    }

    fn apt(&self, program: &str) -> Command {
        let mut apt = Command::new(program);
        for (option, name) in [
            ("State", ""),
            ("State::status", "status"),
            ("Cache", ""),
            ("Etc::SourceList", "sources.list"),
            ("Etc::SourceParts", "none"),
            ("Etc::PreferencesParts", "none"),
        ] {
            apt.arg(format!(
                "-oDir::{option}={}",
                self.state.join(name).display()
            ));
        }
        apt.arg(format!("-oAPT::Architecture={}", self.arch))
            .arg(format!("-oAPT::Architectures={}", self.arch))
            .args(["-oAPT::Default-Release=", "-oDebug::NoLocking=1"])
            .arg("-oAPT::Sandbox::User=root")
            .env("LC_ALL", "C");
        apt
    }

    /// The package that a meta-package stands for.
    pub fn behind(&self, package: &str) -> Result<String> {
        let depends = self.apt("apt-cache").args(["depends", package]).read()?;
        let first = (depends.lines()).find_map(|line| line.trim().strip_prefix("Depends: "));
        let first = first.map(String::from);
        first.with_context(|| format!("apt has no {package}; enable Debian's security updates"))
    }

    /// These packages, and all that they need.
    pub fn closure(&self, packages: &[&str]) -> Result<Vec<String>> {
        Ok(planned(&simulate(self.apt("apt-get"), packages)?))
    }

    /// As [`unpack`].
    pub fn unpack(
        &self,
        packages: &[impl AsRef<str>],
        folder: &Path,
        finish: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<()> {
        unpack(self.apt("apt-get"), packages, folder, finish)
    }
}

/// What `apt` would do to install packages.
pub fn simulate(mut apt: Command, packages: &[&str]) -> Result<String> {
    apt.args(["install", "--simulate", "--no-install-recommends"]);
    apt.args(packages).read()
}

/// The packages that a simulation would install.
pub fn planned(plan: &str) -> Vec<String> {
    let name = |line: &str| Some(line.strip_prefix("Inst ")?.split(' ').next()?.to_owned());
    plan.lines().filter_map(name).collect()
}

/// Unpacks packages into a new folder, which appears only when whole.
pub fn unpack(
    mut apt: Command,
    packages: &[impl AsRef<str>],
    folder: &Path,
    finish: impl FnOnce(&Path) -> Result<()>,
) -> Result<()> {
    let packages: Vec<_> = packages.iter().map(AsRef::as_ref).collect();
    eprintln!(
        "Downloading into {}: {}",
        folder.display(),
        packages.join(" ")
    );
    let partial = folder.with_added_extension("partial");
    let archives = run::emptied(&partial)?.join("archives");
    fs::create_dir(&archives)?;
    apt.args(["download", "--quiet", "-oAPT::Sandbox::User=root"]);
    apt.args(packages).current_dir(&archives).read()?;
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
