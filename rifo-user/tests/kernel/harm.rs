//! `doctor` notices harm, and the flag that it names helps.

use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::Duration;

use rifo_user::lab::{Host, Pair};
use serde_json::Value;
use socket2::SockRef;

use crate::doctor::findings;
use crate::support::{Lab, eventually, in_bursts, number, under_load};

fn harms(lab: &Lab) -> String {
    findings(&lab.ok("doctor lab0 --json"), "harm")
}

fn wait_for_drops(lab: &Lab) {
    eventually("RIFO drops", || lab.stats()["packets"]["dropped"] != 0);
}

/// `doctor` has this finding. Returns the command that it names.
#[track_caller]
fn remedy(lab: &Lab, cause: &[&str]) -> String {
    let found = harms(lab);
    let line = found
        .lines()
        .find(|it| cause.iter().all(|part| it.contains(part)));
    let line = line.unwrap_or_else(|| panic!("no {cause:?} in: {found}"));
    let command = line.split('`').nth(1).unwrap();
    command.strip_prefix("rifo-user ").unwrap().into()
}

/// Does `work` beside so many endless CUBIC connections.
pub fn beside_uploads<T>(pair: &Pair, (count, to): (usize, &str), work: impl FnOnce() -> T) -> T {
    /// Ends the connections however `work` ends.
    struct Ends(Vec<TcpStream>);
    impl Drop for Ends {
        fn drop(&mut self) {
            self.0.iter().for_each(|it| _ = it.shutdown(Shutdown::Both));
        }
    }
    let listener = pair.receiver.run(|| TcpListener::bind((to, 0))).unwrap();
    std::thread::scope(|scope| {
        let mut ends = Ends(Vec::new());
        for _ in 0..count {
            let connect = || TcpStream::connect(listener.local_addr()?);
            let mut near = pair.sender.run(connect).unwrap();
            SockRef::from(&near).set_tcp_congestion(b"cubic").unwrap();
            let mut far = listener.accept().unwrap().0;
            ends.0
                .extend([&near, &far].map(|it| it.try_clone().unwrap()));
            scope.spawn(move || io::copy(&mut io::Read::take(io::repeat(0), 1 << 26), &mut near));
            scope.spawn(move || io::copy(&mut far, &mut io::sink()));
        }
        work()
    })
}

#[test]
fn a_steady_flow_that_loses_packets_is_named() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 2mbit --lanes 1");
    // Each offers 0.8 Mbit/s, which is twice its fair share.
    let flows = [(2, 1000); 5];
    under_load(&lab.0.sender, Pair::RECEIVER[0], &flows, || {
        wait_for_drops(&lab);
        let cause = ["a steady udp flow of", "from 192.0.2.1:", "to 192.0.2.2:9"];
        assert_eq!(remedy(&lab, &cause), "set lab0 --rank dscp --lanes 2");
    });
}

#[test]
fn a_link_that_idles_while_rifo_drops_is_noticed() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 2mbit -B 2 --spare off");
    // These bursts are less than half of the link, but need a longer queue.
    let bursts = (&[(16, 1400)][..], Duration::from_millis(200));
    in_bursts(&lab.0.sender, Pair::RECEIVER[0], bursts, || {
        wait_for_drops(&lab);
        let command = remedy(&lab, &["although the queue is empty"]);
        assert_eq!(command, "set lab0 --spare on");
        lab.ok(&format!("{command} -B 200"));
        assert_eq!(harms(&lab), "");
    });
}

#[test]
fn a_queue_that_builds_in_a_modem_is_noticed_and_brought_here() {
    let (lab, far) = (Lab::chatty(), Host::new().unwrap());
    let modem = &lab.0.receiver;
    modem.connect("wan0", &far, "wan0").unwrap();
    modem
        .configure("wan0", &[[198, 51, 100, 1].into()])
        .unwrap();
    far.configure("wan0", &[[198, 51, 100, 2].into()]).unwrap();
    far.sh("exec ip route add default via 198.51.100.1")
        .unwrap();
    modem.sh("echo 1 > /proc/sys/net/ipv4/ip_forward").unwrap();
    modem
        .plain_fifo("wan0", "2mbit".parse().unwrap(), 60)
        .unwrap();
    lab.sh("exec ip route add default via 192.0.2.2");
    lab.ok("attach lab0 --rate 100mbit");
    let pair = Pair {
        sender: lab.0.sender.twin().unwrap(),
        receiver: far,
    };
    let in_the_modem = || {
        let shown = modem.sh("exec tc -s -j qdisc show dev wan0 root").unwrap();
        number(&serde_json::from_str::<Value>(&shown).unwrap()[0]["backlog"])
    };
    beside_uploads(&pair, (1, "198.51.100.2"), || {
        eventually("the modem fills", || in_the_modem() > 45_000);
        let command = remedy(&lab, &["a queue builds somewhere else"]);
        assert!(command.starts_with("set lab0 --rate "), "{command}");
        lab.ok("set lab0 --rate 1700kbit");
        eventually("the modem drains", || in_the_modem() < 5000);
        assert_eq!(harms(&lab), "");
    });
}

#[test]
fn a_healthy_full_link_has_no_finding() {
    for lanes in crate::support::LANES {
        let lab = Lab::chatty();
        lab.ok(&format!("attach lab0 --rate 5mbit {lanes}"));
        // A voice call and a small video call beside the uploads.
        under_load(
            &lab.0.sender,
            Pair::RECEIVER[0],
            &[(1, 160), (1, 1200)],
            || {
                beside_uploads(&lab.0, (3, "192.0.2.2"), || {
                    let ran = lab.ok("doctor lab0 --json");
                    assert_eq!(findings(&ran, "harm"), "");
                    crate::doctor::says(&ran, "queue", "ok", "packets waited here");
                });
            },
        );
    }
}
