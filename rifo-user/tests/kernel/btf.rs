//! Kernels without BTF of their own.

use std::fs;
use std::process::Command;

use nix::sched::{CloneFlags, unshare};

use crate::common::{Scratch, run};
use crate::doctor::says;
use crate::support::{Lab, OWN_BTF};

/// Runs a test that is given the kernel's BTF, and can find it nowhere.
fn without_btf(test: impl FnOnce(&Lab, &[u8]) + Send) {
    const HIDE: &str = "mount --make-rprivate /; mkdir -p /run/rifo
        for folder in /sys/kernel/btf /run/rifo /boot /lib/modules /usr/lib/debug; do
            [ ! -d $folder ] || mount -t tmpfs none $folder
        done";
    let btf = fs::read(OWN_BTF).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            unshare(CloneFlags::CLONE_NEWNS).unwrap();
            run(Command::new("sh").args(["-ec", HIDE]), b"").ok();
            test(&Lab::new(), &btf);
        });
    });
}

/// As from a kernel that was configured to have one more word in the middle of a structure.
fn with_longer(btf: &[u8], structure: &str) -> Scratch {
    const STRUCT: u32 = 4;
    let word = |at: usize| u32::from_ne_bytes(btf[at..at + 4].try_into().unwrap());
    let strings = (word(4) + word(16)) as usize;
    let name = format!("\0{structure}\0");
    let mut places = btf[strings..].windows(name.len());
    let name = places.position(|it| it == name.as_bytes()).unwrap() + 1;
    let is_it = |at: &usize| word(*at) as usize == name && word(at + 4) >> 24 & 0x1f == STRUCT;
    let at = (24..strings).step_by(4).find(is_it).unwrap();
    let (mut changed, members) = (btf.to_vec(), word(at + 4) as usize & 0xffff);
    for offset in (members / 2..members).map(|it| at + 12 * it + 20) {
        changed[offset..offset + 4].copy_from_slice(&(word(offset) + 64).to_ne_bytes());
    }
    Scratch::new(changed)
}

/// A kernel's image that has only the section `.BTF` and that of the sections' names.
fn as_elf(btf: &[u8]) -> Vec<u8> {
    let header = [
        0x0001_0102_464c_457f,
        0,
        0x1_003e_0002,
        0,
        0,
        64,
        64 << 32,
        0x1_0003_0040_0000,
    ];
    let names = [3 << 32, 0, 0, 256, 8, 0, 1, 0];
    let types = [1 << 32 | 1, 0, 0, 264, btf.len() as u64, 0, 1, 0];
    let words = [header, [0; 8], names, types];
    [bytemuck::cast_slice(&words), b"\0.BTF\0\0\0", btf].concat()
}

#[test]
fn a_file_serves_and_later_commands_need_neither_the_flag_nor_the_file() {
    without_btf(|lab, btf| {
        let (before, file) = (lab.tc(), Scratch::new(btf));
        let attach = "attach lab0 --rate 8kbit --rank mark";
        lab.rifo(attach)
            .fails(1, &["CONFIG_DEBUG_INFO_BTF", "--btf"]);
        says(
            &lab.rifo("doctor --json"),
            "btf",
            "problem",
            "/boot/vmlinux-",
        );
        let ran = lab.ok(&format!("doctor --json --btf {file}"));
        says(&ran, "btf", "ok", &format!("{file} fits"));
        assert!(lab.tc() == before && !fs::exists("/run/rifo/btf").unwrap());

        lab.ok(&format!("{attach} --btf {file}"));
        drop(file);
        lab.ok("set lab0 -B 5");
        lab.send(1, 100, 1000);
        let stats = lab.stats();
        assert_eq!(stats["program"]["read"], "probe");
        assert!(stats["packets"]["dropped"].as_u64() > Some(0), "{stats}");
    });
}

#[test]
fn the_kernels_image_is_found_in_the_usual_place_or_by_a_key() {
    without_btf(|lab, btf| {
        let usual = format!("/boot/vmlinux-{}", lab.sh("exec uname -r").trim());
        fs::write(&usual, as_elf(btf)).unwrap();
        says(&lab.ok("doctor --json"), "btf", "ok", &usual);
        fs::rename(&usual, "/boot/other").unwrap();
        fs::write(&usual, &btf[..1000]).unwrap();
        says(&lab.rifo("doctor --json"), "btf", "problem", "cut short");

        let apply = |flags: &str, btf: &str| {
            let file = Scratch::new(format!(
                "version = 3\n[[defaults]]\nhosts = 'elsewhere'\nbtf = '/absent'\n\
                 [interfaces.lab0]\nrate = '1mbit'\nrank = 'mark'\nbtf = '{btf}'"
            ));
            lab.rifo(&format!("apply {flags} {file}"))
        };
        apply("", "other").fails(1, &["line 8", "whole path"]);
        apply("--follow", &usual).fails(1, &["cut short"]);
        apply("", "/boot/other").ok();
        assert_eq!(lab.stats()["program"]["read"], "probe");
    });
}

#[test]
fn a_file_that_is_damaged_or_of_another_kernel_is_refused_and_nothing_changes() {
    let refuses = |lab: &Lab, file: &dyn std::fmt::Display, cause: &str| {
        lab.rifo(&format!("attach lab0 --rate 1mbit --btf {file}"))
            .fails(1, &[&file.to_string(), cause, "from this very kernel"]);
    };
    without_btf(|lab, btf| {
        let before = lab.tc();
        for name in ["sk_buff", "net_device", "Qdisc", "cgroup"] {
            let cause = format!("of struct {name} is not where it says");
            refuses(lab, &with_longer(btf, name), &cause);
        }
        refuses(lab, &Scratch::new(&btf[..btf.len() - 1]), "cut short");
        refuses(
            lab,
            &Scratch::new(&as_elf(btf)[..100]),
            "headers are damaged",
        );
        refuses(lab, &Scratch::new(""), "neither BTF nor ELF");
        refuses(lab, &"/bin/sh", "no section .BTF");
        refuses(lab, &"/dev/zero", "not a regular file");
        refuses(lab, &"/absent", "No such file");
        assert!(lab.tc() == before && !fs::exists("/run/rifo/btf").unwrap());
    });
    let (lab, btf) = (Lab::new(), fs::read(OWN_BTF).unwrap());
    refuses(
        &lab,
        &with_longer(&btf, "net_device"),
        "the kernel's own BTF",
    );
    lab.ok(&format!("status --btf {OWN_BTF}"));
}
