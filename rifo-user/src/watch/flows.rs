//! Who sends what.
//!
//! The plain program knows a flow only by its hash. So a watcher swaps in the build that `trace`
//! uses, which also counts flows by their addresses, and swaps it out again.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Instant;

use rifo_common::census::{Ends, Entry};
use rifo_common::owner::Identity;
use rifo_common::ruling::Ruling;
use serde::Serialize;

use super::devices;
use super::services::Services;
use crate::kernel::attached::Attached;
use crate::kernel::bpf::maps::CENSUS;
use crate::kernel::bpf::program::Build;
use crate::kernel::census::{self, DropCounter, Table};
use crate::kernel::netlink::link::Link;
use crate::settings::pods::Pods;
use crate::snapshot::Snapshot;
use crate::{Result, control};

/// One flow over a second or so.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Flow {
    /// Such as `tcp`, or else the protocol's number; `other` for frames without IP.
    pub protocol: String,
    /// The sender.
    pub source: Option<IpAddr>,
    /// Its port, unless the protocol has none or these are fragments.
    pub source_port: Option<u16>,
    /// The receiver.
    pub destination: Option<IpAddr>,
    /// Its port.
    pub destination_port: Option<u16>,
    /// Its near end: `host` for this host, or else a hardware address if that is known, or else an IP
    /// address.
    pub device: Option<String>,
    /// That end's address before NAT.
    pub device_address: Option<IpAddr>,
    /// Its port before NAT.
    pub device_port: Option<u16>,
    /// The name of the rule that holds for it.
    pub rule: Option<String>,
    /// The service or the container of this host that it belongs to, if that is known.
    pub service: Option<String>,
    /// The pod of this node that it belongs to, as `NAMESPACE/NAME`.
    pub pod: Option<String>,
    /// What got through.
    pub bits_per_second: f64,
    /// What was sent, drops included.
    pub offered_bits_per_second: f64,
    /// The packets of that.
    pub packets_per_second: f64,
    /// The packets that RIFO or a qdisc dropped.
    pub drops_per_second: f64,
    /// Its latest rank in [`Self::lane`].
    pub rank: Option<u16>,
    /// With two lanes, the one that most of it took.
    pub lane: Option<&'static str>,
    /// For a local TCP socket, how far its round trip is above its shortest.
    #[serde(skip)]
    pub(crate) excess_seconds: f64,
    #[serde(skip)]
    pub(crate) ends: Ends,
    #[serde(skip)]
    pub(crate) identity: Identity,
    /// Whether a limit or an exemption makes its fate say nothing of the link.
    #[serde(skip)]
    pub(crate) aside: bool,
    /// Whether the device is the receiver.
    #[serde(skip)]
    incoming: bool,
    /// How many of its buffers these figures rest on.
    #[serde(skip)]
    pub(crate) samples: u64,
}

impl Flow {
    fn new(
        ends: Ends,
        entry: Entry,
        lost: u64,
        seconds: f64,
        (lanes, incoming): (u8, bool),
    ) -> Self {
        let ruling = entry.owner.ruling;
        let exempt = ruling.action & Ruling::EXEMPT != 0;
        let address = |[upper, lower]: [u64; 2]| match ends.version {
            4 => Some(Ipv4Addr::from(u32::try_from(lower).ok()?).into()),
            6 => Some(Ipv6Addr::from(u128::from(upper) << 64 | u128::from(lower)).into()),
            _ => None,
        };
        let port = |port: u32| u16::try_from(port).ok().filter(|_| ends.ports != 0);
        // The tracepoint sees RIFO's own drops too.
        let dropped = lost.max(entry.dropped_bytes).min(entry.bytes);
        let packets = entry.packets as f64 / seconds;
        let urgent = 2 * entry.urgent_bytes > entry.bytes.saturating_sub(entry.dropped_bytes);
        let rank = if urgent {
            entry.urgent_rank
        } else {
            entry.rank
        };
        let (identity, inside) = (entry.owner.identity, address(entry.owner.address));
        Self {
            device: inside.map(|it| devices::name(identity, it)),
            device_address: inside,
            device_port: port(entry.owner.port.into()),
            rule: None,
            service: None,
            pod: None,
            aside: exempt || ruling.limit != 0,
            identity,
            incoming,
            protocol: match (ends.version, ends.protocol) {
                (0, _) => "other".into(),
                (4, 1) | (6, 0 | 58) => "icmp".into(),
                (_, 6) => "tcp".into(),
                (_, 17) => "udp".into(),
                (_, 47) => "gre".into(),
                (_, 50) => "esp".into(),
                (_, 132) => "sctp".into(),
                (_, number) => number.to_string(),
            },
            source: address(ends.source),
            source_port: port(ends.ports >> 16),
            destination: address(ends.destination),
            destination_port: port(ends.ports & 0xffff),
            bits_per_second: 8.0 * (entry.bytes - dropped) as f64 / seconds,
            offered_bits_per_second: 8.0 * entry.bytes as f64 / seconds,
            packets_per_second: packets,
            drops_per_second: packets * (dropped as f64 / entry.bytes as f64),
            rank: rank.try_into().ok(),
            lane: (lanes > 1 && !exempt).then_some(if urgent { "urgent" } else { "bulk" }),
            excess_seconds: entry.excess as f64 / 1e6,
            ends,
            samples: entry.samples,
        }
    }

