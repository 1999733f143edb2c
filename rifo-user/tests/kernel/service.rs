//! The service: what it says of itself, and that nothing ends it or holds it up.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::common::{RIFO, Scratch};
use crate::export::{ask, scrape, serve};
use crate::fleet::{add, rates};
use crate::support::{Lab, eventually, systemd};
use crate::tools::Running;

const QUICK: &str = "[defaults]; rank = 'mark'";

/// Lines are parted by semicolons.
pub fn text(sections: &str) -> String {
    let is_new = ["%", "hosts", "auto", "[pods]", "[[rules]]"]
        .iter()
        .any(|it| sections.contains(it));
    format!(
        "version = {}\n{}",
        2 + u8::from(is_new),
        sections.replace("; ", "\n")
    )
}

/// `apply --follow --listen`, with its messages in a file.
pub struct Service<'a> {
    lab: &'a Lab,
    pub process: Running,
    file: Scratch,
    log: Scratch,
}

impl<'a> Service<'a> {
    pub fn start(lab: &'a Lab, sections: &str, flags: &str) -> Self {
        Self::start_as(lab, Command::new(RIFO), sections, flags)
    }

    pub fn start_as(lab: &'a Lab, mut command: Command, sections: &str, flags: &str) -> Self {
        let (file, log) = (Scratch::new(text(sections)), Scratch::new(""));
        let arguments = format!("apply --follow --listen 9743 {flags} {file}");
        command
            .args(arguments.split_whitespace())
            .stderr(File::create(&log.0).unwrap());
        let process = serve(lab, || Running::spawn(lab, &mut command));
        Self {
            lab,
            process,
            file,
            log,
        }
    }

    pub fn write(&self, sections: &str) {
        let next = Scratch::new(text(sections));
        fs::rename(&next.0, &self.file.0).unwrap();
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log.0).unwrap()
    }

    #[track_caller]
    pub fn answers(&self, path: &str, status: u16, text: &str) {
        eventually(&format!("{path}: {status} {text}"), || {
            let answer = ask(self.lab, format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes());
            answer.starts_with(&format!("HTTP/1.1 {status}")) && answer.contains(text)
        });
    }

    #[track_caller]
    pub fn is_ready(&self) {
        self.answers("/readyz", 200, "");
    }

    pub fn metrics(&self, name: &str) -> String {
        samples(self.lab, name)
    }
}

/// Those whose names begin like this, without that and without quotes.
fn samples(lab: &Lab, name: &str) -> String {
    let page = scrape(lab).replace('"', "");
    let mut lines: Vec<_> = page
        .lines()
        .filter_map(|it| it.strip_prefix(name))
        .collect();
    lines.sort_unstable();
    lines.join(" ")
}

impl Drop for Service<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("The service said:\n{}", self.log());
        }
    }
}

#[test]
fn under_a_bad_file_it_stays_up_says_so_and_takes_up_the_mended_one() {
    let lab = Lab::new();
    let section = |key| format!("{QUICK}; [interfaces.lab0]; {key} = '5mbit'");
    lab.ok("attach lab0 --rate 7mbit --rank mark");
    let service = Service::start(&lab, &section("rat"), "--reload");
    let digest = || lab.sh(&format!("exec sha256sum {}", service.file))[..64].to_owned();
    let line = |state, digest| format!("{{path={},state={state},sha256={digest}}} 1", service.file);
    service.answers("/readyz", 503, "did you mean 'rate'?");
    assert_eq!(service.metrics("rifo_config_valid "), "0");
    let answer = ask(&lab, b"GET /readyz HTTP/1.1\r\n\r\n");
    assert!(!answer.contains("no section"), "{answer}");
    assert_eq!(
        service.metrics("rifo_config_info"),
        line("refused", digest())
    );

    service.write(&section("rate"));
    service.is_ready();
    let accepted = line("accepted", digest());
    assert_eq!(rates(&lab), "lab0 5");
    assert_eq!(
        service.metrics("rifo_config_"),
        format!("info{accepted} valid 1")
    );

    fs::remove_file(&service.file.0).unwrap();
    service.answers("/readyz", 503, "cannot open");
    let refused = line("refused", String::new());
    assert_eq!(
        service.metrics("rifo_config_"),
        format!("info{accepted} info{refused} valid 0")
    );
    assert_eq!(rates(&lab), "lab0 5");
}

#[test]
fn a_pattern_that_matches_nothing_is_reported_with_the_shaper_that_it_leaves() {
    let lab = Lab::new();
    let section = |pattern| format!("{QUICK}; [interfaces.'{pattern}']; rate = '5mbit'");
    let service = Service::start(&lab, &section("lab*"), "--reload");
    service.is_ready();
    service.write(&section("lba*"));
    for said in ["lba*: no interface", "lab0: it has RIFO and no section"] {
        service.answers("/readyz", 200, said);
        eventually(said, || service.log().matches(said).count() == 1);
    }
    assert_eq!(
        service.metrics("rifo_config_unm"),
        "anaged{interface=lab0} 1 et{section=lba*,interface=,reason=no_match} 1"
    );
}

