//! A `simple_switch` in a namespace of its own, with a wire on each of its ports.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::ifaddrs::getifaddrs;
use nix::libc;
use nix::sys::socket::bind;
use rifo_user::lab::Host;
use socket2::{Domain, Socket, Type};

const PATIENCE: Duration = Duration::from_secs(30);

/// A process that ends with its owner.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The far end of one of the switch's ports.
pub struct Wire(Socket);

impl Wire {
    fn open(name: &str) -> Result<Self> {
        let every_protocol = i32::from(u16::try_from(libc::ETH_P_ALL)?.to_be());
        let socket = Socket::new(Domain::PACKET, Type::RAW, Some(every_protocol.into()))?;
        let mut addresses = getifaddrs()?.filter(|it| it.interface_name == name);
        let link = addresses.find_map(|it| it.address?.as_link_addr().copied());
        // An address with protocol 0 leaves the socket's own as it is.
        bind(socket.as_raw_fd(), &link.context("a veth has no address")?)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_recv_buffer_size(4 << 20)?;
        Ok(Self(socket))
    }

    pub fn send(&self, frame: &[u8]) -> Result<()> {
        Ok(self.0.send(frame).map(drop)?)
    }

    /// The next frame. The kernel takes off an outer VLAN tag.
    pub fn receive(&self) -> Result<Vec<u8>> {
        let mut frame = vec![0; 2048];
        match (&self.0).read(&mut frame) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => bail!("a packet never came out"),
            length => frame.truncate(length?),
        }
        Ok(frame)
    }
}

pub struct Bench<const PORTS: usize> {
    pub wires: [Wire; PORTS],
    commands: ChildStdin,
    answers: BufReader<ChildStdout>,
    _processes: [Process; 2],
    _hosts: [Host; 2],
}

impl<const PORTS: usize> Bench<PORTS> {
    pub fn start(switch: &Path, shell: &Path, program: &Path, ports: [u16; PORTS]) -> Result<Self> {
        let (inside, outside) = (Host::new()?, Host::new()?);
        for host in [&inside, &outside] {
            // Or the kernel would send packets of its own. It may have no IPv6 at all.
            let _ =
                host.run(|| std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1"));
        }
        inside.configure("lo", &[])?;
        let mut command = Command::new(switch);
        let mut wires = Vec::new();
        for port in ports {
            let name = format!("port{port}");
            inside.connect(&name, &outside, &name)?;
            inside.configure(&name, &[])?;
            outside.configure(&name, &[])?;
            command.args(["-i", &format!("{port}@{name}")]);
            wires.push(outside.run(|| Wire::open(&name))?);
        }
        // By default it would make a socket in /tmp.
        command
            .args(["--notifications-addr", "inproc://rifo"])
            .arg(program)
            .stdout(Stdio::null());
        // It complains without end that /sys, which is the host's, does not list its ports.
        command.stderr(Stdio::null());
        let switch = Process(
            inside
                .run(|| command.spawn())
                .context("cannot start simple_switch")?,
        );
        let start = Instant::now();
        while inside.run(|| TcpStream::connect("127.0.0.1:9090")).is_err() {
            ensure!(start.elapsed() < PATIENCE, "simple_switch did not start");
            std::thread::sleep(Duration::from_millis(50));
        }

        let mut command = Command::new(shell);
        command
            .args(["--thrift-ip", "127.0.0.1"])
            .env("PYTHONUNBUFFERED", "1");
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut shell = inside
            .run(|| command.spawn())
            .context("cannot start simple_switch_CLI")?;
        Ok(Self {
            wires: wires.try_into().ok().context("a wire is missing")?,
            commands: shell.stdin.take().context("no pipe")?,
            answers: BufReader::new(shell.stdout.take().context("no pipe")?),
            _processes: [Process(shell), switch],
            _hosts: [inside, outside],
        })
    }

    /// Runs commands, and returns the numbers of the registers and counters that they read.
    pub fn run(&mut self, script: &str) -> Result<Vec<u64>> {
        // No such command, so its echo marks the end.
        const END: &str = "end_of_script";
        let Self {
            commands, answers, ..
        } = self;
        let (mut numbers, mut complaint) = (Vec::new(), None);
        std::thread::scope(|scope| {
            scope.spawn(move || writeln!(commands, "{}\n{END}", script.trim_end()));
            for line in answers.lines() {
                let line = line?;
                if line.contains(END) {
                    return Ok(());
                } else if ["Error", "Invalid", "Unknown"]
                    .iter()
                    .any(|it| line.contains(it))
                {
                    complaint.get_or_insert(line);
                } else if let Some((_, values)) = line.split_once("]=") {
                    let digits = values.split(|it: char| !it.is_ascii_digit());
                    numbers.extend(digits.filter_map(|it| it.parse::<u64>().ok()));
                }
            }
            bail!("simple_switch_CLI ended early")
        })?;
        complaint.map_or(Ok(numbers), |line| bail!("simple_switch_CLI said: {line}"))
    }
}
