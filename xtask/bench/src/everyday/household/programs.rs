//! Other people's clients and servers, run in a root of their own that is in memory.
//!
//! A virtual machine's clock runs on while it waits for the host's files, so a program that looked
//! for one would be timed at random. There it also finds none of this machine's settings.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, chdir, chroot};
use rifo_user::lab::Host;
use tempfile::TempDir;
use tokio::io::AsyncReadExt;
use tokio::process::{Child, Command};

use super::web;

const PROGRAMS: [&str; 7] = [
    "aria2c",
    "busybox",
    "gtlsclient",
    "gtlsserver",
    "irtt",
    "nghttp",
    "nghttpd",
];
/// The file in which a program's standard output is kept.
pub const OUTPUT: &str = "output";

pub struct Programs {
    root: TempDir,
}

/// A folder that the programs can write to, and that is removed with this.
pub struct Folder(TempDir);

impl Folder {
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// Its path as the programs see it.
    pub fn inside(&self) -> String {
        format!("/{}", self.path().file_name().unwrap_or_default().display())
    }

    fn total(&self, size: fn(&fs::Metadata) -> u64) -> Result<u64> {
        let files = fs::read_dir(self.path())?;
        files.map(|it| Ok(size(&it?.metadata()?))).sum()
    }

    /// The lengths of its files.
    pub fn length(&self) -> Result<u64> {
        self.total(fs::Metadata::len)
    }

    /// What has been written to its files, to within a page. A download in pieces has holes.
    pub fn stored(&self) -> Result<u64> {
        self.total(|it| it.blocks() * 512)
    }
}

/// A program and its children, which end when this is dropped.
pub struct Running {
    child: Child,
    name: String,
}

impl Running {
    /// Fails unless the program succeeds.
    pub async fn wait(&mut self) -> Result<()> {
        let mut complaint = Vec::new();
        if let Some(mut errors) = self.child.stderr.take() {
            errors.read_to_end(&mut complaint).await?;
        }
        let (status, complaint) = (
            self.child.wait().await?,
            String::from_utf8_lossy(&complaint),
        );
        ensure!(
            status.success(),
            "{} failed ({status}): {}",
            self.name,
            complaint.trim()
        );
        Ok(())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // There is no id once it has been waited for, when the number may be another's.
        if let Some(id) = self.child.id() {
            let _ = killpg(Pid::from_raw(id.cast_signed()), Signal::SIGKILL);
        }
    }
}

impl Programs {
    /// Copies the programs from the unpacked packages, with their libraries and the web site.
    pub fn install(packages: &Path) -> Result<Self> {
        let root = TempDir::new()?;
        let copy = |from: &Path, to: &Path| {
            let to = root.path().join(to.strip_prefix("/")?);
            if !to.exists() {
                fs::create_dir_all(to.parent().unwrap_or(root.path()))?;
                fs::copy(from, to).with_context(|| format!("cannot copy {}", from.display()))?;
            }
            anyhow::Ok(())
        };
        for name in PROGRAMS {
            let places = ["usr/bin", "usr/sbin", "bin"].map(|it| packages.join(it).join(name));
            let program = places.into_iter().find(|it| it.is_file());
            let program =
                program.with_context(|| format!("{} lacks {name}", packages.display()))?;
            copy(&program, &Path::new("/bin").join(name))?;
            for (from, to) in libraries(&program, packages)? {
                copy(&from, &to)?;
            }
        }
        web::write_site(root.path())?;
        Ok(Self { root })
    }

    pub fn folder(&self) -> Result<Folder> {
        Ok(Folder(TempDir::new_in(&self.root)?))
    }

    /// Starts a command, whose words have no spaces. What it prints goes to [`OUTPUT`] in `output`.
    pub fn start(&self, host: &Host, command: &str, output: Option<&Folder>) -> Result<Running> {
        let mut words = command.split_whitespace();
        let name = words.next().context("an empty command")?;
        let output = output.map_or("/dev/null".into(), |it| it.path().join(OUTPUT));
        let mut command = Command::new(Path::new("/bin").join(name));
        command.args(words).env_clear().process_group(0);
        command.stdin(File::open("/dev/null")?);
        command.stdout(File::create(output)?).stderr(Stdio::piped());
        let runtime = tokio::runtime::Handle::current();
        let child = host.run(|| {
            // The thread ends with this closure, and its root with it.
            unshare(CloneFlags::CLONE_FS)?;
            chroot(self.root.path())?;
            chdir("/")?;
            let _entered = runtime.enter();
            command.spawn()
        });
        let child = child.with_context(|| format!("cannot start {name}"))?;
        Ok(Running {
            child,
            name: name.into(),
        })
    }

    /// Starts a server, and waits until it has bound its port.
    pub async fn serve(&self, host: &Host, command: &str, at: SocketAddr) -> Result<Running> {
        let mut server = self.start(host, command, None)?;
        let bound = async {
            while !host.run(|| is_bound(at))? {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            anyhow::Ok(())
        };
        let bound = tokio::time::timeout(Duration::from_secs(3), bound).await;
        if server.child.try_wait()?.is_some() {
            server.wait().await?;
            bail!("{} ended at once", server.name);
        }
        bound.with_context(|| format!("{} does not listen", server.name))??;
        Ok(server)
    }
}

fn is_bound(at: SocketAddr) -> Result<bool> {
    let (port, six) = (
        format!(":{:04X}", at.port()),
        if at.is_ipv6() { "6" } else { "" },
    );
    for protocol in ["tcp", "udp"] {
        let table = fs::read_to_string(format!("/proc/thread-self/net/{protocol}{six}"))?;
        let mut local = table.lines().filter_map(|it| it.split_whitespace().nth(1));
        if local.any(|it| it.ends_with(&port)) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Where each library of a program is, and where the loader will look for it in the new root.
fn libraries(program: &Path, packages: &Path) -> Result<Vec<(PathBuf, PathBuf)>> {
    let unpacked = format!("usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    // For a static program it fails, and lists nothing.
    let listing = std::process::Command::new("ldd")
        .arg(program)
        .env("LD_LIBRARY_PATH", packages.join(unpacked))
        .output()
        .context("cannot run ldd")?;
    let library = |line: &str| {
        let (line, _address) = line.trim().rsplit_once(" (")?;
        let (name, path) = line.split_once(" => ").unwrap_or((line, line));
        // The loader itself has a whole path for a name, which `join` keeps.
        (path.starts_with('/')).then(|| (path.into(), Path::new("/lib").join(name)))
    };
    Ok(String::from_utf8(listing.stdout)?
        .lines()
        .filter_map(library)
        .collect())
}
