//! The operator's rules: what they match, and how they come and go.

use std::fmt::Write;
use std::process::Command;

use rifo_user::settings::{MOST_LIMITS, MOST_RULES};
use serde_json::{Value, json};
use socket2::SockRef;

use crate::common::{RIFO, Scratch, run};
use crate::devices::{Connection, Router};
use crate::doctor::{findings, says};
use crate::support::{Lab, eventually, number, reads};
use crate::tools::Running;
use crate::{export, faults};

pub fn list(lab: &Lab) -> Vec<Value> {
    lab.json("rule list lab0")["rules"]
        .as_array()
        .unwrap()
        .clone()
}

fn names(lab: &Lab) -> Vec<String> {
    list(lab)
        .iter()
        .map(|it| it["name"].as_str().unwrap().into())
        .collect()
}

/// The packets that a rule has seen going out and coming in.
pub fn packets(lab: &Lab, name: &str) -> [u64; 2] {
    let rule = list(lab).into_iter().find(|it| it["name"] == name).unwrap();
    [&rule, &rule["download"]].map(|it| it["packets"].as_u64().unwrap_or(0))
}

/// The rule that counts what a connection sends now, if that is the same in both directions.
#[track_caller]
pub fn rule_of(lab: &Lab, connection: &Connection) -> Option<String> {
    const COUNT: usize = 5;
    let before = list(lab);
    connection.send_both_ways(COUNT);
    for end in [&connection.near, connection.far()] {
        end.set_nonblocking(false).unwrap();
        // The byte that opened the connection may have been sent more than once.
        let heard = std::iter::repeat_with(|| end.recv(&mut [0; 2]).unwrap());
        heard.filter(|it| *it == 2).take(COUNT).for_each(drop);
    }
    let after = list(lab);
    let [out, back] = ["/bytes", "/download/bytes"].map(|path| {
        let bytes = |it: &Value| number(it.pointer(path).unwrap());
        let grown = after
            .iter()
            .zip(&before)
            .find(|it| bytes(it.0) - bytes(it.1) >= 1200 * COUNT as u64);
        grown.map(|it| it.0["name"].as_str().unwrap().to_owned())
    });
    assert_eq!(out, back);
    out
}

fn apply(lab: &Lab, rules: &str) -> crate::common::Ran {
    let file =
        format!("version = 3\n[interfaces.lab0]\nrate = '10mbit'\ndownload = '10mbit'\n{rules}");
    let file = Scratch::new(file);
    lab.rifo(&format!("apply {file}"))
}

#[test]
fn each_match_covers_both_directions_through_nat_and_nothing_else() {
    for read in reads() {
        let router = Router::new();
        let lab = &router.lab;
        let rules = "read = 'READ'\n[[rules]]\nname = 'never'\nport = 7001\nprotocol = 'tcp'
            [[rules]]\nname = 'port'\nport = '7001-7005'\n[[rules]]\nname = 'dscp'\ndscp = 'af21'
            [[rules]]\nname = 'mark'\nmark = '0x100/0xf00'\n[[rules]]\nname = 'address'\ndevice = '10.0.0.2'
            [[rules]]\nname = 'prefix'\ndevice = 'fd00::/64'\npeer = '2001:db8::2'
            [[rules]]\nname = 'hardware'\ndevice = '02:00:00:00:01:01'\npeer = '::/0'";
        apply(lab, &rules.replace("READ", read)).ok();
        lab.sh(
            "exec nft 'add chain ip t tag { type filter hook forward priority 0; }
            add rule ip t tag ip dscp cs3 meta mark set 0x2134'",
        );
        for (connection, rule) in [
            (Connection::opened_outside(&router, 1), Some("port")),
            (Connection::opened_outside(&router, 0), Some("address")),
            (Connection::opened_inside(&router, 0, 0, 18), Some("dscp")),
            (Connection::opened_inside(&router, 1, 0, 24), Some("mark")),
            (Connection::opened_inside(&router, 0, 0, 0), Some("address")),
            (Connection::opened_inside(&router, 0, 1, 0), Some("prefix")),
            (
                Connection::opened_inside(&router, 1, 1, 0),
                Some("hardware"),
            ),
            (Connection::opened_inside(&router, 1, 0, 0), None),
        ] {
            // What comes in carries no word of its own.
            let _ = SockRef::from(connection.far()).set_tos_v4(18 << 2);
            assert_eq!(
                rule_of(lab, &connection).as_deref(),
                rule,
                "with {read} reads"
            );
        }
    }
}

