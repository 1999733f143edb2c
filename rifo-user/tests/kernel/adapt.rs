//! A rate that is found: `adapt`, `"auto"`, and `doctor`'s use of the same measurement.

use std::net::IpAddr;
use std::process::Command;

use nix::sys::signal::Signal;
use rifo_user::lab::home::Home;
use rifo_user::lab::{Host, Pair};
use serde_json::Value;

use crate::common::{RIFO, run};
use crate::doctor::findings;
use crate::harm::beside_uploads;
use crate::service::Service;
use crate::support::{Lab, eventually, number, under_load};
use crate::tools::Running;

const OPEN: u64 = 10_000_000_000;
/// What the modem carries, up and down.
const LINE: [u64; 2] = [2_000_000, 3_000_000];
const SERVER: &str = "192.0.2.2";

/// A host, a modem that holds half a second, and a server.
fn behind_a_modem() -> (Lab, Host) {
    let Home {
        devices: [pair, _],
        router,
    } = Home::new().unwrap();
    for (link, bits) in ["lab0", "lan0"].into_iter().zip(LINE) {
        router
            .sh(&format!(
                "exec tc qdisc add dev {link} root tbf rate {bits} burst 3000 latency 500ms"
            ))
            .unwrap();
    }
    (Lab(pair), router)
}

fn is_followed(lab: &Lab) -> bool {
    let stats: Result<Value, _> = serde_json::from_str(&lab.rifo("stats lab0 --json").out);
    stats.is_ok_and(|it| it["adapt"]["changed_seconds_ago"].is_number())
}

fn adapt(lab: &Lab, flags: &str) -> Running {
    let process = Running::start(lab, &format!("adapt lab0 {flags}"));
    eventually("it follows the line", || is_followed(lab));
    process
}

/// Waits until the direction at this path has measured the line, and shapes to about that.
#[track_caller]
fn assert_finds(lab: &Lab, path: &str, bits: u64) {
    eventually("the line is found", || {
        let stats = lab.stats();
        let at = |key: &str| {
            stats
                .pointer(&format!("{path}/{key}"))
                .and_then(Value::as_u64)
        };
        assert_eq!(stats["warnings"], Value::Array(Vec::new()));
        let is_near = |it: u64| it.abs_diff(bits) < bits / 5;
        at("adapt/line_rate").is_some_and(is_near) && at("config/rate").is_some_and(is_near)
    });
}

fn rates(lab: &Lab) -> [Option<u64>; 2] {
    let config = &lab.stats()["config"];
    ["rate", "download"].map(|it| config[it].as_u64())
}

/// The requests that have reached the server.
fn probes(lab: &Lab) -> u64 {
    let counters = lab.0.receiver.sh("cat /proc/net/snmp").unwrap();
    let mut messages = counters
        .lines()
        .filter_map(|it| it.strip_prefix("Icmp: ")?.split(' ').next()?.parse().ok());
    messages.next_back().unwrap()
}

#[test]
fn both_directions_are_found_and_a_kill_leaves_no_low_rate() {
    let (lab, _modem) = behind_a_modem();
    let mut process = adapt(&lab, "--download 50mbit");
    assert_eq!(rates(&lab), [Some(OPEN), Some(50_000_000)]);
    lab.rifo("adapt lab0")
        .fails(1, &["another rifo-user is following"]);
    beside_uploads(&lab.0, (2, SERVER), || assert_finds(&lab, "", LINE[0]));
    let back = Pair {
        sender: lab.0.receiver.twin().unwrap(),
        receiver: lab.0.sender.twin().unwrap(),
    };
    beside_uploads(&back, (2, "198.51.100.2"), || {
        assert_finds(&lab, "/download", LINE[1]);
        // Other commands neither end it nor lose what it has found.
        lab.ok("rule add lab0 backup --port 873 --class background");
        assert_finds(&lab, "/download", LINE[1]);
        assert!(lab.ok("status lab0").out.contains("  adapting  "));
        assert!(
            lab.ok("top lab0 --json --count 1")
                .out
                .contains("\"line_rate\"")
        );
        process.stop(Signal::SIGKILL);
        eventually("the ceilings are back", || {
            rates(&lab) == [Some(OPEN), Some(50_000_000)]
        });
    });
    assert_eq!(lab.codes(), ["not_adapting"]);
    assert!(lab.ok("status lab0").out.contains("nobody is adapting"));
}

