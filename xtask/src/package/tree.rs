//! The files that every kind of package has.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::run::{self, Run};

pub const UNITS: [&str; 2] = ["rifo.service", "rifo-export.service"];
pub const SETTINGS: &str = "etc/rifo/rifo.toml";
pub const FOR_BASH: &str = "share/bash-completion/completions/rifo-user";

/// Files of the workspace, and where they go.
pub const LICENCES: [(&str, &str); 3] = [
    ("LICENSE-MIT", "share/doc/rifo/copyright"),
    ("LICENSE-APACHE", "share/doc/rifo/LICENSE-APACHE"),
    ("rifo-ebpf/LICENSE-GPL", "share/doc/rifo/LICENSE-GPL"),
];
const OTHERS: [(&str, &str); 6] = [
    (
        "packaging/systemd/00-rifo.network",
        "lib/systemd/network/00-rifo.network",
    ),
    ("packaging/rifo.toml", "share/rifo/rifo.toml"),
    ("packaging/monitoring/alerts.yml", "share/rifo/alerts.yml"),
    (
        "packaging/monitoring/dashboard.json",
        "share/rifo/dashboard.json",
    ),
    ("README.md", "share/doc/rifo/README.md"),
    ("CHANGELOG.md", "share/doc/rifo/CHANGELOG.md"),
];

pub fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    fs::create_dir_all(path.parent().context("a file needs a folder")?)?;
    Ok(fs::write(path, contents)?)
}

pub fn copy(files: &[(&str, &str)], folder: &Path) -> Result<()> {
    (files.iter())
        .try_for_each(|(from, to)| write(&folder.join(to), fs::read(run::workspace().join(from))?))
}

/// Fills `/usr` or `/usr/local`, in which zsh has different folders. `rifo` runs on this machine.
pub fn lay_out(prefix: &Path, program: &[u8], rifo: &Path, for_zsh: &str) -> Result<()> {
    write(&prefix.join("bin/rifo-user"), program)?;
    copy(&[&LICENCES[..], &OTHERS].concat(), prefix)?;
    Command::new("cp")
        .arg("-R")
        .args([run::workspace().join("docs"), prefix.join("share/doc/rifo")])
        .run()?;
    for (shell, to) in [
        ("bash", FOR_BASH),
        ("zsh", &format!("share/zsh/{for_zsh}/_rifo-user")),
        ("fish", "share/fish/vendor_completions.d/rifo-user.fish"),
    ] {
        let script = Command::new(rifo).args(["completions", shell]).read()?;
        write(&prefix.join(to), script)?;
    }
    let manual = run::emptied(&prefix.join("share/man/man1"))?;
    Command::new(rifo).arg("manual").arg(&manual).run()?;
    Command::new("gzip").arg("-9nr").arg(&manual).run()
}

/// Writes the services for a program that is in `bin`.
pub fn units(folder: &Path, bin: &str) -> Result<()> {
    UNITS.iter().try_for_each(|name| {
        let text = fs::read_to_string(run::workspace().join("packaging/systemd").join(name))?;
        write(&folder.join(name), text.replace("/usr/bin", bin))
    })
}

/// Sets the modes whatever the umask was, and returns the size in KiB.
pub fn finish(path: &Path) -> Result<u64> {
    let runs = ["bin/rifo-user", "bin/busybox", "postinst", "prerm"]
        .iter()
        .any(|it| path.ends_with(it));
    fs::set_permissions(
        path,
        Permissions::from_mode(if runs || path.is_dir() { 0o755 } else { 0o644 }),
    )?;
    if path.is_dir() {
        fs::read_dir(path)?
            .map(|entry| finish(&entry?.path()))
            .sum()
    } else {
        Ok(path.metadata()?.len().div_ceil(1024))
    }
}

/// The same files make the same archive, whoever builds it and when.
pub fn archive(root: &Path, members: &[&str], archive: &Path) -> Result<()> {
    finish(root)?;
    Command::new("tar")
        .args(["--create", "--format=gnu", "--sort=name", "--mtime=@1"])
        .args(["--owner=0", "--group=0", "--numeric-owner", "--file"])
        .arg(archive)
        .args(members)
        .current_dir(root)
        .run()
}
