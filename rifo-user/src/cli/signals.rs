//! For the commands that run until they are told to stop.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::pthread::{Pthread, pthread_kill, pthread_self};
use nix::sys::signal::SIGTERM;
use nix::unistd::{dup2_stderr, dup2_stdout};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::journal;

/// How long a command that is told to stop waits for a reader who has stalled.
const PATIENCE: Duration = Duration::from_millis(500);

/// Ctrl-C, `kill`, or a closed terminal.
pub struct Stop([Signal; 3]);

impl Stop {
    fn new() -> io::Result<Self> {
        Ok(Self([
            signal(SignalKind::hangup())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        ]))
    }

    /// Resolves to the signal's number.
    pub async fn requested(&mut self) -> u8 {
        let [hangup, interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = hangup.recv() => 1,
            _ = interrupt.recv() => 2,
            _ = terminate.recv() => 15,
        }
    }
}

/// Runs work that ends by itself, on this thread. A signal ends the process as usual.
pub fn finish<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let result = runtime.block_on(work);
    // The look-up of a name cannot be cancelled, and must not be waited for.
    runtime.shutdown_background();
    result
}

/// Runs a command on this thread, with the signals caught before it starts anything.
pub fn run<T>(command: impl AsyncFnOnce(Stop) -> anyhow::Result<T>) -> anyhow::Result<T> {
    finish(async {
        let (stop, thread) = (Stop::new()?, pthread_self());
        let (started, has_started) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            finish(async {
                let stop = Stop::new()?;
                drop(started);
                release(thread, stop).await
            })
        });
        let _: Result<(), _> = has_started.recv();
        command(stop).await
    })
}

/// A command that is held up in a write cannot hear a signal. This sends the write elsewhere, so that
/// the command ends as it should, and puts back what it has changed.
async fn release(thread: Pthread, mut stop: Stop) -> anyhow::Result<()> {
    let is_stalled = |stream: BorrowedFd<'_>| {
        poll(
            &mut [PollFd::new(stream, PollFlags::POLLOUT)],
            PollTimeout::ZERO,
        ) == Ok(0)
    };
    stop.requested().await;
    while !journal::is_decoupled() {
        tokio::time::sleep(PATIENCE).await;
        let nowhere = File::options().write(true).open("/dev/null")?;
        let stalled = [io::stdout().as_fd(), io::stderr().as_fd()].map(is_stalled);
        if stalled[0] {
            dup2_stdout(&nowhere)?;
        }
        if stalled[1] {
            dup2_stderr(&nowhere)?;
        }
        if stalled.contains(&true) {
            // The kernel then starts the write again, and looks its descriptor up anew.
            pthread_kill(thread, SIGTERM)?;
        }
    }
    Ok(())
}

pub fn has_terminal() -> bool {
    io::stdin().is_terminal() || io::stdout().is_terminal() || io::stderr().is_terminal()
}

/// Lets the runtime wait for something of the library's.
pub fn readable(source: &impl AsFd) -> io::Result<AsyncFd<OwnedFd>> {
    let copy = source.as_fd().try_clone_to_owned()?;
    // SAFETY: the descriptor is owned, so it stays open and unchanged while it is registered.
    Ok(unsafe { AsyncFd::register_with_interest(copy, Interest::READABLE) }?)
}
