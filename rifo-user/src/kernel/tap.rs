//! The socket whose filter times an interface's round trips. It ends with this process, however that ends.

use std::io::Read;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use aya::EbpfLoader;
use aya::maps::{Array, MapData, RingBuf};
use aya::programs::SocketFilter;
use rifo_common::layout::Layout;
use rifo_common::packet::Framing;
use rifo_common::tap::{Counts, MARKS, RING_BYTES, Sample, Terms};
use socket2::{Domain, Socket, Type};

use crate::error::During;
use crate::kernel::bpf::maps::Raw;
use crate::kernel::bpf::object;
use crate::kernel::netlink::link::Link;
use crate::kernel::privileges::{self, NET_RAW};
use crate::settings::Line;
use crate::{Error, Result};

const ACTION: &str = "time the interface's packets";

/// It is readable once the bytes of [`Self::wake_at`] have passed.
pub struct Tap {
    socket: Socket,
    samples: RingBuf<MapData>,
    counts: Array<MapData, Raw<Counts>>,
    map: Array<MapData, Raw<Terms>>,
    terms: Terms,
}

impl Tap {
    pub fn open(link: &Link) -> Result<Self> {
        const BUILT_IN: &str = "the object has the tap and its maps";
        let Some(framing) = link.framing() else {
            return Err(Error::Refused(format!(
                "RIFO cannot find the IP header on {}, and so cannot time its packets; give it a rate",
                link.shown()
            )));
        };
        if privileges::lacks(NET_RAW) {
            let action = "time the interface's packets, which takes CAP_NET_RAW";
            return Err(Error::Privileges { action });
        }
        // With no protocol it hears nothing until it is bound.
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None).during(ACTION)?;
        let mut ebpf = EbpfLoader::new()
            .map_max_entries("rifo_marks", MARKS)
            .map_max_entries("rifo_samples", RING_BYTES)
            .load(&object::linked(None, &Layout::default())?)
            .during(ACTION)?;
        let program = ebpf.program_mut("tap_of_rifo").expect(BUILT_IN);
        let program: &mut SocketFilter = program.try_into().during(ACTION)?;
        super::bpf::undisturbed(|| program.load()).during(ACTION)?;
        program.attach(&socket).during(ACTION)?;
        let mut take = |name| ebpf.take_map(name).expect(BUILT_IN);
        let mut tap = Self {
            socket,
            samples: take("rifo_samples").try_into().during(ACTION)?,
            counts: take("rifo_counts").try_into().during(ACTION)?,
            map: take("rifo_terms").try_into().during(ACTION)?,
            terms: Terms {
                is_raw: (framing == Framing::Raw).into(),
                ..Terms::default()
            },
        };
        tap.wake_at(u64::MAX)?;
        tap.bind(link).during(ACTION)?;
        Ok(tap)
    }

    fn bind(&self, link: &Link) -> nix::Result<()> {
        const EVERY_PROTOCOL: u16 = 3;
        const AF_PACKET: u16 = 17;
        let address = libc::sockaddr_ll {
            sll_family: AF_PACKET,
            sll_protocol: EVERY_PROTOCOL.to_be(),
            sll_ifindex: link.index.cast_signed(),
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let size = size_of_val(&address).try_into().unwrap_or_default();
        // SAFETY: the address has the size stated.
        let bound =
            unsafe { libc::bind(self.socket.as_raw_fd(), (&raw const address).cast(), size) };
        nix::Error::result(bound).map(drop)
    }

    /// Counts packets as this line does. Returns the shaper's bits for each byte counted.
    pub fn count_as(&mut self, line: Line) -> Result<f64> {
        // Most bytes are in packets far above the least cost.
        self.terms.surcharge = Line { mpu: 0, ..line }.surcharge();
        self.wake_at(u64::MAX)?;
        Ok(8.0 * line.layer.stretch())
    }

    /// `bytes` are those of both directions.
    pub fn wake_at(&mut self, bytes: u64) -> Result<()> {
        // This also takes the error that a link leaves when it goes down.
        while (&self.socket).read(&mut [0]).is_ok() {}
        self.terms.alarm = bytes;
        self.map.set(0, Raw(self.terms), 0).during(ACTION)
    }

    pub fn counts(&self) -> Result<Counts> {
        Ok(self.counts.get(&0, 0).during(ACTION)?.0)
    }

    /// Those since the last call.
    pub fn samples(&mut self) -> Vec<Sample> {
        let next = || Some(bytemuck::pod_read_unaligned(&self.samples.next()?));
        std::iter::from_fn(next).take(RING_BYTES as usize).collect()
    }
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
