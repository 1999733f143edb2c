//! The constants that the loader gives the eBPF program.
//!
//! They are read-only data, which the verifier treats as known: it removes the code of every
//! feature that is off. A change of settings loads a new program and swaps it in, so a packet sees
//! the old ones or the new ones and never a mixture. The program reads those that follow the link's
//! rate from a copy that can change. Nothing reads a [`Config`] back, so its layout is private to
//! one build.

use crate::flow::{share, spare};
use crate::packet::Framing;
use crate::queue::Unit;
use crate::rule::Params;

/// Where ranks come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Source {
    /// What the flow has sent beyond its fair share.
    Las,
    /// See [`crate::flow::stfq`].
    Stfq,
    /// The packet's mark.
    Mark,
    /// The packet's priority.
    Priority,
    /// The IP header's code point.
    Dscp,
    /// The first two bytes of the UDP payload.
    Header,
}

/// How the program learns the queue's length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Access {
    /// Plain loads from the kernel's structures (Linux 6.2 and later).
    Direct,
    /// One helper call for each field.
    Probe,
    /// From the first word of the packet's control block, where `replay` puts it.
    Given,
}

/// A yes or no that leaves no padding in a [`Config`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Switch {
    /// No.
    Off,
    /// Yes.
    On,
}

impl From<bool> for Switch {
    fn from(on: bool) -> Self {
        if on { Self::On } else { Self::Off }
    }
}

/// Byte offsets, sizes and type numbers of the running kernel's structures, from its BTF.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
#[expect(missing_docs, reason = "each is named after the kernel's own field")]
pub struct Layout {
    pub skb_dev: u32,
    pub dev_qdisc: u32,
    pub dev_mtu: u32,
    pub dev_hard_header_len: u32,
    pub dev_tx: u32,
    pub dev_real_num_tx_queues: u32,
    /// The bucket of `qdisc_hash` that [`Config::qdisc`] is in.
    pub dev_qdisc_bucket: u32,
    pub txq_size: u32,
    pub txq_qdisc: u32,
    pub qdisc_enqueue: u32,
    pub qdisc_flags: u32,
    pub qdisc_handle: u32,
    pub qdisc_hash: u32,
    pub qdisc_qlen: u32,
    pub qdisc_backlog: u32,
    pub qdisc_cpu_qstats: u32,
    pub qstats_qlen: u32,
    pub qstats_backlog: u32,
    pub array_pptrs: u32,
    pub txq_type: u32,
    pub qdisc_type: u32,
    pub qstats_type: u32,
    /// Any structure that starts with a 64-bit integer.
    pub word_type: u32,
}

/// Everything that is fixed for the life of one loaded program. It has no padding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Config {
    /// See [`crate::profile::fill_scale`].
    pub fill_scale: u64,
    /// The rule's constants.
    pub rule: Params,
    /// The unit of `B`.
    pub unit: Unit,
    /// Where ranks come from.
    pub source: Source,
    /// The bits of a mark or priority that count.
    pub field_mask: u32,
    /// How far they are shifted right.
    pub field_shift: u32,
    /// The UDP port for [`Source::Header`].
    pub header_port: u32,
    /// The rank of each code point. The verifier follows every arm of a `match` through the rest of
    /// the program, but sees a lookup as one unknown number.
    pub dscp_ranks: [u16; 64],
    /// The link's framing.
    pub framing: Framing,
    /// Mark CE in place of a `rank` drop.
    pub ecn: Switch,
    /// Decide and count, but leave every packet as it is.
    pub observe: Switch,
    /// The packets that may be spared.
    pub spare: spare::Scope,
    /// The bounds of sparing.
    pub spare_limits: spare::Limits,
    /// The bytes a tick that a flow may send and stay young.
    pub sparse_rate: u32,
    /// The length of the kernel's jiffy, in ticks.
    pub jiffy: u32,
    /// The key of the flow hash.
    pub flow_key: u32,
    /// The number of buckets in the flow table, less one.
    pub flow_mask: u32,
    /// How often a packet tries to swap the registers.
    pub swap_attempts: u32,
    /// How the queue is read.
    pub access: Access,
    /// The handle of the qdisc to read, or 0 for the root.
    pub qdisc: u32,
    /// The number of possible CPUs.
    pub cpus: u32,
    /// The running kernel's structures.
    pub layout: Layout,
}

const _: () = assert!(
    core::mem::offset_of!(Config, layout) + size_of::<Layout>() == size_of::<Config>(),
    "add or remove a word, so that there is no padding at the end"
);

/// Byte offsets, as in [`Layout`].
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct TbfLayout {
    /// `ops` in `Qdisc`.
    pub ops: u32,
    /// `id` in `Qdisc_ops`.
    pub id: u32,
    /// `qdisc` in the private data, from the start of `Qdisc`.
    pub child: u32,
    /// `parent` in `Qdisc`.
    pub parent: u32,
}

/// The constants of our extensions, beside [`Config`]. It has no padding.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
#[non_exhaustive]
pub struct Extension {
    /// The link, and its lanes.
    pub terms: share::Terms,
    /// With two lanes, the queue length from which nothing is spared, in the unit of `B`.
    pub ceiling: u32,
    /// What vital traffic may have.
    pub budget: crate::packet::vital::Budget,
    /// The way from a `tbf` to the qdisc under it.
    pub tbf: TbfLayout,
    /// The way to the ifb, for downloads.
    pub gate: crate::gate::Post,
}

/// The three programs of the object file, by what they must look at to rank a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// A field of the socket buffer.
    Field,
    /// The flow table.
    History,
    /// The headers.
    Contents,
}

impl Config {
    /// The cheapest program that does what these constants ask.
    #[inline(always)]
    #[must_use]
    pub fn route(&self) -> Route {
        match self.source {
            Source::Las | Source::Stfq => Route::History,
            Source::Mark | Source::Priority if self.spare == spare::Scope::Nothing => Route::Field,
            _ => Route::Contents,
        }
    }
}

/// The helper number that stands for the kernel function `bpf_cast_to_kern_ctx` in the object
/// file. Rust cannot emit a call to one, so the loader rewrites these calls.
pub const CALL_CAST_TO_KERN_CTX: u32 = 0x7269_6601;
/// As [`CALL_CAST_TO_KERN_CTX`], for `bpf_rdonly_cast`.
pub const CALL_RDONLY_CAST: u32 = 0x7269_6602;
/// A load at this offset plus the position of a field of [`Layout`] stands for a load at the offset
/// that the field holds. The loader rewrites these too.
pub const OFFSET_PLACEHOLDER: i16 = 0x7e00;
