//! Rules for services, and `run`.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use rifo_common::bulk::{BACKGROUND, URGENT};
use rifo_user::lab::Pair;
use serde_json::Value;

use crate::common::{RIFO, run};
use crate::devices::queues_used;
use crate::rules::packets;
use crate::support::{Lab, eventually, reads};
use crate::tools::Running;

/// A cgroup under the test's own, which goes with all below it.
struct Folder {
    path: PathBuf,
    /// From the root of the hierarchy.
    name: String,
}

fn remove(folder: &Path) -> std::io::Result<()> {
    for entry in folder.read_dir()?.flatten().filter(|it| it.path().is_dir()) {
        remove(&entry.path())?;
    }
    fs::remove_dir(folder)
}

impl Folder {
    fn new() -> Self {
        let is_root = |it: &&str| Path::new(it).join("cgroup.subtree_control").exists();
        let root = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"]
            .into_iter()
            .find(is_root);
        let lines = fs::read_to_string("/proc/self/cgroup").unwrap();
        let own = lines.lines().find_map(|it| it.strip_prefix("0::")).unwrap();
        let name = format!(
            "{}/rifo-test-{:x}.slice",
            own.trim_end_matches('/'),
            fastrand::u64(..)
        );
        let path = PathBuf::from(format!(
            "{}{name}",
            root.expect("the tests need cgroups of version 2")
        ));
        fs::create_dir(&path).unwrap();
        Self { path, name }
    }

    /// A shell that moves into a cgroup below this one, and runs a script.
    fn shell(&self, below: &str, script: &str) -> Command {
        let folder = self.path.join(below);
        fs::create_dir_all(&folder).unwrap();
        let mut command = Command::new("bash");
        command.args([
            "-ec",
            &format!("echo 0 > {}/cgroup.procs; {script}", folder.display()),
        ]);
        command
    }

    fn is_empty(&self) -> bool {
        self.path
            .read_dir()
            .unwrap()
            .all(|it| !it.unwrap().path().is_dir())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = remove(&self.path);
    }
}

