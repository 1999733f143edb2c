//! A guest's kernel and its first file system.

use std::fmt::Write;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::{ERROR_MARK, EXIT_MARK, Kernel};
use crate::run::Run;
use crate::setup;
use crate::toolchain::find_program;

/// A kernel package and busybox, unpacked.
pub struct Image {
    root: PathBuf,
    release: String,
}

impl Image {
    pub fn fetch(kernel: Kernel, folder: &Path) -> Result<Self> {
        setup::programs(
            "tools for kernel modules",
            &[("depmod", "kmod"), ("xz", "xz-utils")],
        )?;
        let root = folder.join(format!("linux-{kernel}"));
        if !root.is_dir() {
            setup::update();
            let series = match kernel {
                Kernel::Linux6_1 => "linux-image-amd64",
                Kernel::Linux6_12 => "linux-image-6.12-amd64",
            };
            let depends = Command::new("apt-cache")
                .args(["depends", series])
                .env("LC_ALL", "C")
                .read()?;
            let package = depends
                .lines()
                .find_map(|line| line.trim().strip_prefix("Depends: "));
            let package = package.with_context(|| {
                format!("apt does not know {series}; enable Debian's security updates")
            })?;
            setup::unpack(&[package, "busybox-static"], &root, |root| {
                if !root.join("lib/modules").exists() {
                    fs::create_dir_all(root.join("lib"))?;
                    std::os::unix::fs::symlink("../usr/lib/modules", root.join("lib/modules"))?;
                }
                kmod("depmod")?
                    .arg("--basedir")
                    .arg(root)
                    .arg(release(root)?)
                    .run()
            })?;
        }
        Ok(Self {
            release: release(&root)?,
            root,
        })
    }

    pub fn kernel(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.release))
    }

    /// Builds, in `work`, an initramfs that mounts the host's files and runs `command` on them.
    pub fn initramfs(&self, command: &[String], work: &Path) -> Result<PathBuf> {
        let tree = work.join("tree");
        fs::create_dir_all(&tree)?;
        fs::copy(self.root.join("bin/busybox"), tree.join("busybox"))?;

        let mut insert = String::new();
        let mut needed = kmod("modprobe")?;
        needed
            .arg("--dirname")
            .arg(&self.root)
            .args(["--set-version", &self.release]);
        let needed = needed
            .args([
                "--show-depends",
                "--all",
                "virtio_pci",
                "9pnet_virtio",
                "9p",
            ])
            .read()?;
        for module in needed
            .lines()
            .filter_map(|line| line.trim().strip_prefix("insmod "))
        {
            let name = Path::new(module)
                .file_prefix()
                .context("a module without a name")?;
            let copy = tree.join(name).with_extension("ko");
            if !copy.exists() {
                // This also copies a module that is not compressed.
                let mut unpack = Command::new("xz");
                unpack.args(["--decompress", "--force", "--stdout", module]);
                unpack.stdout(fs::File::create(&copy)?).read()?;
                writeln!(insert, "insmod /{}.ko", name.display())?;
            }
        }

        let command: Vec<_> = command.iter().map(|word| quote(word)).collect();
        let directory = std::env::current_dir()?;
        let command = format!(
            "cd {} && {}",
            quote(&directory.to_string_lossy()),
            command.join(" ")
        );
        let init = include_str!("init.sh")
            .replace("@INSERT@", &insert)
            .replace("@ERROR_MARK@", ERROR_MARK)
            .replace("@EXIT_MARK@", EXIT_MARK)
            .replace("@COMMAND@", &quote(&command));
        // The kernel loads other modules on demand, as on any host.
        let modprobe = format!(
            "#!/busybox sh\nexec /busybox chroot /host /sbin/modprobe --dirname {} \"$@\"\n",
            quote(&self.root.to_string_lossy())
        );
        for (name, script) in [("init", init), ("modprobe", modprobe)] {
            fs::write(tree.join(name), script)?;
            fs::set_permissions(tree.join(name), fs::Permissions::from_mode(0o755))?;
        }
        let archive = "./busybox find . | ./busybox cpio -o -H newc > ../initramfs 2> /dev/null";
        Command::new("sh")
            .args(["-c", archive])
            .current_dir(&tree)
            .run()?;
        Ok(work.join("initramfs"))
    }
}

fn kmod(program: &str) -> Result<Command> {
    Ok(Command::new(
        find_program(program).with_context(|| format!("{program} is missing"))?,
    ))
}

fn release(root: &Path) -> Result<String> {
    let first = fs::read_dir(root.join("lib/modules"))?
        .next()
        .context("a kernel without modules")?;
    Ok(first?.file_name().to_string_lossy().into_owned())
}

fn quote(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}
