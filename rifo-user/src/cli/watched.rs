//! A configuration file that is read again when it changes.
//!
//! It is read by its path every second. That sees an editor's rename and Kubernetes' swap of a link
//! alike, which news of one inode would not.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::ensure;
use rifo_user::config::Config;
use tokio::time::{Interval, MissedTickBehavior};

use super::{apply, input};

/// Past what a configuration may have, so that the parser still sees that it is too large.
const MOST: u64 = 16 << 20;

type Contents = Result<(String, Vec<u8>), String>;

pub struct Watched {
    path: PathBuf,
    ticks: Interval,
    taken: Contents,
    /// What the last look found. A file that is being written differs from one look to the next.
    seen: Contents,
}

fn contents(path: &Path) -> Contents {
    let read = || {
        let ((name, input), mut bytes) = (input::open(path)?, Vec::new());
        input.take(MOST).read_to_end(&mut bytes)?;
        anyhow::Ok((name, bytes))
    };
    read().map_err(|error| format!("{error:#}"))
}

impl Watched {
    pub fn new(path: &Path) -> anyhow::Result<Self> {
        ensure!(
            path != "-",
            "standard input cannot be read again; give a file, or leave out --reload"
        );
        let mut ticks = tokio::time::interval(Duration::from_secs(1));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        ticks.reset();
        let taken = contents(path);
        Ok(Self {
            path: path.into(),
            ticks,
            seen: taken.clone(),
            taken,
        })
    }

    pub fn config(&self) -> anyhow::Result<Config> {
        let (name, bytes) = self.taken.as_ref().map_err(|it| anyhow::anyhow!("{it}"))?;
        apply::parse(name, &bytes[..])
    }

    /// Waits until the file has changed and come to rest. It may be cancelled.
    pub async fn changed(this: &mut Option<Self>) -> anyhow::Result<Config> {
        let Some(this) = this else {
            return std::future::pending().await;
        };
        loop {
            this.ticks.tick().await;
            let before = std::mem::replace(&mut this.seen, contents(&this.path));
            if this.seen == before && this.seen != this.taken {
                this.taken = before;
                return this.config();
            }
        }
    }
}
