//! Where the running kernel keeps what the program reads. The loader takes it all from its BTF.

use bytemuck::{Pod, Zeroable};

/// Byte offsets, sizes and type numbers on the way to a queue's length.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
#[expect(missing_docs, reason = "each is named after the kernel's own field")]
pub struct Layout {
    pub skb_dev: u32,
    pub dev_qdisc: u32,
    pub dev_mtu: u32,
    pub dev_hard_header_len: u32,
    pub dev_tx: u32,
    pub dev_real_num_tx_queues: u32,
    /// The bucket of `qdisc_hash` that the chosen qdisc is in.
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

/// Byte offsets on the way to the qdiscs under the root: that of a `tbf`, and any by its handle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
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
    /// `qdisc_hash` in `net_device`, and the bits of a handle's hash that choose no chain of it.
    pub chains: [u32; 2],
}

impl TbfLayout {
    /// The offset in `net_device` of the chain that holds a handle: the kernel's `hash_32`.
    #[inline(always)]
    #[must_use]
    pub const fn chain(&self, handle: u32) -> u32 {
        const GOLDEN_RATIO_32: u32 = 0x61c8_8647;
        self.chains[0]
            + handle
                .wrapping_mul(GOLDEN_RATIO_32)
                .wrapping_shr(self.chains[1])
                * 8
    }
}

/// Byte offsets on the way from an interface to its ifb.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
#[expect(missing_docs, reason = "each is named after the kernel's own field")]
pub struct GateLayout {
    /// In bits.
    pub skb_redirected_bit: u32,
    pub dev_net: u32,
    pub dev_ifindex: u32,
    pub dev_index_hlist: u32,
    pub dev_flags: u32,
    pub dev_addr: u32,
    pub dev_list: u32,
    pub dev_xdp_prog: u32,
    /// These three are 0 on a kernel that lacks them.
    pub dev_nf_hooks_ingress: u32,
    pub dev_nf_hooks_egress: u32,
    pub skb_nfct: u32,
    pub net_dev_base_head: u32,
    pub net_dev_index_head: u32,
    /// `hooks` in `nf_hook_entries`, the size of one, and `hook_ops_type` in `nf_hook_ops`.
    pub hooks: [u32; 3],
    /// The largest buffer that a `tbf` takes whole, from the start of `Qdisc`.
    pub tbf_max_size: u32,
    pub qdisc_drops: u32,
    pub qdisc_bytes: u32,
}

/// Byte offsets on the way from a packet to its connection's addresses. They are all 0 on a kernel
/// that tracks no connections.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct NatLayout {
    /// `_nfct` in `sk_buff`.
    pub connection: u32,
    /// In `nf_conn`, the source of the tuple of the original direction, and that of the replies.
    pub sources: [u32; 2],
}

/// Byte offsets on the way from a packet to the names of its socket's cgroups. They are all 0 on a kernel
/// whose sockets have none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
#[expect(missing_docs, reason = "each is named after the kernel's own field")]
pub struct CgroupLayout {
    pub skb_sk: u32,
    pub sk_state: u32,
    pub sk_listener: u32,
    pub sk_cgroup: u32,
    pub cgroup_level: u32,
    pub cgroup_ancestors: u32,
    pub cgroup_kn: u32,
    pub kn_name: u32,
    pub kn_id: u32,
}

/// The helper number that stands for the kernel function `bpf_cast_to_kern_ctx` in the object
/// file. Rust cannot emit a call to one, so the loader rewrites these calls.
pub const CALL_CAST_TO_KERN_CTX: u32 = 0x7269_6601;
/// As [`CALL_CAST_TO_KERN_CTX`], for `bpf_rdonly_cast`.
pub const CALL_RDONLY_CAST: u32 = 0x7269_6602;
/// A load at this offset plus the position of a field of [`Layout`] stands for a load at the offset
/// that the field holds. The loader rewrites these too.
pub const OFFSET_PLACEHOLDER: i16 = 0x7e00;
