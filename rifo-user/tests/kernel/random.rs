//! Our commands, kills and outside changes in a seeded order, while TCP and keepalives flow.
//!
//! `RIFO_STEPS` and `RIFO_SEED` choose the sequence.

use std::fs::File;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rifo_user::lab::{Host, Pair};
use serde_json::Value;
use socket2::SockRef;

use crate::common::RIFO;
use crate::support::{Lab, eventually, hooks, in_vm};
use crate::wire::Upload;

#[rustfmt::skip]
pub const COMMANDS: [&str; 20] = [
    "attach lab0 --rate 30mbit --download 40mbit --replace-qdisc",
    "set lab0 --download 6mbit",
    "set lab0 --rate 400mbit",
    "attach lab0 --rate 20mbit --replace-qdisc",
    "attach lab0 --rate 5mbit --replace-qdisc --lanes 1",
    "attach lab0 --rate 95mbit --replace-qdisc --rank dscp --order last",
    "attach lab0 --rate 10mbit --replace-qdisc --rank stfq --lanes 2",
    "attach lab0 --lanes 2 --replace-qdisc",
    "attach lab0",
    "set lab0 --rate 8mbit",
    "set lab0 --lanes 1",
    "set lab0 --lanes 2",
    "set lab0 --rank dscp --ecn on",
    "set lab0 -B 100 --order first",
    "set lab0",
    "rule add lab0 upload --protocol tcp --limit 4mbit",
    "rule add lab0 upload --protocol tcp --class background",
    "rule add lab0 lan --port 1 --exempt",
    "rule remove lab0 lan",
    "detach lab0",
];

const CONFIGURE: &str = "ip address replace 192.0.2.1/24 dev lab0; ip link set lab0 up";

#[rustfmt::skip]
pub const CHANGES: [&str; 13] = [
    "ip -o link show type ifb | cut -d: -f2 | xargs -r -n1 ip link del",
    "ip link set lab0 mtu 9000",
    "ip link set lab0 mtu 1280",
    "ip link set lab0 mtu 1500",
    "ethtool -L lab0 tx 2",
    "ethtool -L lab0 tx 4",
    "ethtool -K lab0 tso off gso off",
    "ethtool -K lab0 tso on gso on",
    "ip link set lab0 down; ip link set lab0 up",
    "tc qdisc del dev lab0 root || true",
    "tc qdisc replace dev lab0 root handle 5: pfifo limit 777",
    "tc qdisc replace dev lab0 root handle 6: tbf rate 30mbit burst 10k limit 200k",
    "tc filter replace dev lab0 egress prio 9 handle 800::9 u32 match u32 0 0 classid 1:1",
];

pub struct Run {
    pub lab: Lab,
    upload: Upload,
    keepalives: [UdpSocket; 2],
    pub random: fastrand::Rng,
    /// The qdiscs that were last seen without ours.
    theirs: String,
    /// How long the latest whole command took.
    usual: Duration,
}

impl Run {
    pub fn new(seed: u64) -> Self {
        let (sender, receiver) = (Host::new().unwrap(), Host::new().unwrap());
        sender
            .connect_with_queues("lab0", &receiver, "lab0", 4)
            .unwrap();
        receiver.configure("lab0", &Pair::RECEIVER[..1]).unwrap();
        receiver.sh("exec ip link set lab0 mtu 9000").unwrap();
        let lab = Lab(Pair { sender, receiver });
        lab.sh(&format!(
            "{CONFIGURE}; tc qdisc add dev lab0 clsact; tc qdisc add dev lab0 root handle 5: pfifo"
        ));
        let sink = (lab.0.receiver).run(|| UdpSocket::bind((Pair::RECEIVER[0], 3784)));
        let keepalives = [lab.socket(0, Pair::RECEIVER[0]), sink.unwrap()];
        SockRef::from(&keepalives[0]).set_tos_v4(48 << 2).unwrap();
        keepalives[1].set_nonblocking(true).unwrap();
        Self {
            // Enough to congest the slower rates, and little enough for an emulated CPU.
            upload: Upload::start(&lab, Duration::from_millis(if in_vm() { 20 } else { 3 })),
            lab,
            keepalives,
            random: fastrand::Rng::with_seed(seed),
            theirs: String::new(),
            usual: Duration::from_millis(100),
        }
    }

