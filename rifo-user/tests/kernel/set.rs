//! `set` changes what it is given, and each setting can go back to its default.

use crate::support::Lab;

#[test]
fn sizing_the_queue_of_lanes_changes_nothing_else() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 20mbit --download 20mbit");
    let both = || {
        let stats = lab.stats();
        [&stats["config"], &stats["download"]["config"]].map(Clone::clone)
    };
    let before = both();
    for (flags, key) in [("-B 3mb", "buffer"), ("-k 0.25", "guaranteed")] {
        lab.ok(&format!("set lab0 {flags}"));
        for (now, before) in both().iter().zip(&before) {
            let all = now.as_object().unwrap().iter();
            let changed: Vec<_> = all
                .filter(|it| before[it.0] != *it.1)
                .map(|it| it.0)
                .collect();
            assert_eq!(changed, [key, "guaranteed_length"]);
        }
        lab.ok("set lab0 -T 9");
        assert_eq!(lab.stats()["config"]["lanes"], 2);
        lab.ok(&format!("set lab0 --unset {key},T"));
        assert_eq!(both(), before);
    }
    assert!(
        lab.ok("set lab0 --rank mark")
            .err
            .contains("the urgent lane is gone")
    );
    lab.ok("set lab0 --rank las --lanes 1 -B 200");
    assert_eq!(lab.stats()["config"]["guaranteed"], 0.1);
}

#[test]
fn every_flag_can_be_unset() {
    let lab = Lab::new();
    lab.sh("tc qdisc add dev lab0 root handle 5: pfifo limit 9999");
    lab.ok("attach lab0");
    let before = (lab.stats()["config"].clone(), lab.qdiscs("lab0"));
    let flags = "--tracking-range 9 --buffer 77 --guaranteed 0.3 --rank mark --rank-shift 2 --arithmetic pow2 \
        --ecn on --observe on --spare off --rate 5mbit --download 6mbit --download-rank dscp --lanes 2 \
        --share peers --order last --overhead 9 --mpu 64 --link-layer atm";
    lab.ok(&format!("attach lab0 --replace-qdisc {flags}"));
    let keys: Vec<_> = flags
        .split_whitespace()
        .filter_map(|it| it.strip_prefix("--"))
        .collect();
    let help = lab.ok("set --help").out;
    let offered = help
        .lines()
        .filter(|it| it.trim_start().starts_with('-') && it.contains('<'));
    // `--unset` and `--btf` are no settings.
    assert_eq!(offered.count(), keys.len() + 2, "{help}");
    lab.ok(&format!("set lab0 --unset {}", keys.join(",")));
    assert_eq!((lab.stats()["config"].clone(), lab.qdiscs("lab0")), before);
}
