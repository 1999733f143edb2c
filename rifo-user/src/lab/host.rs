//! Network namespaces that have no name, and so vanish with the process however it ends.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsRawFd;
use std::process::Command;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{NewAddress, NewLink, NewRoute, SetLink};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::route::{RouteAttribute, RouteHeader, RouteMessage, RouteType};
use nix::sched::{CloneFlags, setns, unshare};

use crate::error::During;
use crate::kernel::netlink::Netlink;
use crate::kernel::shaper;
use crate::settings::Rate;
use crate::{Error, Result};

/// A network namespace.
#[derive(Debug)]
pub struct Host(File);

fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Host {
    /// An empty namespace.
    ///
    /// # Errors
    ///
    /// Without the privilege to make one.
    pub fn new() -> Result<Self> {
        const ACTION: &str = "create a network namespace";
        on_new_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).during(ACTION)?;
            File::open("/proc/thread-self/ns/net")
                .map(Self)
                .during(ACTION)
        })
    }

    /// Another handle on the same namespace.
    #[doc(hidden)]
    pub fn twin(&self) -> Result<Self> {
        self.0.try_clone().map(Self).during("share a namespace")
    }

    /// Does `work` inside the namespace. The sockets, threads and processes that it makes stay there.
    ///
    /// # Panics
    ///
    /// If the process has lost the privilege to enter it.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_new_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).expect("enter a namespace that we made");
            work()
        })
    }

    /// Runs a shell script inside the namespace and returns what it prints. It is for tests and
    /// benchmarks, which need `ip` and `tc`; the demo does not use it.
    ///
    /// # Errors
    ///
    /// If any command of the script fails.
    pub fn sh(&self, script: &str) -> Result<String> {
        let script = format!("PATH=$PATH:/usr/sbin:/sbin; {script}");
        let output = self.run(|| Command::new("sh").args(["-ec", &script]).output());
        let output = output.during("run a shell")?;
        if !output.status.success() {
            return Err(Error::Script {
                script,
                status: output.status,
                complaint: String::from_utf8_lossy(&output.stderr).into_owned(),
            });
        }
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Joins two hosts with a veth pair, whose ends are down.
    ///
    /// # Errors
    ///
    /// If the kernel has no veth, or a name is taken.
    pub fn connect(&self, name: &str, peer: &Self, peer_name: &str) -> Result<()> {
        self.join(name, peer, peer_name, None)
    }

    /// As [`Self::connect`], with so many transmit queues.
    ///
    /// # Errors
    ///
    /// As [`Self::connect`].
    #[doc(hidden)]
    pub fn connect_with_queues(
        &self,
        name: &str,
        peer: &Self,
        peer_name: &str,
        queues: u32,
    ) -> Result<()> {
        self.join(name, peer, peer_name, Some(queues))
    }

    fn join(&self, name: &str, peer: &Self, peer_name: &str, queues: Option<u32>) -> Result<()> {
        let end = |name: &str, host: &Self| {
            let mut end = LinkMessage::default();
            end.attributes = vec![
                LinkAttribute::IfName(name.into()),
                LinkAttribute::NetNsFd(host.0.as_raw_fd()),
            ];
            end.attributes
                .extend(queues.map(LinkAttribute::NumTxQueues));
            end.attributes
                .extend(queues.map(LinkAttribute::NumRxQueues));
            end
        };
        let mut veth = end(name, self);
        veth.attributes.push(LinkAttribute::LinkInfo(vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(end(peer_name, peer)))),
        ]));
        let request = (NewLink(veth), NLM_F_CREATE | NLM_F_EXCL);
        self.run(Netlink::open)?
            .send("create a veth pair", [request])
            .map(drop)
    }

    /// Brings an interface up with addresses in a /24 or a /64.
    ///
    /// # Errors
    ///
    /// If the interface is missing or the kernel refuses an address.
    pub fn configure(&self, name: &str, addresses: &[IpAddr]) -> Result<()> {
        let netlink = self.run(Netlink::open)?;
        let mut link = LinkMessage::default();
        link.header.index = netlink.link(name)?.index;
        (link.header.flags, link.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
        let mut requests = vec![(SetLink(link.clone()), 0)];
        for address in addresses {
            let mut message = AddressMessage::default();
            message.header.index = link.header.index;
            (message.header.family, message.header.prefix_len) = match address {
                IpAddr::V4(_) => (AddressFamily::Inet, 24),
                IpAddr::V6(_) => (AddressFamily::Inet6, 64),
            };
            message.header.flags = AddressHeaderFlags::Nodad;
            message.attributes.push(AddressAttribute::Local(*address));
            requests.push((NewAddress(message), NLM_F_CREATE));
        }
        netlink
            .send("configure a test interface", requests)
            .map(drop)
    }

    /// Adds a default route.
    pub(super) fn route_by(&self, gateway: Ipv4Addr) -> Result<()> {
        let mut route = RouteMessage::default();
        route.header.address_family = AddressFamily::Inet;
        (route.header.table, route.header.kind) = (RouteHeader::RT_TABLE_MAIN, RouteType::Unicast);
        (route.attributes).push(RouteAttribute::Gateway(gateway.into()));
        let netlink = self.run(Netlink::open)?;
        (netlink.send("add a test route", [(NewRoute(route), NLM_F_CREATE)])).map(drop)
    }

    /// Installs a shaper like that of `--rate` without RIFO, over a FIFO of so many full packets.
    ///
    /// # Errors
    ///
    /// If the interface is missing or the kernel has no `tbf`.
    pub fn plain_fifo(&self, name: &str, rate: Rate, packets: u32) -> Result<()> {
        let netlink = self.run(Netlink::open)?;
        let link = netlink.link(name)?;
        let design = shaper::Design {
            bucket: Some(shaper::Bucket::plain(rate, link.frame())),
            ..shaper::Design::plain(rate, u64::from(packets) * u64::from(link.frame()))
        };
        shaper::install(&netlink, &link, &design)
    }
}

/// Two hosts on one link. Their addresses are from the ranges set aside for documentation.
#[derive(Debug)]
pub struct Pair {
    /// The host whose egress is studied.
    pub sender: Host,
    /// The other.
    pub receiver: Host,
}

impl Pair {
    /// The name of the link on both hosts.
    pub const LINK: &str = "lab0";
    /// The sender's IPv4 and IPv6 addresses.
    pub const SENDER: [IpAddr; 2] = Self::addresses(1);
    /// The receiver's.
    pub const RECEIVER: [IpAddr; 2] = Self::addresses(2);

    const fn addresses(host: u8) -> [IpAddr; 2] {
        [
            IpAddr::V4(Ipv4Addr::new(192, 0, 2, host)),
            IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host as u16)),
        ]
    }

    /// Makes both hosts and brings the link up, with IPv6 if the kernel has it.
    ///
    /// # Errors
    ///
    /// Without privileges, or on a kernel without veth.
    pub fn new() -> Result<Self> {
        let (sender, receiver) = (Host::new()?, Host::new()?);
        sender.connect(Self::LINK, &receiver, Self::LINK)?;
        let families = if std::path::Path::new("/proc/net/if_inet6").exists() {
            2
        } else {
            1
        };
        sender.configure(Self::LINK, &Self::SENDER[..families])?;
        receiver.configure(Self::LINK, &Self::RECEIVER[..families])?;
        Ok(Self { sender, receiver })
    }
}