    fn qdiscs(&self) -> String {
        let shown = self.lab.sh("exec tc qdisc show dev lab0");
        // The count of references follows the number of queues.
        let line = |it: &str| {
            let (before, after) = it.split_once("refcnt ").unwrap_or((it, ""));
            format!("{before}{}\n", after.split_once(' ').unwrap_or_default().1)
        };
        shown
            .lines()
            .filter(|it| !it.contains("clsact"))
            .map(line)
            .collect()
    }

    fn command(&mut self, kill: bool) -> String {
        let mut command = self.random.choice(COMMANDS).unwrap().to_owned();
        if command.starts_with("attach") && self.random.u8(..4) == 0 {
            command = format!("{command} --hook {}", self.random.choice(hooks()).unwrap());
        }
        if kill {
            return self.kill(&command);
        }
        let (before, start) = (self.qdiscs(), Instant::now());
        let ran = self.lab.rifo(&command);
        if ran.code == Some(0) && !command.starts_with("detach") {
            self.usual = start.elapsed();
            let stats = self.lab.stats();
            let codes = codes(&stats);
            let broken = [
                "shaper_missing",
                "lanes_broken",
                "link_changed",
                "attached_twice",
            ];
            assert!(
                !codes.iter().any(|it| broken.contains(it)),
                "{command}: {stats}"
            );
        } else if ran.code != Some(0) {
            assert!(
                ran.code == Some(1) && !ran.err.contains("cannot "),
                "{command}: {ran:?}"
            );
            assert_eq!(self.qdiscs(), before, "{command} was refused");
        }
        assert!(!ran.err.contains("restore"), "{command}: {ran:?}");
        command
    }

    pub fn kill(&mut self, command: &str) -> String {
        let mut process = Command::new(RIFO);
        process.args(command.split(' ')).stderr(Stdio::null());
        let mut child = self.lab.0.sender.run(|| process.spawn()).unwrap();
        // The changes come at the end of a command.
        std::thread::sleep(self.usual.mul_f64(0.5 + 0.6 * self.random.f64()));
        child.kill().unwrap();
        child.wait().unwrap();
        format!("{command}, killed")
    }

    pub fn visit_another_namespace(&self) -> String {
        let namespace = || File::open("/proc/thread-self/ns/net").unwrap();
        let (lab, away) = (&self.lab, Host::new().unwrap());
        let [there, here] = [&away, &lab.0.sender].map(|it| it.run(namespace));
        for (from, to) in [(&lab.0.sender, there), (&away, here)] {
            let path = format!("/proc/{}/fd/{}", std::process::id(), to.as_raw_fd());
            from.sh(&format!("exec ip link set lab0 netns {path}"))
                .unwrap();
        }
        lab.sh(&format!("{CONFIGURE}; tc qdisc replace dev lab0 clsact"));
        "another namespace".into()
    }

