//! `cargo xtask package`: a Debian package that needs nothing of Rust or LLVM.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::run::{self, Run};
use crate::setup;

const SETTINGS: &str = "etc/rifo/rifo.toml";

/// Files of the workspace, and where they go.
const FILES: [(&str, &str); 10] = [
    ("packaging/rifo.toml", SETTINGS),
    (
        "packaging/systemd/rifo.service",
        "lib/systemd/system/rifo.service",
    ),
    (
        "packaging/systemd/rifo-export.service",
        "lib/systemd/system/rifo-export.service",
    ),
    (
        "packaging/monitoring/alerts.yml",
        "usr/share/rifo/alerts.yml",
    ),
    (
        "packaging/monitoring/dashboard.json",
        "usr/share/rifo/dashboard.json",
    ),
    ("packaging/debian/postinst", "DEBIAN/postinst"),
    ("packaging/debian/prerm", "DEBIAN/prerm"),
    ("README.md", "usr/share/doc/rifo/README.md"),
    ("LICENSE-MIT", "usr/share/doc/rifo/copyright"),
    ("LICENSE-APACHE", "usr/share/doc/rifo/LICENSE-APACHE"),
];

const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/rifo-user"),
    ("zsh", "usr/share/zsh/vendor-completions/_rifo-user"),
    ("fish", "usr/share/fish/vendor_completions.d/rifo-user.fish"),
];

fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    fs::create_dir_all(path.parent().context("a file needs a folder")?)?;
    Ok(fs::write(path, contents)?)
}

/// Sets the modes whatever the umask was, and returns the size in KiB.
fn finish(path: &Path) -> Result<u64> {
    let runs = ["bin/rifo-user", "postinst", "prerm"]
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

/// The newest version of the C library that the program names a symbol of.
fn libc(program: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(program);
    let minor = |rest: &str| rest.split(['\0', '.']).next()?.parse::<u32>().ok();
    let newest = text.split("GLIBC_2.").skip(1).filter_map(minor).max()?;
    Some(format!("2.{newest}"))
}

/// Returns the package's path.
pub fn build(rifo: &Path) -> Result<PathBuf> {
    setup::programs(
        "the tools that make a package",
        &[("dpkg-deb", "dpkg"), ("gzip", "gzip")],
    )?;
    let (out, workspace) = (run::scratch("package")?, run::workspace());
    let root = out.join("root");
    if root.exists() {
        fs::remove_dir_all(&root)?;
    }
    let program = fs::read(rifo)?;
    write(&root.join("usr/bin/rifo-user"), &program)?;
    for (from, to) in FILES {
        write(&root.join(to), fs::read(workspace.join(from))?)?;
    }
    for page in fs::read_dir(workspace.join("docs"))? {
        let page = page?;
        if page.path().is_file() {
            write(
                &root.join("usr/share/doc/rifo/docs").join(page.file_name()),
                fs::read(page.path())?,
            )?;
        }
    }
    for (shell, to) in COMPLETIONS {
        write(
            &root.join(to),
            Command::new(rifo).args(["completions", shell]).read()?,
        )?;
    }
    let manual = root.join("usr/share/man/man1");
    fs::create_dir_all(&manual)?;
    Command::new(rifo).arg("manual").arg(&manual).run()?;
    Command::new("gzip").arg("-9nr").arg(&manual).run()?;
    write(&root.join("DEBIAN/conffiles"), format!("/{SETTINGS}\n"))?;

    let version = env!("CARGO_PKG_VERSION");
    let architecture = Command::new("dpkg").arg("--print-architecture").read()?;
    let architecture = architecture.trim();
    let control = fs::read_to_string(workspace.join("packaging/debian/control"))?
        .replace("@VERSION@", version)
        .replace("@ARCHITECTURE@", architecture)
        .replace(
            "@LIBC@",
            &libc(&program).context("the program is not linked with glibc")?,
        )
        .replace("@SIZE@", &finish(&root)?.to_string());
    write(&root.join("DEBIAN/control"), control)?;
    let package = out.join(format!("rifo_{version}_{architecture}.deb"));
    Command::new("dpkg-deb")
        .args(["--root-owner-group", "--build"])
        .args([&root, &package])
        .read()?;
    Ok(package)
}

/// Builds the package, unpacks it, and tries what is in it.
pub fn check(rifo: &Path) -> Result<()> {
    let root = run::scratch("package/unpacked")?;
    fs::remove_dir_all(&root)?;
    Command::new("dpkg-deb")
        .arg("--extract")
        .args([&build(rifo)?, &root])
        .run()?;
    let program = root.join("usr/bin/rifo-user");
    Command::new(&program)
        .args(["apply", "--dry-run"])
        .arg(root.join(SETTINGS))
        .run()?;
    Command::new("bash")
        .arg("-n")
        .arg(root.join(COMPLETIONS[0].1))
        .run()?;
    for name in ["rifo.service", "rifo-export.service"] {
        // It looks for the program and the manual where the unit says that they are.
        let unit = root.join("lib/systemd/system").join(name);
        let text = fs::read_to_string(&unit)?;
        let page = text
            .split_once("=man:")
            .and_then(|(_, rest)| rest.split('(').next())
            .unwrap_or_default();
        ensure!(
            root.join(format!("usr/share/man/man1/{page}.1.gz"))
                .is_file(),
            "{name} names no manual page"
        );
        fs::write(
            &unit,
            text.replace("/usr/bin/rifo-user", &format!("\"{}\"", program.display())),
        )?;
        let verdict = Command::new("systemd-analyze")
            .args(["verify", "--man=no"])
            .arg(&unit)
            .output()?;
        // It only warns of a setting that it does not know.
        let complaints = String::from_utf8_lossy(&verdict.stderr);
        ensure!(
            verdict.status.success() && !complaints.contains(name),
            "{name} is not accepted: {complaints}"
        );
    }
    Ok(())
}
