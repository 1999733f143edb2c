//! The Debian package.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::tree::{self, SETTINGS};
use super::{VERSION, check, rpm};
use crate::cross::Arch;
use crate::run::{self, Run};
use crate::vm;

const UNITS: &str = "lib/systemd/system";
const FILES: [(&str, &str); 3] = [
    ("packaging/rifo.toml", SETTINGS),
    ("packaging/scripts/postinst", "DEBIAN/postinst"),
    ("packaging/scripts/prerm", "DEBIAN/prerm"),
];

/// The newest version of the C library that the program names a symbol of.
fn libc(program: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(program);
    let minor = |rest: &str| rest.split(['\0', '.']).next()?.parse::<u32>().ok();
    let newest = text.split("GLIBC_2.").skip(1).filter_map(minor).max()?;
    Some(format!("2.{newest}"))
}

/// Returns the package's path.
pub fn build(program: &[u8], rifo: &Path, arch: Arch) -> Result<PathBuf> {
    let root = run::emptied(&run::scratch("package/root")?)?;
    tree::lay_out(&root.join("usr"), program, rifo, "vendor-completions")?;
    tree::units(&root.join(UNITS), "/usr/bin")?;
    tree::copy(&FILES, &root)?;
    tree::write(&root.join("DEBIAN/conffiles"), format!("/{SETTINGS}\n"))?;

    let libc = libc(program).context("the program is not linked with glibc")?;
    let control = fs::read_to_string(run::workspace().join("packaging/debian/control"))?
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", &arch.to_string())
        .replace("@LIBC@", &libc)
        .replace("@SIZE@", &tree::finish(&root)?.to_string());
    tree::write(&root.join("DEBIAN/control"), control)?;
    let package = run::scratch("package")?.join(format!("rifo_{VERSION}_{arch}.deb"));
    Command::new("dpkg-deb")
        .args(["--root-owner-group", "--build"])
        .args([&root, &package])
        .read()?;
    Ok(package)
}

/// Builds the package, and the RPM that has the same files and scripts, and tries them.
pub fn check(rifo: &Path) -> Result<()> {
    let program = fs::read(rifo)?;
    let package = build(&program, rifo, Arch::HERE)?;
    check::lifecycle(&package)?;
    check::lifecycle(&rpm::build(&program, rifo, Arch::HERE)?)?;

    let root = run::emptied(&run::scratch("package/unpacked")?)?;
    Command::new("dpkg-deb")
        .arg("--extract")
        .args([&package, &root])
        .run()?;
    let program = root.join("usr/bin/rifo-user");
    Command::new("bash")
        .arg("-n")
        .arg(root.join("usr").join(tree::FOR_BASH))
        .run()?;
    for name in tree::UNITS {
        // It looks for the program and the manual where the unit says that they are.
        let unit = root.join(UNITS).join(name);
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

/// Builds the package, and runs `units.sh` on it.
pub fn run_units(rifo: &Path) -> Result<()> {
    let package = build(&fs::read(rifo)?, rifo, Arch::HERE)?;
    let script = run::workspace().join("xtask/src/package/units.sh");
    let command = [Path::new("bash"), &script, &package].map(|it| it.display().to_string());
    (vm::Machine::prepare(vm::Kernel::Linux6_12, Arch::HERE, vm::Clock::Real(1))?.run(&command))
        .context("the services do not work under systemd")
}
