//! Requests to the kernel's routing netlink.
//!
//! Replies are kept as bytes and picked apart on demand. A typed parse fails on the first attribute
//! that a newer kernel has reshaped, and a saved qdisc must go back exactly as it came.

pub mod events;
pub mod filter;
pub mod link;
mod listing;
pub mod qdisc;
pub mod route;

use std::io;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
    NetlinkMessage, NlasIterator,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::sys::socket::{setsockopt, sockopt};

use self::listing::Listing;
use crate::Result;
use crate::error::During;

const HEADER: usize = 16;
/// A dump is interrupted when another process changes what is being listed.
const DUMP_ATTEMPTS: usize = 20;
/// The kernel sends a list in parts as large as the reader's buffer, up to this.
const LARGEST_PART: usize = 32 << 10;
/// The sequence number of [`Netlink::routine`]. The kernel repeats it in its news of each change.
const ROUTINE: u32 = u32::from_be_bytes(*b"rifo");

/// The kernel's refusal, with its explanation if it gave one.
#[derive(Debug, thiserror::Error)]
#[error("the kernel refused{}", .explanation.as_ref().map(|text| format!(" ({text})")).unwrap_or_default())]
struct Refusal {
    explanation: Option<String>,
    source: io::Error,
}

impl From<io::Error> for Refusal {
    fn from(source: io::Error) -> Self {
        Self {
            explanation: None,
            source,
        }
    }
}

/// A request and its flags.
pub type Request = (RouteNetlinkMessage, u16);

/// Says whether a reply is wanted.
type Keep<'a> = &'a dyn Fn(&[u8]) -> bool;

/// A socket, tied to the namespace of the thread that opened it.
pub struct Netlink {
    socket: Socket,
    sequence: u32,
    listing: Option<Listing>,
}

impl Netlink {
    pub fn open() -> Result<Self> {
        let open = || {
            let socket = Socket::new(NETLINK_ROUTE)?;
            socket.set_ext_ack(true)?;
            socket.set_cap_ack(true)?;
            io::Result::Ok(socket)
        };
        Ok(Self {
            socket: open().during("open a netlink socket")?,
            sequence: 0,
            listing: None,
        })
    }

    /// One whose changes leave an interface as sound as they found it, so the service need not look.
    pub fn routine() -> Result<Self> {
        Ok(Self {
            sequence: ROUTINE,
            ..Self::open()?
        })
    }

    /// Sends requests in one system call, so that no signal can come between them, and returns the
    /// bodies of the replies. The kernel tries every request even if one fails.
    pub fn send(
        &self,
        action: &'static str,
        requests: impl IntoIterator<Item = Request>,
    ) -> Result<Vec<Vec<u8>>> {
        let (replies, _) = self
            .exchange(requests, NLM_F_ACK, &|_| true)
            .during(action)?;
        Ok(replies)
    }

    pub fn dump(&self, action: &'static str, what: &RouteNetlinkMessage) -> Result<Vec<Vec<u8>>> {
        self.dump_some(action, what, &|_| true)
    }

    /// For a list that may be too long to hold.
    fn dump_some(
        &self,
        action: &'static str,
        what: &RouteNetlinkMessage,
        keep: Keep<'_>,
    ) -> Result<Vec<Vec<u8>>> {
        let mut attempts = 0;
        loop {
            let (replies, interrupted) = self
                .exchange([(what.clone(), 0)], NLM_F_DUMP, keep)
                .during(action)?;
            attempts += 1;
            // On a host that never stops changing, a slightly stale list beats none.
            if !interrupted || attempts == DUMP_ATTEMPTS {
                return Ok(replies);
            }
        }
    }

    fn exchange(
        &self,
        requests: impl IntoIterator<Item = Request>,
        common_flags: u16,
        keep: Keep<'_>,
    ) -> Result<(Vec<Vec<u8>>, bool), Refusal> {
        let mut bytes = Vec::new();
        let mut pending = 0;
        for (body, flags) in requests {
            let mut message = NetlinkMessage::from(body);
            message.header.flags = NLM_F_REQUEST | common_flags | flags;
            message.header.sequence_number = self.sequence;
            message.finalize();
            let start = bytes.len();
            bytes.resize(start + message.buffer_len().next_multiple_of(4), 0);
            message.serialize(&mut bytes[start..]);
            pending += 1;
        }
        if pending > 32 {
            // Every answer waits in the socket until the whole batch is done.
            setsockopt(&self.socket, sockopt::RcvBufForce, &(pending * 2048))
                .map_err(io::Error::from)?;
            setsockopt(&self.socket, sockopt::SndBufForce, &(bytes.len() + 4096))
                .map_err(io::Error::from)?;
        }
        self.converse(&bytes, pending, keep)
    }

