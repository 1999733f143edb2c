//! Loads one of the object's programs.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use aya::maps::{Map, MapData};
use aya::programs::{SchedClassifier, TestRun, TestRunOptions, TestRunResult};
use aya::{Ebpf, EbpfLoader, VerifierLogLevel};
use bytemuck::bytes_of;
use rifo_common::census;
use rifo_common::owner::REMEMBERED;
use rifo_common::queue::Queues;
use rifo_common::ruling::SLOTS;
use rifo_common::settings::{Access, Fixed, Live};

use super::layout::{Casts, Kernel};
use super::maps::{self, Maps};
use super::{config, features, object, source, sys};
use crate::error::During;
use crate::settings::{Handle, Read};
use crate::{Error, Result};

/// How every scheduler program's name starts.
pub const PREFIX: &str = "rifo";

/// These do not start with [`PREFIX`], since they are no schedulers.
const SORTERS: [&str; 3] = ["lane_of_rifo", "queue_of_rifo", "bucket_of_rifo"];
const TOLL: &str = "toll_of_rifo";

/// The section through which the program reaches [`maps::STATE`] without a lookup.
const STATE_ALIAS: &str = ".data.state";

/// How the verifier says no.
fn is_rejection(error: &Error) -> bool {
    [libc::EACCES, libc::EINVAL, libc::E2BIG]
        .iter()
        .any(|it| error.is(*it))
}

/// The verifier's log gives only the number of what is missing. Nothing is probed until it has
/// refused, so a kernel that has everything pays nothing.
fn explain(error: Error) -> Error {
    let cause = is_rejection(&error).then(|| features::missing().or_else(features::interpreted));
    (cause.flatten()).map_or(error, |it| Error::Refused(it.to_string()))
}

/// A program of the object file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Build {
    Plain,
    /// It can log its decisions and count flows.
    Traced,
    /// Returns at once.
    Empty,
    /// The filters that sort packets into the lanes, by themselves.
    Sorters,
    /// The two filters that lead downloads to the ifb.
    Gate,
}

/// What to load.
#[derive(Clone, Copy)]
pub struct Spec<'a> {
    pub build: Build,
    pub fixed: Fixed,
    pub live: Live,
    /// The length of the table by which rules are found.
    pub stretches: u32,
    /// Maps to take over from a predecessor, by name.
    pub inherit: &'a [(&'static str, &'a MapData)],
}

impl Spec<'_> {
    /// The scheduler is one function, compiled for each shape of queue.
    fn name(&self) -> &'static str {
        match self.build {
            Build::Traced => "rifo_traced",
            Build::Empty => "empty",
            Build::Sorters => SORTERS[0],
            Build::Gate => "gate_of_rifo",
            Build::Plain if !self.fixed.needs_flows() => "rifo_field",
            Build::Plain if self.fixed.queues == Queues::FairLanes => "rifo_fair",
            Build::Plain => "rifo_fifo",
        }
    }

    /// The size of the table of owners that is made. One that is taken over needs none.
    fn owners(&self) -> u32 {
        let inherited = self.inherit.iter().any(|it| it.0 == maps::OWNERS);
        let schedules = matches!(self.build, Build::Plain | Build::Traced);
        if schedules && !inherited && config::remembers_owners(&self.fixed) {
            REMEMBERED
        } else {
            1
        }
    }

    /// The programs that go with it.
    fn companions(&self) -> &'static [&'static str] {
        match self.build {
            Build::Plain if self.fixed.queues != Queues::OneFifo => &SORTERS,
            Build::Sorters => &SORTERS[1..],
            Build::Gate => &[TOLL],
            _ => &[],
        }
    }
}

/// The filters that sort packets into a lane, a queue of the bulk lane, and a bucket of that.
#[derive(Clone, Copy)]
pub struct Sorters<'a> {
    pub lane: BorrowedFd<'a>,
    pub queue: BorrowedFd<'a>,
    /// Nothing can stand in for this one: a fair queue drops what its filter gives no bucket.
    pub bucket: Option<BorrowedFd<'a>>,
}