/// Runs a command that is given the script of a client. That sends a packet, and waits for the answer.
fn converse(lab: &Lab, command: impl FnOnce(&str) -> Command) {
    let server = lab.0.receiver.run(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    let port = server.local_addr().unwrap().port();
    let script = format!(
        "exec 3<>/dev/udp/{}/{port}; echo >&3; head -c 1 <&3",
        Pair::RECEIVER[0]
    );
    let mut command = command(&script);
    let mut client = Running::spawn(lab, &mut command);
    server
        .send_to(b"\n", server.recv_from(&mut [0]).unwrap().1)
        .unwrap();
    assert!(client.0.wait().unwrap().success());
}

#[test]
fn a_units_rule_may_come_first_and_holds_across_its_restarts_and_below_it() {
    for read in reads() {
        let (lab, folder) = (Lab::chatty(), Folder::new());
        lab.ok(&format!(
            "attach lab0 --rate 10mbit --download 10mbit --read {read}"
        ));
        lab.ok("rule add lab0 unit --service nightly-backup-of-all --class background");
        lab.ok(&format!("rule add lab0 path --cgroup {}/jobs", folder.name));
        for (below, seen) in [
            ("nightly-backup-of-all.service", [1, 0]),
            ("nightly-backup-of-all.service/worker", [2, 0]),
            ("nightly-backup-of-all.service2", [2, 0]),
            ("jobs/a", [2, 1]),
            ("a/jobs", [2, 1]),
        ] {
            converse(&lab, |script| folder.shell(below, script));
            let found = ["unit", "path"].map(|it| packets(&lab, it));
            assert_eq!(found, seen.map(|it| [it; 2]), "{below} with {read} reads");
            remove(&folder.path.join(below.split('/').next().unwrap())).unwrap();
        }
    }
}

#[test]
fn a_connection_that_is_accepted_has_its_rule_from_the_first_answer_on() {
    let lab = Lab::chatty();
    lab.ok("attach lab0 --rate 10mbit");
    lab.ok("rule add lab0 ours --cgroup / --protocol tcp");
    let listener = lab
        .0
        .sender
        .run(|| TcpListener::bind((Pair::SENDER[0], 0)))
        .unwrap();
    let client = lab
        .0
        .receiver
        .run(|| TcpStream::connect(listener.local_addr().unwrap()));
    assert_eq!(packets(&lab, "ours")[0], 1);
    client.unwrap().flush().unwrap();
}

#[test]
fn top_names_the_service_that_sends() {
    let (lab, folder) = (Lab::new(), Folder::new());
    lab.ok("attach lab0 --rate 10mbit");
    let mut top = Running::start(&lab, "top lab0 --json");
    let script = format!(
        "for _ in {{1..40}}; do printf %1000s; done > /dev/udp/{}/9",
        Pair::RECEIVER[0]
    );
    eventually("it is named", || {
        lab.0
            .sender
            .run(|| run(&mut folder.shell("backup.service/worker", &script), b""))
            .ok();
        let report: Value = serde_json::from_str(&top.line()).unwrap();
        report["services"][0]["name"] == "backup.service"
            && report["flows"][0]["service"] == "backup.service"
    });
}

#[test]
fn run_gives_its_class_to_children_and_downloads_with_no_rule_and_leaves_nothing() {
    let (lab, folder) = (Lab::chatty(), Folder::new());
    lab.ok("attach lab0 --rate 10mbit --download 10mbit");
    let ifb = lab.stats()["download"]["device"]
        .as_str()
        .unwrap()
        .to_owned();
    let yields = |device: &str| queues_used(&lab, device).range(BACKGROUND..URGENT).count() != 0;
    converse(&lab, |script| folder.shell("", script));
    assert!(!yields("lab0") && !yields(&ifb));
    // Without the mount, as under `ip netns exec`. What has yielded cannot take that back.
    converse(&lab, |script| {
        folder.shell(
            "",
            &format!(
                "exec unshare -m sh -c 'umount -l /sys/fs/cgroup; exec \"$@\"' sh \
             {RIFO} run --class background -- {RIFO} run --class urgent -- bash -c '({script})'"
            ),
        )
    });
    assert!(yields("lab0") && yields(&ifb));
    eventually("the cgroups are gone", || folder.is_empty());

    let flood = format!(
        "for _ in {{1..200}}; do printf %1000s; done > /dev/udp/{}/9",
        Pair::RECEIVER[0]
    );
    let _sink = lab.0.receiver.run(|| UdpSocket::bind("0.0.0.0:9")).unwrap();
    lab.ok("set lab0 --rate 100kbit");
    let mut urgent = folder.shell(
        "",
        &format!("exec {RIFO} run --class urgent bash -c '{flood}'"),
    );
    let _sender = Running::spawn(&lab, &mut urgent);
    eventually("it is urgent", || {
        queues_used(&lab, "lab0").last() >= Some(&URGENT)
    });
}

#[test]
fn run_passes_on_streams_signals_and_the_exit_status() {
    let (lab, folder) = (Lab::new(), Folder::new());
    let command =
        |rest: &str| folder.shell("", &format!("exec {RIFO} run --class background -- {rest}"));
    let ran = run(
        &mut command("sh -c 'cat; echo \"$0\" >&2; exit 7' --class"),
        b"in",
    );
    assert_eq!(
        (ran.code, &*ran.out, &*ran.err),
        (Some(7), "in", "--class\n")
    );
    // Where no process that it can see has the hierarchy mounted.
    let hidden = format!(
        "exec unshare -mpfC --mount-proc sh -c 'umount -l /sys/fs/cgroup; \
         {RIFO} run --class urgent cat /proc/self/cgroup'"
    );
    let ran = run(&mut folder.shell("hidden", &hidden), b"").ok();
    assert!(ran.out.contains("0::/rifo-run-urgent-"), "{ran:?}");
    remove(&folder.path.join("hidden")).unwrap();
    let bare = format!("exec {RIFO} run --class background echo -h -- --class");
    assert_eq!(
        run(&mut folder.shell("", &bare), b"").ok().out,
        "-h -- --class\n"
    );
    run(&mut command("no-such-program"), b"").fails(127, &["cannot run no-such-program"]);
    for (signal, code) in [(Signal::SIGTERM, Some(3)), (Signal::SIGKILL, None)] {
        let script = "sh -c 'trap \"exit 3\" TERM; echo; for _ in $(seq 600); do sleep 0.1; done'";
        let mut running = Running::spawn(&lab, &mut command(script));
        running.line();
        assert!(!folder.is_empty());
        assert_eq!(running.stop(signal), code);
        eventually("the cgroup is gone", || folder.is_empty());
    }
    let nobody = format!(
        "exec setpriv --reuid 65534 --inh-caps -all /proc/self/fd/3 run --class background true 3< {RIFO}"
    );
    run(&mut folder.shell("", &nobody), b"").fails(1, &["run it as root", "systemd-run --user"]);
}
