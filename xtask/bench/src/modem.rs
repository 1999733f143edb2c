//! A home behind a modem with deep buffers, and a server a round trip away.
//!
//! ```text
//! device --+
//! device --+-- router --- modem --- net --- server
//! ```
//!
//! The router translates the devices' IPv4 addresses and routes their IPv6. Every link keeps its
//! offloads, so large segments reach the router whole. The modem cuts them into frames.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use rifo_user::lab::{Host, Pair};

use crate::network::{Attach, Queue, tc};

/// What `PPPoE` over LLC adds to an IP packet.
const OVERHEAD: u64 = 40;
/// The links of the modem and of the net that lead to the server, and those that lead home.
const FAR: &str = "far0";
const NEAR: &str = "near0";
const BRIDGE: &str = "home0";

/// The first three bytes of an IPv4 prefix. The last of them also tells the IPv6 prefixes apart.
#[derive(Clone, Copy)]
struct Subnet([u8; 3]);

const INSIDE: Subnet = Subnet([192, 168, 1]);
/// From the router to the server. On each, host 1 is nearer to the home and host 2 is farther.
const HOPS: [Subnet; 3] = [
    Subnet([198, 51, 100]),
    Subnet([203, 0, 113]),
    Subnet([192, 0, 2]),
];
/// Its IPv4 and IPv6 addresses.
pub const SERVER: [IpAddr; 2] = HOPS[2].host(2);

/// How many addresses [`Home::add_servers`] gives the server.
pub const SERVERS: u8 = 6;
/// The shapers' rates, in percent of the line's.
pub const SHAPED: Rates = Rates { up: 95, down: 90 };

/// The first of those, the second, and so on.
pub const fn server(index: u8) -> IpAddr {
    HOPS[2].host(2 + index)[0]
}

/// The addresses of the first device, the second, and so on.
pub const fn device(index: u8) -> [IpAddr; 2] {
    INSIDE.host(2 + index)
}

impl Subnet {
    const fn host(self, host: u8) -> [IpAddr; 2] {
        let [first, second, third] = self.0;
        let six = Ipv6Addr::new(0x2001, 0xdb8, third as u16, 0, 0, 0, 0, host as u16);
        [
            IpAddr::V4(Ipv4Addr::new(first, second, third, host)),
            IpAddr::V6(six),
        ]
    }

    fn prefixes(self) -> [String; 2] {
        let [four, six] = self.host(0);
        [format!("{four}/24"), format!("{six}/64")]
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Up,
    Down,
}

impl Direction {
    pub fn opposite(self) -> Self {
        match self {
            Self::Up => Self::Down,
            Self::Down => Self::Up,
        }
    }

    /// What a transfer in this direction is called.
    pub fn transfer(self) -> &'static str {
        match self {
            Self::Up => "upload",
            Self::Down => "download",
        }
    }
}

/// In bits a second.
#[derive(Clone, Copy)]
pub struct Rates {
    pub up: u64,
    pub down: u64,
}

