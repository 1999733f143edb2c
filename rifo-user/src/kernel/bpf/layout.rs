//! The layout of the running kernel's structures.

use std::path::PathBuf;
use std::sync::Arc;

use rifo_common::census::DropFilter;
use rifo_common::layout::{CgroupLayout, GateLayout, Layout, NatLayout, TbfLayout};
use rifo_common::packet::Framing;

use super::btf::{Btf, Type};
use crate::kernel::netlink::link::Link;
use crate::settings::Handle;
use crate::{Error, Result};

/// The BTF numbers of the functions behind direct loads.
#[derive(Clone, Copy, Debug)]
pub struct Casts {
    pub to_kern_ctx: u32,
    pub rdonly: u32,
}

#[derive(Clone)]
pub struct Kernel {
    pub btf: Arc<Btf>,
    /// Where that came from, unless it is the kernel's own.
    pub file: Option<PathBuf>,
}

impl Kernel {
    /// `None` if the kernel lacks them. It can call no function that only a file describes.
    pub fn casts(&self) -> Option<Casts> {
        self.file.is_none().then_some(())?;
        Some(Casts {
            to_kern_ctx: self.btf.function("bpf_cast_to_kern_ctx")?.id,
            rdonly: self.btf.function("bpf_rdonly_cast")?.id,
        })
    }

    /// The offset of any field.
    pub fn offset(&self, structure: &'static str, field: &str) -> Result<u32> {
        self.structure(structure)?.offset(field)
    }

    pub fn layout(&self, chosen: Option<Handle>) -> Result<Layout> {
        let (dev, txq) = (
            self.structure("net_device")?,
            self.structure("netdev_queue")?,
        );
        let (qdisc, qstats) = (
            self.structure("Qdisc")?,
            self.structure("gnet_stats_queue")?,
        );
        Ok(Layout {
            skb_dev: self.structure("sk_buff")?.offset("dev")?,
            dev_qdisc: dev.offset("qdisc")?,
            dev_mtu: dev.offset("mtu")?,
            dev_hard_header_len: dev.offset("hard_header_len")?,
            dev_tx: dev.offset("_tx")?,
            dev_real_num_tx_queues: dev.offset("real_num_tx_queues")?,
            dev_qdisc_bucket: chosen.map_or(Ok(0), |it| Result::Ok(self.tbf()?.chain(it.0)))?,
            txq_size: txq.it.size(),
            txq_qdisc: txq.offset("qdisc")?,
            qdisc_enqueue: qdisc.offset("enqueue")?,
            qdisc_flags: qdisc.offset("flags")?,
            qdisc_handle: qdisc.offset("handle")?,
            qdisc_hash: qdisc.offset("hash")?,
            qdisc_qlen: qdisc.offset("q.qlen")?,
            qdisc_backlog: qdisc.offset("qstats.backlog")?,
            qdisc_cpu_qstats: qdisc.offset("cpu_qstats")?,
            qstats_qlen: qstats.offset("qlen")?,
            qstats_backlog: qstats.offset("backlog")?,
            array_pptrs: self.structure("bpf_array")?.offset("pptrs")?,
            txq_type: txq.it.id,
            qdisc_type: qdisc.it.id,
            qstats_type: qstats.it.id,
            word_type: self.structure("timespec64")?.it.id,
        })
    }

    pub fn tbf(&self) -> Result<TbfLayout> {
        // `tbf` is usually a module, whose types are not in this BTF. Before the pointer, its
        // private data has had two rates and six words since Linux 3.14.
        let before = 2 * self.structure("psched_ratecfg")?.it.size() + 6 * 8;
        let qdisc = self.structure("Qdisc")?;
        let (table, chains) = self.structure("net_device")?.field("qdisc_hash")?;
        let chains = chains.array_length().filter(|chains| *chains > 1);
        let chains = chains.ok_or_else(|| Error::Btf("qdisc_hash is not a table".into()))?;
        Ok(TbfLayout {
            chains: [table, u32::BITS - chains.ilog2()],
            ops: qdisc.offset("ops")?,
            id: self.structure("Qdisc_ops")?.offset("id")?,
            child: qdisc.offset("privdata")? + before,
            parent: qdisc.offset("parent")?,
        })
    }