impl<'a> Sorters<'a> {
    /// From as many as there are, in the order of the fields. Without its own, the bulk lane is given
    /// the first, which leaves every packet in its default queue.
    pub fn of(programs: &'a [OwnedFd]) -> Option<Self> {
        let [lane, queue, bucket] = [0, 1, 2].map(|it| programs.get(it).map(AsFd::as_fd));
        Some(Self {
            lane: lane?,
            queue: queue.or(lane)?,
            bucket,
        })
    }
}

/// A program in the kernel. It goes when this is dropped, unless it has been attached.
pub struct Program {
    ebpf: Ebpf,
    name: &'static str,
}

impl Program {
    /// Loads a program that reads a real qdisc: directly if the kernel can, unless `forced`.
    pub fn for_qdisc(
        mut spec: Spec<'_>,
        chosen: Option<Handle>,
        forced: Option<Read>,
    ) -> Result<(Self, Read)> {
        let kernel = Kernel::open()?;
        spec.fixed.layout = kernel.layout(chosen)?;
        spec.fixed.tbf = kernel.tbf()?;
        spec.fixed.nat = kernel.nat().unwrap_or_default();
        spec.fixed.cgroup = kernel.cgroup().unwrap_or_default();
        if spec.build == Build::Gate {
            spec.fixed.gate = kernel.gate()?;
        }
        spec.fixed.qdisc = chosen.map_or(0, |Handle(handle)| handle);
        let casts = kernel.casts().filter(|_| forced != Some(Read::Probe));
        drop(kernel);

        if casts.is_some() {
            spec.fixed.access = Access::Direct;
            match Self::load(&spec, casts) {
                // A verifier that disagrees with these loads still accepts the helper calls.
                Err(error)
                    if forced.is_none()
                        && is_rejection(&error)
                        && features::without_probe_reads().is_none() => {}
                loaded => return Ok((loaded.map_err(explain)?, Read::Direct)),
            }
        } else if forced == Some(Read::Direct) {
            return Err(Error::Refused(
                "direct reads need bpf_rdonly_cast in the kernel's own BTF, as from Linux 6.2; leave \
                 out --read"
                    .into(),
            ));
        }
        spec.fixed.access = Access::Probe;
        let loaded = Self::load(&spec, None).map_err(explain);
        if loaded.as_ref().is_err_and(is_rejection) {
            features::require_probe_reads(match forced {
                Some(_) => "--read probe asks for that",
                None => "it has no bpf_rdonly_cast either",
            })?;
        }
        Ok((loaded?, Read::Probe))
    }

    /// Loads a program that reads no qdisc.
    pub fn apart(spec: &Spec<'_>) -> Result<Self> {
        Self::load(spec, None).map_err(explain)
    }

    fn load(spec: &Spec<'_>, casts: Option<Casts>) -> Result<Self> {
        crate::kernel::privileges::require_kernel_reads()?;
        let object = object::linked(casts, &spec.fixed.layout)?;
        if source::is_built_in() {
            return Self::load_from(spec, &object);
        }
        match Self::load_from(spec, &object::unexported(object.clone())?) {
            // The kernel may have BTF that is only hidden from us, as in a container.
            Err(error) if error.is(libc::E2BIG) => Self::load_from(spec, &object).map_err(|_| {
                Error::Refused(
                    "without BTF of its own the kernel must verify a function anew for each call, \
                     and it gave up on this program; try --lanes 1, or use Linux 6.12 or a kernel \
                     built with CONFIG_DEBUG_INFO_BTF"
                        .into(),
                )
            }),
            loaded => loaded,
        }
    }

