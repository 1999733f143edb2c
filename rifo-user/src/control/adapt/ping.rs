//! Sends probes. The tap sees their answers, so nothing here reads.

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroU32;

use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use crate::adapt::prober::{Form, Probe};
use crate::kernel::netlink::link::Link;

const USUAL_HOPS: u8 = 64;

/// It opens a socket for IPv4, or for IPv6, only once there is a probe for it.
pub struct Pinger {
    link: Option<NonZeroU32>,
    sockets: [Option<Socket>; 2],
}

fn message(probe: Probe) -> Vec<u8> {
    let (kind, length) = match probe.form {
        _ if probe.to.is_ipv6() => (128, 8),
        Form::Timestamp => (13, 20),
        _ => (8, 8),
    };
    // The kernel fills in the checksum only for IPv6.
    let words = [kind << 8, probe.identifier, probe.sequence];
    let sum: u32 = words.into_iter().map(u32::from).sum();
    let checksum = u16::try_from(0xffff - sum % 0xffff).unwrap_or(0);
    let mut bytes = [words[0], checksum, words[1], words[2]]
        .map(u16::to_be_bytes)
        .concat();
    bytes.resize(length, 0);
    bytes
}

impl Pinger {
    pub fn new(link: &Link) -> Self {
        Self {
            link: NonZeroU32::new(link.index),
            sockets: [None, None],
        }
    }

    /// One that cannot be sent is like one that is not answered.
    pub fn send(&mut self, probe: Probe) {
        let _ = self.try_to_send(probe);
    }

    fn try_to_send(&mut self, probe: Probe) -> io::Result<usize> {
        const KEEP_NOTHING: SockFilter = SockFilter::new(0x06, 0, 0, 0);
        let (to, six) = (SocketAddr::new(probe.to, 0), probe.to.is_ipv6());
        let socket = match &mut self.sockets[usize::from(six)] {
            Some(socket) => socket,
            none => {
                let protocol = if six {
                    Protocol::ICMPV6
                } else {
                    Protocol::ICMPV4
                };
                let socket = Socket::new(
                    Domain::for_address(to),
                    Type::RAW.nonblocking(),
                    Some(protocol),
                )?;
                socket.attach_filter(&[KEEP_NOTHING])?;
                // It is the same option for IPv6.
                socket.bind_device_by_index_v4(self.link)?;
                none.insert(socket)
            }
        };
        let hops = match probe.form {
            Form::Hop(hops) => hops,
            _ => USUAL_HOPS,
        };
        if six {
            socket.set_unicast_hops_v6(hops.into())?;
        } else {
            socket.set_ttl_v4(hops.into())?;
        }
        socket.send_to(&message(probe), &to.into())
    }
}
