//! `apply --follow`. This thread only passes messages, and so is always there to answer.

use rifo_user::config::Config;
use rifo_user::export::{Feeds, serve_with};
use tokio::sync::watch;

use super::pods::Relay;
use super::switch::Keeper;
use super::systemd::{self, Status};
use super::worker::{Order, Worker};
use super::{Apply, comment, with_btf};
use crate::cli::janitor::Janitor;
use crate::cli::watched::Watched;
use crate::cli::{export, journal, output, signals};

const HANGUP: u8 = 1;

fn order(config: &anyhow::Result<Config>, afresh: bool) -> Order {
    match config {
        Ok(config) => {
            comment(config);
            Order::Follow(config.roster().into(), afresh)
        }
        Err(error) => {
            let why = format!("keeping the settings from before, because {error:#}");
            output::tell(&why);
            Order::Refused(why)
        }
    }
}

/// Starts the janitor with the first file that needs one.
fn provide(janitor: &mut Option<Janitor>, config: &anyhow::Result<Config>) {
    if janitor.is_none() && config.as_ref().is_ok_and(Config::adapts) {
        *janitor = Janitor::start()
            .inspect_err(|it| output::warn(&[format!("{it:#}")]))
            .ok();
    }
}

pub async fn run(command: &Apply, mut stop: signals::Stop) -> anyhow::Result<()> {
    journal::decouple();
    let had_terminal = signals::has_terminal();
    let mut feeds = Feeds::default();
    let (mut file, config) = Watched::start(&command.file, command.reload, &feeds.file)?;
    let config = with_btf(config);
    // With --reload there is a mended file to wait for.
    let config = if command.reload { config } else { Ok(config?) };

    let mut janitor = None;
    provide(&mut janitor, &config);

    let (obstacles, notes) = (
        watch::Sender::new(vec!["starting".into()]),
        watch::Sender::default(),
    );
    (feeds.obstacles, feeds.notes) = (Some(obstacles.subscribe()), Some(notes.subscribe()));
    let mut pods = Relay::default();
    feeds.pods = Some(pods.contact.subscribe());
    if let Some(address) = command.listen {
        tokio::spawn(serve_with(export::listen(address).await?, feeds.clone()));
    }
    let keep = |remote| Keeper::start(remote, command.listen.map(|_| feeds.switch.clone()));
    let mut keeper = config.as_ref().ok().and_then(Config::remote).map(keep);
    let (mut worker, systemd) = (Worker::start(order(&config, false)), systemd::notifier());
    pods.obey(&config, &worker);
    let mut status = Status {
        obstacles: obstacles.borrow().clone(),
        ..Status::default()
    };
    loop {
        tokio::select! {
            signal = stop.requested() => {
                // A terminal that is closed sends that signal too.
                if signal != HANGUP || had_terminal && !signals::has_terminal() {
                    worker.stop().await;
                    return Ok(());
                }
                file.read_again();
                continue;
            }
            latest = worker.changed() => status = latest?,
            () = Keeper::news(&mut keeper) => {}
            () = pods.node.news() => pods.pass_on(&worker),
            (config, asked_for) = file.changed() => {
                output::tell(if asked_for { "reading the file again" } else { "the file has changed" });
                let config = with_btf(config);
                provide(&mut janitor, &config);
                worker.order(order(&config, asked_for));
                pods.obey(&config, &worker);
                if let Ok(remote) = config.map(|it| it.remote())
                    && (asked_for || remote.as_ref() != keeper.as_ref().map(|it| &it.remote))
                {
                    drop(keeper);
                    feeds.switch.follow(None, |_| ()).await;
                    keeper = remote.map(keep);
                }
            }
        }
        obstacles.send_replace(status.obstacles.clone());
        notes.send_replace(status.notes.iter().cloned().chain(pods.remark()).collect());
        // A switch that is down keeps no pod from being ready.
        let mut whole = status.clone();
        (whole.obstacles).extend(keeper.as_ref().and_then(|it| it.obstacle.borrow().clone()));
        systemd.send_if_modified(|it| std::mem::replace(it, whole) != *it || !it.has_tried_all);
    }
}