#[test]
fn an_open_connection_follows_each_change_with_its_next_packet_and_counts_carry_on() {
    let router = Router::new();
    let lab = &router.lab;
    lab.ok("attach lab0 --rate 10mbit --download 10mbit");
    let connection = Connection::opened_inside(&router, 0, 0, 0);
    for (command, rule) in [
        ("rule add lab0 a --device 10.0.1.2 --class urgent", None),
        (
            "rule add lab0 b --protocol udp --limit 1mbit --download-limit 2mbit",
            Some("b"),
        ),
        (
            "rule add lab0 a --device 10.0.0.0/24 --class background",
            Some("a"),
        ),
        ("set lab0 --share flows", Some("a")),
        ("rule remove lab0 a", Some("b")),
        ("attach lab0 --rate 20mbit --download 20mbit", Some("b")),
    ] {
        lab.ok(command);
        assert_eq!(
            rule_of(lab, &connection).as_deref(),
            rule,
            "after {command}"
        );
        assert_eq!(lab.codes(), [""; 0]);
    }
    assert_eq!(packets(lab, "b"), [15; 2]);
    lab.ok("rule add lab0 a --port 1");
    assert_eq!(
        (names(lab), packets(lab, "a")),
        (vec!["b".into(), "a".into()], [0; 2])
    );
    lab.ok("set lab0 --rank mark");
    assert_eq!(
        (lab.codes(), names(lab).len()),
        (vec!["rule_idle".into()], 2)
    );
    lab.ok("detach lab0");
    lab.ok("attach lab0 --rate 10mbit");
    assert_eq!(list(lab), [json!(null); 0]);
}

#[test]
fn a_mistake_is_refused_with_its_cause_and_changes_nothing() {
    let lab = Lab::new();
    lab.rifo("rule add lab0 a --port 22")
        .fails(1, &["not attached"]);
    lab.ok("attach lab0 --rate 10mbit");
    lab.ok("rule add lab0 a --port 22 --limit 1mbit");
    let state = || (lab.stats()["program"].clone(), lab.tc(), list(&lab));
    let before = state();
    for (flags, code, cause) in [
        ("--class urgent", 1, "needs a match"),
        ("--device 10.0.0.1 --peer ::1", 1, "one end in IPv4"),
        ("--port 53 --protocol icmp", 1, "no ports"),
        ("--port 22 --exempt --limit 1mbit", 1, "choose one"),
        ("--port 22 --download-limit 1mbit", 1, "without --download"),
        ("--port 22 --limit 10", 2, "such as 10mbit"),
        ("--port 9-3", 2, "lowest port first"),
        ("--device laptop", 2, "no host name"),
        ("--mark 0x10/0x1", 2, "outside its mask"),
        ("--service backup.timer", 2, "no processes"),
    ] {
        lab.rifo(&format!("rule add lab0 a {flags}"))
            .fails(code, &[cause]);
    }
    lab.rifo("rule remove lab0 b")
        .fails(1, &["no rule 'b'", "rule list"]);
    assert_eq!(state(), before);
}

#[test]
fn an_interface_takes_the_most_rules_and_limits_and_no_more() {
    let (lab, mut rules) = (Lab::new(), String::new());
    for place in (0..MOST_RULES).rev() {
        let limit = if place < MOST_LIMITS {
            "limit = '1mbit'"
        } else {
            ""
        };
        writeln!(
            rules,
            "[[rules]]\nname = 'r{place}'\nport = {}\n{limit}",
            5555 + 2 * place
        )
        .unwrap();
    }
    apply(&lab, &rules).ok();
    assert!(apply(&lab, &rules).ok().out.contains("unchanged"));
    lab.send(0, 3, 100);
    assert_eq!((packets(&lab, "r0"), lab.codes().len()), ([3, 0], 0));
    lab.rifo("rule add lab0 more --port 1")
        .fails(1, &["takes 1024 rules"]);
    lab.rifo("rule add lab0 r99 --port 1 --limit 1mbit")
        .fails(1, &["takes 32 rules with limits"]);
    assert!(apply(&lab, "").ok().out.contains("rule 'r7' removed"));
    assert_eq!((list(&lab).len(), lab.codes().len()), (0, 0));
}

