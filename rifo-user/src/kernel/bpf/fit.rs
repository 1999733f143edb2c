//! Whether a file of BTF describes the running kernel.
//!
//! BTF does not say which build it was made from. So a program reads, at the file's offsets, what is
//! known without them: a packet of our own making, the loopback device, and pointers that lead in a
//! circle. Another version or configuration moves every field after its first difference, so each
//! structure is tried near its end too.

use aya::programs::{SchedClassifier, TestRun, TestRunOptions};
use aya::{Ebpf, EbpfLoader};
use rifo_common::layout::Layout;
use rifo_common::maps::Counters;

use super::layout::Kernel;
use super::{features, object};
use crate::error::During;
use crate::kernel::netlink::Netlink;
use crate::kernel::queue::Tree;
use crate::kernel::{privileges, process};
use crate::{Error, Result};

const ACTION: &str = "try the file of BTF on this kernel";
/// The packet's mark, and its first bytes.
const MAGIC: u32 = 0x7269_666e;
/// The number of the device on which the kernel tries a program.
const LOOPBACK: u32 = 1;
const ETHERNET_HEADER: u32 = 14;

/// Fails with [`Error::Btf`] if it does not. A kernel that has BTF of its `own` need not be tried.
pub fn check(file: &Kernel, own: Option<&Kernel>) -> Result<()> {
    file.layout(None)?;
    file.tbf()?;
    if let Some(own) = own {
        return compare(file, own);
    }
    let trial = Trial::load(file)?;
    trial.packet()?;
    trial.device()?;
    trial.map()?;
    file.cgroup().map_or(Ok(()), |_| trial.cgroup())
}

fn compare(file: &Kernel, own: &Kernel) -> Result<()> {
    let offsets = |kernel: &Kernel| {
        // Each run of pahole numbers the types in its own way.
        let layout = kernel.layout(None).map(|it| Layout {
            txq_type: 0,
            qdisc_type: 0,
            qstats_type: 0,
            word_type: 0,
            ..it
        });
        let optional = (kernel.gate().ok(), kernel.cgroup().ok());
        Result::Ok((layout?, kernel.tbf()?, optional))
    };
    if offsets(file)? == offsets(own)? {
        return Ok(());
    }
    let cause = "its structures differ from those in the kernel's own BTF, which needs no file";
    Err(Error::Btf(cause.into()))
}

/// A structure and its field.
type Field = (&'static str, &'static str);

const DEVICE: Field = ("sk_buff", "dev");
const QDISC: Field = ("net_device", "qdisc");

struct Trial<'a> {
    kernel: &'a Kernel,
    ebpf: Ebpf,
}

impl<'a> Trial<'a> {
    const PROGRAM: &'static str = "fit_of_rifo";
    const BUILT_IN: &'static str = "the object has the program that tries offsets";

    fn load(kernel: &'a Kernel) -> Result<Self> {
        privileges::require_kernel_reads()?;
        features::require_probe_reads("one without BTF of its own has no other way")?;
        let object = object::linked(None, &Layout::default())?;
        let mut ebpf = EbpfLoader::new().load(&object).during(ACTION)?;
        let program = ebpf.program_mut(Self::PROGRAM).expect(Self::BUILT_IN);
        let program: &mut SchedClassifier = program.try_into().during(ACTION)?;
        super::undisturbed(|| program.load()).during(ACTION)?;
        Ok(Self { kernel, ebpf })
    }

    fn offsets(&self, path: &[Field]) -> Result<Vec<u32>> {
        (path.iter().map(|it| self.kernel.offset(it.0, it.1))).collect()
    }

    /// The lower half of the word at the end of these offsets, from the packet or from a map.
    fn follow(&self, from_map: bool, offsets: &[u32]) -> Result<u32> {
        let mut frame = vec![MAGIC, 0, 0, 0];
        frame.extend(offsets.iter().map(|it| it.to_be()));
        // The start of `struct __sk_buff`, in words: the mark and the priority.
        let mut context = [0; 9];
        [context[2], context[8]] = [MAGIC, from_map.into()];
        let program = self.ebpf.program(Self::PROGRAM).expect(Self::BUILT_IN);
        let program: &SchedClassifier = program.try_into().during(ACTION)?;
        let run = program.test_run(TestRunOptions {
            data_in: Some(bytemuck::cast_slice(&frame)),
            ctx_in: Some(bytemuck::cast_slice(&context)),
            ..TestRunOptions::default()
        });
        Ok(run.during(ACTION)?.return_value)
    }

