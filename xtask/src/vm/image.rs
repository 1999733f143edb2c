//! A guest's kernel and its first file system.

use std::fmt::Write;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::{ERROR_MARK, EXIT_MARK, Kernel};
use crate::cross::Arch;
use crate::debian::{self, Archive, DEBIAN_12, DEBIAN_13};
use crate::run::{self, Run};
use crate::setup;
use crate::toolchain::find_program;

/// What the kernel tests run, for a guest that cannot run this machine's programs.
const USERLAND: [&str; 15] = [
    "coreutils",
    "dash",
    "ethtool",
    "findutils",
    "grep",
    "iproute2",
    "kmod",
    "libgcc-s1",
    "mount",
    "nftables",
    "procps",
    "sed",
    "strace",
    "util-linux",
    "wireguard-tools",
];

/// A kernel package and busybox, unpacked.
pub struct Image {
    root: PathBuf,
    release: String,
    /// The guest's root, unless that is this machine's.
    userland: Option<PathBuf>,
}

/// The release of Debian that has a kernel, and its meta-package there.
fn source(kernel: Kernel, arch: Arch) -> (&'static str, String) {
    match (kernel, arch) {
        (Kernel::Linux6_1, _) => (DEBIAN_12, format!("linux-image-{arch}")),
        (_, Arch::Arm64) => (DEBIAN_13, "linux-image-arm64-16k".into()),
        _ if debian::here() == Some(DEBIAN_12) => (DEBIAN_12, "linux-image-6.12-amd64".into()),
        _ => (DEBIAN_13, "linux-image-amd64".into()),
    }
}

/// It is of this machine's release, whose C library the programs were linked with.
fn userland(arch: Arch, folder: &Path) -> Result<PathBuf> {
    let root = folder.join(format!("root-{arch}"));
    if !root.is_dir() {
        let archive = Archive::open(debian::here().unwrap_or(DEBIAN_12), arch)?;
        archive.unpack(&archive.closure(&USERLAND)?, &root, make_root)?;
    }
    Ok(root)
}

/// Adds what unpacked packages lack for being a guest's root.
pub fn make_root(root: &Path) -> Result<()> {
    for name in ["boot", "dev", "proc", "run", "sys"] {
        fs::create_dir_all(root.join(name))?;
    }
    ["bin", "sbin", "lib", "lib64"]
        .into_iter()
        .try_for_each(|it| link_to_usr(root, it))
}

/// Debian 13 keeps everything under `/usr`.
fn link_to_usr(root: &Path, name: &str) -> Result<()> {
    if !root.join(name).exists() && root.join("usr").join(name).exists() {
        std::os::unix::fs::symlink(Path::new("usr").join(name), root.join(name))?;
    }
    Ok(())
}

impl Image {
    pub fn fetch(kernel: Kernel, arch: Arch, folder: &Path) -> Result<Self> {
        setup::programs(
            "tools for kernel modules",
            &[("depmod", "kmod"), ("xz", "xz-utils"), ("cpio", "cpio")],
        )?;
        let root = folder.join(format!("linux-{kernel}-{arch}"));
        if !root.is_dir() {
            let (release_name, series) = source(kernel, arch);
            let archive = Archive::open(release_name, arch)?;
            let package = archive.behind(&series)?;
            archive.unpack(&[&package, "busybox-static"], &root, |root| {
                link_to_usr(root, "bin")?;
                link_to_usr(root, "lib")?;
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
            userland: (arch != Arch::HERE)
                .then(|| userland(arch, folder))
                .transpose()?,
        })
    }

    pub fn kernel(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.release))
    }

    /// The lines that make the guest's root out of this machine's files.
    fn mounts(&self, directory: &Path) -> Result<String> {
        let Some(root) = &self.userland else {
            return Ok("mount --bind /shared /host".into());
        };
        let text = |path: &Path| quote(&path.to_string_lossy());
        let mut lines = format!("mount --bind /shared{} /host", text(root));
        for shown in [directory, run::workspace(), &run::scratch("")?] {
            fs::create_dir_all(root.join(shown.strip_prefix("/")?))?;
            write!(lines, "\nmount --bind /shared{0} /host{0}", text(shown))?;
        }
        Ok(lines)
    }

    /// Builds, in `work`, an initramfs that mounts the host's files and runs `command` on them.
    pub fn initramfs(&self, command: &[String], port: &str, work: &Path) -> Result<PathBuf> {
        let tree = run::emptied(&work.join("tree"))?;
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
            .replace("@PORT@", port)
            .replace("@INSERT@", &insert)
            .replace("@MOUNT@", &self.mounts(&directory)?)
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
        let archive = "find . | cpio --quiet -o -H newc > ../initramfs";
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
