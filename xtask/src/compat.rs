//! Holds this release to the promises of the first.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::run::{self, Run};
use crate::toolchain::line;

const FIRST_RELEASE: &str = "f2de81a";
const SEMVER_CHECKS: &str = "cargo-semver-checks@0.47.0";
const LIBRARIES: [&str; 2] = ["rifo-common", "rifo-user"];

/// It takes only the time that nothing else wants, so it can run beside the tests.
fn modest_cargo() -> Command {
    let mut cargo = run::cargo_under(&["chrt", "--idle", "0"]);
    cargo.arg("--quiet");
    cargo
}

/// The source of the first release.
pub struct FirstRelease(PathBuf);

impl FirstRelease {
    /// `None`, and says so, in a copy of the project that has no history.
    pub fn unpack() -> Result<Option<Self>> {
        let folder = run::scratch("compat")?.join(FIRST_RELEASE);
        let git = || {
            let mut git = Command::new("git");
            // In a container the checkout often belongs to another user.
            git.args(["-c", "safe.directory=*", "-C"])
                .arg(run::workspace());
            git
        };
        if folder.exists() {
            return Ok(Some(Self(folder)));
        }
        if line(git().args(["cat-file", "-e", FIRST_RELEASE])).is_none() {
            eprintln!(
                "\nSKIPPED: the checks against the first release, since this copy lacks commit \
                 {FIRST_RELEASE}; run `git fetch --unshallow`"
            );
            return Ok(None);
        }
        let [archive, partial] = ["tar", "partial"].map(|it| folder.with_added_extension(it));
        git()
            .args(["archive", FIRST_RELEASE, "--output"])
            .arg(&archive)
            .run()?;
        fs::create_dir_all(&partial)?;
        Command::new("tar")
            .arg("-xf")
            .arg(&archive)
            .current_dir(&partial)
            .run()?;
        fs::rename(partial, &folder)?;
        Ok(Some(Self(folder)))
    }

    fn cargo(&self, mut cargo: Command) -> Command {
        cargo
            .current_dir(&self.0)
            .env("CARGO_TARGET_DIR", self.0.join("target"));
        cargo.env("CARGO_PROFILE_DEV_DEBUG", "false");
        cargo
    }

    /// Builds its `rifo-user`.
    pub fn program(&self) -> Result<PathBuf> {
        self.cargo(run::cargo())
            .args(["build", "--locked", "--package", "rifo-user"])
            .run()?;
        Ok(self.0.join("target/debug/rifo-user"))
    }

    /// Fails if a program that was written against its libraries might no longer compile.
    pub fn check_interface(&self) -> Result<()> {
        let checker = semver_checks()?;
        let target = run::scratch("")?;
        for library in LIBRARIES {
            let old = describe(self.cargo(modest_cargo()), library, &self.0.join("target"))?;
            let new = describe(modest_cargo(), library, &target)?;
            Command::new(&checker)
                .args([
                    "semver-checks",
                    "--release-type",
                    "minor",
                    "--baseline-rustdoc",
                ])
                .arg(old)
                .arg("--current-rustdoc")
                .arg(new)
                .run()?;
        }
        Ok(())
    }
}

/// The checker would make these itself, but with the newest dependencies in place of the locked ones.
fn describe(mut cargo: Command, library: &str, target: &Path) -> Result<PathBuf> {
    // JSON is not yet stable. Allowing it to the compiler too would rebuild every dependency.
    let rustdoc = run::scratch("compat")?.join("rustdoc");
    fs::write(
        &rustdoc,
        "#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc \"$@\"\n",
    )?;
    fs::set_permissions(&rustdoc, fs::Permissions::from_mode(0o755))?;
    cargo
        .args(["rustdoc", "--locked", "--lib", "--package", library, "--"])
        .args([
            "-Zunstable-options",
            "--output-format=json",
            "--cap-lints=allow",
            "--cfg=compatibility_check",
        ])
        .args(["--document-private-items", "--document-hidden-items"])
        .env("RUSTDOC", rustdoc)
        .run()?;
    Ok(target.join(format!("doc/{}.json", library.replace('-', "_"))))
}

fn semver_checks() -> Result<PathBuf> {
    let root = run::scratch("tools")?.join(SEMVER_CHECKS);
    let program = root.join("bin/cargo-semver-checks");
    if !program.exists() {
        eprintln!("Installing {SEMVER_CHECKS} with cargo; this takes a few minutes.");
        // It runs for seconds, and optimising it would take many minutes.
        modest_cargo()
            .args(["install", "--locked", SEMVER_CHECKS, "--root"])
            .arg(root)
            .env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0")
            .env("CARGO_PROFILE_RELEASE_LTO", "off")
            .env("CARGO_PROFILE_RELEASE_CODEGEN_UNITS", "16")
            .run()?;
    }
    Ok(program)
}
