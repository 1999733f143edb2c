//! `tofino --switch`, against the stand-in for a switch.

use std::fmt::Write;
use std::io;
use std::sync::{Arc, Mutex};

use rifo_lab::switch::{Fault, Load, TestSwitch};
use rifo_user::replay::{Arrival, Engine, Trace};
use rifo_user::settings::{Arithmetic, Tuning};
use rifo_user::tofino::{Access, Layout, Remote};
use rifo_user::{Error, SwitchError};
use serde_json::{Value, json};

use crate::common::{Ran, Scratch, load, repository, rifo};

const POW2: &str = "--arithmetic pow2 --route 192.0.2.0/24=8,2001:db8::1=136,02:00:00:00:00:01=9";

fn start(load: Load) -> TestSwitch {
    TestSwitch::start(load, 0).unwrap()
}

fn tofino(switch: &TestSwitch, arguments: &str) -> Ran {
    rifo(
        &format!("tofino {arguments} --switch {}", switch.address()),
        b"",
    )
}

fn set_up(variant: &str, flags: &str) -> TestSwitch {
    let switch = start(load(variant));
    tofino(&switch, &format!("setup {flags}")).ok();
    assert!(!switch.writes().is_empty());
    switch
}

/// How many updates each write had.
fn writes(switch: &TestSwitch) -> Vec<usize> {
    switch.writes().iter().map(Vec::len).collect()
}

fn stats(switch: &TestSwitch) -> Vec<Value> {
    let out = tofino(switch, "stats --json").ok().out;
    out.lines()
        .map(|it| serde_json::from_str(it).unwrap())
        .collect()
}

fn offer(switch: &TestSwitch, port: u16, rank: u16, length: u32) -> bool {
    switch.offer(port, Arrival { rank, length }).admitted
}

#[test]
fn set_up_through_the_client_the_model_reproduces_every_vector() {
    let mut files = 0;
    for entry in repository("rifo-user/tests/vectors").read_dir().unwrap() {
        let text = std::fs::read_to_string(entry.unwrap().path()).unwrap();
        let (flags, expected) = text.strip_prefix('#').unwrap().split_once('\n').unwrap();
        let arithmetic = if flags.contains("pow2") {
            "pow2"
        } else {
            "exact"
        };
        for chip in ["tofino1", "tofino2"] {
            let switch = set_up(
                &format!("{chip}-{arithmetic}"),
                &format!("--port 136 {flags}"),
            );
            let mut shown = String::from("rank,qlen,min,max,counter,verdict\n");
            for packet in Trace::new(text.as_bytes()).unwrap().map(Result::unwrap) {
                let step = switch.offer(136, packet);
                let (it, verdict) = (
                    step.registers,
                    ["drop", "admit"][usize::from(step.admitted)],
                );
                let Arrival { rank, length } = packet;
                writeln!(
                    shown,
                    "{rank},{length},{},{},{},{verdict}",
                    it.min, it.max, it.counter
                )
                .unwrap();
            }
            assert!(shown == expected, "{chip} differs with {flags}");
        }
        files += 1;
    }
    assert_eq!(files, 16);
}