    fn step(&mut self) -> String {
        let lab = &self.lab;
        match self.random.u8(..20) {
            0..7 => return self.command(false),
            7..10 => return self.command(true),
            10 => {
                lab.sh(
                    "ip link set lab0 down; ip link set lab0 name other0; ip link set other0 up",
                );
                let found = lab.json("status")["interfaces"].clone();
                assert!(found[0].is_null() || found[0]["interface"] == "other0");
                lab.sh(
                    "ip link set other0 down; ip link set other0 name lab0; ip link set lab0 up",
                );
                return "a rename".into();
            }
            11 => return self.visit_another_namespace(),
            12 if lab.sh_or_skip("ip link add br0 type bridge") => {
                lab.sh("ip link set lab0 master br0; ip link set br0 up
                        ip address add 192.0.2.1/24 dev br0; ip address flush dev lab0");
                self.check("inside a bridge");
                self.lab.sh(&format!("{CONFIGURE}; ip link del br0"));
                return "a bridge".into();
            }
            _ => {}
        }
        let change = self.random.choice(CHANGES).unwrap();
        self.lab.sh(change);
        change.into()
    }

    pub fn carries_traffic(&mut self, step: &str) {
        self.upload.delivers(32_000, &format!("after {step}"));
        let [source, sink] = &self.keepalives;
        let word = self.random.u64(..).to_ne_bytes();
        eventually(&format!("a keepalive arrives after {step}"), || {
            let _ = source.send_to(&word, (Pair::RECEIVER[0], 3784));
            let mut heard = [0; 8];
            std::iter::from_fn(|| sink.recv(&mut heard).ok().map(|_| heard)).any(|it| it == word)
        });
    }

    fn check(&mut self, step: &str) {
        let look = |lab: &Lab| lab.rifo("stats lab0 --json");
        let before = look(&self.lab);
        self.carries_traffic(step);
        let (qdiscs, after) = (self.qdiscs(), look(&self.lab));
        let ours = qdiscs.contains("71f0: root") || qdiscs.contains("71ef: root");
        if !ours {
            self.theirs.clone_from(&qdiscs);
        }
        if after.code != Some(0) {
            assert!(
                after.err.contains("not attached") && !ours,
                "{step}: {after:?}"
            );
            return;
        }
        let [before, stats] =
            [before, after].map(|it| serde_json::from_str::<Value>(&it.out).unwrap());
        let (codes, context) = (codes(&stats), format!("{step}\n{qdiscs}{stats}"));
        let (config, shaped) = (&stats["config"], qdiscs.contains("tbf 71f0:"));
        let missing = config["rate"].is_u64() && !shaped || config["lanes"] == 2 && !ours;
        assert_eq!(codes.contains(&"shaper_missing"), missing, "{context}");
        assert_eq!(
            stats["state"] == "passing",
            qdiscs.contains("noqueue"),
            "{context}"
        );
        if stats["packets"] == before["packets"] {
            // The filter among the changes accepts every packet, and `--order last` yields to it.
            assert_eq!(stats["program"]["ahead"], 1, "{context}");
            let said = ["bypassed", "not_first"]
                .iter()
                .any(|it| codes.contains(it));
            assert!(said || config["order"] == "last", "{context}");
            return;
        }
        if stats["working"] == true && stats["state"] == "passing" {
            // Only downloads are scheduled, and the acknowledgements are some.
            let [was, is] = [&before, &stats].map(|it| &it["download"]["reasons"]["rule"]);
            assert_ne!(was, is, "{context}");
        } else if stats["working"] == true {
            assert_ne!(
                stats["reasons"]["rule"], before["reasons"]["rule"],
                "{context}"
            );
            assert!(
                config["lanes"] == 1 || qdiscs.contains(" 7203: "),
                "{context}"
            );
        }
    }
}

fn codes(stats: &Value) -> Vec<&str> {
    let notices = stats["notices"].as_array().unwrap().iter();
    notices.map(|it| it["code"].as_str().unwrap()).collect()
}

/// A run, and its number of steps.
pub fn begin() -> (Run, u64) {
    let setting = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let steps = setting("RIFO_STEPS", if in_vm() { 15 } else { 60 });
    (Run::new(setting("RIFO_SEED", 1)), steps)
}

#[test]
fn random_operations_never_break_the_link() {
    let (mut run, steps) = begin();
    run.check("the start");
    for number in 1..=steps {
        let (theirs, had_ours) = (run.theirs.clone(), run.qdiscs().contains("71f0: root"));
        let step = run.step();
        println!("{number}: {step}");
        run.check(&step);
        if had_ours && step == "detach lab0" {
            assert_eq!(run.qdiscs(), theirs);
        }
    }
    run.lab.rifo("detach lab0");
    assert_eq!(run.qdiscs(), run.theirs);
    run.lab.rifo("stats lab0").fails(1, &["not attached"]);
    assert_eq!(run.lab.sh("exec ip link show type ifb"), "");
    run.check("the end");
}
