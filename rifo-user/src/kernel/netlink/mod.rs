//! Requests to the kernel's routing netlink.
//!
//! Replies are kept as bytes and picked apart on demand. A typed parse fails on the first attribute
//! that a newer kernel has reshaped, and a saved qdisc must go back exactly as it came.

pub mod events;
pub mod filter;
pub mod link;
pub mod qdisc;
mod route;

use std::io;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
    NetlinkMessage, NlasIterator,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::sys::socket::{setsockopt, sockopt};

use crate::Result;
use crate::error::During;

const HEADER: usize = 16;
/// A dump is interrupted when another process changes what is being listed.
const DUMP_ATTEMPTS: usize = 20;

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
pub struct Netlink(Socket);

impl Netlink {
    pub fn open() -> Result<Self> {
        let open = || {
            let socket = Socket::new(NETLINK_ROUTE)?;
            socket.set_ext_ack(true)?;
            socket.set_cap_ack(true)?;
            io::Result::Ok(Self(socket))
        };
        open().during("open a netlink socket")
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
            message.finalize();
            let start = bytes.len();
            bytes.resize(start + message.buffer_len().next_multiple_of(4), 0);
            message.serialize(&mut bytes[start..]);
            pending += 1;
        }
        if pending > 32 {
            // Every answer waits in the socket until the whole batch is done.
            setsockopt(&self.0, sockopt::RcvBufForce, &(pending * 2048))
                .map_err(io::Error::from)?;
            setsockopt(&self.0, sockopt::SndBufForce, &(bytes.len() + 4096))
                .map_err(io::Error::from)?;
        }
        self.0.send(&bytes, 0)?;

        let (mut replies, mut interrupted, mut refusal) = (Vec::new(), false, None);
        while pending > 0 {
            let (datagram, _) = self.0.recv_from_full()?;
            let mut rest = datagram.as_slice();
            while !rest.is_empty() {
                let message = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
                let body = message.payload();
                interrupted |= message.flags() & NLM_F_DUMP_INTR != 0;
                if matches!(message.message_type(), NLMSG_ERROR | NLMSG_DONE) {
                    pending -= 1;
                    refusal = refusal.or_else(|| parse_refusal(body));
                } else if keep(body) {
                    replies.push(body.to_vec());
                }
                let length = (message.length() as usize).next_multiple_of(4);
                rest = rest.get(length..).unwrap_or_default();
            }
        }
        refusal.map_or(Ok((replies, interrupted)), Err)
    }
}

fn parse_refusal(body: &[u8]) -> Option<Refusal> {
    const NLMSGERR_ATTR_MSG: u16 = 1;
    let code = u32_at(body, 0).filter(|code| *code != 0)?;
    let attributes = body.get(4 + HEADER..).unwrap_or_default();
    Some(Refusal {
        explanation: attribute(attributes, NLMSGERR_ATTR_MSG).map(string),
        source: io::Error::from_raw_os_error(-code.cast_signed()),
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

fn string(bytes: &[u8]) -> String {
    let text = bytes.split(|byte| *byte == 0).next().unwrap_or_default();
    String::from_utf8_lossy(text).into_owned()
}
