//! The thread that works on the interfaces, so that probes and signals wait for none of them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use rifo_user::config::Config;
use rifo_user::control::{Change, Follower, Mode, Roster};
use rifo_user::settings::Rule;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

use super::report;
use super::systemd::Status;
use crate::cli::{output, signals};

/// While there is much to do, the status is this old at most.
const REPORTS: Duration = Duration::from_millis(200);
/// For the step that is under way at the end. If it is cut off, the next start completes it.
const PATIENCE: Duration = Duration::from_millis(800);

pub enum Order {
    /// With whether to undo what an operator has set by hand.
    Follow(Box<Roster>, bool),
    /// The file is bad, for this reason.
    Refused(String),
    /// As for [`Follower::follow_pods`].
    Pods(Option<Arc<[Rule]>>),
}

pub struct Worker {
    orders: mpsc::UnboundedSender<Order>,
    status: watch::Receiver<Status>,
    task: JoinHandle<anyhow::Result<()>>,
}

fn pass_on(news: Vec<Result<Change, String>>, mode: Mode) {
    for item in news {
        match item {
            Ok(change) => report(&change, mode),
            Err(remark) => output::tell(remark),
        }
    }
}

/// Says what the service would do.
pub fn rehearse(config: &Config) -> anyhow::Result<()> {
    let mut follower = Follower::new(Vec::new())?;
    follower.follow(config.roster())?;
    pass_on(follower.catch_up(Mode::DryRun)?, Mode::DryRun);
    Ok(())
}

async fn work(
    mut orders: mpsc::UnboundedReceiver<Order>,
    status: watch::Sender<Status>,
) -> anyhow::Result<()> {
    let mut follower = Follower::new(Vec::new())?;
    let news = signals::readable(&follower)?;
    let (mut refusal, mut pause, mut reported) = (None, Duration::ZERO, Instant::now());
    // Until a file is accepted, nobody knows which interfaces it speaks of.
    let mut has_file = false;
    loop {
        let due = async {
            // A timer would round this up to a millisecond.
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
        };
        tokio::select! {
            biased;
            order = orders.recv() => match order {
                Some(Order::Follow(roster, afresh)) => {
                    follower.follow(*roster)?;
                    if afresh {
                        follower.insist();
                    }
                    (refusal, has_file) = (None, true);
                }
                Some(Order::Pods(rules)) => follower.follow_pods(rules),
                Some(Order::Refused(why)) => refusal = Some(why),
                None => {
                    pass_on(follower.take_news(), Mode::Change);
                    return Ok(());
                }
            },
            ready = news.readable() => ready?.clear_ready(),
            () = due => {}
        }
        pause = if has_file {
            follower.advance(Mode::Change)?
        } else {
            Duration::from_hours(1)
        };
        if !pause.is_zero() || reported.elapsed() > REPORTS {
            pass_on(follower.take_news(), Mode::Change);
            status.send_replace(Status {
                obstacles: (refusal.clone().into_iter())
                    .chain(follower.obstacles().map(String::from))
                    .collect(),
                notes: follower.notes().map(String::from).collect(),
                has_tried_all: follower.has_tried_all(),
            });
            reported = Instant::now();
        }
    }
}

impl Worker {
    pub fn start(first: Order) -> Self {
        let (orders, received) = mpsc::unbounded_channel();
        let _ = orders.send(first);
        let (sender, status) = watch::channel(Status::default());
        let task = tokio::task::spawn_blocking(|| signals::finish(work(received, sender)));
        Self {
            orders,
            status,
            task,
        }
    }

    /// If it has ended, [`Self::changed`] says why.
    pub fn order(&self, order: Order) {
        let _ = self.orders.send(order);
    }

    /// Waits for its next status. It ends only for what no waiting will cure.
    pub async fn changed(&mut self) -> anyhow::Result<Status> {
        if self.status.changed().await.is_err() {
            (&mut self.task)
                .await
                .context("the work on the interfaces has stopped")??;
        }
        Ok(self.status.borrow_and_update().clone())
    }

    pub async fn stop(self) {
        drop(self.orders);
        let _ = tokio::time::timeout(PATIENCE, self.task).await;
    }
}
