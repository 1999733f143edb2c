//! The commands in the README and the manual run as they are written.

use std::fs;

use crate::common::{RIFO, Scratch, blocks, pages};
use crate::support::{Lab, in_vm, skip};

/// These install, build, or need another machine. `cargo xtask test` and `package --check` run
/// most of the project's own.
const ELSEWHERE: [&str; 17] = [
    "apt",
    "bfshell",
    "cargo",
    "completion",
    "curl",
    "install",
    "kubectl",
    "p4c",
    "podman",
    "rifo-user demo",
    "sha256sum",
    "simple_switch",
    "ssh",
    "systemctl",
    "tar ",
    "veth1",
    "mkdir",
];

/// One that runs until it is interrupted gets a terminal, and two seconds.
fn runnable(line: &str) -> Option<String> {
    let command = line.split(" #").next()?.replace("sudo ", "");
    let command = command.replace("/etc/rifo/", "");
    if ELSEWHERE.iter().any(|it| command.contains(it)) {
        return None;
    }
    let endless = [
        "rifo-user adapt",
        "rifo-user top",
        "--watch",
        "rifo-user trace",
    ];
    Some(if endless.iter().any(|it| command.contains(it)) {
        format!(
            "TERM=xterm script -qec 'timeout --foreground 2 {command}' /dev/null || [ $? = 124 ]"
        )
    } else {
        command
    })
}

#[test]
fn the_commands_in_the_manual_run_as_written() {
    if in_vm() {
        return skip("the virtual machines have no terminals; the manual has run on the host");
    }
    let (lab, folder) = (Lab::new(), Scratch::new("").0.clone());
    fs::create_dir(&folder).unwrap();
    std::os::unix::fs::symlink(RIFO, folder.join("rifo-user")).unwrap();
    lab.sh(
        "for name in eth0 eth1.100; do ip tuntap add $name mode tap; ip link set $name up; done",
    );
    let _switch = crate::switch::start(&lab);
    let mut commands = 0;
    for (page, text) in pages() {
        let file = blocks(&text, "toml").next().unwrap_or_default();
        fs::write(folder.join("rifo.toml"), file).unwrap();
        for block in blocks(&text, "sh") {
            let lines: Vec<_> = block
                .replace("\\\n", " ")
                .lines()
                .filter_map(runnable)
                .collect();
            if lines.is_empty() {
                continue;
            }
            commands += lines.iter().filter(|it| it.contains("rifo-user")).count();
            let script = format!(
                "cd {}; PATH=$PWD:$PATH; echo rank,qlen > trace.csv
                 rifo-user attach eth0 --rate 95mbit\n{}",
                folder.display(),
                lines.join("\n")
            );
            if let Err(error) = lab.0.sender.sh(&script) {
                panic!("{}: {error}", page.display());
            }
        }
    }
    fs::remove_dir_all(folder).unwrap();
    assert!(commands > 40, "only {commands} commands were found");
}