impl Rates {
    pub fn percent(self, shares: Self) -> Self {
        Self {
            up: self.up * shares.up / 100,
            down: self.down * shares.down / 100,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Line {
    pub carries: Rates,
    /// What the router's shapers are given.
    pub shaped: Rates,
    pub round_trip_ms: u32,
    /// The round trip is spent on the other way, so that a one-way time on this is all queueing.
    pub measured: Direction,
    /// Whether it has ATM's cells and an overhead.
    pub atm: bool,
}

impl Line {
    fn if_atm(&self, words: String) -> String {
        if self.atm { words } else { String::new() }
    }

    /// The second bucket makes it send, and count, one frame at a time.
    fn modem(&self, link: &str, rate: u64) -> String {
        format!(
            "qdisc replace dev {link} root handle 1: tbf rate {rate} burst 3000 peakrate 100gbit \
             mtu 1600 latency 500ms {}",
            self.if_atm(format!("overhead {} linklayer atm", OVERHEAD - 14))
        )
    }

    /// `cake` as those who know it set it on a router.
    fn cake(&self) -> String {
        let (Rates { up, down }, link) = (self.shaped, Pair::LINK);
        let framing = self.if_atm(format!("overhead {OVERHEAD} atm"));
        let cake = format!("root cake diffserv4 nat {framing} bandwidth");
        // Acknowledgements then take a third of the way up, or more.
        let thinning = if down >= 16 * up { "ack-filter" } else { "" };
        format!(
            "qdisc add dev {link} {cake} {up} dual-srchost {thinning}\n\
             qdisc add dev ifb9 {cake} {down} dual-dsthost ingress\n\
             qdisc add dev {link} ingress\n\
             filter add dev {link} ingress u32 match u32 0 0 action mirred egress redirect dev ifb9"
        )
    }

    fn rifo(&self) -> String {
        let Rates { up, down } = self.shaped;
        let framing = self.if_atm(format!("--overhead {OVERHEAD} --link-layer atm"));
        format!("--rate {up} --download {down} {framing}")
    }
}

pub struct Home {
    pub devices: Vec<Host>,
    pub router: Host,
    modem: Host,
    pub net: Host,
    pub server: Host,
    line: Line,
}

impl Home {
    /// With no devices, the router is the home's only host. [`Queue::Fifo`] is the modem alone.
    pub fn new(line: Line, devices: u8, queue: Queue<'_>, attach: Attach<'_>) -> Result<Self> {
        let home = Self {
            devices: (0..devices).map(|_| host()).collect::<Result<_>>()?,
            router: host()?,
            modem: host()?,
            net: host()?,
            server: host()?,
            line,
        };
        home.wire_outside()?;
        if devices > 0 {
            home.wire_inside()?;
        }
        home.carry(line.carries)?;
        let back = match line.measured {
            Direction::Up => NEAR,
            Direction::Down => FAR,
        };
        let delay = line.round_trip_ms;
        let netem = format!("qdisc add dev {back} root netem delay {delay}ms limit 100000");
        tc(&home.net, &netem)?;
        match queue {
            Queue::Fifo => {}
            Queue::Rifo(flags) => attach(&home.router, &format!("{} {flags}", line.rifo()))?,
            Queue::Base(_) | Queue::RifoOn(_) => {
                ip(&home.router, ["link add ifb9 up type ifb".into()])?;
                tc(&home.router, &line.cake())?;
            }
        }
        Ok(home)
    }

    /// Changes what the line carries. The packets that the modem holds stay in it.
    pub fn carry(&self, rates: Rates) -> Result<()> {
        let queues = [(FAR, rates.up), (NEAR, rates.down)];
        let commands = queues.map(|(link, rate)| self.line.modem(link, rate));
        tc(&self.modem, &commands.join("\n"))
    }

    pub fn add_servers(&self) -> Result<()> {
        self.server
            .configure(Pair::LINK, &(1..SERVERS).map(server).collect::<Vec<_>>())?;
        // A buffer that was lost or queued whole would count for one packet.
        [(&self.server, Pair::LINK), (&self.net, FAR)]
            .into_iter()
            .try_for_each(|(host, link)| ip(host, [format!("link set {link} gso_max_segs 1")]))
    }

    /// Gives each server's packets a `netem` with these words, in the direction that is not measured.
    pub fn lay_ways_back(&self, ways: impl Iterator<Item = String>) -> Result<()> {
        match self.line.measured {
            Direction::Up => lay(&self.net, NEAR, "src", ways),
            Direction::Down => lay(&self.net, FAR, "dst", ways),
        }
    }

    /// The same in the other, next to the server.
    pub fn lay_ways_forth(&self, ways: impl Iterator<Item = String>) -> Result<()> {
        match self.line.measured {
            Direction::Up => lay(&self.net, FAR, "dst", ways),
            Direction::Down => lay(&self.server, Pair::LINK, "src", ways),
        }
    }

    /// Has the modem send the measured direction to a tun device, and pass on what comes back from that.
    pub fn divert(&self) -> Result<File> {
        let tun = self.modem.run(|| rifo_lab::vpn::tun("radio0"))?;
        let from = if self.line.measured == Direction::Up {
            NEAR
        } else {
            FAR
        };
        let commands = [
            "link set radio0 up txqueuelen 10000".into(),
            "route add default dev radio0 table 7".into(),
            format!("rule add iif {from} lookup 7"),
        ];
        ip(&self.modem, commands).map(|()| tun)
    }

    /// The router and the server as a sender and a receiver, and the receiver's address.
    pub fn ends(&self, direction: Direction) -> Result<(Pair, IpAddr)> {
        let (sender, receiver, address) = match direction {
            Direction::Up => (&self.router, &self.server, SERVER[0]),
            Direction::Down => (&self.server, &self.router, HOPS[0].host(1)[0]),
        };
        let (sender, receiver) = (sender.twin()?, receiver.twin()?);
        Ok((Pair { sender, receiver }, address))
    }

    fn wire_outside(&self) -> Result<()> {
        let hosts = [&self.router, &self.modem, &self.net, &self.server];
        let links = [[Pair::LINK, NEAR], [FAR, NEAR], [FAR, Pair::LINK]];
        let mut routes = [const { Vec::new() }; 4];
        for (hop, (subnet, [out, back])) in HOPS.into_iter().zip(links).enumerate() {
            let (near, far) = (hosts[hop], hosts[hop + 1]);
            near.connect(out, far, back)?;
            near.configure(out, &subnet.host(1))?;
            far.configure(back, &subnet.host(2))?;
            routes[hop + 1].extend(by_default(subnet.host(1)));
            if hop + 1 < HOPS.len() {
                let ways = HOPS[2].prefixes().into_iter().zip(subnet.host(2));
                routes[hop].extend(ways.map(|(to, via)| format!("route add {to} via {via}")));
            }
        }
        (hosts.into_iter().zip(routes)).try_for_each(|(host, routes)| ip(host, routes))
    }

    fn wire_inside(&self) -> Result<()> {
        let mut bridge = vec![format!("link add {BRIDGE} type bridge mcast_snooping 0")];
        for (host, index) in self.devices.iter().zip(0..) {
            let port = format!("port{index}");
            self.router.connect(&port, host, Pair::LINK)?;
            bridge.push(format!("link set {port} master {BRIDGE} up"));
            host.configure(Pair::LINK, &device(index))?;
            ip(host, by_default(INSIDE.host(1)))?;
        }
        ip(&self.router, bridge)?;
        self.router.configure(BRIDGE, &INSIDE.host(1))?;
        self.router.sh(&format!(
            "exec nft 'add table ip home; \
             add chain ip home out {{ type nat hook postrouting priority srcnat; }}; \
             add rule ip home out oifname {} masquerade'",
            Pair::LINK
        ))?;
        Ok(())
    }
}

/// Laid a second time, the ways change under their packets.
fn lay(host: &Host, link: &str, end: &str, ways: impl Iterator<Item = String>) -> Result<()> {
    let mut commands = vec![format!(
        "qdisc replace dev {link} root handle 2: prio bands {SERVERS}"
    )];
    for (way, band) in ways.zip(1..) {
        commands.push(format!(
            "qdisc replace dev {link} parent 2:{band} handle 1{band}: netem {way}\n\
             filter add dev {link} parent 2: protocol ip prio 1 u32 match ip {end} {} flowid 2:{band}",
            server(band - 1)
        ));
    }
    tc(host, &commands.join("\n"))
}

fn host() -> Result<Host> {
    let host = Host::new()?;
    let settings = [
        ("ipv4/ip_forward", "1"),
        ("ipv6/conf/all/forwarding", "1"),
        // A router finds no neighbour while its own link-local address is being tested.
        ("ipv6/conf/default/accept_dad", "0"),
        ("ipv4/tcp_congestion_control", "cubic"),
        // No connection is to start from what an earlier one learned.
        ("ipv4/tcp_no_metrics_save", "1"),
    ];
    let set = |(name, value)| std::fs::write(format!("/proc/sys/net/{name}"), value);
    host.run(|| settings.into_iter().try_for_each(set))?;
    Ok(host)
}

fn by_default(gateway: [IpAddr; 2]) -> [String; 2] {
    gateway.map(|it| format!("route add default via {it}"))
}

fn ip(host: &Host, commands: impl IntoIterator<Item = String>) -> Result<()> {
    let commands = Vec::from_iter(commands).join("\n");
    host.sh(&format!("exec ip -batch - <<END\n{commands}\nEND"))?;
    Ok(())
}
