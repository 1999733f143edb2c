//! Two hosts, and ways to look at what happens between them.

use std::io::Write;
use std::net::{IpAddr, UdpSocket};
use std::os::unix::net::UnixDatagram;
use std::panic::AssertUnwindSafe;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::socket::setsockopt;
use nix::sys::socket::sockopt::SndBufForce;
use nix::unistd::Pid;
use rifo_user::Error;
use rifo_user::lab::{Host, Pair};
use serde_json::Value;
use socket2::SockRef;

use crate::common::{RIFO, Ran, Scratch, run};

/// So slow that whatever follows the first full packet stays queued.
pub const FROZEN: &str = "tbf rate 8bit burst 1600 limit 10mb";

/// The default, which with `--rate` is two lanes, and one.
pub const LANES: [&str; 2] = ["", "--lanes 1"];

pub fn in_vm() -> bool {
    std::env::var_os("RIFO_TEST_VM").is_some()
}

/// Past the harness's capture, so that it shows although the test passes.
#[expect(clippy::explicit_write, reason = "`eprintln!` would be captured")]
pub fn skip(why: &str) {
    writeln!(std::io::stderr(), "SKIPPED: {why}").unwrap();
}

pub fn kernel_is_at_least(major: u8, minor: u8) -> bool {
    use aya::util::KernelVersion;
    KernelVersion::current().unwrap() >= KernelVersion::new(major, minor, 0)
}

/// The values of `--hook` that this kernel has.
pub fn hooks() -> &'static [&'static str] {
    if kernel_is_at_least(6, 6) {
        &["tcx", "clsact"]
    } else {
        &["clsact"]
    }
}

pub const OWN_BTF: &str = "/sys/kernel/btf/vmlinux";

pub fn is_locked_down() -> bool {
    let levels = std::fs::read_to_string("/sys/kernel/security/lockdown");
    levels.is_ok_and(|it| it.contains("[confidentiality]"))
}

/// The values of `--read` that this kernel has, the best first.
pub fn reads() -> &'static [&'static str] {
    let direct = kernel_is_at_least(6, 2) && std::fs::exists(OWN_BTF).unwrap();
    &["direct", "probe"][usize::from(!direct)..2 - usize::from(is_locked_down())]
}

fn stay_on(cpu: usize) {
    let mut set = CpuSet::new();
    set.set(cpu).unwrap();
    sched_setaffinity(Pid::from_raw(0), &set).unwrap();
}

/// Does `work` without moving between CPUs.
pub fn on_one_cpu<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| {
            stay_on(sched_getcpu().unwrap());
            work()
        });
        thread.join().unwrap()
    })
}

/// Does `work` on two CPUs at once. A test gets two under emulation only if its name has `two_cpus`.
pub fn on_two_cpus(work: impl Fn(usize) + Sync) {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cpus: Vec<_> = (0..CpuSet::count())
        .filter(|cpu| allowed.is_set(*cpu).unwrap())
        .take(2)
        .collect();
    if cpus.len() < 2 {
        skip("there is only one CPU, so the two threads take turns on it");
    }
    std::thread::scope(|scope| {
        for (index, cpu) in cpus.iter().cycle().take(2).enumerate() {
            let work = &work;
            scope.spawn(move || {
                stay_on(*cpu);
                work(index);
            });
        }
    });
}