#[test]
fn the_exporter_tells_by_itself_where_the_host_is_not_as_its_file_says() {
    let lab = Lab::new();
    for name in ["lab1", "lab2", "lab3"] {
        add(&lab, name);
    }
    let file = Scratch::new(text(&format!(
        "{QUICK}; [interfaces.'lab?']; rate = '5mbit'; [interfaces.lab3]; enabled = false; \
         [interfaces.wan0]; [default_route]"
    )));
    for command in [
        "lab0 --rate 5mbit",
        "lab1 --rate 6mbit",
        "lab3 --rate 5mbit",
    ] {
        lab.ok(&format!("attach {command} --rank mark"));
    }
    let _exporter = serve(&lab, || {
        Running::start(&lab, &format!("export --config {file}"))
    });
    let wanted = [
        "default_route,interface=,reason=no_route",
        "lab3,interface=lab3,reason=still_attached",
        "lab?,interface=lab1,reason=differs",
        "lab?,interface=lab2,reason=not_attached",
        "wan0,interface=wan0,reason=absent",
    ];
    let wanted = wanted.map(|it| format!("{it}}} 1")).join(" ");
    assert_eq!(samples(&lab, "rifo_config_unmet{section="), wanted);
}

#[test]
fn a_rate_with_two_readings_is_warned_of_until_it_is_written_clearly() {
    let lab = Lab::new();
    let service = Service::start(
        &lab,
        &format!("{QUICK}; [interfaces.lab0]; rate = '10000'"),
        "",
    );
    service.is_ready();
    assert_eq!(lab.stats()["config"]["rate"], 10_000);
    assert!(
        lab.ok("status")
            .out
            .contains("write 10mbit if you meant that")
    );
    assert_eq!(
        service.metrics("rifo_notice"),
        "{interface=lab0,code=ambiguous_rate} 1"
    );
    for (flags, doubts) in [
        ("-T 9", 1),
        ("--rate 10kbit", 0),
        ("--download 5mbps", 1),
        ("--download 40mbit", 0),
    ] {
        lab.ok(&format!("set lab0 {flags}"));
        assert_eq!(lab.codes(), ["ambiguous_rate"][..doubts], "{flags}");
    }
}

#[test]
fn a_link_that_keeps_ending_during_its_set_up_is_shaped_once_it_stays() {
    let lab = Lab::new();
    let service = Service::start(&lab, "[interfaces.ppp0]; rate = '5mbit'", "");
    let descriptors = format!("/proc/{}/fd", service.process.0.id());
    let is_loading = || {
        let mut all = fs::read_dir(&descriptors).unwrap().flatten();
        all.any(|it| fs::read_link(it.path()).is_ok_and(|it| it.ends_with("anon_inode:bpf-map")))
    };
    for _ in 0..5 {
        eventually("it rests", || !is_loading());
        lab.sh("exec ip link add ppp0 up type veth peer name far0");
        // The maps of a program that it loads are open for only a moment.
        eventually("it loads a program", || {
            (0..200).any(|_| is_loading()) || rates(&lab) == "ppp0 5"
        });
        service.process.signal(Signal::SIGSTOP);
        lab.sh("exec ip link del ppp0");
        service.process.signal(Signal::SIGCONT);
    }
    lab.sh("exec ip link add ppp0 up type veth peer name far0");
    service.is_ready();
    assert_eq!(rates(&lab), "ppp0 5");
    assert!(!service.log().contains("because"));
}

/// As a command does that has been stopped half way.
fn lock(lab: &Lab, name: &str) -> File {
    let (namespace, index) = lab.0.sender.run(|| {
        let namespace = fs::metadata("/proc/thread-self/ns/net").unwrap().ino();
        (namespace, nix::net::if_::if_nametoindex(name).unwrap())
    });
    let byte = libc::flock {
        l_type: libc::F_WRLCK.try_into().unwrap(),
        l_whence: 0,
        l_start: (namespace << 31 | u64::from(index)).cast_signed(),
        l_len: 1,
        l_pid: 0,
    };
    fs::create_dir_all("/run/rifo").unwrap();
    let file = File::options()
        .append(true)
        .create(true)
        .open("/run/rifo/lock")
        .unwrap();
    fcntl(&file, FcntlArg::F_OFD_SETLK(&byte)).unwrap();
    file
}

#[test]
fn an_interface_that_is_held_delays_neither_the_others_nor_probes_nor_the_end() {
    let lab = Lab::new();
    add(&lab, "lab1");
    let (sections, held) = (
        format!("{QUICK}; [interfaces.'lab?']; rate = '5mbit'"),
        lock(&lab, "lab0"),
    );
    let mut service = Service::start(&lab, &sections, "");
    service.answers(
        "/readyz",
        503,
        "lab0: waiting, because another rifo-user keeps",
    );
    eventually("the other is set up", || rates(&lab) == "lab1 5");
    lab.ok(&format!("apply --dry-run {}", service.file));
    assert_eq!(service.process.stop(Signal::SIGTERM), Some(0));
    let service = Service::start(&lab, &sections, "");
    service.answers("/readyz", 503, "another rifo-user");
    drop(held);
    service.is_ready();
    assert_eq!(rates(&lab), "lab0 5, lab1 5");
}