#[test]
fn traffic_that_cannot_be_timed_is_probed_unless_that_is_off() {
    let ((lab, _modem), server) = (behind_a_modem(), SERVER.parse().unwrap());
    let (mut process, flood) = (adapt(&lab, "--download off --probe off"), [(6, 1200)]);
    let sent = || number(&lab.stats()["packets"]["admitted"]);
    under_load(&lab.0.sender, server, &flood, || {
        eventually("it sends", || sent() > 300);
    });
    assert_eq!((probes(&lab), rates(&lab)), (0, [Some(OPEN), None]));
    assert_eq!(process.stop(Signal::SIGTERM), Some(0));

    let mut process = adapt(&lab, "--download off");
    lab.sh("exec ip link set lab0 mtu 1400");
    eventually("it takes up the new MTU at once", || lab.codes().is_empty());
    under_load(&lab.0.sender, server, &flood, || {
        assert_finds(&lab, "", LINE[0]);
        assert_eq!(process.stop(Signal::SIGINT), Some(0));
        assert_eq!(rates(&lab), [Some(OPEN), None]);
    });
    assert_ne!(probes(&lab), 0);
}

#[test]
fn a_line_without_a_queue_is_left_alone_and_an_idle_one_wakes_nobody() {
    let lab = Lab::chatty();
    let mut process = adapt(&lab, "--download off");
    let tasks = format!("cat /proc/{}/task/*/status", process.0.id());
    let wakings = || -> u64 {
        let all = lab.sh(&tasks);
        let counts = all
            .lines()
            .filter_map(|it| it.strip_prefix("voluntary_ctxt_switches:"));
        counts.map(|it| it.trim().parse::<u64>().unwrap()).sum()
    };
    let to: IpAddr = Pair::RECEIVER[1];
    let socket = lab.socket(0, to);
    eventually("a peer answers over IPv6", || {
        (0..20).for_each(|_| _ = socket.send_to(&[0; 1200], (to, 9)));
        let stats = lab.stats();
        assert_eq!(stats["config"]["rate"], OPEN);
        stats["adapt"]["probing"] == true && stats["adapt"]["delay_seconds"].is_number()
    });
    eventually("it sleeps", || {
        let before = wakings();
        std::thread::sleep(std::time::Duration::from_secs(1));
        wakings() == before
    });
    lab.ok("set lab0 --rate 7mbit");
    assert_eq!(process.0.wait().unwrap().code(), Some(0));
    assert_eq!(
        (rates(&lab), lab.codes()),
        ([Some(7_000_000), None], Vec::new())
    );
}

#[test]
fn without_the_right_to_listen_nothing_changes() {
    let lab = Lab::new();
    let (before, mut command) = (lab.tc(), Command::new("setpriv"));
    command.args(["--bounding-set=-net_raw", RIFO, "adapt", "lab0"]);
    lab.0
        .sender
        .run(|| run(&mut command, b""))
        .fails(1, &["CAP_NET_RAW"]);
    assert_eq!(lab.tc(), before);
}

#[test]
fn the_service_follows_a_rate_that_is_auto() {
    let (lab, _modem) = behind_a_modem();
    let mut service = Service::start(
        &lab,
        "[interfaces.lab0]; rate = 'auto'; max_rate = '9mbit'",
        "--reload",
    );
    service.is_ready();
    eventually("it follows the line", || is_followed(&lab));
    beside_uploads(&lab.0, (2, SERVER), || {
        assert_finds(&lab, "", LINE[0]);
        assert_eq!(service.metrics("rifo_adapting"), "{interface=lab0} 1");
        assert_eq!(
            service.metrics("rifo_rate_reason").matches("} 1").count(),
            1
        );
        assert_eq!(service.metrics("rifo_config_unmet"), "");
        service.write("[interfaces.lab0]; rate = 'auto'; min_rate = '4mbit'; max_rate = '8mbit'");
        eventually("the new floor holds", || rates(&lab)[0] == Some(4_000_000));
        assert_eq!(service.process.stop(Signal::SIGTERM), Some(0));
        eventually("the ceiling is back", || {
            rates(&lab) == [Some(8_000_000), None]
        });
    });
}

#[test]
fn on_a_router_doctor_says_by_how_much_the_rate_is_too_high() {
    let ((router, _modem), device) = (behind_a_modem(), Host::new().unwrap());
    router.0.sender.connect("home0", &device, "lab0").unwrap();
    router.sh("ip address add 10.0.0.1/24 dev home0; ip link set home0 up; echo 1 > /proc/sys/net/ipv4/ip_forward
               exec nft 'add table t; add chain t c { type nat hook postrouting priority 100; }; add rule t c masquerade'");
    device.sh("ip address add 10.0.0.2/24 dev lab0; ip link set lab0 up; exec ip route add default via 10.0.0.1").unwrap();
    router.ok("attach lab0 --rate 4mbit");
    let pair = Pair {
        sender: device,
        receiver: router.0.receiver.twin().unwrap(),
    };
    beside_uploads(&pair, (2, SERVER), || {
        let found = findings(&router.ok("doctor lab0 --json --seconds 6"), "harm");
        let percent = found
            .split("--rate is ")
            .nth(1)
            .and_then(|it| it.split('%').next()?.parse().ok());
        assert!(
            percent.is_some_and(|it: u32| (60..140).contains(&it)),
            "{found}"
        );
    });
}
