//! `apply --follow`.

use std::time::Duration;

use rifo_user::control::{Follower, Mode};

use super::switch::Keeper;
use super::{Apply, comment, read, report};
use crate::cli::watched::Watched;
use crate::cli::{output, signals};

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
    let mut follower = Follower::with_options(config.wishes())?;
    let news = signals::readable(&follower)?;
    // A dry run is what the service starts with, and must not wait for a switch.
    let mut keeper = config
        .remote()
        .filter(|_| mode == Mode::Change)
        .map(Keeper::start);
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
        let others = refused.iter().chain(&of_switch).map(String::as_str);
        publish(&follower.obstacles().chain(others).collect::<Vec<_>>());
        tokio::select! {
            _ = stop.requested() => return Ok(()),
            ready = news.readable() => ready?.clear_ready(),
            () = Keeper::news(&mut keeper) => {}
            changed = Watched::changed(&mut file) => {
                refused = changed.as_ref().err().map(|it| format!("keeping the settings from before, because {it:#}"));
                output::tell(refused.as_deref().unwrap_or("the file has changed"));
                if let Ok(config) = changed {
                    comment(&config);
                    follower.wish(config.wishes());
                    if config.remote().as_ref() != keeper.as_ref().map(|it| &it.remote) {
                        keeper = config.remote().map(Keeper::start);
                    }
                }
            }
            () = tokio::time::sleep(RETRY) => {}
        }
    }
}

/// The line that `systemctl status` shows. Without systemd nobody listens, which is no failure.
fn publish(obstacles: &[&str]) {
    let status = match obstacles.join(" | ").replace('\n', " ") {
        none if none.is_empty() => "Every interface is set up.".into(),
        // systemd discards a message of over 4 KiB.
        some => some.chars().take(900).collect::<String>(),
    };
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Status(&status)]);
}