fn full_pipe() -> (std::io::PipeReader, std::io::PipeWriter) {
    let (reader, mut writer) = std::io::pipe().unwrap();
    fcntl(&writer, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
    while writer.write(b"x".repeat(4096).as_slice()).is_ok() {}
    fcntl(&writer, FcntlArg::F_SETFL(OFlag::empty())).unwrap();
    (reader, writer)
}

#[test]
fn commands_that_keep_looking_end_on_a_signal_although_their_reader_has_stalled() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 5mbit --rank mark");
    for arguments in ["stats lab0 --watch", "top lab0 --json", "trace lab0"] {
        let ((_reader, writer), mut command) = (full_pipe(), Command::new(RIFO));
        command.args(arguments.split(' '));
        command.stdout(writer.try_clone().unwrap()).stderr(writer);
        let mut child = lab.0.sender.run(|| command.spawn()).unwrap();
        eventually("it is held up", || {
            let place = fs::read_to_string(format!("/proc/{}/wchan", child.id()));
            place.unwrap().contains("pipe_write")
        });
        kill(Pid::from_raw(child.id().cast_signed()), Signal::SIGTERM).unwrap();
        eventually(arguments, || child.try_wait().unwrap().is_some());
        assert_eq!(child.wait().unwrap().code(), Some(0), "{arguments}");
        assert_eq!(lab.stats()["program"]["tracing"], false);
    }
}

#[test]
fn where_its_output_goes_changes_neither_the_work_nor_the_status() {
    for is_stalled in [false, true] {
        let lab = Lab::new();
        let (reader, writer) = full_pipe();
        let _reader = is_stalled.then_some(reader);
        let file = Scratch::new(text(&format!(
            "{QUICK}; [interfaces.'lab?']; rate = '5mbit'; [interfaces.no]"
        )));
        // It ends by itself, should the test fail.
        let mut command = Command::new("timeout");
        command
            .args([
                "--foreground",
                "--kill-after=9",
                "150",
                RIFO,
                "apply",
                "--follow",
            ])
            .arg(&file.0);
        command.stdout(writer.try_clone().unwrap()).stderr(writer);
        let mut service = lab.0.sender.run(|| command.spawn()).unwrap();
        eventually("it sets one up", || rates(&lab) == "lab0 5");
        add(&lab, "lab1");
        eventually("it goes on", || rates(&lab) == "lab0 5, lab1 5");
        kill(Pid::from_raw(service.id().cast_signed()), Signal::SIGTERM).unwrap();
        assert_eq!(service.wait().unwrap().code(), Some(0));
    }

    let lab = Lab::new();
    let status = |arguments: &str, output: std::process::Stdio| {
        let mut command = Command::new(RIFO);
        command.args(arguments.split(' ')).stdout(output);
        lab.0.sender.run(|| command.output()).unwrap().status.code()
    };
    let closed = || std::io::pipe().unwrap().1.into();
    assert_eq!(status("doctor lab0 --seconds 1", closed()), Some(1));
    let file = Scratch::new(crate::switch::FILE);
    lab.sh("exec ip link set lo up");
    assert_eq!(
        status(&format!("apply {file}"), closed()),
        Some(1),
        "the switch is down"
    );
    let _switch = crate::switch::start(&lab);
    assert_eq!(
        status(
            &format!("apply {file}"),
            File::create("/dev/full").unwrap().into()
        ),
        Some(0)
    );
    lab.ok("tofino stats --switch 127.0.0.1:50052");
}

#[test]
fn systemd_hears_that_it_is_ready_only_when_it_is_and_a_hangup_puts_the_file_in_force() {
    let (lab, log, (socket, hears)) = (Lab::new(), Scratch::new(""), systemd());
    let file = Scratch::new(text("[interfaces.lab0]; rate = '5mbit'"));
    let mut command = Command::new(RIFO);
    command
        .args(["apply", "--follow"])
        .arg(&file.0)
        .env("NOTIFY_SOCKET", &socket.0);
    let mut service = Running::spawn(&lab, command.stderr(File::create(&log.0).unwrap()));
    hears("READY=1");
    assert_eq!(rates(&lab), "lab0 5");

    lab.ok("set lab0 --rate 6mbit");
    service.signal(Signal::SIGHUP);
    eventually("what was set by hand is undone", || rates(&lab) == "lab0 5");
    fs::write(&file.0, text("[interfaces.lab0]; rat = '7mbit'")).unwrap();
    service.signal(Signal::SIGHUP);
    hears("keeping the settings from before");
    fs::write(&file.0, text("[interfaces.lab0]; rate = '7mbit'")).unwrap();
    service.signal(Signal::SIGHUP);
    eventually("the file is in force", || rates(&lab) == "lab0 7");
    assert_eq!(service.stop(Signal::SIGTERM), Some(0));
}
