//! Settings, from text to numbers.

use rifo_common::queue::Unit;
use rifo_user::settings::{Arithmetic, Buffer, LinkFacts, Rank, Rate, Share, Tuning};

use crate::common::rifo;

#[test]
fn k_is_taken_as_the_decimal_that_was_typed() {
    let of = |k: &str, buffer| k.parse::<Share>().unwrap().of(buffer);
    assert_eq!(
        [
            of("0.29", 100),
            of("29%", 100),
            of(".5", 3),
            of("1.0", 7),
            of("0", 7)
        ],
        [29, 29, 1, 7, 0]
    );
    assert_eq!(of("0.99999999999999999999999", u32::MAX), u32::MAX - 1);
    assert_eq!("2.50%".parse::<Share>().unwrap().to_string(), "0.025");
}

#[test]
fn units_are_those_of_tc() {
    for (text, bits) in [
        ("100mbit", 100_000_000),
        ("2.5GBit", 2_500_000_000),
        ("1Mbps", 8_000_000),
        ("1mibit", 1 << 20),
        ("64000", 64_000),
    ] {
        assert_eq!(text.parse::<Rate>().unwrap().bits(), bits, "{text}");
    }
    for (text, size, unit) in [
        ("20", 20, Unit::Packets),
        ("150kb", 153_600, Unit::Bytes),
        ("1.5M", 1_572_864, Unit::Bytes),
        ("1mbit", 131_072, Unit::Bytes),
        ("900b", 900, Unit::Bytes),
    ] {
        let buffer: Buffer = text.parse().unwrap();
        assert_eq!(buffer, Buffer::new(size, unit), "{text}");
        assert_eq!(buffer.to_string().parse(), Ok(buffer));
    }
}

#[test]
fn rank_sources_print_as_they_parse() {
    for text in [
        "las",
        "stfq",
        "dscp",
        "priority",
        "mark",
        "mark/0xff00",
        "header",
        "header:9",
    ] {
        assert_eq!(text.parse::<Rank>().unwrap().to_string(), text);
    }
}

#[test]
fn wrong_usage_names_the_remedy() {
    for (flags, needle) in [
        ("-B 0", "from 1 to"),
        ("-B 1.5", "whole number"),
        ("-B 4gb", "4294967295"),
        ("-B -3", "150kb"),
        ("-T 0", "from 1 to"),
        ("-T 4294967296", "from 1 to"),
        ("-k 1.01", "from 0 to 1"),
        ("-k -0.1", "from 0 to 1"),
        ("-k nan", "10%"),
        ("-k 0.1.2", "10%"),
        ("--rate fast", "100mbit"),
        ("--rate 100", "100mbit"),
        ("--rate 100mb", "100mbit"),
        ("--rank srpt", "las, stfq"),
        ("--rank mark/0", "mark/0xff00"),
        ("--rank header:70000", "1 to 65535"),
        ("--rank-shift 32", "0..32"),
        ("--qdisc 1:10", "class"),
        ("--ecn yes", "--ecn"),
    ] {
        // No interface can have this name, should a value ever get past the parser.
        rifo(&format!("attach no/such {flags}"), b"").fails(2, &[needle]);
    }
}

#[test]
fn defaults_follow_the_rate_and_respect_the_qdisc() {
    let rule = |rate: &str, limit| {
        let link = LinkFacts {
            rate: rate.parse().unwrap(),
            frame: 1514,
            limit,
        };
        Tuning::default().resolve(&link).rule()
    };
    let rules = ["8kbit", "10mbit", "1gbit", "100gbit"].map(|rate| rule(rate, None));
    for pair in rules.windows(2) {
        assert!(pair[0].buffer < pair[1].buffer && pair[0].tracking_range < pair[1].tracking_range);
    }
    for rule in rules.into_iter().chain([rule("10tbit", None)]) {
        assert!(
            rule.guaranteed >= 2 * 1514 && rule.guaranteed < rule.buffer / 2,
            "{rule:?}"
        );
    }
    assert_eq!(
        rule("10gbit", Some(Buffer::new(100, Unit::Packets))).buffer,
        100
    );
    assert_eq!(
        rule("10gbit", Some(Buffer::new(99_000, Unit::Bytes))).buffer,
        99_000
    );
}

#[test]
fn the_default_buffer_holds_the_top_rank_to_g_under_pow2() {
    for rate in ["1mbit", "100mbit", "40gbit"] {
        let link = LinkFacts {
            rate: rate.parse().unwrap(),
            frame: 1514,
            limit: None,
        };
        let tuning = Tuning {
            arithmetic: Some(Arithmetic::Pow2),
            ..Tuning::default()
        };
        let rule = tuning.resolve(&link).rule();
        assert!(
            (rule.buffer - rule.guaranteed).is_power_of_two(),
            "{rule:?}"
        );
    }
}

#[test]
fn a_rate_may_be_spelled_per_second() {
    for (text, bits) in [
        ("95 Mbit/s", 95_000_000),
        ("1Gbit/s", 1_000_000_000),
        ("64 kbits/sec", 64_000),
    ] {
        assert_eq!(text.parse::<Rate>().unwrap().bits(), bits, "{text}");
    }
}

#[test]
fn a_rate_with_two_readings_keeps_its_value_and_names_the_other() {
    for (typed, ours, other) in [
        ("100Mbps", "is 800mbit", "write 100mbit"),
        ("20000", "is 20kbit", "write 20mbit"),
    ] {
        let file = format!("version = 1\n[interfaces.absent0]\nrate = '{typed}'");
        let flag = format!("set absent0 --rate {typed}");
        for command in [&flag, "apply - --dry-run"] {
            let said = rifo(command, file.as_bytes()).err;
            assert!(said.contains(ours) && said.contains(other), "{said}");
        }
    }
    assert!(
        !rifo("set absent0 --rate 95mbit", b"")
            .err
            .contains("warning")
    );
}

#[test]
fn a_spelling_from_another_tool_is_taken_or_refused_with_ours() {
    for (flags, remedy) in [
        ("--download 0", "write off"),
        ("--download 0mbit", "write off"),
        ("--rate off", "--unset rate"),
        ("--rate 0", "--unset rate"),
        ("--rate 10M", "write 100mbit for 100M"),
        ("--download 500k", "500kbit"),
        ("-B default", "--unset buffer"),
        ("--lanes default", "--unset lanes"),
        ("--upload fast", "a rate is a number"),
        ("--unset bufer", "buffer"),
    ] {
        rifo(&format!("set absent0 {flags}"), b"").fails(2, &[remedy]);
    }
}
