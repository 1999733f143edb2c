//! A shaper that is worked by hand, so that a test sees the order of packets and never their times.

use std::io::Read;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use rifo_common::rank;
use rifo_user::lab::Host;
use rifo_user::lab::frame::Datagram;
use socket2::{Domain, Socket, Type};

use crate::support::{Lab, eventually};
use crate::wire::Wire;

const PAYLOAD: usize = 1200;
/// The largest frame that has such a payload.
const FRAME: usize = PAYLOAD + 62;
/// It stands before the label, and tells a test's packets from any others.
const TAG: &[u8] = b"label";
/// The sluice's own packets go here, and have no rank unless their flow or their class gives one.
const OWN_PORT: u16 = 9;

/// A payload that starts with a rank header, and ends with the label by which it is known on arrival.
pub fn payload(rank: u16, label: u8) -> Vec<u8> {
    let mut payload = rank::header(rank).to_vec();
    payload.resize(PAYLOAD - TAG.len() - 1, 0);
    [&payload, TAG, &[label]].concat()
}

/// One direction of a lab's link, with the `tbf` at the root of its queue.
pub struct Sluice<'a> {
    lab: &'a Lab,
    /// The device that has the queue.
    pub device: String,
    inward: bool,
    source: Wire,
    sink: Socket,
}

/// Hears the frames of one protocol that reach a host.
fn tap(host: &Host, protocol: i32) -> Socket {
    let protocol = i32::from(u16::try_from(protocol).unwrap().to_be());
    let socket = host.run(|| Socket::new(Domain::PACKET, Type::RAW, Some(protocol.into())));
    let socket = socket.unwrap();
    setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20)).unwrap();
    // The limit only keeps a failure from hanging.
    let patience = Some(Duration::from_mins(1));
    socket.set_read_timeout(patience).unwrap();
    socket
}

impl<'a> Sluice<'a> {
    /// What goes out.
    pub fn outward(lab: &'a Lab) -> Self {
        Self {
            lab,
            device: "lab0".into(),
            inward: false,
            source: Wire::open(lab),
            sink: tap(&lab.0.receiver, libc::ETH_P_ALL),
        }
    }

    /// What comes in, under `--download`.
    pub fn inward(lab: &'a Lab) -> Self {
        lab.sh("exec ip link set lab0 address 02:00:00:00:00:01");
        // The far end's search for a router would join the queue.
        let quiet = "echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6";
        lab.0.receiver.sh(quiet).unwrap();
        Self {
            lab,
            device: lab.stats()["download"]["device"].as_str().unwrap().into(),
            inward: true,
            source: Wire::on(&lab.0.receiver),
            // One for all protocols would hear a frame before it is queued.
            sink: tap(&lab.0.sender, libc::ETH_P_IP),
        }
    }

    /// Returns whether the near end took it. Only IPv4 can come in.
    pub fn offer(&self, frame: &[u8], mark: u32) -> bool {
        let mut frame = frame.to_vec();
        if self.inward {
            // The hardware addresses change places, and the IP addresses.
            frame[..12].rotate_left(6);
            frame[26..34].rotate_left(4);
        }
        self.source.0.set_mark(mark).unwrap();
        self.source.send(&frame)
    }

    /// The labels of the packets that come out, each as soon as it has.
    pub fn labels(&self) -> impl Iterator<Item = u8> {
        let next = || {
            let mut frame = [0; FRAME];
            let length = (&self.sink).read(&mut frame).expect("a packet is missing");
            let (label, rest) = frame[..length].split_last()?;
            rest.ends_with(TAG).then_some(*label)
        };
        std::iter::repeat_with(next).flatten()
    }

    /// A change fills the bucket, but the shaper looks at its queue again only when a packet joins.
    fn shape(&self, rate: &str, burst: usize) {
        self.lab.sh(&format!(
            "exec tc qdisc change dev {} root tbf rate {rate} burst {burst} limit 10mb",
            self.device
        ));
        assert!(self.offer(&Datagram::udp(OWN_PORT, &[]).frame(), 0));
    }

    /// Lets everything out.
    pub fn open(&self) {
        self.shape("10gbit", 1 << 20);
    }

    /// Lets so many packets out. The one after them would have to wait for ten minutes.
    pub fn allow(&self, packets: usize) {
        self.shape("8bit", packets * FRAME + FRAME / 3);
    }

    /// Holds a queue that is empty still.
    pub fn close(&self) {
        self.allow(1);
        self.pass(&[Datagram::udp(OWN_PORT, &payload(0, 0)).frame()]);
    }

    /// Sends frames, and waits until they have come out.
    pub fn pass(&self, frames: &[impl AsRef<[u8]>]) {
        assert!(frames.iter().all(|it| self.offer(it.as_ref(), 0)));
        self.labels().take(frames.len()).for_each(drop);
    }

    /// Sends frames, and waits until the queue holds them all.
    pub fn queue(&self, frames: &[impl AsRef<[u8]>]) {
        let length = || self.lab.backlog(&self.device, "root").0;
        let wanted = length() + frames.len() as u64;
        assert!(frames.iter().all(|it| self.offer(it.as_ref(), 0)));
        eventually("the packets are queued", || length() == wanted);
    }
}
