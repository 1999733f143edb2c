//! Keeps what is known of the cluster up to date. It only lists and watches: this node's pods, and the
//! namespaces.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::time::{Duration, Instant};
use std::{env, error};

use futures_util::{StreamExt, TryStreamExt, stream};
use k8s_openapi::api::core::v1;
use kube::config::KubeConfigOptions;
use kube::core::{ApiResource, Object, ResourceExt};
use kube::runtime::watcher::{self, Event, watcher};
use kube::{Api, Client, Config};
use serde::Deserialize;
use tokio::sync::watch::Sender;

use super::Knowledge;
use super::grant::{Asked, Cluster, DOMAIN, Pod};
use crate::text::Plain;

/// The API server ends a watch after so many seconds, and a new one begins. So one that has fallen silent
/// is noticed after little more than that.
const RENEWAL: u32 = 60;
const CONNECTING: Duration = Duration::from_secs(10);
/// The pause after a failure doubles from the first to the second.
const RETRY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(16)];

type Failure = Box<dyn error::Error + Send + Sync>;

/// A pod or a namespace. Reading no more of them than this keeps the program small.
type Thing = Object<Spec, Status>;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Spec {
    host_network: bool,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct Status {
    phase: String,
    #[serde(rename = "podIPs")]
    addresses: Vec<Address>,
}

#[derive(Clone, Debug, Deserialize)]
struct Address {
    ip: String,
}

/// A label wins over an annotation. Those may be as long as a book, and what is refused is stored.
fn asked(thing: &Thing) -> Asked {
    const MOST: usize = 8;
    const LONGEST: usize = 40;
    let all = thing.annotations().iter().chain(thing.labels());
    let ours = all.filter_map(|(key, value)| {
        let value = value.trim().chars().take(LONGEST).collect();
        Some((key.strip_prefix(DOMAIN)?.into(), value))
    });
    ours.take(MOST).collect()
}

/// One that has ended still names the address that it had, which may be another's by now.
fn pod(thing: &Thing) -> Option<Pod> {
    let (status, metadata) = (thing.status.as_ref()?, &thing.metadata);
    let made = metadata.creation_timestamp.as_ref();
    let addresses = status.addresses.iter().filter(|_| !thing.spec.host_network);
    let addresses = addresses.filter_map(|it| it.ip.parse::<IpAddr>().ok());
    (!matches!(&*status.phase, "Succeeded" | "Failed")).then(|| Pod {
        asked: asked(thing),
        addresses: addresses.map(|it| it.to_canonical()).collect(),
        has_hosts_network: thing.spec.host_network,
        claim: (
            metadata.deletion_timestamp.is_none(),
            made.map_or(0, |it| it.0.as_second()),
        ),
    })
}

/// Returns whether that is news, as most changes of a pod are not.
fn note(cluster: &mut Cluster, thing: &Thing, exists: bool) -> bool {
    fn put<K: Ord, V: Clone + PartialEq>(
        all: &mut BTreeMap<K, V>,
        key: K,
        value: Option<V>,
    ) -> bool {
        match value {
            Some(value) => all.insert(key, value.clone()) != Some(value),
            None => all.remove(&key).is_some(),
        }
    }
    if let Some(namespace) = thing.namespace() {
        let pod = pod(thing).filter(|_| exists);
        return put(&mut cluster.pods, [namespace, thing.name_any()], pod);
    }
    let asked = Some(asked(thing)).filter(|it| exists && !it.is_empty());
    put(&mut cluster.namespaces, thing.name_any(), asked)
}

/// Not by `~/.kube/config`, which a service must not take up unasked.
async fn connect() -> Result<Client, Failure> {
    let mut config = match env::var_os("KUBECONFIG") {
        Some(_) => Config::from_kubeconfig(&KubeConfigOptions::default()).await?,
        None => Config::incluster().map_err(|it| {
            format!("there is no service account ({it}); run in a pod with one, or set KUBECONFIG")
        })?,
    };
    config.connect_timeout = Some(CONNECTING);
    config.read_timeout = Some(Duration::from_secs(u64::from(RENEWAL) + 3));
    // Its retries would hide for minutes that the server is away.
    config.default_retry = false;
    Ok(config.try_into()?)
}

/// Starts from nothing, and shows what it has learnt only once that is whole. A watch that is taken up
/// again after a failure would give no sign that it works, and a new list does.
async fn follow(knowledge: &Sender<Knowledge>) -> Result<Infallible, Failure> {
    let node = env::var("NODE_NAME").ok().filter(|it| !it.is_empty());
    let node = node.ok_or("NODE_NAME is not set; set it to this node's name in the cluster")?;
    let (client, all) = (
        connect().await?,
        watcher::Config::default().timeout(RENEWAL),
    );
    let ours = all.clone().fields(&format!("spec.nodeName={node}"));
    let events = |kind, which| watcher(Api::<Thing>::all_with(client.clone(), &kind), which);
    let pods = events(ApiResource::erase::<v1::Pod>(&()), ours);
    let namespaces = events(ApiResource::erase::<v1::Namespace>(&()), all);
    let mut events = pin!(stream::select(pods.boxed(), namespaces.boxed()));
    let (mut cluster, mut lists) = (Cluster::default(), 0);
    while let Some(event) = events.try_next().await? {
        let is_news = match event {
            Event::Init => false,
            Event::InitApply(it) | Event::Apply(it) => note(&mut cluster, &it, true),
            Event::Delete(it) => note(&mut cluster, &it, false),
            Event::InitDone => {
                lists += 1;
                true
            }
        };
        if is_news && lists >= 2 {
            knowledge.send_replace(Knowledge {
                cluster: Some(cluster.clone()),
                trouble: None,
            });
        }
    }
    Err("the watch has ended".into())
}

/// The client's errors repeat their causes, and not always the last, which says most.
fn explain(failure: &(dyn error::Error + 'static)) -> String {
    let root = std::iter::successors(Some(failure), |it| it.source()).last();
    let root = root.unwrap_or(failure).to_string();
    let why = if failure.is::<watcher::Error>() {
        format!("the API server cannot be read: {root}")
    } else {
        failure.to_string()
    };
    Plain(&why).to_string()
}

pub async fn watch(knowledge: Sender<Knowledge>) {
    let mut pause = RETRY[0];
    loop {
        let (start, Err(failure)) = (Instant::now(), follow(&knowledge).await);
        let mut was_in_sync = false;
        knowledge.send_modify(|it| {
            was_in_sync = it.trouble.replace(explain(&*failure)).is_none();
        });
        // A server that is slow to fail is the one that needs the pauses most.
        if was_in_sync && start.elapsed() > RETRY[1] {
            pause = RETRY[0];
        }
        // So that the nodes do not all come back at once.
        tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64())).await;
        pause = RETRY[1].min(2 * pause);
    }
}