    /// The sender and the receiver, as people write them. The device has its address before NAT.
    #[must_use]
    pub fn named_ends(&self) -> [String; 2] {
        let mut both = [
            (self.source, self.source_port),
            (self.destination, self.destination_port),
        ];
        if self.device_address.is_some() {
            both[usize::from(self.incoming)] = (self.device_address, self.device_port);
        }
        both.map(|end| match end {
            (Some(address), Some(port)) => SocketAddr::new(address, port).to_string(),
            (Some(address), None) => address.to_string(),
            (None, _) => "-".into(),
        })
    }
}

/// Counts the flows of one direction of an interface until it is dropped. Several can share one.
pub struct Census {
    interface: Link,
    incoming: bool,
    lanes: u8,
    attached: Attached,
    table: Table,
    /// The names of the rules, by their slots.
    rules: HashMap<u16, String>,
    services: Services,
    pods: HashMap<IpAddr, String>,
    /// `None` on a kernel without the tracepoint.
    drops: Option<DropCounter>,
    taken: Instant,
}

impl Census {
    pub fn start(snapshot: &Snapshot, incoming: bool) -> Result<Self> {
        let interface = snapshot.owner();
        let needs_a_swap = |old: &Attached| Ok(old.maps.get(CENSUS).is_none());
        let place = (&interface, incoming);
        let attached = control::swap_tracing(place, Build::Traced, needs_a_swap, census::renew)?;
        let drops = DropCounter::start(&snapshot.link, &attached.record).ok();
        let mut census = Self {
            table: Table::of(&attached)?,
            rules: (attached.record.rules.iter())
                .map(|it| (it.slot, it.rule.name.clone()))
                .collect(),
            services: Services::default(),
            pods: (attached.record.plain_rules().flat_map(|it| &it.pods))
                .flat_map(Pods::names)
                .collect(),
            interface,
            incoming,
            lanes: snapshot.config.lanes,
            attached,
            drops,
            taken: Instant::now(),
        };
        census.take()?;
        Ok(census)
    }

    /// The program that it reads. A change of settings puts another in its place.
    pub const fn program(&self) -> u32 {
        self.attached.id
    }

    pub const fn sees_every_drop(&self) -> bool {
        self.drops.is_some()
    }

    /// The flows since the last call, the heaviest first. Counting stops unless it is called about
    /// once a second.
    pub fn take(&mut self) -> Result<Vec<Flow>> {
        census::renew(&self.attached)?;
        let then = std::mem::replace(&mut self.taken, Instant::now());
        let seconds = (self.taken - then).as_secs_f64();
        let lost = self.drops.as_mut().map(|it| it.table.growth());
        let flow = |(ends, entry): (Ends, Entry)| {
            let lost = lost.as_ref().and_then(|it| it.get(&ends));
            let lost = lost.map_or(0, |it| it.dropped_bytes);
            let flow = Flow::new(ends, entry, lost, seconds, (self.lanes, self.incoming));
            Flow {
                rule: self.rules.get(&entry.owner.ruling.slot).cloned(),
                service: self.services.name(entry.cgroup, flow.device_address),
                pod: (flow.device_address).and_then(|it| self.pods.get(&it).cloned()),
                ..flow
            }
        };
        let active = self.table.growth().into_iter().filter(|it| it.1.bytes > 0);
        let mut flows: Vec<_> = active.map(flow).collect();
        flows.sort_by(|a, b| (b.offered_bits_per_second).total_cmp(&a.offered_bits_per_second));
        Ok(flows)
    }
}

impl Drop for Census {
    fn drop(&mut self) {
        let idle = |now: &Attached| Ok(now.id == self.attached.id && !now.is_traced()?);
        // If this fails, the permit still runs out. Another watcher swaps its program in again.
        let place = (&self.interface, self.incoming);
        let _ = control::swap_tracing(place, Build::Plain, idle, |_| Ok(()));
    }
}
