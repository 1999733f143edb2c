//! For the commands that run until they are told to stop.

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

/// Runs a command on this thread, with the signals caught before it starts anything.
pub fn run<T>(command: impl AsyncFnOnce(Stop) -> anyhow::Result<T>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let stop = Stop([
            signal(SignalKind::hangup())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        ]);
        command(stop).await
    })
}
