//! A second process, which takes a rate that was low for a moment away again if the first could not.

use std::io;
use std::os::unix::process::{CommandExt, parent_id};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::Context;
use nix::sys::signal::SigSet;
use rifo_user::control;

/// It looks for work once this process has ended, however that was.
pub struct Janitor {
    _child: Child,
}

impl Janitor {
    pub fn start() -> anyhow::Result<Self> {
        // That path leads to this very program even after an upgrade has replaced its file.
        let child = Command::new("/proc/self/exe")
            .arg0("rifo-janitor")
            .args(["janitor", &std::process::id().to_string()])
            .current_dir("/")
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn();
        Ok(Self {
            _child: child.context("cannot start the process that cleans up after a kill")?,
        })
    }
}

/// The janitor's own life.
pub fn serve(parent: u32) -> anyhow::Result<()> {
    // A signal for all of a service's processes must leave it to do its work.
    SigSet::all().thread_block()?;
    io::copy(&mut io::stdin(), &mut io::sink())?;
    // Until the parent is gone altogether, it may still seem to follow the line.
    while parent_id() == parent {
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(control::open_abandoned()?)
}
