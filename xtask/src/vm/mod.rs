//! Boots one of Debian's kernels under software emulation, with no network and with this machine's
//! files read-only, and runs one command in it.

mod image;
mod qemu;

use std::fmt::{self, Display};
use std::io::{self, BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::{fs, process};

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;

use self::image::Image;
pub use self::image::make_root;
use crate::cross::Arch;
use crate::{debian, run};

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
    board: (String, [&'static str; 2]),
    folder: PathBuf,
}

impl Machine {
    pub fn prepare(kernel: Kernel, arch: Arch, clock: Clock) -> Result<Self> {
        ensure!(
            debian::here().is_some(),
            "the virtual machines are made from the packages of Debian 12 or 13; elsewhere, \
             run `cargo xtask test --no-vm`"
        );
        let folder = run::scratch("vm")?;
        Ok(Self {
            clock,
            image: Image::fetch(kernel, arch, &folder)?,
            qemu: qemu::find(arch, &folder)?,
            board: qemu::board(kernel, arch),
            folder,
        })
    }

    /// Gives the guest a network card, whose other end is this tap device.
    pub fn plug_into(&mut self, tap: &str) {
        let link = format!("tap,id=link,ifname={tap},script=no,downscript=no");
        let card = "virtio-net-pci,netdev=link,romfile=";
        self.qemu.args(["-netdev", &link, "-device", card]);
    }

    /// Passes on the command's two output streams, and fails if it does.
    pub fn run(self, command: &[String]) -> Result<()> {
        self.run_into(command, &mut io::stdout())
    }

    pub fn run_into(mut self, command: &[String], out: &mut dyn Write) -> Result<()> {
        static BOOTS: AtomicU32 = AtomicU32::new(0);
        let boot = BOOTS.fetch_add(1, Relaxed);
        let work = self.folder.join(format!("run-{}-{boot}", process::id()));
        let (board, [console_port, port]) = &self.board;
        let initramfs = self.image.initramfs(command, port, &work)?;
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
            .args(["-serial", &format!("file:{}", console.display())])
            .args(board.split(' '))
            .args([
                "-virtfs",
                "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
            ])
            // Hardening costs much under emulation. Random addresses cost most: qemu would have to
            // translate every program anew each time that it runs.
            .args([
                "-append",
                &format!(
                    "console={console_port} quiet panic=-1 oops=panic mitigations=off \
                 tsc=reliable norandmaps init_on_alloc=0"
                ),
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
