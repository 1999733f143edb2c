//! The switch's model and scripts. `cargo xtask p4` holds the scripts against the compiler.

use crate::common::{assert_agree, random_trace, reproduces_every_vector, rifo};

fn script(arguments: &str) -> String {
    rifo(&format!("tofino {arguments}"), b"").ok().out
}

#[test]
fn the_switch_model_reproduces_every_vector() {
    reproduces_every_vector("tofino");
}

#[test]
fn the_switch_model_agrees_with_the_rule_on_random_traces() {
    for seed in 0..24 {
        let (flags, trace) = random_trace(seed, [4096, 65_535][usize::from(seed % 2 == 1)]);
        // Lengths that would look short in the bits that the tables see.
        let trace = trace + "5,4097\n5,65537\n5,524288\n5,4294967295\n";
        assert_agree(["tofino", "model"], seed, &flags, &trace);
    }
}

#[test]
fn settings_reach_the_script_in_the_switchs_unit() {
    for (flags, expected) in [
        (
            "",
            "tracking_range=500, buffer=380, guaranteed=38, header_port=5555, scale=0, enforce=1",
        ),
        (
            "-B 100 -k 0.29 -T 7",
            "tracking_range=7, buffer=100, guaranteed=29",
        ),
        ("-B 80kb", "buffer=1024,"),
        ("-B 80kb --target tofino2", "buffer=465,"),
        (
            "--rank header:9 --observe on",
            "header_port=9, scale=0, enforce=0",
        ),
        ("--arithmetic pow2 -B 1100", "scale=9,"),
    ] {
        let script = script(&format!("tune {flags}"));
        let last = script.lines().rfind(|line| line.contains("rifo_settings"));
        assert!(last.unwrap().contains(expected), "{flags}: {last:?}");
    }
    let ran = rifo("tofino tune -B 20", b"").ok();
    assert!(
        ran.err.contains("for 20 packets, use -B 380"),
        "{}",
        ran.err
    );
}

#[test]
fn every_script_checks_the_chip_finds_the_pipeline_and_says_when_it_is_done() {
    for (chip, table) in [("tofino1", "rifo_workers"), ("tofino2", "rifo_queues")] {
        for command in ["setup", "tune", "stats"] {
            let script = script(&format!("{command} --port 8 --target {chip}"));
            let (head, _) = script.split_once("pipeline.").unwrap();
            assert!(head.contains(&format!(
                "if not hasattr(pipeline, \"{table}\"):\n    raise"
            )));
            assert!(head.contains("bfshell -b /") && !script.contains(".pipe.rifo"));
            assert!(script.ends_with("\nprint(\"\\nRIFO: done\")\n"));
        }
    }
}

#[test]
fn a_script_adds_entries_in_batches_and_rewrites_no_bank_that_is_in_use() {
    let mut batched = false;
    for line in script("setup --route 192.0.2.1=8").lines() {
        // The shell's `clear` opens a batch of its own, and a batch cannot be waited for.
        let alone = line.contains(".clear()") || line.contains("complete_operations");
        assert!(
            if batched {
                !alone
            } else {
                !line.contains("add_with")
            },
            "{line}"
        );
        batched = line == "bfrt.batch_begin()" || (batched && line != "bfrt.batch_end()");
    }
    let script = script("tune -B 100");
    let (_, rest) = script.split_once("\nif held[b\"scale\"] == 0:\n").unwrap();
    let (guarded, rest) = rest.split_once("\nbfrt.").unwrap();
    assert!(guarded.contains("(1, 255, 25500)") && guarded.contains("scale=1,"));
    assert!(guarded.lines().all(|it| it.starts_with("    ")) && !rest.contains("(1, 255,"));
}

#[test]
fn a_worker_visits_every_pipe_once() {
    let script = script("setup --arithmetic pow2 --target bmv2 --port 130 --pipes 3");
    let hops: Vec<_> = script
        .lines()
        .filter_map(|it| it.split_once("send_worker "))
        .map(|it| it.1)
        .collect();
    assert_eq!(
        hops,
        [
            "196 0 0 => 130 196",
            "196 0 1 => 130 324",
            "324 0 1 => 130 68"
        ]
    );
    assert!(
        !script.contains("routes_"),
        "without routes, the forwarding is someone else's"
    );
}

#[test]
fn routes_become_entries() {
    let routes = "--route 192.0.2.0/24=1,2001:db8::ab:cdef=2 --route 02:00:00:00:00:0A=3";
    let script = script(&format!("setup --arithmetic pow2 --target bmv2 {routes}"));
    let entries: Vec<_> = script
        .lines()
        .filter_map(|it| it.split_once(" forward "))
        .map(|it| it.1)
        .collect();
    let expected = [
        "0xc0000200/24 => 1",
        "0xc0000200/24 => 1",
        "0x20010db8000000000000000000abcdef/128 => 2",
        "0xff0200000000000000000001ffabcdef/128 => 2",
        "2199023255562 => 3",
    ];
    assert_eq!(entries, expected);
}

#[test]
fn statistics_cover_the_packets_that_had_no_route() {
    assert!(script("stats --route 192.0.2.1=8").contains("for port in (8, 511):"));
    assert!(script("stats --port 8").contains("for port in (8,):"));
}

#[test]
fn what_the_switch_cannot_honour_is_refused_with_the_reason() {
    for (flags, code, needle) in [
        ("--port 1 -B 4097", 1, "lower B to 4096"),
        ("--port 1 -B 65536 --arithmetic pow2", 1, "lower B to 65535"),
        ("--port 1 -B 79b", 1, "less than one cell"),
        ("--port 1 -B 8kb --target bmv2", 1, "counts packets"),
        ("--port 1 --rank las", 1, "use --rank header"),
        ("--port 1 --rank-shift 2", 1, "leave out --rank-shift"),
        ("--port 1 --ecn on", 1, "leave out --ecn"),
        ("--port 1 --spare on", 1, "leave out --spare"),
        ("--port 196", 1, "only workers"),
        ("--port 1 --route 192.0.2.1=68", 1, "only workers"),
        ("--port 100", 1, "no port 100"),
        ("--port 512 --target bmv2", 1, "no port 512"),
        ("--port 260 --pipes 2", 1, "from 3 to 4"),
        ("--port 1,2 --worker-period 99", 1, "100 or more"),
        ("--port 1 --program x;import", 1, "no name of a program"),
        ("--route 192.0.2.1=1,192.0.2.1/32=2", 1, "one destination"),
        ("", 1, "no port is named"),
        ("--route 192.0.2.1/24=1", 2, "remaining bits are zero"),
        ("--route ::/129=1", 2, "no longer than"),
        ("--route 192.0.2.0/24", 2, "such as 192.0.2.0/24=8"),
    ] {
        let ran = rifo(&format!("tofino setup {flags}"), b"");
        assert_eq!(ran.out, "");
        ran.fails(code, &[needle]);
    }
    let many: Vec<_> = (1..=257)
        .map(|host| format!("2001:db8::{host}=1"))
        .collect();
    rifo(&format!("tofino setup --route {}", many.join(",")), b"").fails(1, &["510 routes"]);
    rifo("replay - --engine tofino -B 5000", b"rank,qlen\n").fails(1, &["lower B to 4096"]);
}
