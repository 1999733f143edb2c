//! The layout of the running kernel's structures.

use btf_rs::{Btf, BtfType, Struct, Type};
use rifo_common::config::Layout;

use crate::settings::Handle;
use crate::{Error, Result};

const VMLINUX: &str = "/sys/kernel/btf/vmlinux";

/// The BTF numbers of the functions behind direct loads.
#[derive(Clone, Copy, Debug)]
pub struct Casts {
    pub to_kern_ctx: u32,
    pub rdonly: u32,
}

pub struct Kernel(Btf);

impl Kernel {
    pub fn open() -> Result<Self> {
        let bytes = std::fs::read(VMLINUX).map_err(|error| fail(format!("{VMLINUX}: {error}")))?;
        Btf::from_bytes(&bytes).map(Self).map_err(fail)
    }

    /// `None` before Linux 6.2.
    pub fn casts(&self) -> Option<Casts> {
        let function = |name| self.named(name).find(|(_, it)| matches!(it, Type::Func(_)));
        Some(Casts {
            to_kern_ctx: function("bpf_cast_to_kern_ctx")?.0,
            rdonly: function("bpf_rdonly_cast")?.0,
        })
    }

    pub fn layout(&self, chosen: Option<Handle>) -> Result<Layout> {
        let dev = |path| self.offset("net_device", path);
        let qdisc = |path| self.offset("Qdisc", path);
        let (txq_type, txq) = self.structure("netdev_queue")?;
        let bucket = match chosen {
            Some(handle) => self.bucket(handle)?,
            None => 0,
        };
        Ok(Layout {
            skb_dev: self.offset("sk_buff", "dev")?,
            dev_qdisc: dev("qdisc")?,
            dev_mtu: dev("mtu")?,
            dev_hard_header_len: dev("hard_header_len")?,
            dev_tx: dev("_tx")?,
            dev_real_num_tx_queues: dev("real_num_tx_queues")?,
            dev_qdisc_bucket: bucket,
            txq_size: txq.size().try_into().map_err(fail)?,
            txq_qdisc: self.offset("netdev_queue", "qdisc")?,
            qdisc_enqueue: qdisc("enqueue")?,
            qdisc_flags: qdisc("flags")?,
            qdisc_handle: qdisc("handle")?,
            qdisc_hash: qdisc("hash")?,
            qdisc_qlen: qdisc("q.qlen")?,
            qdisc_backlog: qdisc("qstats.backlog")?,
            qdisc_cpu_qstats: qdisc("cpu_qstats")?,
            qstats_qlen: self.offset("gnet_stats_queue", "qlen")?,
            qstats_backlog: self.offset("gnet_stats_queue", "backlog")?,
            array_pptrs: self.offset("bpf_array", "pptrs")?,
            txq_type,
            qdisc_type: self.structure("Qdisc")?.0,
            qstats_type: self.structure("gnet_stats_queue")?.0,
        })
    }

    /// The offset in `net_device` of the hash chain that holds a handle: the kernel's `hash_32`.
    fn bucket(&self, Handle(handle): Handle) -> Result<u32> {
        const GOLDEN_RATIO_32: u32 = 0x61c8_8647;
        let Some((table, Type::Array(chains))) =
            self.member(&self.structure("net_device")?.1, "qdisc_hash")
        else {
            return Err(fail("net_device has no array qdisc_hash"));
        };
        let bits = chains.len().max(2).ilog2();
        let chain = handle.wrapping_mul(GOLDEN_RATIO_32) >> (32 - bits);
        Ok(table + chain * (usize::BITS / 8))
    }

    fn named(&self, name: &str) -> impl Iterator<Item = (u32, Type)> {
        let ids = self.0.resolve_ids_by_name(name).unwrap_or_default();
        ids.into_iter()
            .filter_map(|id| Some((id, self.0.resolve_type_by_id(id).ok()?)))
    }

    fn structure(&self, name: &str) -> Result<(u32, Struct)> {
        self.named(name)
            .find_map(|(id, it)| match it {
                Type::Struct(structure) => Some((id, structure)),
                _ => None,
            })
            .ok_or_else(|| fail(format!("there is no struct {name}")))
    }

    /// The offset of a field such as `q.qlen`.
    fn offset(&self, structure: &str, path: &str) -> Result<u32> {
        let start = (0, Type::Struct(self.structure(structure)?.1));
        path.split('.')
            .try_fold(start, |(base, outer), name| {
                let Type::Struct(outer) = outer else {
                    return None;
                };
                self.member(&outer, name).map(|(offset, it)| (base + offset, it))
            })
            .map(|(offset, _)| offset)
            .ok_or_else(|| fail(format!("struct {structure} has no field {path}")))
    }

    /// A member's offset and type, looking inside unnamed structs and unions as C does.
    fn member(&self, outer: &Struct, name: &str) -> Option<(u32, Type)> {
        outer.members.iter().find_map(|member| {
            let offset = member.bit_offset() / 8;
            let found = self.0.resolve_name(member as &dyn BtfType).unwrap_or_default();
            match self.0.resolve_chained_type(member).ok()? {
                it if found == name => Some((offset, it)),
                Type::Struct(inner) | Type::Union(inner) if found.is_empty() => {
                    self.member(&inner, name).map(|(within, it)| (offset + within, it))
                }
                _ => None,
            }
        })
    }
}

#[expect(clippy::needless_pass_by_value, reason = "passed to `map_err`")]
fn fail(cause: impl ToString) -> Error {
    Error::Btf(cause.to_string())
}