    pub fn gate(&self) -> Result<GateLayout> {
        let (dev, qdisc) = (self.structure("net_device")?, self.structure("Qdisc")?);
        let (skb, net) = (self.structure("sk_buff")?, self.structure("net")?);
        let redirected = skb.it.bit("redirected");
        let missing = || Error::Btf("struct sk_buff has no field redirected".into());
        Ok(GateLayout {
            skb_redirected_bit: redirected.ok_or_else(missing)?.0,
            dev_net: dev.offset("nd_net")?,
            dev_ifindex: dev.offset("ifindex")?,
            dev_index_hlist: dev.offset("index_hlist")?,
            dev_flags: dev.offset("flags")?,
            dev_addr: dev.offset("dev_addr")?,
            dev_nf_hooks_ingress: dev.offset("nf_hooks_ingress").unwrap_or(0),
            dev_nf_hooks_egress: dev.offset("nf_hooks_egress").unwrap_or(0),
            skb_nfct: skb.offset("_nfct").unwrap_or(0),
            dev_list: dev.offset("dev_list")?,
            dev_xdp_prog: dev.offset("xdp_prog")?,
            net_dev_base_head: net.offset("dev_base_head")?,
            net_dev_index_head: net.offset("dev_index_head")?,
            hooks: self.hooks().unwrap_or_default(),
            // It follows the limit.
            tbf_max_size: qdisc.offset("privdata")? + 4,
            qdisc_drops: qdisc.offset("qstats.drops")?,
            qdisc_bytes: qdisc.offset("bstats.bytes")?,
        })
    }

    fn hooks(&self) -> Result<[u32; 3]> {
        Ok([
            self.structure("nf_hook_entries")?.offset("hooks")?,
            self.structure("nf_hook_entry")?.it.size(),
            self.structure("nf_hook_ops")?.offset("hook_ops_type")?,
        ])
    }

    /// Fails on a kernel that tracks no connections.
    pub fn nat(&self) -> Result<NatLayout> {
        let each = self.structure("nf_conntrack_tuple_hash")?;
        let first = self.structure("nf_conn")?.offset("tuplehash")? + each.offset("tuple.src")?;
        Ok(NatLayout {
            connection: self.structure("sk_buff")?.offset("_nfct")?,
            sources: [first, first + each.it.size()],
        })
    }

    /// Fails on a kernel whose sockets have no cgroups.
    pub fn cgroup(&self) -> Result<CgroupLayout> {
        let (socket, cgroup) = (self.structure("sock")?, self.structure("cgroup")?);
        let node = self.structure("kernfs_node")?;
        Ok(CgroupLayout {
            skb_sk: self.structure("sk_buff")?.offset("sk")?,
            sk_state: socket.offset("__sk_common.skc_state")?,
            sk_listener: socket.offset("__sk_common.skc_listener")?,
            sk_cgroup: socket.offset("sk_cgrp_data.cgroup")?,
            cgroup_level: cgroup.offset("level")?,
            cgroup_ancestors: cgroup.offset("ancestors")?,
            cgroup_kn: cgroup.offset("kn")?,
            kn_name: node.offset("name")?,
            kn_id: node.offset("id")?,
        })
    }

    /// For this interface, in the namespace with this inode.
    pub fn drop_filter(&self, link: &Link, namespace: u32) -> Result<DropFilter> {
        let (skb, dev) = (self.structure("sk_buff")?, self.structure("net_device")?);
        Ok(DropFilter {
            index: link.index,
            namespace,
            framing: link.framing().unwrap_or(Framing::Raw),
            skb_dev: skb.offset("dev")?,
            skb_data: skb.offset("data")?,
            skb_len: skb.offset("len")?,
            skb_cb: skb.offset("cb")? + self.structure("qdisc_skb_cb")?.offset("data")?,
            dev_ifindex: dev.offset("ifindex")?,
            dev_net: dev.offset("nd_net")?,
            net_inum: self.structure("net")?.offset("ns.inum")?,
        })
    }

    fn structure(&self, name: &'static str) -> Result<Structure<'_>> {
        let it = self
            .btf
            .structure(name)
            .ok_or_else(|| Error::Btf(format!("there is no struct {name}")))?;
        Ok(Structure { name, it })
    }
}

struct Structure<'a> {
    name: &'static str,
    it: Type<'a>,
}

impl<'a> Structure<'a> {
    fn field(&self, path: &str) -> Result<(u32, Type<'a>)> {
        let missing = || Error::Btf(format!("struct {} has no field {path}", self.name));
        self.it.field(path).ok_or_else(missing)
    }

    fn offset(&self, path: &str) -> Result<u32> {
        Ok(self.field(path)?.0)
    }
}
