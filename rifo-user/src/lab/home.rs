//! Devices behind a router, and a swarm of connections for one of them to run.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use socket2::SockRef;

use super::{Host, Pair};
use crate::Result;
use crate::error::During;

const WORKERS: usize = 16;
const PIECE: usize = 60_000;

/// Two devices, and a server beyond the router's link [`Pair::LINK`].
#[derive(Debug)]
pub struct Home {
    /// Each device, with the server as its receiver.
    pub devices: [Pair; 2],
    /// The host between them.
    pub router: Host,
}

impl Home {
    /// Makes the hosts, with IPv4 only.
    ///
    /// # Errors
    ///
    /// Without privileges, or on a kernel without veth.
    pub fn new() -> Result<Self> {
        let Pair { sender, receiver } = Pair::new()?;
        let forward = || std::fs::write("/proc/sys/net/ipv4/ip_forward", "1");
        sender.run(forward).during("make a router")?;
        receiver.route_by(Ipv4Addr::new(192, 0, 2, 1))?;
        let device = |name, [a, b, c]: [u8; 3]| {
            let (device, address) = (Host::new()?, |host| Ipv4Addr::new(a, b, c, host));
            sender.connect(name, &device, Pair::LINK)?;
            sender.configure(name, &[IpAddr::V4(address(1))])?;
            device.configure(Pair::LINK, &[IpAddr::V4(address(2))])?;
            device.route_by(address(1))?;
            Result::Ok(Pair {
                sender: device,
                receiver: receiver.twin()?,
            })
        };
        Ok(Self {
            devices: [
                device("lan0", [198, 51, 100])?,
                device("lan1", [203, 0, 113])?,
            ],
            router: sender,
        })
    }
}

/// Sixteen workers each send 60 KB on one new connection after another, as file sharing does.
/// Returns the bytes that arrived within `time`.
///
/// # Errors
///
/// If the sockets cannot be set up.
pub fn swarm(pair: &Pair, time: Duration) -> Result<u64> {
    let (end, arrived) = (Instant::now() + time, AtomicU64::new(0));
    let left = || (end.checked_duration_since(Instant::now())).ok_or(io::ErrorKind::TimedOut);
    // A worker holds both ends, so it needs no other thread to be ready.
    let piece = |listener: &TcpListener, buffer: &mut [u8]| -> io::Result<()> {
        let mut source = TcpStream::connect_timeout(&listener.local_addr()?, left()?)?;
        let options = SockRef::from(&source);
        options.set_tcp_congestion(b"cubic")?;
        options.set_send_buffer_size(2 * PIECE)?;
        options.set_linger(Some(Duration::ZERO))?;
        source.set_write_timeout(Some(left()?))?;
        source.write_all(buffer)?;
        SockRef::from(listener).set_read_timeout(Some(left()?))?;
        let (mut sink, _) = listener.accept()?;
        sink.set_read_timeout(Some(left()?))?;
        sink.read_exact(buffer)
    };
    let listen = |_| TcpListener::bind((Pair::RECEIVER[0], 0));
    let listeners: io::Result<Vec<_>> = pair.receiver.run(|| (0..WORKERS).map(listen).collect());
    let listeners = listeners.during("start a swarm")?;
    pair.sender.run(|| {
        std::thread::scope(|scope| {
            for listener in &listeners {
                scope.spawn(|| {
                    let mut buffer = vec![0; PIECE];
                    while piece(listener, &mut buffer).is_ok() {
                        arrived.fetch_add(PIECE as u64, Relaxed);
                    }
                });
            }
        });
    });
    Ok(arrived.into_inner())
}
