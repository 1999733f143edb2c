//! The kernel tests of the defaults, on a kernel that hides its BTF and on one that is locked down.

use std::io::{self, Write};

use anyhow::{Context, Result};

use crate::cross::Arch;
use crate::vm::{Clock, Kernel, Machine};

/// Between them they load every program, and take every way through the kernel's structures. None
/// depends on a rate in real time.
const DEFAULTS: [&str; 8] = [
    "lifecycle::stats_has_the_promised_keys_and_the_kernel_gets_its_best_paths",
    "order::light_packets_pass_a_backlog_in_fair_lanes_with_the_defaults",
    "download::the_rule_drops_what_comes_in_and_a_queue_that_is_removed_is_delivered",
    "devices::devices_are_seen_through_nat_from_either_side_and_in_both_families",
    "cgroups::a_connection_that_is_accepted_has_its_rule_from_the_first_answer_on",
    "watch::flows_come_with_their_ends_their_rank_and_the_drops_of_rifo_and_of_the_qdisc",
    "queues::mq_is_the_sum_of_its_queues",
    "datapath::observing_counts_and_touches_nothing",
];
const WITHHELD: &str = "features::what_lockdown_withholds_is_named_and_nothing_changes";

/// The kernel's BTF is only in a file, at the first place where such a file is looked for.
const HIDE: &str = "mount -t tmpfs none /boot
    cat /sys/kernel/btf/vmlinux > /boot/vmlinux-$(uname -r)
    mount -t tmpfs none /sys/kernel/btf";
/// The same as booting with `lockdown=confidentiality`.
const LOCK: &str = "mount -t securityfs none /sys/kernel/security
    echo confidentiality > /sys/kernel/security/lockdown";

/// `program` is that of the kernel tests.
pub fn test(program: &str) -> Result<()> {
    let locked = [&DEFAULTS[..], &[WITHHELD]].concat();
    let guests = [
        (
            Kernel::Linux6_12,
            "with its BTF in a file",
            HIDE,
            &DEFAULTS[..],
        ),
        (Kernel::Linux6_12, "under lockdown", LOCK, &locked),
        // It has no way left to read a queue, and must say so.
        (Kernel::Linux6_1, "under lockdown", LOCK, &[WITHHELD]),
    ];
    eprintln!("\nStarting the kernel tests without BTF and under lockdown");
    // One at a time, since other tests have the other CPU.
    for (kernel, how, restrict, tests) in guests {
        let machine = Machine::prepare(kernel, Arch::HERE, Clock::Real(1))?;
        let script = format!(
            "{restrict}\nRIFO_TEST_VM=1 exec \"$0\" --test-threads=1 --color=never --exact \"$@\""
        );
        let command = [&["sh", "-ec", &script, program], tests].concat();
        let command: Vec<_> = command.into_iter().map(String::from).collect();
        let mut log = Vec::new();
        let result = machine.run_into(&command, &mut log);
        let log = String::from_utf8_lossy(&log);
        writeln!(io::stdout(), "\nLinux {kernel} {how}:{log}")?;
        result.with_context(|| format!("the tests failed on Linux {kernel} {how}"))?;
        // The harness passes over a name that it does not know.
        anyhow::ensure!(
            log.contains(&format!("ok. {} passed", tests.len())),
            "a test that {} names has been renamed; give it the new name",
            file!()
        );
    }
    Ok(())
}
