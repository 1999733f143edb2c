//! Each rank source on real sockets, and the examples in `docs/ranks.md`.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use rifo_user::lab::Pair;
use serde_json::Value;
use socket2::SockRef;

use crate::common::{RIFO, repository};
use crate::support::{Lab, number};

fn range(stats: &Value) -> [u64; 2] {
    ["min", "max"].map(|it| number(&stats["registers"][it]))
}

/// The code block that follows a heading of the page.
fn example(heading: &str, language: &str) -> String {
    let page = std::fs::read_to_string(repository("docs/ranks.md")).unwrap();
    let (_, section) = page.split_once(heading).unwrap();
    let (_, block) = section.split_once(&format!("```{language}\n")).unwrap();
    let block = block.split_once("```").unwrap().0;
    block
        .replace("eth0", "lab0")
        .replace("sudo ", "")
        .replace("rifo-user", &format!("'{RIFO}'"))
}

#[test]
fn priority_and_dscp_come_from_the_socket() {
    let lab = Lab::chatty();
    lab.ok("attach lab0 --rate 1gbit --rank priority --rank-shift 1");
    let [v4, v6] = Pair::RECEIVER.map(|to| lab.socket(0, to));
    let send = || {
        let before = number(&lab.stats()["registers"]["counter"]);
        for (socket, to) in [&v4, &v6].into_iter().zip(Pair::RECEIVER) {
            socket.send_to(b"x", (to, 9)).unwrap();
        }
        crate::support::eventually("both are sent", || {
            number(&lab.stats()["registers"]["counter"]) >= before + 2
        });
        range(&lab.stats())
    };
    SockRef::from(&v4).set_priority(6).unwrap();
    SockRef::from(&v6).set_priority(200_000).unwrap();
    assert_eq!(send(), [3, 65_535]);

    lab.ok("set lab0 --rank dscp --rank-shift 0");
    SockRef::from(&v4).set_tos_v4(46 << 2).unwrap();
    SockRef::from(&v6).set_tclass_v6(1 << 2).unwrap();
    assert_eq!(send(), [10, 100]);
}

#[test]
fn las_lets_a_new_flow_into_a_queue_that_bulk_cannot_enter() {
    let lab = Lab::frozen();
    lab.ok("attach lab0 -B 1000 -k 0.1");
    lab.send(0, 300, 1400);
    let bulk = lab.stats();
    assert_eq!(range(&bulk), [0, 65_535]);
    assert_eq!(bulk["packets"]["admitted"], 101);
    lab.send(0, 20, 1400);
    assert_eq!(lab.stats()["packets"]["admitted"], 121);
}

#[test]
fn the_nftables_example_ranks_by_port() {
    let lab = Lab::new();
    lab.sh(&example("## Ranks from nftables", "sh"));
    // Another program's bits of the mark are still there for a rule that comes last.
    lab.sh(
        "exec nft 'add table ip t; add chain ip t c { type filter hook postrouting priority 999; }
            add rule ip t c meta mark & 0xffffff00 != 0x4000 drop'",
    );
    let socket = lab.socket(0x4000, Pair::RECEIVER[0]);
    for (port, expected) in [(9, [50, 50]), (53, [10, 50]), (873, [10, 90])] {
        socket.send_to(b"x", (Pair::RECEIVER[0], port)).unwrap();
        assert_eq!(range(&lab.stats()), expected);
    }
}

#[path = "../../examples/srpt.rs"]
#[expect(dead_code, reason = "the example's own `main`")]
mod srpt;

#[test]
fn the_srpt_example_ranks_by_bytes_remaining() {
    const SIZE: usize = 1 << 20;
    let lab = Lab::chatty();
    lab.sh(&example("## Shortest remaining first", "sh"));
    let listener = lab
        .0
        .receiver
        .run(|| TcpListener::bind((Pair::RECEIVER[0], 9000)))
        .unwrap();
    let mut stream = lab
        .0
        .sender
        .run(|| TcpStream::connect((Pair::RECEIVER[0], 9000)))
        .unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut peer, _) = listener.accept().unwrap();
            peer.read_exact(&mut vec![0; SIZE]).unwrap();
            peer.write_all(b"k").unwrap();
        });
        srpt::send(&mut stream, &vec![0; SIZE]).unwrap();
    });
    // In KiB: all of it at first, and one chunk at the end.
    assert_eq!(range(&lab.stats()), [64, 1024]);
}

#[path = "../../../rifo-common/examples/send.rs"]
#[expect(dead_code, reason = "the example's own `main`")]
mod send;

#[test]
fn the_header_example_sends_its_rank() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 1gbit --rank header");
    let socket = lab.socket(0, Pair::RECEIVER[0]);
    socket.connect((Pair::RECEIVER[0], 5555)).unwrap();
    for rank in [258, 3] {
        send::send(&socket, rank, b"hello").unwrap();
    }
    assert_eq!(range(&lab.stats()), [3, 258]);
}
