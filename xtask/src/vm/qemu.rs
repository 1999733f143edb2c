//! The emulator, and the board that it plays.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::Kernel;
use crate::cross::Arch;
use crate::toolchain::find_program;
use crate::{debian, setup};

/// A guest that hangs is ended after this long.
const TIME_LIMIT: &str = "2h";

/// The board's flags, which lead the guest's last serial port to standard output, and the names of
/// its console and of that port.
pub fn board(kernel: Kernel, arch: Arch) -> (String, [&'static str; 2]) {
    match arch {
        Arch::Amd64 => ("-serial stdio".into(), ["ttyS0", "ttyS1"]),
        Arch::Arm64 => {
            // The first has no atomic instructions, so the JIT makes loops of exclusive accesses.
            // The second has them, and pages of 16 KiB.
            let cpu = match kernel {
                Kernel::Linux6_1 => "cortex-a72",
                Kernel::Linux6_12 => "neoverse-n1",
            };
            let port = "-chardev stdio,id=out -device pci-serial,chardev=out";
            (
                format!("-machine virt -cpu {cpu} {port}"),
                ["ttyAMA0", "ttyS0"],
            )
        }
    }
}

/// The system's qemu. Where installing it would remove a package, as it does when another part of
/// qemu comes from backports, a private copy is unpacked.
pub fn find(arch: Arch, folder: &Path) -> Result<Command> {
    let program = format!("qemu-system-{}", arch.machine());
    let package = match arch {
        Arch::Amd64 => "qemu-system-x86",
        Arch::Arm64 => "qemu-system-arm",
    };
    let private = folder.join(package);
    if find_program(&program).is_none() && !private.is_dir() {
        setup::update();
        let plan = debian::simulate(Command::new("apt-get"), &[package])?;
        if plan.lines().any(|line| line.starts_with("Remv ")) {
            let packages = debian::planned(&plan);
            debian::unpack(Command::new("apt-get"), &packages, &private, |_| Ok(()))?;
        } else {
            setup::install("qemu", &[package])?;
        }
    }
    let mut command = Command::new("timeout");
    command.args(["--foreground", TIME_LIMIT]);
    if let Some(system) = find_program(&program) {
        command.arg(system);
        return Ok(command);
    }
    let ours = format!("{}-linux-gnu", Arch::HERE.machine());
    let libraries = ["usr/lib", "lib"].map(|it| private.join(it).join(&ours));
    command
        .arg(private.join("usr/bin").join(program))
        .env("QEMU_MODULE_DIR", libraries[0].join("qemu"))
        .env("LD_LIBRARY_PATH", std::env::join_paths(libraries)?);
    for firmware in ["usr/share/qemu", "usr/share/seabios"] {
        command.arg("-L").arg(private.join(firmware));
    }
    Ok(command)
}
