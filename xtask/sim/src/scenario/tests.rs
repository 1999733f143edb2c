//! Whole runs whose answers are known.

use clap::Parser;

use super::*;

const SCHEDULERS: [&str; 9] = [
    "rifo",
    "rifo --lanes 2",
    "packs",
    "rifo-lenient",
    "pifo",
    "sp-pifo",
    "aifo",
    "afq",
    "tail-drop",
];

fn scenario(flags: &str) -> Scenario {
    Scenario::parse_from(["sim"].into_iter().chain(flags.split_whitespace()))
}

/// Flows that all start at once, each given as its two hosts and its bytes.
fn carry(flags: &str, flows: &[(u16, u16, u64)]) -> Report {
    let it = scenario(&format!("--access 1gbit --drain {flags}"));
    let arrival = |&(from, to, bytes): &_| Arrival {
        time: 0,
        bytes,
        route: it.fabric.route(from, to, [0, 1]),
    };
    it.carry(flows.iter().map(arrival))
}

fn nanoseconds(milliseconds: Option<f64>) -> u64 {
    (milliseconds.unwrap() * 1e6).round() as u64
}

/// Across the spines a byte takes 8 + 2 + 2 + 8 ns, and the links 80. So a bare header of 120 bytes
/// takes 2480 ns, and a full packet 30080.
#[test]
fn a_lone_flow_takes_the_time_worked_out_on_paper() {
    // SYN, SYN-ACK, the third packet's turn on the first link, the data, and its acknowledgement.
    let one_segment = 2480 + 2480 + 960 + 30_080 + 2480;
    for scheduler in SCHEDULERS {
        let took = |to, bytes| {
            nanoseconds(
                carry(&format!("--scheduler {scheduler}"), &[(0, to, bytes)])
                    .flows
                    .small
                    .mean_ms,
            )
        };
        assert_eq!(took(16, 1380), one_segment, "{scheduler}");
        // Within a leaf there are two links.
        assert_eq!(took(1, 1380), 3 * 1960 + 960 + 24_040, "{scheduler}");
    }
    // Each further segment adds its turn on the slowest link, as long as none is lost or overtaken.
    let report = carry(
        "--scheduler tail-drop --timeout fixed",
        &[(0, 16, 1000 * 1380)],
    );
    assert_eq!(
        nanoseconds(report.flows.large.mean_ms),
        one_segment + 999 * 12_000
    );
    assert_eq!(
        (report.packets.sent, report.packets.transmissions),
        (2003, 4 * 2003)
    );
}

#[test]
fn every_packet_is_delivered_dropped_or_still_in_the_fabric() {
    for scheduler in SCHEDULERS {
        for traffic in ["--transport pfabric", "--transport dctcp --rank stfq"] {
            let flags = format!(
                "--scheduler {scheduler} {traffic} -B 16 --leaves 2 --hosts-per-leaf 3 --load 0.9 --seconds 0.001"
            );
            let cut = scenario(&flags).run().unwrap();
            let drained = scenario(&format!("{flags} --drain")).run().unwrap();
            for it in [cut.packets, drained.packets] {
                assert_eq!(it.sent, it.delivered + it.dropped + it.in_flight, "{flags}");
                assert!(it.dropped > 0, "{flags}");
            }
            assert!(
                cut.packets.in_flight > 0 && cut.flows.large.unfinished > 0,
                "{flags}"
            );
            assert_eq!(
                (drained.packets.in_flight, drained.flows.large.unfinished),
                (0, 0),
                "{flags}"
            );
            assert_eq!(
                drained.before_drain,
                Some(cut.flows),
                "{flags}: the runs differ"
            );
        }
    }
}

/// Two flows into one host. Each of 1 MB needs 8.7 ms of the link.
#[test]
fn srpt_serves_the_shorter_flow_first_and_stfq_serves_both_alike() {
    let shorter = |flags| {
        carry(flags, &[(1, 0, 999_999), (2, 0, 3_000_000)])
            .flows
            .medium
            .mean_ms
            .unwrap()
    };
    let alone = shorter("--scheduler pifo --transport newreno");
    assert!((8.7..11.0).contains(&alone), "{alone}");
    for flags in [
        "--scheduler pifo --rank stfq --transport newreno",
        "--scheduler afq --transport dctcp",
    ] {
        let shared = shorter(flags);
        assert!((17.0..18.0).contains(&shared), "{flags}: {shared}");
    }
}

#[test]
fn ranks_are_shifted_as_little_as_fits_16_bits() {
    let shift = |flags| scenario(flags).policy().rank_shift;
    let flags = [
        "",
        "--workload datamining",
        "--rank stfq",
        "--rank stfq -B 80",
        "--scheduler pifo",
    ];
    assert_eq!(flags.map(shift), [8, 14, 0, 1, 0]);
}

#[test]
fn what_cannot_be_run_is_refused_with_the_remedy() {
    for (flags, remedy) in [
        ("--leaves 1 --hosts-per-leaf 1", "two hosts"),
        ("--leaves 60000", "make it smaller"),
        ("--seconds 101", "lower --seconds"),
        ("--seconds 50", "20 million"),
        ("--core 1mbit", "raise the rate"),
        ("--scheduler afq --rank srpt", "its own ranks"),
        ("--scheduler pifo --lanes 2", "leave out --lanes"),
        ("--scheduler sp-pifo -B 7", "at least that"),
    ] {
        let error = scenario(flags).run().unwrap_err().to_string();
        assert!(error.contains(remedy), "{flags}: {error}");
    }
}
