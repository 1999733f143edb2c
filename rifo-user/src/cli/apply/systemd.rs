//! What systemd is told. Without it nobody listens, which is no failure.

use sd_notify::NotifyState;
use tokio::sync::watch;

/// Each report of progress buys so many microseconds, since a thousand interfaces take minutes.
const EXTENSION: u32 = 90_000_000;

#[derive(Clone, Default, PartialEq)]
pub struct Status {
    pub obstacles: Vec<String>,
    pub notes: Vec<String>,
    /// Whether every interface has been tried.
    pub has_tried_all: bool,
}

/// A thread of its own sends the latest, since a listener that has stalled would hold up the sender.
pub fn notifier() -> watch::Sender<Status> {
    let (sender, mut latest) = watch::channel(Status::default());
    tokio::task::spawn_blocking(move || {
        while tokio::runtime::Handle::current()
            .block_on(latest.changed())
            .is_ok()
        {
            let status = latest.borrow_and_update().clone();
            notify(status);
        }
    });
    sender
}

fn notify(status: Status) {
    let mut lines = status.obstacles;
    if lines.is_empty() {
        lines.push("Every interface is set up.".into());
    }
    lines.extend(status.notes);
    // systemd discards a message of over 4 KiB.
    let line: String = lines
        .join(" | ")
        .replace('\n', " ")
        .chars()
        .take(900)
        .collect();
    let state = if status.has_tried_all {
        NotifyState::Ready
    } else {
        NotifyState::ExtendTimeoutUsec(EXTENSION)
    };
    let _ = sd_notify::notify(&[NotifyState::Status(&line), state]);
}
