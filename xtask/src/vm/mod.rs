//! Boots one of Debian's kernels under software emulation, with no network and with this machine's
//! files read-only, and runs one command in it.

mod image;

use std::fmt::{self, Display};
use std::io::{self, BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::{fs, process};

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;

use self::image::Image;
use crate::run::{self, Run};
use crate::setup;
use crate::toolchain::find_program;

const QEMU: &str = "qemu-system-x86_64";
const QEMU_PACKAGE: &str = "qemu-system-x86";
/// A guest that hangs is ended after this long.
const TIME_LIMIT: &str = "2h";
/// What the guest writes before a line of standard error, and before the exit status. All three
/// share one serial port.
const ERROR_MARK: &str = "@stderr ";
const EXIT_MARK: &str = "@exit ";

#[derive(Clone, Copy, ValueEnum)]
pub enum Kernel {
    #[value(name = "6.1")]
    Linux6_1,
    #[value(name = "6.12")]
    Linux6_12,
}

impl Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().unwrap_or_default().get_name())
    }
}

/// What time is, inside the guest.
#[derive(Clone, Copy)]
pub enum Clock {
    /// The host's, with this many CPUs.
    Real(u32),
    /// A nanosecond for each instruction of one CPU, skipping ahead when it idles. Neither the
    /// emulator's pauses nor the host's load then show in a measurement.
    Counted,
}

pub struct Machine {
    clock: Clock,
    image: Image,
    qemu: Command,
    folder: PathBuf,
}

impl Machine {
    pub fn prepare(kernel: Kernel, clock: Clock) -> Result<Self> {
        ensure!(
            setup::is_debian_12() && cfg!(target_arch = "x86_64"),
            "the virtual machines are made from the packages of Debian 12 on x86-64; elsewhere, \
             run `cargo xtask test --no-vm`"
        );
        let folder = run::scratch("vm")?;
        Ok(Self {
            clock,
            image: Image::fetch(kernel, &folder)?,
            qemu: qemu(&folder)?,
            folder,
        })
    }

    /// Passes on the command's two output streams, and fails if it does.
    pub fn run(self, command: &[String]) -> Result<()> {
        self.run_into(command, &mut io::stdout())
    }

    pub fn run_into(mut self, command: &[String], out: &mut dyn Write) -> Result<()> {
        static BOOTS: AtomicU32 = AtomicU32::new(0);
        let boot = BOOTS.fetch_add(1, Relaxed);
        let work = self.folder.join(format!("run-{}-{boot}", process::id()));
        let initramfs = self.image.initramfs(command, &work)?;
        let cpus = match self.clock {
            Clock::Real(count) => format!("-accel tcg,thread=multi -smp {count}"),
            Clock::Counted => "-accel tcg -icount shift=0,sleep=off".into(),
        };
        let console = work.join("console.log");
        let mut child = self
            .qemu
            .args(cpus.split(' '))
            .args(["-m", "2G"])
            .args([
                "-nodefaults",
                "-nic",
                "none",
                "-display",
                "none",
                "-no-reboot",
            ])
            .args([
                "-serial",
                &format!("file:{}", console.display()),
                "-serial",
                "stdio",
            ])
            .args([
                "-virtfs",
                "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
            ])
            // Hardening costs much under emulation. Random addresses cost most: qemu would have to
            // translate every program anew each time that it runs.
            .args([
                "-append",
                "console=ttyS0 quiet panic=-1 oops=panic mitigations=off tsc=reliable \
                 norandmaps init_on_alloc=0",
            ])
            .arg("-kernel")
            .arg(self.image.kernel())
            .arg("-initrd")
            .arg(initramfs)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start qemu")?;

        let mut status = None;
        let serial = BufReader::new(child.stdout.take().context("qemu has no output")?);
        for line in serial.split(b'\n') {
            let line = String::from_utf8_lossy(&line?).replace('\r', "");
            if let Some(code) = line.strip_prefix(EXIT_MARK) {
                status = Some(code.to_owned());
            } else if let Some((unfinished, message)) = line.split_once(ERROR_MARK) {
                write!(out, "{unfinished}")?;
                eprintln!("{message}");
            } else {
                writeln!(out, "{line}")?;
            }
        }
        child.wait()?;
        if status.is_some() {
            fs::remove_dir_all(work)?;
        }
        match status.as_deref() {
            Some("0") => Ok(()),
            Some(code) => bail!("the command ended with status {code}"),
            None => bail!(
                "the virtual machine stopped early; see {}",
                console.display()
            ),
        }
    }
}

/// Runs each machine's job at the same time.
pub fn together<T: Send>(jobs: Vec<impl FnOnce() -> Result<T> + Send>) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = jobs.into_iter().map(|job| scope.spawn(job)).collect();
        threads
            .into_iter()
            .map(|it| it.join().expect("a machine's thread panicked"))
            .collect()
    })
}

/// The system's qemu. Where installing it would remove a package, as it does when another part of
/// qemu comes from backports, a private copy is unpacked.
fn qemu(folder: &std::path::Path) -> Result<Command> {
    let private = folder.join("qemu");
    if find_program(QEMU).is_none() && !private.is_dir() {
        setup::update();
        let mut simulation = Command::new("apt-get");
        simulation.args([
            "install",
            "--simulate",
            "--no-install-recommends",
            QEMU_PACKAGE,
        ]);
        let plan = simulation.read()?;
        if plan.lines().any(|line| line.starts_with("Remv ")) {
            let packages = plan
                .lines()
                .filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());
            setup::unpack(&packages.collect::<Vec<_>>(), &private, |_| Ok(()))?;
        } else {
            setup::install("qemu", &[QEMU_PACKAGE])?;
        }
    }
    let mut command = Command::new("timeout");
    command.args(["--foreground", TIME_LIMIT]);
    if let Some(system) = find_program(QEMU) {
        command.arg(system);
        return Ok(command);
    }
    let libraries = ["usr/lib/x86_64-linux-gnu", "lib/x86_64-linux-gnu"].map(|it| private.join(it));
    command
        .arg(private.join("usr/bin").join(QEMU))
        .env("QEMU_MODULE_DIR", libraries[0].join("qemu"))
        .env("LD_LIBRARY_PATH", std::env::join_paths(libraries)?);
    for firmware in ["usr/share/qemu", "usr/share/seabios"] {
        command.arg("-L").arg(private.join(firmware));
    }
    Ok(command)
}
