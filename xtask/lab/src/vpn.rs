//! A tunnel through user space, as most VPNs are. The kernel sees one UDP flow, and nothing of the
//! flows inside.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{setsockopt, sockopt};
use rifo_user::lab::{Host, Pair};

const PORT: u16 = 1194;
const DEVICE: &str = "vpn0";
/// So that only the queue under test drops.
const SOCKET_BUFFER: usize = 16 << 20;

/// It carries packets until it is dropped.
pub struct Vpn {
    stop: Arc<AtomicBool>,
    relays: Vec<JoinHandle<io::Result<()>>>,
}

impl Vpn {
    /// The addresses inside it: the sender's, and the receiver's.
    pub const INSIDE: [IpAddr; 2] = [
        IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1)),
        IpAddr::V4(Ipv4Addr::new(203, 0, 113, 2)),
    ];

    /// Joins the hosts, which reach each other at the addresses `outside`.
    ///
    /// # Errors
    ///
    /// On a kernel without tun devices.
    pub fn open(pair: &Pair, outside: [IpAddr; 2]) -> Result<Self> {
        let mut vpn = Self {
            stop: Arc::default(),
            relays: Vec::new(),
        };
        for (side, host) in [&pair.sender, &pair.receiver].into_iter().enumerate() {
            let (tun, socket) =
                end(host, outside[side], outside[1 - side]).context("cannot open a VPN")?;
            host.sh(&format!("exec ip link set {DEVICE} mtu 1400"))?;
            host.configure(DEVICE, &Self::INSIDE[side..=side])?;
            let stop = vpn.stop.clone();
            (vpn.relays).push(std::thread::spawn(move || relay(&tun, &socket, &stop)));
        }
        Ok(vpn)
    }
}

impl Drop for Vpn {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        for relay in self.relays.drain(..) {
            let _ = relay.join();
        }
    }
}

fn end(host: &Host, here: IpAddr, there: IpAddr) -> io::Result<(File, UdpSocket)> {
    host.run(|| {
        let socket = UdpSocket::bind((here, PORT))?;
        socket.connect((there, PORT))?;
        setsockopt(&socket, sockopt::SndBufForce, &SOCKET_BUFFER)?;
        setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER)?;
        Ok((tun(DEVICE)?, socket))
    })
}

/// A new tun device in the calling thread's namespace, which lasts as long as the file.
///
/// # Errors
///
/// On a kernel without tun devices.
pub fn tun(name: &str) -> io::Result<File> {
    let tun = File::options()
        .read(true)
        .write(true)
        .open("/dev/net/tun")?;
    // `struct ifreq`: a name, and then the flags.
    let mut request = [0u8; size_of::<libc::ifreq>()];
    request[..name.len()].copy_from_slice(name.as_bytes());
    let flags = u16::try_from(libc::IFF_TUN | libc::IFF_NO_PI).map_err(io::Error::other)?;
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
    // SAFETY: the buffer has the size that this command reads and writes.
    match unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) } {
        0 => Ok(tun),
        _ => Err(io::Error::last_os_error()),
    }
}

fn relay(mut tun: &File, socket: &UdpSocket, stop: &AtomicBool) -> io::Result<()> {
    let mut packet = [0; 2048];
    while !stop.load(Relaxed) {
        let mut ends = [tun.as_fd(), socket.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
        poll(&mut ends, 50u8)?;
        let [outward, inward] = ends.map(|it| it.any() == Some(true));
        // A packet that cannot be passed on is lost, as in any tunnel.
        if outward {
            let length = tun.read(&mut packet)?;
            let _ = socket.send(&packet[..length]);
        }
        if inward && let Ok(length) = socket.recv(&mut packet) {
            let _ = tun.write(&packet[..length]);
        }
    }
    Ok(())
}
