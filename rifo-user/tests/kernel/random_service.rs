//! The operations of [`crate::random`] under the service, with renames, flaps, moves of the route and
//! changed files among them.

use nix::sys::signal::Signal;
use rifo_user::lab::Pair;
use serde_json::Value;

use crate::fleet::add;
use crate::random::{CHANGES, COMMANDS, begin};
use crate::service::Service;
use crate::support::{Lab, eventually};

const LINKS: [&str; 2] = ["lab0", "wan0"];
const KEYS: [&str; 4] = [
    "",
    "; lanes = 1",
    "; download = '40mbit'",
    "; rank = 'dscp'",
];

fn section(megabits: u64, keys: &str) -> String {
    format!("[default_route]; replace_qdisc = true; rate = '{megabits}mbit'{keys}")
}

/// Whether the interface is shaped to this rate, with everything as it was built.
fn is_whole(lab: &Lab, name: &str, megabits: u64) -> bool {
    let stats: Value =
        serde_json::from_str(&lab.rifo(&format!("stats {name} --json")).out).unwrap_or_default();
    // The filter among the changes accepts every packet, and may be ahead.
    let is_harmless = |it: &Value| it["code"] == "not_first" || it["code"] == "bypassed";
    stats["config"]["rate"] == megabits * 1_000_000
        && stats["notices"].as_array().unwrap().iter().all(is_harmless)
}

#[test]
fn random_operations_under_the_service_end_as_its_file_says() {
    let (mut run, steps) = begin();
    let [sender, receiver] = [&run.lab.0.sender, &run.lab.0.receiver].map(|it| it.twin().unwrap());
    let lab = Lab(Pair { sender, receiver });
    add(&lab, LINKS[1]);
    let (mut uplink, mut megabits) = (0, 10);
    let route = |uplink: usize| {
        lab.sh(&format!(
            "exec ip route replace default dev {}",
            LINKS[uplink]
        ))
    };
    route(uplink);
    let mut service = Service::start(&lab, &section(megabits, ""), "--reload");
    service.is_ready();
    for number in 1..=steps {
        let kind = run.random.u8(..14);
        let step = match kind {
            0..3 => {
                let command = run.random.choice(COMMANDS).unwrap();
                let ran = lab.rifo(command);
                assert!(
                    ran.code == Some(0) || ran.code == Some(1) && !ran.err.contains("cannot "),
                    "{ran:?}"
                );
                command.into()
            }
            3 => {
                let command = run.random.choice(COMMANDS).unwrap();
                run.kill(command)
            }
            4..7 => {
                let change = run.random.choice(CHANGES).unwrap();
                lab.sh(change);
                change.into()
            }
            7 | 8 => {
                let name = LINKS[run.random.usize(..2)];
                let rename =
                    format!("ip link set {name} name other0; ip link set other0 name {name};");
                let between = if kind == 7 { &rename } else { "" };
                lab.sh(&format!(
                    "ip link set {name} down; {between} ip link set {name} up"
                ));
                format!("a flap of {name}, with '{between}'")
            }
            9 => run.visit_another_namespace(),
            10 | 11 => {
                uplink = 1 - uplink;
                "a move of the route".into()
            }
            _ => {
                megabits += 1;
                service.write(&section(megabits, run.random.choice(KEYS).unwrap()));
                "a changed file".into()
            }
        };
        println!("{number}: {step}");
        route(uplink);
        run.carries_traffic(&step);
        // What an operator has done stands, until the service is told to undo it.
        if kind < 7 {
            service.process.signal(Signal::SIGHUP);
        }
        eventually(&format!("the file is in force after {step}"), || {
            is_whole(&lab, LINKS[uplink], megabits)
        });
        if matches!(kind, 10 | 11) {
            let left = format!("stats {}", LINKS[1 - uplink]);
            eventually("the old uplink is free", || {
                lab.rifo(&left).err.contains("not attached")
            });
        }
        run.carries_traffic(&step);
    }
    assert_eq!(service.process.stop(Signal::SIGTERM), Some(0));
}
