//! For the commands that run until they are told to stop.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Ctrl-C, `kill`, or a closed terminal.
pub struct Stop([Signal; 3]);

impl Stop {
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
        let stop = Stop([
            signal(SignalKind::hangup())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        ]);
        command(stop).await
    })
}

/// Lets the runtime wait for something of the library's.
pub fn readable(source: &impl AsFd) -> io::Result<AsyncFd<OwnedFd>> {
    let copy = source.as_fd().try_clone_to_owned()?;
    // SAFETY: the descriptor is owned, so it stays open and unchanged while it is registered.
    Ok(unsafe { AsyncFd::register_with_interest(copy, Interest::READABLE) }?)
}
