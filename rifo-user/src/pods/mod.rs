//! The pods of this node of a Kubernetes cluster, as rules.
//!
//! ```text
//! the API server --> watcher --> cluster --> grant --> rules, which follow the operator's own
//! ```
//!
//! The rules are stored with the program like any others. So they stay in force while the API server or
//! this process is away, and `top` and the exporter need no word with either.

mod grant;
#[cfg(test)]
mod tests;
#[cfg(feature = "pods")]
mod watcher;

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::JoinHandle;

pub use self::grant::Policy;
use self::grant::{Cluster, Departed, grant};
#[cfg(feature = "pods")]
use self::watcher::watch;
use crate::settings::Rule;

/// Each change of the rules loads a program, and anyone who may annotate a pod can cause one.
const SPACING: Duration = Duration::from_secs(2);

/// What the watcher knows.
#[derive(Debug, Default)]
struct Knowledge {
    /// `None` until the API server has first answered.
    cluster: Option<Cluster>,
    /// Why that may be out of date.
    trouble: Option<String>,
}

#[cfg(not(feature = "pods"))]
#[expect(clippy::unused_async, reason = "the real one is")]
async fn watch(knowledge: watch::Sender<Knowledge>) {
    let why = "this build has no client for a cluster; build it with the feature `pods`";
    knowledge.send_modify(|it| it.trouble = Some(why.into()));
}

/// How the watcher is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contact {
    /// The number of this node's pods that run, once that is known.
    pub pods: Option<usize>,
    /// Why the rules may be out of date.
    pub trouble: Option<String>,
}

struct Watching {
    policy: Policy,
    knowledge: watch::Receiver<Knowledge>,
    task: JoinHandle<()>,
    departed: Departed,
    /// Before this, there is no further news.
    resting: Instant,
}

/// Watches the cluster for as long as the file says so.
#[derive(Default)]
pub struct Node(Option<Watching>);

impl Node {
    /// Takes up the section `[pods]`, or the lack of one. It needs a runtime.
    pub fn obey(&mut self, policy: Option<&Policy>) {
        match (&mut self.0, policy.cloned()) {
            (Some(watching), Some(policy)) => watching.policy = policy,
            (_, None) => self.0.take().into_iter().for_each(|it| it.task.abort()),
            (None, Some(policy)) => {
                let (sender, knowledge) = watch::channel(Knowledge::default());
                self.0 = Some(Watching {
                    policy,
                    knowledge,
                    task: tokio::spawn(watch(sender)),
                    departed: Departed::default(),
                    resting: Instant::now(),
                });
            }
        }
    }

    /// Waits until [`Self::rules`] or [`Self::contact`] may have changed.
    pub async fn news(&mut self) {
        if let Some(watching) = &mut self.0 {
            tokio::time::sleep_until(watching.resting.into()).await;
            if watching.knowledge.changed().await.is_ok() {
                watching.resting = Instant::now() + SPACING;
                return;
            }
        }
        std::future::pending::<()>().await;
    }

    /// `None` while they are not known, so that those in force must stay.
    pub fn rules(&mut self) -> Option<Arc<[Rule]>> {
        let Some(watching) = &mut self.0 else {
            return Some(Arc::default());
        };
        let knowledge = watching.knowledge.borrow();
        let rules = grant(knowledge.cluster.as_ref()?, &watching.policy);
        Some(watching.departed.add_to(rules, Instant::now()).into())
    }

    /// `None` if it does not watch.
    #[must_use]
    pub fn contact(&self) -> Option<Contact> {
        let knowledge = self.0.as_ref()?.knowledge.borrow();
        Some(Contact {
            pods: knowledge.cluster.as_ref().map(|it| it.pods.len()),
            trouble: knowledge.trouble.clone(),
        })
    }
}
