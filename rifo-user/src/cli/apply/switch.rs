//! Keeps the switch set up under `apply --follow`, without ever holding up the interfaces.

use std::time::Duration;

use rifo_user::export::SwitchFeed;
use rifo_user::tofino::Remote;
use tokio::sync::watch;
use tokio::task::JoinHandle;

use crate::cli::output;
use crate::cli::tofino::running;

const PERIOD: Duration = Duration::from_secs(10);
/// Doubled after each failure, up to [`PERIOD`].
const FIRST_RETRY: Duration = Duration::from_secs(1);

/// It stops when it is dropped.
pub struct Keeper {
    pub remote: Remote,
    /// What keeps the switch from being as wished.
    pub obstacle: watch::Receiver<Option<String>>,
    task: JoinHandle<()>,
}

async fn keep(remote: Remote, obstacle: watch::Sender<Option<String>>) {
    let note = |now: Option<String>| {
        let now = now.map(|it| format!("switch {}: waiting, because {it}", remote.address()));
        if obstacle.send_replace(now.clone()) != now {
            now.into_iter().for_each(output::tell);
        }
    };
    let mut pause = FIRST_RETRY;
    loop {
        match remote.setup().await {
            Ok(written) => {
                running::report(&remote, &written, "wrote");
                note(None);
                pause = FIRST_RETRY;
                // The settings that an operator gives it next stand, until it restarts empty.
                let stands = |result: rifo_user::Result<Option<_>>| {
                    let empty = matches!(result, Ok(None));
                    note(result.err().map(rifo_user::Error::explained));
                    !empty
                };
                remote.watch(PERIOD, stands).await;
            }
            Err(error) => note(Some(error.explained())),
        }
        tokio::time::sleep(pause).await;
        pause = PERIOD.min(2 * pause);
    }
}

impl Keeper {
    /// With a `feed`, it reads the switch's statistics too.
    pub fn start(remote: Remote, feed: Option<SwitchFeed>) -> Self {
        let first = format!("switch {}: not set up yet", remote.address());
        let (sender, obstacle) = watch::channel(Some(first));
        let own = remote.clone();
        let task = async move {
            let read = async {
                if let Some(feed) = feed {
                    feed.follow(Some(&own), |_| ()).await;
                }
            };
            tokio::join!(keep(own.clone(), sender), read);
        };
        Self {
            task: tokio::spawn(task),
            remote,
            obstacle,
        }
    }

    /// Waits until the obstacle may have changed.
    pub async fn news(this: &mut Option<Self>) {
        if let Some(this) = this
            && this.obstacle.changed().await.is_ok()
        {
            return;
        }
        std::future::pending::<()>().await;
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.task.abort();
    }
}
