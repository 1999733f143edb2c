//! The kernel's side of the count of flows: its tables, and the program that sees a qdisc's drops.

use std::collections::HashMap;
use std::time::Duration;

use aya::maps::{self, Array, MapData};
use aya::programs::RawTracePoint;
use aya::{Ebpf, EbpfLoader};
use rifo_common::census::{Ends, Entry, table_size};
use rifo_common::settings::Access;

use crate::Result;
use crate::error::During;
use crate::kernel::attached::Attached;
use crate::kernel::bpf::layout::Kernel;
use crate::kernel::bpf::maps::{CENSUS, PERMIT, Raw};
use crate::kernel::bpf::{config, object};
use crate::kernel::netlink::link::Link;
use crate::kernel::process;
use crate::kernel::record::Record;
use crate::settings::Read;

/// How long a watcher that was killed goes on costing anything.
const PERMISSION: Duration = Duration::from_secs(3);

fn size() -> u32 {
    let cpus = aya::util::nr_cpus().ok().and_then(|it| it.try_into().ok());
    table_size(cpus.unwrap_or(1))
}

/// The flows that one program has counted since it was loaded.
pub struct Table {
    map: maps::HashMap<MapData, Raw<Ends>, Raw<Entry>>,
    before: HashMap<Ends, Entry>,
}

impl Table {
    fn new(map: maps::Map) -> Result<Self> {
        let mut table = Self {
            map: map.try_into().during("open the table of flows")?,
            before: HashMap::new(),
        };
        table.growth();
        Ok(table)
    }

    pub fn of(attached: &Attached) -> Result<Self> {
        Self::new(attached.maps.open(CENSUS)?)
    }

    /// What each flow has added since the last call.
    pub fn growth(&mut self) -> HashMap<Ends, Entry> {
        // The walk starts again when the entry in hand is displaced, so it needs a bound.
        let entries = self.map.iter().take(2 * size() as usize).flatten();
        let now: HashMap<_, _> = entries.map(|(Raw(ends), Raw(it))| (ends, it)).collect();
        let since = |(ends, it): (&Ends, &Entry)| {
            let counts = |it: &Entry| {
                [
                    it.samples,
                    it.packets,
                    it.bytes,
                    it.urgent_bytes,
                    it.dropped_bytes,
                ]
            };
            // A flow that was displaced in between has started from nothing.
            let goes_on = |was: &[u64; 5]| was.iter().zip(counts(it)).all(|(a, b)| *a <= b);
            let was = self.before.get(ends).map(counts).filter(goes_on);
            let [samples, packets, bytes, urgent, dropped] = was.unwrap_or_default();
            let growth = Entry {
                samples: it.samples - samples,
                packets: it.packets - packets,
                bytes: it.bytes - bytes,
                urgent_bytes: it.urgent_bytes - urgent,
                dropped_bytes: it.dropped_bytes - dropped,
                ..*it
            };
            (*ends, growth)
        };
        let growth = now.iter().map(since).collect();
        self.before = now;
        growth
    }
}

fn permit(attached: &Attached) -> Result<Array<MapData, u64>> {
    (attached.maps.open(PERMIT)?.try_into()).during("open a map")
}

/// Lets a program that can count flows do so for a little longer.
pub fn renew(attached: &Attached) -> Result<()> {
    let expiry = (process::now()? + PERMISSION).as_nanos();
    let written = permit(attached)?.set(0, u64::try_from(expiry).unwrap_or(u64::MAX), 0);
    written.during("renew the count of flows")
}

/// Whether someone is counting this program's flows.
pub fn is_taken(attached: &Attached) -> bool {
    let expiry = permit(attached).ok().and_then(|it| it.get(&0, 0).ok());
    let now = process::now().ok();
    (expiry.zip(now)).is_some_and(|(expiry, now)| u128::from(expiry) > now.as_nanos())
}

/// Counts every drop on one interface by its flow. It ends with this process, however that ends.
pub struct DropCounter {
    _ebpf: Ebpf,
    pub table: Table,
}

impl DropCounter {
    /// It reads the kernel in the same way as the program with this record.
    pub fn start(link: &Link, record: &Record) -> Result<Self> {
        const ACTION: &str = "watch the kernel's drops";
        const BUILT_IN: &str = "the object has the program for drops and its table";
        let kernel = Kernel::open()?;
        let filter = kernel.drop_filter(link, process::namespace()?)?;
        let casts = kernel.casts().filter(|_| record.read == Read::Direct);
        let mut fixed = config::for_record(record, link)?.0;
        fixed.layout = kernel.layout(None)?;
        fixed.access = casts.map_or(Access::Probe, |_| Access::Direct);
        let mut ebpf = EbpfLoader::new()
            .override_global("RIFO_FIXED", bytemuck::bytes_of(&fixed), true)
            .override_global("RIFO_DROPS", bytemuck::bytes_of(&filter), true)
            .map_max_entries(CENSUS, size())
            .load(&object::linked(casts, &fixed.layout)?)
            .during(ACTION)?;
        let program = ebpf.program_mut("drops_of_rifo").expect(BUILT_IN);
        let program: &mut RawTracePoint = program.try_into().during(ACTION)?;
        super::bpf::undisturbed(|| program.load()).during(ACTION)?;
        program.attach("kfree_skb").during(ACTION)?;
        Ok(Self {
            table: Table::new(ebpf.take_map(CENSUS).expect(BUILT_IN))?,
            _ebpf: ebpf,
        })
    }
}