#[test]
fn wherever_a_command_is_killed_the_rules_are_the_old_or_the_new_and_set_completes_it() {
    let lab = Lab::new();
    let pristine = lab.tc();
    for change in [
        "rule add lab0 new --port 2 --limit 2mbit",
        "rule add lab0 new --port 2 --exempt",
    ] {
        let prepare = || {
            lab.rifo("detach lab0");
            assert_eq!(lab.tc(), pristine);
            lab.ok("attach lab0 --rate 10mbit");
            lab.ok("rule add lab0 old --port 5555 --limit 1mbit");
        };
        prepare();
        let mut steps = faults::steps(&lab, change);
        // A batch of qdiscs is sent in many parts, which are much alike.
        let stride = steps
            .len()
            .div_ceil(if crate::support::in_vm() { 2 } else { 10 });
        steps = steps.into_iter().step_by(stride).collect();
        for step in steps {
            prepare();
            faults::interfere(&lab, change, step, true);
            let (left, delivered) = (names(&lab), lab.delivered());
            assert!(
                left == ["old"] || left == ["old", "new"],
                "{left:?} at {step:?}"
            );
            let is_built = lab.tc().contains(if change.ends_with("exempt") {
                "71ef:"
            } else {
                "rate 2Mbit"
            });
            assert!(
                is_built == (left.len() == 2) || !lab.codes().is_empty(),
                "at {step:?}"
            );
            lab.send(0, 1, 100);
            eventually("traffic goes on", || lab.delivered() > delivered);
            lab.ok("set lab0 --rate 10mbit");
            assert_eq!((names(&lab), lab.codes().len()), (left, 0), "at {step:?}");
        }
    }
}

#[test]
fn a_name_stays_text_in_tables_json_and_metrics() {
    const NAME: &str = "gäste \"a\"\\\n\u{1b}[2J";
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 10mbit");
    let mut command = Command::new(RIFO);
    command.args(["rule", "add", "lab0", NAME, "--port", "5555"]);
    let added = lab.0.sender.run(|| run(&mut command, b"")).ok();
    lab.send(0, 2, 958);
    for text in [added.err, lab.ok("rule list lab0").out] {
        assert!(text.contains(r#"gäste "a"\\n\u{1b}[2J"#), "{text}");
    }
    assert_eq!(names(&lab), [NAME]);
    let _exporter = export::start(&lab);
    let line =
        "rifo_rule_bytes_total{interface=\"lab0\",rule=\"gäste \\\"a\\\"\\\\\\n\u{1b}[2J\"} 2000\n";
    assert!(
        export::scrape(&lab).contains(line),
        "{}",
        export::scrape(&lab)
    );
    let mut top = Running::start(&lab, "top lab0 --json");
    eventually("top groups by rule", || {
        lab.send(0, 40, 958);
        serde_json::from_str::<Value>(&top.line()).unwrap()["rules"][0]["name"] == NAME
    });
}

#[test]
fn doctor_names_the_rules_that_can_never_match() {
    let lab = Lab::new();
    lab.sh(
        "ip link set lo up; echo 0 > /proc/sys/net/ipv4/ip_forward; echo 0 > /proc/sys/net/ipv6/conf/all/forwarding",
    );
    let rules = "[[rules]]\nname = 'wide'\nport = '20-30'\n[[rules]]\nname = 'fine'\nport = '30-31'
        [[rules]]\nname = 'far'\ndevice = '192.0.2.2'\n[[rules]]\nname = 'own'\ndevice = '192.0.2.1'
        [[rules]]\nname = 'mac'\ndevice = '02:00:00:00:00:07'\n[[rules]]\nname = 'typo'\nservice = 'no-such-unit'
        [[rules]]\nname = 'near'\npeer = '192.0.2.1'";
    apply(&lab, rules).ok();
    let added = lab.ok("rule add lab0 ssh --port 22 --protocol tcp");
    assert!(added.err.contains("since 'wide' comes first"), "{added:?}");
    let ran = lab.rifo("doctor lab0 --json --seconds 1");
    for text in [
        "'ssh' can never match, since 'wide' comes first",
        "'far' cannot match: 192.0.2.2 is beyond lab0",
        "'near' cannot match: 192.0.2.1 is not beyond lab0",
        "'mac' cannot match: this host routes for nobody",
        "'typo' cannot match: there is no no-such-unit.service",
    ] {
        says(&ran, "rules", "warning", text);
    }
    assert_eq!(findings(&ran, "rules").matches("warning").count(), 5);
}