/// Waits for something that must happen. The limit only keeps a failure from hanging.
#[track_caller]
pub fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let start = Instant::now();
    while !happened() {
        assert!(
            start.elapsed() < Duration::from_mins(1),
            "never happened: {what}"
        );
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Measures anew if the machine stood still for `stall` meanwhile, as an emulated one may. A sender
/// is then silent and catches up in a burst, which is other traffic than the test means to send. The clock
/// decides and never the result, and the third attempt stands whatever happens.
pub fn unstalled<T>(stall: Duration, mut measure: impl FnMut() -> T) -> T {
    for _ in 0..2 {
        let (running, ended) = mpsc::channel::<()>();
        let watchdog = std::thread::spawn(move || {
            loop {
                let since = Instant::now();
                let is_over = ended.recv_timeout(stall / 10) == Err(RecvTimeoutError::Disconnected);
                let has_stalled = since.elapsed() > stall;
                if is_over || has_stalled {
                    return has_stalled;
                }
            }
        });
        let outcome = measure();
        drop(running);
        if !watchdog.join().unwrap() {
            return outcome;
        }
    }
    measure()
}

pub fn number(value: &Value) -> u64 {
    value
        .as_u64()
        .unwrap_or_else(|| panic!("{value} is not a count"))
}

/// Several commands in one process, since the emulator is slow to start one.
fn batch(program: &str, commands: &str) -> String {
    format!(
        "exec {program} -batch - <<END\n{}\nEND",
        commands.replace(';', "\n")
    )
}

/// A [`Pair`] whose link is `lab0`.
pub struct Lab(pub Pair);

impl Lab {
    /// With IPv4 only and a fixed neighbour, so that nothing is sent but what the test sends.
    pub fn new() -> Self {
        let lab = Self::chatty();
        // With no route back, the receiver neither asks for the sender nor complains of a port.
        let far = batch(
            "ip",
            "link set lab0 address 02:00:00:00:00:02; route del 192.0.2.0/24",
        );
        lab.0.receiver.sh(&far).unwrap();
        lab.sh("echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6
                exec ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev lab0");
        lab
    }

    /// As hosts really are, with IPv6, ARP and neighbour discovery.
    pub fn chatty() -> Self {
        Self(Pair::new().expect("the kernel tests need root; run `cargo xtask test`"))
    }

    /// With a queue that stands still.
    pub fn frozen() -> Self {
        let lab = Self::new();
        // If `attach` had to add clsact, the kernel would empty the queue.
        lab.sh(&format!(
            "tc qdisc add dev lab0 clsact; tc qdisc add dev lab0 root handle 1: {FROZEN}"
        ));
        lab.send(0, 1, 1472);
        lab
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.0.sender.sh(script).unwrap()
    }

    /// Runs a script that needs something which not every kernel has. Debian's have it all.
    pub fn sh_or_skip(&self, script: &str) -> bool {
        let complaint = match self.0.sender.sh(script) {
            Ok(_) => return true,
            Err(Error::Script { complaint, .. }) => complaint,
            Err(error) => panic!("{error:?}"),
        };
        let lacking = [
            "kind is unknown",
            "Unknown device type",
            "not supported",
            "classifier not found",
            "No such file",
        ];
        assert!(
            !in_vm() && lacking.iter().any(|it| complaint.contains(it)),
            "`{script}` failed: {complaint}"
        );
        skip(&format!(
            "this kernel cannot `{}`; the virtual machines run it",
            script.trim()
        ));
        false
    }

    pub fn command(&self, program: &str, arguments: &str) -> Ran {
        self.0.sender.run(|| {
            run(
                Command::new(program).args(arguments.split_whitespace()),
                b"",
            )
        })
    }

    pub fn rifo(&self, arguments: &str) -> Ran {
        self.command(RIFO, arguments)
    }

    #[track_caller]
    pub fn ok(&self, arguments: &str) -> Ran {
        self.rifo(arguments).ok()
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{arguments} --json")).out).unwrap()
    }

    #[track_caller]
    pub fn stats(&self) -> Value {
        self.json("stats lab0")
    }

    /// The codes of the link's warnings.
    #[track_caller]
    pub fn codes(&self) -> Vec<String> {
        let stats = self.stats();
        let notices = stats["notices"].as_array().unwrap().iter();
        notices
            .map(|it| it["code"].as_str().unwrap().into())
            .collect()
    }

    /// What `tc` shows of the link.
    pub fn tc(&self) -> String {
        self.sh(&batch(
            "tc",
            "qdisc show; class show dev lab0; filter show dev lab0; filter show dev lab0 egress; \
             filter show dev lab0 ingress",
        ))
    }

    /// The kinds of the qdiscs that queue a device's packets, in alphabetical order.
    pub fn qdiscs(&self, link: &str) -> Vec<String> {
        let shown = self.sh(&format!("exec tc qdisc show dev {link}"));
        let kinds = shown.lines().filter_map(|it| it.split(' ').nth(1));
        let mut kinds = kinds
            .filter(|it| *it != "clsact")
            .map(String::from)
            .collect::<Vec<_>>();
        kinds.sort_unstable();
        kinds
    }

    /// Packets and bytes in a qdisc, by `tc -s`.
    pub fn backlog(&self, link: &str, which: &str) -> (u64, u64) {
        let shown = self.sh(&format!("exec tc -s -j qdisc show dev {link} {which}"));
        let qdisc = &serde_json::from_str::<Value>(&shown).unwrap()[0];
        (number(&qdisc["qlen"]), number(&qdisc["backlog"]))
    }

    pub fn socket(&self, mark: u32, to: IpAddr) -> UdpSocket {
        let socket = self
            .0
            .sender
            .run(|| UdpSocket::bind(if to.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }));
        let socket = socket.unwrap();
        SockRef::from(&socket).set_mark(mark).unwrap();
        setsockopt(&socket, SndBufForce, &(16 << 20)).unwrap();
        socket
    }

    /// Sends UDP packets of one new flow to the receiver.
    pub fn send(&self, mark: u32, count: usize, payload: usize) {
        self.send_to(Pair::RECEIVER[0], mark, count, &vec![0; payload]);
    }

    pub fn send_to(&self, to: IpAddr, mark: u32, count: usize, payload: &[u8]) {
        let socket = self.socket(mark, to);
        for _ in 0..count {
            socket.send_to(payload, (to, 5555)).unwrap();
        }
    }

    /// The packets that have reached the receiver's end of the link.
    pub fn delivered(&self) -> u64 {
        let shown = self.0.receiver.sh("ip -s -j link show lab0").unwrap();
        number(&serde_json::from_str::<Value>(&shown).unwrap()[0]["stats64"]["rx"]["packets"])
    }
}

/// A packet in a frozen queue holds its socket, and the socket holds the namespace.
impl Drop for Lab {
    fn drop(&mut self) {
        let _ = self.0.sender.sh("exec ip link del lab0");
    }
}

/// The program with this number leaves the kernel, and its maps with it.
pub fn assert_freed(program: u64) {
    let loaded = || {
        aya::programs::loaded_programs()
            .flatten()
            .any(|it| u64::from(it.id()) == program)
    };
    eventually("the program is freed", || !loaded());
}

/// Does `work` while UDP flows each send so many packets of such a size every 20 ms.
pub fn under_load<T>(
    from: &Host,
    to: IpAddr,
    flows: &[(u32, usize)],
    work: impl FnOnce() -> T,
) -> T {
    in_bursts(from, to, (flows, Duration::from_millis(20)), work)
}

/// As [`under_load`], with another period.
pub fn in_bursts<T>(
    from: &Host,
    to: IpAddr,
    (flows, period): (&[(u32, usize)], Duration),
    work: impl FnOnce() -> T,
) -> T {
    let open = |_| {
        let socket = from.run(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
        setsockopt(&socket, SndBufForce, &(16 << 20)).unwrap();
        socket
    };
    let (sockets, done): (Vec<_>, _) = (flows.iter().map(open).collect(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let start = Instant::now();
            for round in (0..6000).take_while(|_| !done.load(Relaxed)) {
                std::thread::sleep((period * round).saturating_sub(start.elapsed()));
                for (socket, (count, size)) in sockets.iter().zip(flows) {
                    for _ in 0..*count {
                        socket.send_to(&vec![0; *size], (to, 9)).unwrap();
                    }
                }
            }
        });
        let outcome = std::panic::catch_unwind(AssertUnwindSafe(work));
        done.store(true, Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Stands in for systemd: the socket to give as `NOTIFY_SOCKET`, and a wait for a message with some text.
pub fn systemd() -> (Scratch, impl Fn(&str)) {
    let socket = Scratch::new("");
    std::fs::remove_file(&socket.0).unwrap();
    let systemd = UnixDatagram::bind(&socket.0).unwrap();
    systemd
        .set_read_timeout(Some(Duration::from_mins(1)))
        .unwrap();
    let hears = move |text: &str| {
        let mut message = [0; 4096];
        while !{
            let length = systemd.recv(&mut message).expect(text);
            String::from_utf8_lossy(&message[..length]).contains(text)
        } {}
    };
    (socket, hears)
}
