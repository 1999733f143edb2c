//! Qdiscs and their classes.

use std::collections::HashMap;

use netlink_packet_core::{DefaultNla, Emitable, NLA_F_NESTED, NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage::{
    GetQueueDiscipline, GetTrafficClass, NewQueueDiscipline,
};
use netlink_packet_route::tc::{TcAttribute, TcMessage};
use rifo_common::queue::Backlog;
use serde::{Deserialize, Serialize};

use super::link::Link;
use super::{Netlink, attribute, string, u32_at, u32_attribute};
use crate::Result;

/// The parent of a root qdisc or class.
pub const ROOT: u32 = u32::MAX;
/// The parent of the `ingress` and `clsact` qdiscs.
pub const INGRESS: u32 = 0xffff_fff1;

const TCA_STATS_BASIC: u16 = 1;
const TCA_STATS_QUEUE: u16 = 3;
const TCA_CHAIN: u16 = 11;

/// A qdisc, class or filter: netlink describes all three alike.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub kind: String,
    pub handle: u32,
    pub parent: u32,
    /// The kind's own settings, as the kernel reports them.
    #[serde(with = "hex")]
    pub options: Vec<u8>,
    #[serde(skip)]
    pub link: u32,
    /// For a filter, its priority and protocol.
    #[serde(skip)]
    pub info: u32,
    #[serde(skip)]
    pub backlog: Backlog,
    /// Packets that the qdisc itself has dropped.
    #[serde(skip)]
    pub drops: u32,
    /// The bytes and the packets that it has sent.
    #[serde(skip)]
    pub sent: (u64, u32),
    /// Whether it has a size table, which the kernel does not report in full.
    #[serde(skip)]
    pub size_table: bool,
    /// In a request, the bytes by which a root qdisc is to take each packet for shorter.
    #[serde(skip)]
    pub shrinks_by: u16,
    /// Whether it is a filter outside the first chain.
    #[serde(skip)]
    pub chained: bool,
}

impl Node {
    /// A qdisc or a class.
    pub fn qdisc(kind: &str, handle: u32, parent: u32, options: Vec<u8>) -> Self {
        Self {
            kind: kind.into(),
            handle,
            parent,
            options,
            ..Self::default()
        }
    }

    pub(super) fn parse(message: &[u8]) -> Option<Self> {
        let attributes = message.get(20..)?;
        let statistic = |offset| {
            let queue = attribute(attribute(attributes, libc::TCA_STATS2)?, TCA_STATS_QUEUE)?;
            u32_at(queue, offset)
        };
        let sent = || {
            let basic = attribute(attribute(attributes, libc::TCA_STATS2)?, TCA_STATS_BASIC)?;
            Some((u64::from_ne_bytes(*basic.first_chunk()?), u32_at(basic, 8)?))
        };
        Some(Self {
            kind: string(attribute(attributes, libc::TCA_KIND)?),
            link: u32_at(message, 4)?,
            handle: u32_at(message, 8)?,
            parent: u32_at(message, 12)?,
            info: u32_at(message, 16)?,
            options: attribute(attributes, libc::TCA_OPTIONS)
                .unwrap_or_default()
                .to_vec(),
            backlog: Backlog {
                buffers: statistic(0).unwrap_or(0),
                bytes: statistic(4).unwrap_or(0),
            },
            drops: statistic(8).unwrap_or(0),
            sent: sent().unwrap_or_default(),
            size_table: attribute(attributes, libc::TCA_STAB).is_some(),
            shrinks_by: 0,
            chained: u32_attribute(attributes, TCA_CHAIN).is_some_and(|it| it != 0),
        })
    }

