//! Holds this release to the promises of the earlier ones.

use std::fmt::Write;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::run::{self, Run, modest_cargo};
use crate::toolchain::line;

const RELEASES: [Release; 2] = [
    Release {
        version: "0.1.0",
        commit: "f2de81a",
    },
    Release {
        version: "0.2.0",
        commit: "edd28b2",
    },
];
const SEMVER_CHECKS: &str = "cargo-semver-checks@0.47.0";
const LIBRARIES: [&str; 2] = ["rifo-common", "rifo-user"];

fn git() -> Command {
    let mut git = Command::new("git");
    // In a container the checkout often belongs to another user.
    git.args(["-c", "safe.directory=*", "-C"])
        .arg(run::workspace());
    git
}

struct Release {
    version: &'static str,
    commit: &'static str,
}

/// The sources of the earlier releases, under a workspace that depends on them all.
///
/// There each dependency has one set of features, and is built once. Cargo also knows the releases'
/// own crates by their folders. Separate workspaces on one target folder would not give it that.
pub struct Releases(PathBuf);

impl Releases {
    /// What to say if [`Self::unpack`] finds nothing.
    pub const MISSING: &str = "this copy lacks the releases' commits; run `git fetch --unshallow`";

    /// `None` in a copy of the project that has no history.
    pub fn unpack() -> Result<Option<Self>> {
        let releases = Self(run::scratch("compat")?);
        for Release { commit, .. } in RELEASES {
            let folder = releases.0.join(commit);
            if folder.exists() {
                continue;
            }
            if line(git().args(["cat-file", "-e", commit])).is_none() {
                return Ok(None);
            }
            let [archive, partial] = ["tar", "partial"].map(|it| folder.with_added_extension(it));
            git()
                .args(["archive", commit, "--output"])
                .arg(&archive)
                .run()?;
            Command::new("tar")
                .arg("-xf")
                .arg(&archive)
                .current_dir(run::emptied(&partial)?)
                .run()?;
            fs::rename(partial, &folder)?;
        }
        releases.unite()?;
        Ok(Some(releases))
    }

    fn unite(&self) -> Result<()> {
        let mut manifest = format!(
            "workspace.exclude = {:?}\n\
             package = {{ name = 'releases', edition = '2024' }}\n\
             lib.path = 'empty.rs'\n\
             profile.dev = {{ debug = false, incremental = false }}\n",
            RELEASES.map(|it| it.commit)
        );
        for Release { commit, .. } in RELEASES {
            let source = format!("{{ package = 'rifo-user', path = '{commit}/rifo-user' }}");
            writeln!(manifest, "dependencies.rifo-{commit} = {source}")?;
        }
        fs::write(self.0.join("Cargo.toml"), manifest)?;
        fs::write(self.0.join("empty.rs"), "")?;
        // Cargo keeps these versions, and adds the other releases' own crates.
        let [.., latest] = RELEASES;
        let lock = self.0.join(latest.commit).join("Cargo.lock");
        fs::copy(lock, self.0.join("Cargo.lock"))?;
        Ok(())
    }

    fn target(&self) -> PathBuf {
        self.0.join("target")
    }

    fn cargo(&self, mut cargo: Command) -> Command {
        cargo
            .current_dir(&self.0)
            .env("CARGO_TARGET_DIR", self.target());
        cargo
    }

    /// Builds each one's program, and returns a folder that has them as `rifo-user-VERSION`.
    pub fn programs(&self) -> Result<PathBuf> {
        let folder = run::emptied(&self.0.join("programs"))?;
        for Release { version, .. } in RELEASES {
            let package = format!("--package=rifo-user@{version}");
            let built = run::executable(self.cargo(modest_cargo()).args(["build", &package]))?;
            // The next release's will have the same name.
            let program = folder.join(format!("rifo-user-{version}"));
            fs::copy(built, &program)?;
            let said = Command::new(program).arg("--version").read()?;
            ensure!(said.contains(version), "cargo built {said} for {version}");
        }
        Ok(folder)
    }

    /// Fails if a program that was written against their libraries might no longer compile.
    pub fn check_interfaces(&self) -> Result<()> {
        let checker = semver_checks()?;
        for library in LIBRARIES {
            // This shows what the first release offered, and later ones hide.
            let flags = ["--cfg=compatibility_check"];
            let mut cargo = modest_cargo();
            cargo.args(["rustdoc", "--locked", "--package", library]);
            let new = describe(cargo, library, &flags, &run::scratch("")?)?;
            for Release { version, .. } in RELEASES {
                let mut cargo = self.cargo(modest_cargo());
                cargo.args(["rustdoc", "--package", &format!("{library}@{version}")]);
                let old = describe(cargo, library, &[], &self.target())?;
                let found = &serde_json::from_slice::<Value>(&fs::read(&old)?)?["crate_version"];
                ensure!(found == version, "cargo described {found} for {version}");
                eprintln!("\n{library}, against release {version}");
                Command::new(&checker)
                    .args([
                        "semver-checks",
                        "--release-type=minor",
                        "--baseline-rustdoc",
                    ])
                    .arg(old)
                    .arg("--current-rustdoc")
                    .arg(&new)
                    .run()
                    .with_context(|| format!("{library} breaks a promise of release {version}"))?;
            }
        }
        Ok(())
    }
}

/// Completes and runs a `cargo rustdoc`, and returns the library's description.
///
/// The checker would make these itself, but with the newest dependencies in place of the locked ones.
fn describe(mut cargo: Command, library: &str, flags: &[&str], target: &Path) -> Result<PathBuf> {
    // JSON is not yet stable. Allowing it to the compiler too would rebuild every dependency.
    let rustdoc = run::scratch("compat")?.join("rustdoc");
    fs::write(
        &rustdoc,
        "#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc \"$@\"\n",
    )?;
    fs::set_permissions(&rustdoc, fs::Permissions::from_mode(0o755))?;
    cargo
        .args(["--lib", "--"])
        .args([
            "-Zunstable-options",
            "--output-format=json",
            "--cap-lints=allow",
        ])
        .args(["--document-private-items", "--document-hidden-items"])
        .args(flags)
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