    /// Sends so many encoded requests, and reads until each has been answered.
    fn converse(
        &self,
        requests: &[u8],
        mut pending: usize,
        keep: Keep<'_>,
    ) -> Result<(Vec<Vec<u8>>, bool), Refusal> {
        self.socket.send(requests, 0)?;
        let (mut replies, mut interrupted, mut refusal) = (Vec::new(), false, None);
        let mut datagram = Vec::new();
        while pending > 0 {
            receive(&self.socket, &mut datagram)?;
            for message in messages(&datagram) {
                let message = message?;
                let body = message.payload();
                interrupted |= message.flags() & NLM_F_DUMP_INTR != 0;
                if matches!(message.message_type(), NLMSG_ERROR | NLMSG_DONE) {
                    pending = pending.saturating_sub(1);
                    refusal = refusal.or_else(|| parse_refusal(body));
                } else if keep(body) {
                    replies.push(body.to_vec());
                }
            }
        }
        refusal.map_or(Ok((replies, interrupted)), Err)
    }
}

/// Replaces `datagram` with the next one, whatever its size.
fn receive(socket: &Socket, datagram: &mut Vec<u8>) -> io::Result<()> {
    let size = socket.recv(&mut &mut [0; 0][..], libc::MSG_PEEK | libc::MSG_TRUNC)?;
    datagram.clear();
    datagram.reserve(size.max(LARGEST_PART));
    socket.recv(datagram, 0).map(drop)
}

/// It ends with the first that is damaged.
fn messages(mut rest: &[u8]) -> impl Iterator<Item = io::Result<NetlinkBuffer<&[u8]>>> {
    std::iter::from_fn(move || {
        let bytes = Some(std::mem::take(&mut rest)).filter(|it| !it.is_empty())?;
        let message = NetlinkBuffer::new_checked(bytes).map_err(io::Error::other);
        Some(message.inspect(|it| {
            let length = (it.length() as usize).next_multiple_of(4);
            rest = bytes.get(length..).unwrap_or_default();
        }))
    })
}

fn parse_refusal(body: &[u8]) -> Option<Refusal> {
    const NLMSGERR_ATTR_MSG: u16 = 1;
    let code = u32_at(body, 0).filter(|code| *code != 0)?;
    let attributes = body.get(4 + HEADER..).unwrap_or_default();
    Some(Refusal {
        explanation: attribute(attributes, NLMSGERR_ATTR_MSG).map(string),
        source: io::Error::from_raw_os_error(code.cast_signed().wrapping_neg()),
    })
}

/// Each attribute's kind and value.
pub fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(bytes).map_while(|attribute| {
        let attribute = attribute.ok()?;
        let (kind, length) = (attribute.kind(), usize::from(attribute.length()));
        Some((kind, attribute.into_inner().get(4..length)?))
    })
}

pub fn attribute(bytes: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(bytes).find_map(|(found, value)| (found == kind).then_some(value))
}

pub fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

pub fn u32_attribute(bytes: &[u8], kind: u16) -> Option<u32> {
    u32_at(attribute(bytes, kind)?, 0)
}

pub fn u64_attribute(bytes: &[u8], kind: u16) -> Option<u64> {
    Some(u64::from_ne_bytes(*attribute(bytes, kind)?.first_chunk()?))
}

/// Bytes that are not UTF-8 are spelt as in `\xff`, so that two names stay two.
fn string(bytes: &[u8]) -> String {
    let text = bytes.split(|byte| *byte == 0).next().unwrap_or_default();
    let chunks = text.utf8_chunks();
    chunks.fold(String::new(), |all, it| {
        all + it.valid() + &it.invalid().escape_ascii().to_string()
    })
}

/// For the fuzzer: reads each message as every kind, and returns those that are qdiscs or the like.
pub fn exercise(datagram: &[u8]) -> Vec<qdisc::Node> {
    let read = |message: NetlinkBuffer<&[u8]>| {
        let body = message.payload();
        let ways = (route::Way::of_route(body), route::Way::of_nexthop(body));
        let event = events::Event::parse(message.message_type(), body);
        std::hint::black_box((ways, event, parse_refusal(body), link::Link::parse(body)));
        qdisc::Node::parse(body)
    };
    messages(datagram).flatten().filter_map(read).collect()
}
