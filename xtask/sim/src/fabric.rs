//! The leaf-spine topology: its ports, and the routes over them.

use anyhow::{Result, ensure};
use clap::value_parser;
use rifo_user::settings::Rate;

use crate::packet::{SECOND, Time};

/// Ends a route.
pub const HOST: u16 = u16::MAX;
/// Where the way back starts in a [`Route`].
pub const BACK: u8 = 5;

/// The ports of a flow's data and then those of its acknowledgements, each followed by [`HOST`].
pub type Route = [u16; 2 * BACK as usize];

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Fabric")]
pub struct Fabric {
    /// Leaf switches
    #[arg(long, value_name = "N", default_value_t = 9, value_parser = value_parser!(u16).range(1..))]
    pub leaves: u16,
    /// Spine switches
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u16).range(1..))]
    pub spines: u16,
    /// Hosts on each leaf
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = value_parser!(u16).range(1..))]
    pub hosts_per_leaf: u16,
    /// The rate of a host's link
    #[arg(long, value_name = "RATE", default_value = "100gbit")]
    pub access: Rate,
    /// The rate between a leaf and a spine (default: four times --access)
    #[arg(long, value_name = "RATE")]
    pub core: Option<Rate>,
    /// The delay of every link, in nanoseconds
    #[arg(long, value_name = "NS", default_value_t = 20)]
    pub delay: u32,
}

impl Fabric {
    pub fn check(&self) -> Result<()> {
        let links =
            u64::from(self.leaves) * (u64::from(self.hosts_per_leaf) + u64::from(self.spines));
        ensure!(
            2 * links < HOST.into(),
            "the fabric has {links} links; make it smaller than 32768"
        );
        ensure!(
            self.hosts() > 1,
            "a flow needs two hosts; raise --hosts-per-leaf or --leaves"
        );
        Ok(())
    }

    pub fn hosts(&self) -> u16 {
        self.leaves * self.hosts_per_leaf
    }

    /// The time that a byte takes at each port: from the hosts, to them, to the spines, and from them.
    pub fn byte_times(&self) -> impl Iterator<Item = f64> {
        let core = self.core.map_or(4 * self.access.bits(), Rate::bits);
        let times = |bits: u64, links: u16| {
            std::iter::repeat_n((8 * SECOND) as f64 / bits as f64, 2 * usize::from(links))
        };
        times(self.access.bits(), self.hosts()).chain(times(core, self.leaves * self.spines))
    }

    pub fn link_delay(&self) -> Time {
        Time::from(self.delay) * 1000
    }

    /// ECMP gives each direction of a flow one spine.
    pub fn route(&self, from: u16, to: u16, spines: [u16; 2]) -> Route {
        let (hosts, uplinks) = (self.hosts(), self.leaves * self.spines);
        let one_way = |from: u16, to: u16, spine: u16| {
            let link = |host: u16| 2 * hosts + host / self.hosts_per_leaf * self.spines + spine;
            if link(from) == link(to) {
                [from, hosts + to, HOST, HOST, HOST]
            } else {
                [from, link(from), uplinks + link(to), hosts + to, HOST]
            }
        };
        let ways = [one_way(from, to, spines[0]), one_way(to, from, spines[1])];
        std::array::from_fn(|hop| ways.as_flattened()[hop])
    }
}