    fn load_from(spec: &Spec<'_>, object: &[u8]) -> Result<Self> {
        let mut loader = EbpfLoader::new();
        loader
            // The reason for a refusal, without megabytes of the way there.
            .verifier_log_level(VerifierLogLevel::STATS)
            .override_global("RIFO_FIXED", bytes_of(&spec.fixed), true)
            .override_global("RIFO_LIVE", bytes_of(&spec.live), true)
            .map_max_entries(maps::FLOWS, spec.fixed.flow_mask + 1)
            .map_max_entries(maps::OWNERS, spec.owners());
        if spec.fixed.rules.count != 0 {
            loader
                .map_max_entries(maps::STRETCHES, spec.stretches.max(1))
                .map_max_entries(maps::RULINGS, spec.fixed.rules.count)
                .map_max_entries(maps::RULED, spec.fixed.flow_mask + 1)
                .map_max_entries(maps::TALLIES, SLOTS);
        }
        if spec.build == Build::Traced {
            loader.map_max_entries(maps::CENSUS, census::table_size(spec.fixed.cpus));
        }
        let mut ebpf = loader.load(object).during("create the eBPF maps")?;

        // The instructions now name each map by its descriptor, so pointing that descriptor at the
        // old map is all it takes to share it.
        for (name, old) in spec.inherit {
            if let Some(Map::Array(new) | Map::PerCpuArray(new) | Map::LruHashMap(new)) =
                ebpf.map(name)
            {
                sys::redirect(old.fd().as_fd(), new.fd().as_fd()).during("take over a map")?;
            }
        }
        if let [Some(Map::Array(state)), Some(Map::Array(alias))] =
            [maps::STATE, STATE_ALIAS].map(|name| ebpf.map(name))
        {
            sys::redirect(state.fd().as_fd(), alias.fd().as_fd()).during("share a map")?;
        }
        let name = spec.name();
        std::thread::scope(|scope| {
            // aya has decoded all of the kernel's BTF, and freeing it takes a while.
            scope.spawn(move || drop(loader));
            for name in [name].iter().chain(spec.companions()) {
                let program: &mut SchedClassifier = ebpf
                    .program_mut(name)
                    .expect("the object has every program that this module names")
                    .try_into()
                    .during("load the eBPF program")?;
                super::undisturbed(|| program.load()).during("load the eBPF program")?;
            }
            Result::Ok(())
        })?;
        Ok(Self { ebpf, name })
    }

    fn named(&self, name: &str) -> &SchedClassifier {
        let program = self.ebpf.program(name).and_then(|it| it.try_into().ok());
        program.expect("checked by `load`")
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.loaded(self.name).expect("loaded by `load`")
    }

    fn loaded(&self, name: &str) -> Option<BorrowedFd<'_>> {
        Some(self.named(name).fd().ok()?.as_fd())
    }

    /// The filters for the lanes, if it has lanes.
    pub fn sorters(&self) -> Option<Sorters<'_>> {
        let [lane, queue, bucket] = SORTERS.map(|it| self.loaded(it));
        Some(Sorters {
            lane: lane?,
            queue: queue?,
            bucket,
        })
    }

    /// The gate's second filter.
    pub fn toll(&self) -> Option<BorrowedFd<'_>> {
        self.loaded(TOLL)
    }

    pub fn maps(&self) -> Result<Maps> {
        let (_, ids) = sys::describe_program(self.fd()).during("inspect the program")?;
        Maps::open_all(&ids)
    }

    /// Stores a record that lives as long as the program.
    pub fn bind_record(&self, record: &[u8]) -> Result<()> {
        let map = sys::create_blob(maps::RECORD, record).during("store the settings")?;
        sys::bind_map(self.fd(), map.fd().as_fd()).during("store the settings")
    }

    /// Runs the program in the kernel on a packet that goes nowhere.
    pub fn test_run(&self, options: TestRunOptions<'_>) -> Result<TestRunResult> {
        self.named(self.name)
            .test_run(options)
            .during("run the eBPF program")
    }
}
