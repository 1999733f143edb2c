//! The container of packaging/kubernetes, with its manifest's arguments and capabilities.
//!
//! `cargo xtask package --check` names an image in `RIFO_IMAGE`, which then runs under podman.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::signal::Signal;

use crate::common::{RIFO, Scratch, repository};
use crate::export::{ask, scrape, serve};
use crate::support::{Lab, eventually, number};
use crate::tools::Running;

fn manifest(name: &str) -> String {
    fs::read_to_string(repository("packaging/kubernetes").join(name)).unwrap()
}

/// The words of a list that the manifest has on one line.
fn list(key: &str) -> Vec<String> {
    let text = manifest("install/daemonset.yaml");
    let line = text.lines().find_map(|it| it.trim().strip_prefix(key));
    serde_json::from_str(line.unwrap()).unwrap()
}

/// The configuration file in a manifest.
fn settings(name: &str) -> String {
    let text = manifest(name);
    let lines = text.split_once("rifo.toml: |\n").unwrap().1.lines();
    lines.map(str::trim).collect::<Vec<_>>().join("\n")
}

/// A folder that changes as a mounted `ConfigMap` does: by the swap of a link.
struct Volume(PathBuf);

impl Volume {
    fn new() -> Self {
        let path = Scratch::new("").0.clone();
        fs::create_dir(&path).unwrap();
        symlink("..data/rifo.toml", path.join("rifo.toml")).unwrap();
        Self(path)
    }

    fn write(&self, text: &str) {
        let version = format!("..{}", fastrand::u64(..));
        fs::create_dir(self.0.join(&version)).unwrap();
        fs::write(self.0.join(&version).join("rifo.toml"), text).unwrap();
        symlink(version, self.0.join("..next")).unwrap();
        fs::rename(self.0.join("..next"), self.0.join("..data")).unwrap();
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// podman passes on a request to stop, but not its own death.
struct Pod(Running);

impl Drop for Pod {
    fn drop(&mut self) {
        if self.0.0.try_wait().is_ok_and(|it| it.is_none()) {
            self.0.stop(Signal::SIGTERM);
        }
    }
}

fn start(lab: &Lab, volume: &Volume) -> Pod {
    let (folder, capabilities) = (volume.0.display().to_string(), list("add:"));
    let arguments = list("args:").join(" ").replace("$(HOST_IP)", "127.0.0.1");
    let (program, arguments) = if let Ok(image) = std::env::var("RIFO_IMAGE") {
        fs::create_dir_all("/run/rifo").unwrap();
        let run = format!(
            "--runtime=runc --cgroup-manager=cgroupfs run --rm --network=host \
             --read-only --read-only-tmpfs=false \
             --ulimit=nofile=4096 --ulimit=nproc=4096 \
             --security-opt=no-new-privileges --cap-drop=ALL --cap-add={} \
             --volume={folder}:/etc/rifo:ro --volume=/run/rifo:/run/rifo {image} {arguments}",
            capabilities.join(",")
        );
        ("podman", run)
    } else {
        let kept = capabilities.join(",+").to_lowercase();
        let arguments = arguments.replace("/etc/rifo", &folder);
        let run = format!("--no-new-privs --bounding-set=-all,+{kept} {RIFO} {arguments}");
        ("setpriv", run)
    };
    Pod(serve(lab, || {
        Running::start_program(lab, program, &arguments)
    }))
}

#[track_caller]
fn probe(lab: &Lab, path: &str, status: u16, text: &str) {
    assert!(manifest("install/daemonset.yaml").contains(&format!("path: {path}\n")));
    eventually(&format!("{path}: {status} {text}"), || {
        let answer = ask(lab, format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes());
        answer.starts_with(&format!("HTTP/1.1 {status}")) && answer.contains(text)
    });
}

#[test]
fn the_container_attaches_serves_reloads_is_replaced_with_no_gap_and_removes_itself() {
    let (lab, volume) = (Lab::new(), Volume::new());
    lab.sh("ip link set lo up");
    let (before, earlier) = (lab.tc(), lab.delivered());
    let wanted = settings("install/configmap.yaml") + "\nrank = 'mark'\n";
    volume.write(&format!("{wanted}rate = '100mbit'"));
    let mut pod = start(&lab, &volume);
    probe(&lab, "/healthz", 200, "");
    probe(&lab, "/readyz", 503, "no default route");
    lab.sh("ip route add default via 192.0.2.2");
    probe(&lab, "/readyz", 200, "");
    assert!(scrape(&lab).contains("\nrifo_working{interface=\"lab0\"} 1\n"));

    volume.write(&format!("{wanted}rat = '1gbit'"));
    probe(&lab, "/readyz", 503, "did you mean 'rate'?");
    assert_eq!(lab.stats()["config"]["rate"], 100_000_000);
    volume.write(&format!("{wanted}rate = '1gbit'"));
    probe(&lab, "/readyz", 200, "");
    assert_eq!(lab.stats()["config"]["rate"], 1_000_000_000);
    lab.ok("detach lab0");
    probe(&lab, "/readyz", 503, "detached");
    lab.ok("attach lab0 --rate 1gbit --lanes 2 --rank mark -T 5");

    // The next pod finds another program than its own, as after an update, and swaps it.
    let (old, done) = (lab.stats()["program"]["id"].clone(), AtomicBool::new(false));
    let (sent, _pod) = std::thread::scope(|scope| {
        let sender = scope.spawn(|| {
            let rounds = (0..60_000).take_while(|_| !done.load(Relaxed));
            let pause = || std::thread::sleep(std::time::Duration::from_millis(2));
            rounds
                .inspect(|_| lab.send(1, 1, 100))
                .inspect(|_| pause())
                .count() as u64
        });
        assert_eq!(pod.0.stop(Signal::SIGTERM), Some(0));
        let pod = start(&lab, &volume);
        probe(&lab, "/readyz", 200, "");
        done.store(true, Relaxed);
        (sender.join().unwrap(), pod)
    });
    let stats = lab.stats();
    assert_ne!(stats["program"]["id"], old);
    assert_eq!(
        (
            number(&stats["packets"]["admitted"]),
            lab.delivered() - earlier
        ),
        (sent, sent)
    );

    volume.write(&settings("remove/configmap.yaml"));
    eventually("nothing is left", || lab.tc() == before);
    probe(&lab, "/readyz", 200, "");
}
