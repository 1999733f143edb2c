//! A configuration file that is read again when it changes, or when that is asked for.
//!
//! It is read by its path every second. That sees an editor's rename and Kubernetes' swap of a link
//! alike, which news of one inode would not. A thread of its own does it, since a read may hang.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{anyhow, ensure};
use rifo_user::config::Config;
use rifo_user::export::FileFeed;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::{apply, input};

/// Past what a configuration may have, so that the parser still sees that it is too large.
const MOST: u64 = 16 << 20;
const PERIOD: Duration = Duration::from_secs(1);

type Contents = Result<(String, Vec<u8>), String>;

struct File {
    path: PathBuf,
    feed: FileFeed,
}

impl File {
    fn contents(&self) -> Contents {
        let read = || {
            let ((name, input), mut bytes) = (input::open(&self.path)?, Vec::new());
            input.take(MOST).read_to_end(&mut bytes)?;
            anyhow::Ok((name, bytes))
        };
        read().map_err(|error| format!("{error:#}"))
    }

    fn take(&self, contents: &Contents) -> anyhow::Result<Config> {
        let contents = contents.as_ref().map_err(|it| anyhow!("{it}"));
        let bytes = contents.as_ref().ok().map(|it| &it.1[..]);
        let config = contents.and_then(|(name, bytes)| apply::parse(name, &bytes[..]));
        (self.feed).note(&self.path.to_string_lossy(), bytes, config.as_ref().ok());
        config
    }
}

pub struct Watched {
    requests: mpsc::Sender<()>,
    readings: UnboundedReceiver<(anyhow::Result<Config>, bool)>,
}

impl Watched {
    /// With the first reading. Unless it `polls`, the file is read again only on request. `feed` hears
    /// of each reading.
    pub fn start(
        path: &Path,
        polls: bool,
        feed: &FileFeed,
    ) -> anyhow::Result<(Self, anyhow::Result<Config>)> {
        let is_file = path != "-";
        ensure!(
            is_file || !polls,
            "standard input cannot be read again; give a file, or leave out --reload"
        );
        let (path, feed) = (path.into(), feed.clone());
        let file = File { path, feed };
        let mut taken = file.contents();
        let first = file.take(&taken);
        let ((requests, asked), (sender, readings)) = (mpsc::channel(), unbounded_channel());
        std::thread::spawn(move || {
            let mut seen = taken.clone();
            loop {
                let asked_for = match asked.recv_timeout(if polls { PERIOD } else { Duration::MAX })
                {
                    Err(RecvTimeoutError::Disconnected) => return,
                    request => request.is_ok(),
                };
                let now = if is_file {
                    file.contents()
                } else {
                    taken.clone()
                };
                // A file that is being written differs from one look to the next.
                let is_at_rest = std::mem::replace(&mut seen, now) == seen;
                if asked_for || is_at_rest && seen != taken {
                    taken.clone_from(&seen);
                    let _ = sender.send((file.take(&taken), asked_for));
                }
            }
        });
        Ok((Self { requests, readings }, first))
    }

    pub fn read_again(&self) {
        let _ = self.requests.send(());
    }

    /// Waits for the next reading, and says whether it was asked for. It may be cancelled.
    pub async fn changed(&mut self) -> (anyhow::Result<Config>, bool) {
        match self.readings.recv().await {
            Some(reading) => reading,
            None => std::future::pending().await,
        }
    }
}