#[test]
fn setup_writes_only_what_differs() {
    for (variant, arithmetic) in [("tofino1-pow2", "pow2"), ("tofino2-exact", "exact")] {
        let flags = |routes| format!("--arithmetic {arithmetic} --route 192.0.2.0/24=8,{routes}");
        let switch = set_up(variant, &flags("192.0.2.7=136"));
        let again = |flags: &str| tofino(&switch, &format!("setup {flags}")).ok().out;
        offer(&switch, 8, 7, 5);
        assert!(again(&flags("192.0.2.7=136")).contains(": unchanged: "));
        assert!(writes(&switch).is_empty());
        // An IPv4 route has an entry for ARP too.
        assert!(again(&flags("192.0.2.9=136")).contains("wrote 4 entries"));
        assert_eq!(
            (writes(&switch), switch.contents("routes").len()),
            (vec![4], 4)
        );
        assert_eq!(stats(&switch)[0]["registers"]["min"], json!([7, 65_535]));

        // Another port, and then the first no more: its last length must not stay for ever.
        let moved = format!("{} --port 9,136", flags("192.0.2.9=136"));
        again(&moved);
        let fresh = set_up(variant, &moved);
        for tables in [
            "routes",
            "workers",
            "rifo_queues",
            "pktgen",
            "rifo_settings",
        ] {
            assert_eq!(switch.contents(tables), fresh.contents(tables), "{tables}");
        }
        let left = tofino(&switch, "stats --port 8 --json").ok().out;
        assert!(left.contains(r#""length":[0,0]"#), "{left}");
        assert!(!switch.is_owned());
    }
}

#[test]
fn tune_is_one_write_and_keeps_what_is_not_given() {
    let switch = set_up(
        "tofino2-exact",
        "--port 8 -T 7 -B 20 -k 0.29 --rank header:9 --observe on",
    );
    let tune = |flags| {
        tofino(&switch, &format!("tune {flags}")).ok();
        writes(&switch)
    };
    // G was 5, which alone would suggest a k of 0.25.
    assert_eq!(tune("-B 704000b"), [514]);
    assert!(
        tofino(&switch, "stats").ok().out.contains(
            "tofino2: rank header:9, T 7, B 4000 cells, k 0.29 (G 1160), exact, observe\n"
        )
    );
    assert_eq!(tune("-k 0.5 --observe off"), [2]);
    assert!(tune("-T 7 -B 4000").is_empty());
    let expected = json!({
        "target": "tofino2", "tracking_range": 7, "buffer": 4000, "buffer_unit": "cells",
        "guaranteed": 0.5, "rank": "header:9", "arithmetic": "exact", "observe": false,
    });
    assert_eq!(stats(&switch)[0]["config"], expected);
    // The tuned bank serves a set-up with the same settings as it is.
    tofino(
        &switch,
        "setup --port 8 -T 7 -B 4000 -k 0.5 --rank header:9",
    )
    .ok();
    assert!(writes(&switch).is_empty());
}

#[test]
fn no_packet_meets_half_of_a_change() {
    let switch = set_up("tofino1-exact", "--port 8 -T 4000000000 -B 100");
    let seen = Arc::new(Mutex::new(Vec::new()));
    let noted = seen.clone();
    switch.between_updates(move |model| {
        let cases = [0, 4000].into_iter().chain((0..4000).step_by(97));
        let cases = cases.flat_map(|rank| [30, 70, 200].map(|length| Arrival { rank, length }));
        let verdicts: Vec<_> = cases.map(|it| model.offer(it).unwrap().admitted).collect();
        noted.lock().unwrap().push(verdicts);
    });
    for command in [
        "tune -B 300",
        "tune -B 150",
        "setup --port 8 -T 4000000000 -B 250",
    ] {
        tofino(&switch, command).ok();
        let mut rules = std::mem::take(&mut *seen.lock().unwrap());
        assert!(rules.len() > 500);
        rules.dedup();
        assert_eq!(rules.len(), 2, "{command}");
    }
    let before = switch.contents("rifo_");
    switch.fail(Some(Fault::Refuse(300)));
    tofino(&switch, "tune -B 77").fails(1, &["rifo_right_high, and keeps its settings"]);
    assert!(switch.contents("rifo_") == before);
}

#[test]
fn wherever_a_setup_is_cut_short_the_next_completes_it() {
    for variant in ["tofino1-pow2", "tofino2-pow2"] {
        let whole = start(load(variant));
        tofino(&whole, &format!("setup {POW2}")).ok();
        let counts = writes(&whole);
        let firsts = (0..counts.len()).map(|it| counts[..it].iter().sum());
        let hang_ups = (0..counts.len()).map(|it| (Fault::HangUp(it), "lost the connection"));
        for (fault, cause) in
            hang_ups.chain(firsts.map(|it| (Fault::Refuse(it), "no room \\u{1b}")))
        {
            let switch = start(load(variant));
            switch.fail(Some(fault));
            tofino(&switch, &format!("setup {POW2}")).fails(1, &[cause]);
            // Until then nothing is dropped.
            let done = fault == Fault::HangUp(counts.len() - 1);
            assert_eq!(offer(&switch, 8, 5, 9999), !done, "{fault:?}");
            tofino(&switch, &format!("setup {POW2}")).ok();
            assert!(switch.contents("") == whole.contents(""), "{fault:?}");
        }
    }
}

#[test]
fn a_damaged_score_test_is_mended_while_the_rule_is_idle() {
    let switch = set_up("tofino1-pow2", POW2);
    let whole = switch.contents("");
    switch.damage("rifo_span_log");
    switch.fail(Some(Fault::Refuse(5)));
    let refused = "refused 1 of a batch of 288 entries, the first in rifo_span_log";
    tofino(&switch, &format!("setup {POW2}")).fails(1, &[refused]);
    assert!(offer(&switch, 8, 5, 9999));
    tofino(&switch, "tune -k 0.2").fails(1, &["not set up", "tofino setup --switch"]);
    tofino(&switch, &format!("setup {POW2}")).ok();
    assert!(switch.contents("") == whole);
}

#[test]
fn stats_come_from_the_hardware() {
    let switch = set_up("tofino1-pow2", &format!("{POW2} -B 100"));
    for (rank, length) in [(10, 0), (40, 5), (40, 90), (10, 100), (20, 100), (12, 14)] {
        offer(&switch, 136, rank, length);
    }
    let all = stats(&switch);
    let ports: Vec<_> = all.iter().map(|it| it["port"].clone()).collect();
    assert_eq!(ports, [8, 9, 136, 511]);
    let registers = json!({"min": [65_535, 10], "max": [0, 40], "counter": [0, 6]});
    let packets =
        json!({"admitted": 3, "dropped": 3, "dropped_full": 2, "dropped_rank": 1, "unranked": 0});
    assert_eq!(
        (&all[2]["registers"], &all[2]["packets"]),
        (&registers, &packets)
    );
    assert_eq!(
        (&all[2]["queue"]["length"], &all[2]["bytes"]["dropped"]),
        (&json!([14, 14]), &json!(300))
    );
    let table = tofino(&switch, "stats").ok().out;
    let row = table.lines().find(|it| it.starts_with(" 136")).unwrap();
    assert!(
        row.split_whitespace()
            .eq("136 14 3 1 2 0 1: 10-40".split(' ')),
        "{table}"
    );
}

#[test]
fn a_pipeline_in_the_later_pipes_is_shown_with_their_numbers() {
    let later = |variant| {
        start(Load {
            pipes: 2..4,
            ..load(variant)
        })
    };
    let (switch, setup) = (later("tofino2-pow2"), "setup --arithmetic pow2 --port 392");
    tofino(&switch, setup).ok();
    offer(&switch, 392, 7, 0);
    let port = &stats(&switch)[0];
    assert_eq!(
        (&port["pipes"], &port["registers"]["max"]),
        (&json!([2, 3]), &json!([0, 7]))
    );
    let table = tofino(&switch, "stats").ok().out;
    assert!(table.contains("  3: 7-7\n"), "{table}");
    tofino(&later("tofino1-pow2"), setup).fails(1, &["give it the first pipes"]);
}

#[test]
fn a_packet_generator_that_does_other_work_is_left_alone() {
    let switch = start(load("tofino1-pow2"));
    switch.fail(Some(Fault::Generating));
    tofino(&switch, &format!("setup {POW2}")).fails(1, &["application 0", "tf1.pktgen.app_cfg"]);
    assert!(writes(&switch).is_empty());
}

#[test]
fn a_read_waits_for_another_clients_write() {
    let switch = set_up("tofino1-pow2", POW2);
    switch.fail(Some(Fault::Locked(3)));
    tofino(&switch, &format!("setup {POW2}")).ok();
    assert!(writes(&switch).is_empty());
    switch.fail(Some(Fault::Locked(usize::MAX)));
    tofino(&switch, "stats --timeout 2").fails(1, &["is busy: try again"]);
}

#[test]
fn another_program_chip_or_arithmetic_is_refused_with_the_cause() {
    let edited = |from: &str, to: &str| {
        let mut load = load("tofino2-pow2");
        assert!(load.program.contains(from));
        load.program = load.program.replace(from, to);
        load
    };
    let same = || edited("pipe.", "pipe.");
    let named = Load {
        name: "fabric\x1b".into(),
        ..same()
    };
    for (load, command, cause) in [
        (named, "stats", "runs fabric\\u{1b}, and not rifo"),
        (
            edited("rifo_settings", "other"),
            "stats",
            "has no RIFO in it",
        ),
        (
            edited("span_unary", "span"),
            "stats",
            "has no key span_unary",
        ),
        (
            edited("\"width\":11", "\"width\":12"),
            "stats",
            "has 12 bits, not 11",
        ),
        (
            edited("routes_mac", "macs"),
            &*format!("setup {POW2}"),
            "no table routes_mac",
        ),
        (
            same(),
            "tune -B 80kb --target tofino1",
            "give --target tofino2",
        ),
        (same(), "stats --arithmetic exact", "give --arithmetic pow2"),
        (same(), "setup --port 8", "give --arithmetic pow2"),
        (
            same(),
            "setup --arithmetic pow2 --port 264",
            "2 pipes, and so no port 264",
        ),
        (
            same(),
            "setup --arithmetic pow2 --port 8 --pipes 4",
            "has 2 pipes",
        ),
        (
            same(),
            "setup --arithmetic pow2 --port 8 --ecn on",
            "leave out --ecn",
        ),
        (same(), "setup --arithmetic pow2", "no port is named"),
        (same(), "stats", "not set up"),
        (same(), "tune", "nothing is given"),
        (same(), "tune -k 0.2 --port 8", "use setup"),
    ] {
        let switch = start(load);
        tofino(&switch, command).fails(1, &[cause]);
        assert!(writes(&switch).is_empty(), "{command}");
    }
    for address in [
        "switch",
        ":1",
        "a:0",
        "http://a:1",
        "a@b:1",
        "::1:1",
        "a:65536",
    ] {
        rifo(&format!("tofino stats --switch {address}"), b"")
            .fails(2, &["such as 192.0.2.9:50052"]);
    }
    // Any pipeline, and the program as the shell names it.
    let own = start(Load {
        name: "my-fabric".into(),
        pipes: 0..4,
        ..edited("\"pipe.", "\"front.")
    });
    tofino(
        &own,
        "setup --arithmetic pow2 --port 440 --program p4_my_fabric",
    )
    .ok();
    assert!(!offer(&own, 440, 5, 9999));
}

#[test]
fn a_switch_that_does_not_answer_is_reported() {
    let switch = set_up("tofino1-pow2", POW2);
    switch.fail(Some(Fault::Busy));
    tofino(&switch, "stats").fails(1, &["is busy: the device is in use", "again"]);
    switch.fail(Some(Fault::Stall));
    tofino(&switch, "stats --timeout 1").fails(1, &["no answer in 1 s", "--timeout"]);
    let address = switch.address();
    drop(switch);
    rifo(&format!("tofino stats --switch {address}"), b"").fails(1, &["cannot reach", "refused"]);
}

#[test]
fn a_caller_can_tell_a_switchs_failures_from_a_refusal() {
    let switch = start(load("tofino1-pow2"));
    let mut access = Access::default();
    access.address = Some(switch.address().to_string().parse().unwrap());
    let layout = Layout {
        routes: vec!["192.0.2.0/24=8".parse().unwrap()],
        ..Layout::default()
    };
    let tuning = Tuning {
        arithmetic: Some(Arithmetic::Pow2),
        ..Tuning::default()
    };
    let remote = Remote::new(access, layout, tuning).unwrap();
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build().unwrap();
    let failure = || match runtime.block_on(remote.setup()) {
        Err(Error::Switch(failure)) => failure,
        other => panic!("{other:?}"),
    };
    let unset = runtime.block_on(remote.read());
    assert!(matches!(unset, Err(Error::Refused(_))));
    switch.fail(Some(Fault::Busy));
    assert!(matches!(failure(), SwitchError::Busy { .. }));
    switch.fail(Some(Fault::Refuse(0)));
    assert!(matches!(failure(), SwitchError::Driver { .. }));
    switch.fail(Some(Fault::HangUp(0)));
    assert!(matches!(failure(), SwitchError::Disconnected { .. }));
    drop(switch);
    let refused = |cause: &io::Error| cause.kind() == io::ErrorKind::ConnectionRefused;
    assert!(matches!(failure(), SwitchError::Unreachable { cause, .. } if refused(&cause)));
}

#[test]
fn only_the_flag_makes_a_tofino_command_call_the_files_switch() {
    let switch = start(load("tofino1-pow2"));
    let text = format!(
        "version = 1\n[switch]\naddress = '{}'\narithmetic = 'pow2'\nports = [8]",
        switch.address()
    );
    let file = Scratch::new(text);
    assert!(
        rifo(&format!("tofino setup --config {file}"), b"")
            .ok()
            .out
            .contains("bfshell")
    );
    assert!(
        rifo(&format!("apply --dry-run {file}"), b"")
            .ok()
            .out
            .contains("would write")
    );
    assert!(writes(&switch).is_empty());
    assert!(
        tofino(&switch, &format!("setup --config {file}"))
            .ok()
            .out
            .contains("wrote")
    );
}

/// The file has updates that Intel's Python client made from the lines of our scripts.
#[test]
fn entries_are_encoded_as_intels_client_encodes_them() {
    let mut ours = Vec::new();
    for variant in ["tofino1-pow2", "tofino2-pow2"] {
        let switch = start(load(variant));
        tofino(&switch, &format!("setup {POW2}")).ok();
        ours.extend(switch.writes().concat().into_iter().map(hex::encode));
    }
    let theirs = include_str!("../updates.txt")
        .lines()
        .filter(|it| !it.starts_with('#'));
    let compared = theirs.inspect(|line| {
        let (table, update) = line.split_once(' ').unwrap();
        assert!(ours.iter().any(|it| it == update), "{table}");
    });
    assert!(compared.count() > 15);
}

#[test]
fn nothing_that_a_switch_sends_ends_or_swells_the_client() {
    let switch = set_up("tofino1-pow2", POW2);
    for (fault, said) in [
        (Fault::Garbled { in_trailers: false }, "refused: xxx"),
        (Fault::Garbled { in_trailers: true }, "refused: xxx"),
        (Fault::Flood, "too large"),
    ] {
        switch.fail(Some(fault));
        let ran = tofino(&switch, "stats");
        assert!(ran.err.len() < 1000);
        ran.fails(1, &[said]);
    }
    let mut swollen = load("tofino1-pow2");
    swollen.program = format!(
        r#"{{"tables": [], "more": [{}{{}}]}}"#,
        "{},".repeat(600_000)
    );
    tofino(&start(swollen), "stats").fails(1, &["too large"]);
}
