//! This release takes over what the first one attached, while traffic flows.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::support::{Lab, assert_freed, eventually, hooks, number, skip};

#[test]
fn an_attachment_in_format_1_is_taken_over_with_no_packet_missed() {
    let Ok(first) = std::env::var("RIFO_FIRST_RELEASE") else {
        return skip("there is no build of the first release; `cargo xtask test` makes one here");
    };
    for hook in hooks() {
        let lab = Lab::new();
        lab.sh("tc qdisc add dev lab0 clsact; tc qdisc add dev lab0 root handle 5: pfifo limit 77");
        let (before, delivered) = (lab.tc(), lab.delivered());
        let flags = format!("--rate 100mbit --replace-qdisc -T 1000000 --hook {hook}");
        lab.command(&first, &format!("attach lab0 {flags}")).ok();
        let old = lab.stats();
        assert_eq!(
            (&old["working"], &old["config"]["lanes"]),
            (&true.into(), &1.into())
        );

        let stop = AtomicBool::new(false);
        let sent = std::thread::scope(|scope| {
            let sender = scope.spawn(|| {
                let rounds = (0..60_000).take_while(|_| !stop.load(Relaxed));
                let send = |_| {
                    lab.send(0, 1, 100);
                    std::thread::sleep(Duration::from_millis(1));
                };
                rounds.map(send).count() as u64
            });
            eventually("traffic flows", || lab.stats()["packets"]["admitted"] != 0);
            let ran = lab.rifo("set lab0 --ecn on");
            stop.store(true, Relaxed);
            ran.ok();
            sender.join().unwrap()
        });
        let new = lab.stats();
        let counts = [&new["packets"]["admitted"], &new["registers"]["counter"]];
        assert_eq!(counts.map(number), [sent; 2]);
        assert_eq!(lab.delivered() - delivered, sent);
        assert_eq!(new["config"]["lanes"], 1);
        assert_freed(number(&old["program"]["id"]));

        lab.ok("set lab0 --lanes 2");
        assert_eq!(lab.stats()["config"]["lanes"], 2);
        lab.ok("detach lab0");
        assert_eq!(lab.tc(), before);
    }
}