    /// As [`Self::follow`], by these fields and then by some offsets.
    fn read(&self, path: &[Field], further: &[u32]) -> Result<u32> {
        self.follow(false, &[&self.offsets(path)?, further].concat())
    }

    fn expect(&self, path: &[Field], value: u32) -> Result<()> {
        require(self.read(path, &[])? == value, path)
    }

    /// The last field is a link of a list, so what is before it in the list points to it.
    fn expect_link(&self, path: &[Field]) -> Result<()> {
        let (outer, field) = path.split_at(path.len() - 1);
        let offset = self.offsets(field)?[0];
        let address = self.read(outer, &[])?.wrapping_add(offset);
        require(self.read(outer, &[offset + 8, 0])? == address, path)
    }

    fn packet(&self) -> Result<()> {
        self.expect(&[("sk_buff", "len")], 20)?;
        self.expect(&[("sk_buff", "mark")], MAGIC)?;
        let data = [("sk_buff", "data")];
        require(self.read(&data, &[0])? == MAGIC, &data)
    }

    fn device(&self) -> Result<()> {
        let netlink = Netlink::open()?;
        let gone = || Error::NoInterface("lo".into());
        let link = netlink.numbered(LOOPBACK)?.ok_or_else(gone)?;
        let own = |field| [DEVICE, ("net_device", field)];
        self.expect(&own("ifindex"), LOOPBACK)?;
        self.expect(&own("mtu"), link.mtu)?;
        self.expect(&own("real_num_tx_queues"), 1)?;
        let header = own("hard_header_len");
        require(
            self.read(&header, &[])? & 0xffff == ETHERNET_HEADER,
            &header,
        )?;
        self.expect_link(&own("dev_list"))?;
        self.expect_link(&own("index_hlist"))?;
        let net = |field| [DEVICE, ("net_device", "nd_net"), ("net", field)];
        self.expect(&net("ns.inum"), process::namespace()?)?;
        self.expect_link(&net("dev_base_head"))?;
        let queue = [DEVICE, ("net_device", "_tx"), ("netdev_queue", "dev")];
        self.expect(&queue, self.read(&[DEVICE], &[])?)?;

        // A device that has never been up has the kernel's stand-in, which is not listed.
        let tree = Tree::read_qdiscs(&netlink, &link)?;
        let (kind, handle) = tree.root().map_or(("noop", 0), |it| (&it.kind, it.handle));
        let letter = |index| kind.as_bytes().get(index).copied().unwrap_or(0);
        let name = [DEVICE, QDISC, ("Qdisc", "ops"), ("Qdisc_ops", "id")];
        self.expect(&name, u32::from_ne_bytes(std::array::from_fn(letter)))?;
        self.expect(&[DEVICE, QDISC, ("Qdisc", "handle")], handle)?;
        // These two are on either side of its length.
        self.expect_link(&[DEVICE, QDISC, ("Qdisc", "gso_skb")])?;
        self.expect_link(&[DEVICE, QDISC, ("Qdisc", "skb_bad_txq")])
    }

    fn map(&self) -> Result<()> {
        let size = [("bpf_array", "elem_size")];
        let found = self.follow(true, &self.offsets(&size)?)?;
        require(found as usize == size_of::<Counters>(), &size)
    }

    /// The kernel gives the packet a socket in this process's cgroup.
    fn cgroup(&self) -> Result<()> {
        let way = [("sk_buff", "sk"), ("sock", "sk_cgrp_data.cgroup")];
        let own = |field| [way[0], way[1], ("cgroup", field)];
        let cgroup = self.read(&way, &[])?;
        require(cgroup != 0, &way)?;
        // It is the last of its own ancestors.
        let level = self.read(&own("level"), &[])?;
        let first = self.kernel.offset("cgroup", "ancestors")?;
        let last = self.read(&way, &[first.wrapping_add(level.wrapping_mul(8))])?;
        require(last == cgroup, &own("ancestors"))?;
        self.expect(
            &[&own("kn")[..], &[("kernfs_node", "priv")]].concat(),
            cgroup,
        )
    }
}

fn require(holds: bool, path: &[Field]) -> Result<()> {
    match path.last() {
        Some((structure, field)) if !holds => Err(Error::Btf(format!(
            "the field {field} of struct {structure} is not where it says"
        ))),
        _ => Ok(()),
    }
}
