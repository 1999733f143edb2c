//! `apply --follow`.

use std::time::Duration;

use rifo_user::control::{Follower, Mode};
use rifo_user::export::{Feeds, serve_with};
use tokio::sync::watch;

use super::switch::Keeper;
use super::{Apply, comment, read, report};
use crate::cli::watched::Watched;
use crate::cli::{export, output, signals};

/// For an obstacle that passes without news, such as a lack of memory.
const RETRY: Duration = Duration::from_secs(30);

pub async fn run(command: &Apply, mode: Mode, mut stop: signals::Stop) -> anyhow::Result<()> {
    let mut file = command
        .reload
        .then(|| Watched::new(&command.file))
        .transpose()?;
    let config = file
        .as_ref()
        .map_or_else(|| read(&command.file), Watched::config)?;
    comment(&config);
    let mut follower = Follower::new(Vec::new())?;
    follower.follow(config.roster())?;
    let (mut feeds, (readiness, obstacles)) = (Feeds::default(), watch::channel(Vec::new()));
    feeds.obstacles = Some(obstacles);
    if let Some(address) = command.listen.filter(|_| mode == Mode::Change) {
        // It first runs when this loop waits, and so after the first round.
        tokio::spawn(serve_with(export::listen(address).await?, feeds.clone()));
    }
    let keep = |remote| Keeper::start(remote, command.listen.map(|_| feeds.switch.clone()));
    let news = signals::readable(&follower)?;
    // A dry run is what the service starts with, and must not wait for a switch.
    let mut keeper = config.remote().filter(|_| mode == Mode::Change).map(keep);
    let mut refused = None;
    loop {
        for item in follower.catch_up(mode)? {
            match item {
                Ok(change) => report(&change, mode)?,
                Err(obstacle) => output::tell(obstacle),
            }
        }
        if mode == Mode::DryRun {
            return Ok(());
        }
        let of_switch = keeper.as_ref().and_then(|it| it.obstacle.borrow().clone());
        let of_host = follower
            .obstacles()
            .map(String::from)
            .chain(refused.clone());
        readiness.send_replace(of_host.collect());
        publish(&[&readiness.borrow()[..], of_switch.as_slice()].concat());
        tokio::select! {
            _ = stop.requested() => return Ok(()),
            ready = news.readable() => ready?.clear_ready(),
            () = Keeper::news(&mut keeper) => {}
            changed = Watched::changed(&mut file) => {
                refused = changed.as_ref().err().map(|it| format!("keeping the settings from before, because {it:#}"));
                output::tell(refused.as_deref().unwrap_or("the file has changed"));
                if let Ok(config) = changed {
                    comment(&config);
                    follower.follow(config.roster())?;
                    if config.remote().as_ref() != keeper.as_ref().map(|it| &it.remote) {
                        drop(keeper);
                        feeds.switch.follow(None, |_| ()).await;
                        keeper = config.remote().map(keep);
                    }
                }
            }
            () = tokio::time::sleep(RETRY) => {}
        }
    }
}

/// The line that `systemctl status` shows. Without systemd nobody listens, which is no failure.
fn publish(obstacles: &[String]) {
    let status = match obstacles.join(" | ").replace('\n', " ") {
        none if none.is_empty() => "Every interface is set up.".into(),
        // systemd discards a message of over 4 KiB.
        some => some.chars().take(900).collect::<String>(),
    };
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Status(&status)]);
}
