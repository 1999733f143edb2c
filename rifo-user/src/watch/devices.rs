//! What each device sends or receives: the sum of its flows.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use rifo_common::owner::Identity;
use serde::Serialize;

use super::{Flow, Group};

/// The name of the device that is this host itself.
pub const HOST: &str = "host";

/// The near end of some flows, over a second or so.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Device {
    /// What [`Flow::device`] calls it.
    pub name: String,
    /// Its hardware address, if that is what it is known by.
    pub hardware: Option<String>,
    /// The addresses that its flows have before NAT.
    pub addresses: Vec<IpAddr>,
    /// What got through.
    pub bits_per_second: f64,
    /// What was sent, drops included.
    pub offered_bits_per_second: f64,
    /// The packets that RIFO or a qdisc dropped.
    pub drops_per_second: f64,
    /// How many flows it had.
    pub flows: usize,
}

fn hardware(identity: Identity) -> Option<String> {
    Some(identity.hardware()?.map(|it| format!("{it:02x}")).join(":"))
}

/// `host` for this host itself, or else a hardware address, or else an IP address.
pub(super) fn name(identity: Identity, address: IpAddr) -> String {
    if identity == Identity::HOST {
        return HOST.into();
    }
    hardware(identity).unwrap_or_else(|| address.to_string())
}

impl Device {
    /// Those of these flows, the heaviest first.
    pub(crate) fn all(flows: &[Flow]) -> Vec<Self> {
        let mut ends = HashMap::<_, (Identity, BTreeSet<IpAddr>)>::new();
        for flow in flows {
            let entry = ends.entry(flow.device.as_deref()).or_default();
            entry.0 = flow.identity;
            entry.1.extend(flow.device_address);
        }
        let device = |sum: Group| {
            let (identity, addresses) = ends.get(&Some(&*sum.name)).cloned().unwrap_or_default();
            Self {
                hardware: hardware(identity),
                addresses: addresses.into_iter().collect(),
                name: sum.name,
                bits_per_second: sum.bits_per_second,
                offered_bits_per_second: sum.offered_bits_per_second,
                drops_per_second: sum.drops_per_second,
                flows: sum.flows,
            }
        };
        Group::all(flows, |it| it.device.as_deref())
            .into_iter()
            .map(device)
            .collect()
    }

    /// Its first address, and its name if that says more.
    #[must_use]
    pub fn label(&self) -> String {
        match self.addresses.first().map(IpAddr::to_string) {
            Some(address) if address != self.name => format!("{address} ({})", self.name),
            _ => self.name.clone(),
        }
    }
}
