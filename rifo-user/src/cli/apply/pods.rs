//! Passes on what is known of the node's pods under `apply --follow`.

use std::sync::Arc;

use rifo_user::config::Config;
use rifo_user::pods::{Contact, Node};
use rifo_user::settings::Rule;
use tokio::sync::watch;

use super::worker::{Order, Worker};
use crate::cli::output;

#[derive(Default)]
pub struct Relay {
    pub node: Node,
    pub contact: watch::Sender<Option<Contact>>,
    /// What the worker has been given.
    rules: Option<Arc<[Rule]>>,
}

impl Relay {
    /// A bad file changes nothing.
    pub fn obey(&mut self, config: &anyhow::Result<Config>, worker: &Worker) {
        if let Ok(config) = config {
            self.node.obey(config.pods());
            self.pass_on(worker);
        }
    }

    pub fn pass_on(&mut self, worker: &Worker) {
        let rules = self.node.rules();
        if rules != self.rules {
            self.rules.clone_from(&rules);
            worker.order(Order::Pods(rules));
        }
        let before = self.remark();
        self.contact.send_replace(self.node.contact());
        if let Some(now) = self.remark().filter(|it| Some(it) != before.as_ref()) {
            output::tell(now);
        }
    }

    /// It is no obstacle, since a rollout must not stall for want of the API server.
    pub fn remark(&self) -> Option<String> {
        Some(match self.contact.borrow().as_ref()? {
            Contact {
                trouble: Some(why), ..
            } => format!("pods: keeping the rules in force, because {why}"),
            Contact { pods: None, .. } => "pods: asking the API server".into(),
            Contact { .. } => "pods: in sync with the API server".into(),
        })
    }
}
