//! Two pods that send as fast as they can, and what arrives of it beyond the node's uplink.

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;

use crate::node::{HERE, Node, eventually};

const SETTLING: Duration = Duration::from_secs(10);
const WINDOW: Duration = Duration::from_secs(20);
/// A sender stops when its connection is closed, or after this many seconds.
const LONGEST: u32 = 900;

pub struct Pod {
    pub namespace: &'static str,
    pub name: &'static str,
    flows: usize,
}

/// They have the names of the manual's examples.
pub const PODS: [Pod; 2] = [
    Pod {
        namespace: "shop",
        name: "web",
        flows: 1,
    },
    Pod {
        namespace: "batch",
        name: "backup",
        flows: 8,
    },
];

impl Pod {
    pub fn start(&self, node: &Node) -> Result<()> {
        let Self {
            namespace, name, ..
        } = self;
        node.cluster.namespace(namespace)?;
        let pod = json!({
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": {"namespace": namespace, "name": name},
            "spec": {"containers": [{"name": name, "image": "localhost/busybox:lab"}]},
        });
        node.cluster.kubectl("create -f -", &pod.to_string())?;
        let control = eventually(&format!("{namespace}/{name} runs"), || {
            self.sh(node, "cat /proc/sys/net/ipv4/tcp_congestion_control")
        })?;
        ensure!(control.trim() == "cubic", "{name} has {control}");
        Ok(())
    }

    fn sh(&self, node: &Node, script: &str) -> Result<String> {
        let Self {
            namespace, name, ..
        } = self;
        node.kubectl(&format!(
            "-n {namespace} exec {name} -- /bin/busybox sh -c '{script}'"
        ))
    }

    fn connect(&self, node: &Node) -> Result<Vec<TcpStream>> {
        let listener = node.host.run(|| TcpListener::bind((HERE, 0)))?;
        listener.set_nonblocking(true)?;
        let port = listener.local_addr()?.port();
        // With -e, dd writes to the socket itself, in blocks that cost the emulator little.
        let flow = format!(
            "/bin/busybox timeout {LONGEST} /bin/busybox nc {HERE} {port} \
             -e /bin/busybox dd if=/dev/zero bs=64k > /dev/null 2>&1 &"
        );
        self.sh(node, &flow.repeat(self.flows))?;
        let mut flows = Vec::new();
        eventually(&format!("{} sends", self.name), || {
            while flows.len() < self.flows {
                flows.push(listener.accept()?.0);
            }
            Ok(())
        })?;
        Ok(flows)
    }
}

/// The bytes that have arrived from each pod.
#[derive(Default)]
pub struct Traffic([AtomicU64; 2]);

impl Traffic {
    /// Has the pods send for as long as `work` takes.
    pub fn during<T>(node: &Node, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let flows = [PODS[0].connect(node)?, PODS[1].connect(node)?];
        let (traffic, done) = (Self::default(), &AtomicBool::new(false));
        for flow in flows.iter().flatten() {
            flow.set_read_timeout(Some(Duration::from_secs(1)))?;
        }
        std::thread::scope(|scope| {
            for (flows, count) in flows.iter().zip(&traffic.0) {
                for mut flow in flows {
                    scope.spawn(move || {
                        let mut buffer = vec![0; 1 << 16];
                        while !done.load(Relaxed) {
                            match flow.read(&mut buffer) {
                                Ok(0) => break,
                                read => count.fetch_add(read.unwrap_or(0) as u64, Relaxed),
                            };
                        }
                    });
                }
            }
            let outcome = work(&traffic);
            done.store(true, Relaxed);
            outcome
        })
    }

    /// Each pod's goodput in Mbit/s.
    #[expect(clippy::cast_precision_loss, reason = "they are megabytes")]
    pub fn goodput(&self) -> [f64; 2] {
        std::thread::sleep(SETTLING);
        let read = || self.0.each_ref().map(|it| it.load(Relaxed));
        let (before, began) = (read(), Instant::now());
        std::thread::sleep(WINDOW);
        let (after, seconds) = (read(), began.elapsed().as_secs_f64());
        [0, 1].map(|pod| (after[pod] - before[pod]) as f64 * 8e-6 / seconds)
    }
}