    /// The message that creates, changes or deletes it on a link.
    pub fn message(&self, link: u32) -> TcMessage {
        let mut message = TcMessage::with_index(link.cast_signed());
        message.header.handle = self.handle.into();
        message.header.parent = self.parent.into();
        message.header.info = self.info;
        if !self.kind.is_empty() {
            message
                .attributes
                .push(TcAttribute::Kind(self.kind.clone()));
        }
        if !self.options.is_empty() {
            // These parse strictly. Most others have plain structures, which must not be flagged.
            let nested = if matches!(self.kind.as_str(), "fq_pie" | "ets") {
                NLA_F_NESTED
            } else {
                0
            };
            let options = DefaultNla::new(libc::TCA_OPTIONS | nested, self.options.clone());
            message.attributes.push(TcAttribute::Other(options));
        }
        if self.shrinks_by != 0 {
            const TCA_STAB_BASE: u16 = 1;
            // `struct tc_sizespec`, with an overhead and no table.
            let words = [0, -i32::from(self.shrinks_by), 0, 0, 0, 0].map(i32::to_ne_bytes);
            let table = DefaultNla::new(libc::TCA_STAB, options([(TCA_STAB_BASE, words.concat())]));
            message.attributes.push(TcAttribute::Other(table));
        }
        message
    }
}

/// Encodes the attributes of [`Node::options`].
pub fn options(attributes: impl IntoIterator<Item = (u16, Vec<u8>)>) -> Vec<u8> {
    let attributes: Vec<_> = attributes
        .into_iter()
        .map(|(kind, value)| DefaultNla::new(kind, value))
        .collect();
    let mut bytes = vec![0; attributes.as_slice().buffer_len()];
    attributes.as_slice().emit(&mut bytes);
    bytes
}

pub(super) fn parse_all(replies: &[Vec<u8>]) -> Vec<Node> {
    replies
        .iter()
        .filter_map(|reply| Node::parse(reply))
        .collect()
}

/// Qdiscs, by their links.
pub struct Qdiscs(HashMap<u32, Vec<Node>>);

impl Qdiscs {
    pub fn of(&self, link: &Link) -> &[Node] {
        self.0.get(&link.index).map_or(&[], Vec::as_slice)
    }
}

impl Netlink {
    /// Those of one link or of all, with the FIFOs that a classful qdisc makes for itself.
    pub fn qdiscs(&self, link: Option<u32>) -> Result<Qdiscs> {
        // Only the newest kernels heed the number.
        let mut message = TcMessage::with_index(link.unwrap_or(0).cast_signed());
        message.attributes.push(TcAttribute::DumpInvisible(true));
        let keep = |it: &[u8]| link.is_none() || u32_at(it, 4) == link;
        let replies = self.dump_some("list the qdiscs", &GetQueueDiscipline(message), &keep)?;
        let mut all = HashMap::<_, Vec<_>>::new();
        for qdisc in parse_all(&replies) {
            all.entry(qdisc.link).or_default().push(qdisc);
        }
        Ok(Qdiscs(all))
    }

    /// The kernel is asked for a qdisc with an empty size table. It looks for the kind first, and
    /// then refuses the table, so the link is never touched.
    pub(super) fn probe_qdisc(&self, link: u32, kind: &str) -> Result<bool> {
        const UNUSED_HANDLE: u32 = 0x71ff << 16;
        let mut message = Node::qdisc(kind, UNUSED_HANDLE, ROOT, Vec::new()).message(link);
        let table = DefaultNla::new(libc::TCA_STAB, Vec::new());
        message.attributes.push(TcAttribute::Other(table));
        let request = (NewQueueDiscipline(message), NLM_F_CREATE | NLM_F_REPLACE);
        match self.send("look for a kind of qdisc", [request]) {
            Err(error) if error.is(libc::ENOENT) => Ok(false),
            Err(error) if !error.is(libc::EINVAL) => Err(error),
            _ => Ok(true),
        }
    }

    pub fn classes(&self, link: u32) -> Result<Vec<Node>> {
        let request = GetTrafficClass(TcMessage::with_index(link.cast_signed()));
        Ok(parse_all(&self.dump("list the classes", &request)?))
    }
}
