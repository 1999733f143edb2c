//! The hosts of an experiment, and the queue at their bottleneck.

use std::fmt::{self, Display};
use std::net::IpAddr;

use anyhow::Result;
use clap::Parser;
use rifo_lab::vpn::Vpn;
use rifo_user::control::{self, Request};
use rifo_user::lab::mix::FIRST_PORT;
use rifo_user::lab::{Host, Pair};
use rifo_user::settings::{Options, Rate};

use crate::modem::{Direction, Home, Line};

/// The round trips of [`RoundTrip::Mixed`], by port.
pub const MIXED_MS: [u32; 4] = [10, 40, 80, 150];
pub const QUEUES: u16 = 4;

/// Where the bottleneck is.
#[derive(Clone, Copy, PartialEq)]
pub enum Path {
    /// On the sender.
    Local,
    /// On a router after it.
    Forwarded,
}

/// What `netem` adds on the receiver's way back.
#[derive(Clone, Copy, PartialEq)]
pub enum RoundTrip {
    Milliseconds(u32),
    Mixed,
}

impl RoundTrip {
    pub fn longest(self) -> u32 {
        match self {
            Self::Milliseconds(delay) => delay,
            Self::Mixed => MIXED_MS[MIXED_MS.len() - 1],
        }
    }
}

impl Display for RoundTrip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Milliseconds(delay) => write!(f, "{delay} ms"),
            Self::Mixed => write!(f, "{}-{} ms", MIXED_MS[0], self.longest()),
        }
    }
}

/// Each is one UDP flow on the wire.
#[derive(Clone, Copy, PartialEq)]
pub enum Tunnel {
    /// In the kernel, which keeps the inner flow's hash.
    Vxlan,
    /// Through user space, which does not.
    Vpn,
}

impl Tunnel {
    pub fn name(self) -> &'static str {
        match self {
            Self::Vxlan => "in VXLAN",
            Self::Vpn => "in a VPN",
        }
    }
}

/// Qdiscs that an operator may have already.
#[derive(Clone, Copy, PartialEq)]
pub enum Base {
    Cake,
    FqCodel,
    Fq,
    /// One class, over its default FIFO of 1000 packets.
    Htb,
    HtbOverFqCodel,
    /// The link's rate is split among the transmit queues.
    MqOverShapers,
}

impl Base {
    pub const ALL: [Self; 6] = [
        Self::Cake,
        Self::FqCodel,
        Self::Fq,
        Self::Htb,
        Self::HtbOverFqCodel,
        Self::MqOverShapers,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Cake => "cake",
            Self::FqCodel => "fq_codel",
            Self::Fq => "fq",
            Self::Htb => "htb",
            Self::HtbOverFqCodel => "htb and fq_codel",
            Self::MqOverShapers => "mq over tbf",
        }
    }

    fn build(self, host: &Host, rate: Rate) -> Result<()> {
        let link = Pair::LINK;
        let add = format!("qdisc add dev {link}");
        let htb = format!(
            "{add} root handle 1: htb default 1\n\
             class add dev {link} parent 1: classid 1:1 htb rate {rate} quantum 1514"
        );
        let commands = match self {
            Self::Cake => format!("{add} root cake bandwidth {rate} besteffort"),
            Self::FqCodel | Self::Fq => {
                // The same bucket as the FIFO's.
                let burst = rate.bytes_in(1000).max(2 * 1514);
                format!(
                    "{add} root handle 1: tbf rate {rate} burst {burst} limit 1mb\n\
                     {add} parent 1:1 {}",
                    self.name()
                )
            }
            Self::Htb => htb,
            Self::HtbOverFqCodel => format!("{htb}\n{add} parent 1:1 fq_codel"),
            Self::MqOverShapers => {
                let each = rate.bits() / u64::from(QUEUES);
                let shaper =
                    |it| format!("\n{add} parent 1:{it} tbf rate {each} burst 3028 limit 150kb");
                // By port, or the luck of the hash would outweigh all that is being compared.
                let steer = |(queue, mask): (u16, u16)| {
                    format!(
                        "\nfilter add dev {link} egress protocol ip prio 1 u32 match ip dport {} \
                         {mask:#x} action skbedit queue_mapping {queue}",
                        (FIRST_PORT + queue) & mask
                    )
                };
                let ports = (1..QUEUES).map(|it| (it, u16::MAX)).chain([(0, 0)]);
                let lines = (1..=QUEUES).map(shaper).chain(ports.map(steer));
                format!("{add} clsact\n{add} root handle 1: mq") + &lines.collect::<String>()
            }
        };
        tc(host, &commands)
    }
}

#[derive(Clone, Copy)]
pub enum Queue<'a> {
    /// A `tbf` over a FIFO that holds 100 full packets.
    Fifo,
    /// `attach --rate` with these further flags.
    Rifo(&'a str),
    Base(Base),
    /// `attach` with no flags.
    RifoOn(Base),
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub path: Path,
    pub megabits: u64,
    pub round_trip: RoundTrip,
    /// Whether the endpoints use ECN.
    pub ecn: bool,
    pub tunnel: Option<Tunnel>,
    /// If there is one, its modem is the bottleneck, and the queue under test is in front of it.
    pub line: Option<Line>,
}

impl Setup {
    pub fn new(path: Path, megabits: u64, round_trip_ms: u32) -> Self {
        Self {
            path,
            megabits,
            round_trip: RoundTrip::Milliseconds(round_trip_ms),
            ecn: false,
            tunnel: None,
            line: None,
        }
    }
}

pub struct Network {
    pub pair: Pair,
    /// The address at which the sender reaches the receiver.
    pub destination: IpAddr,
    _router: Option<Host>,
    pub home: Option<Home>,
    _vpn: Option<Vpn>,
}

/// The flags of `attach`.
#[derive(Parser)]
#[command(args_override_self = true)]
pub struct Flags {
    #[command(flatten)]
    pub request: Request,
    #[command(flatten)]
    options: Options,
}

impl Flags {
    pub fn read(flags: &str) -> Result<Self> {
        Ok(Self::try_parse_from(
            ["attach"].into_iter().chain(flags.split_whitespace()),
        )?)
    }
}

/// Puts RIFO on a host's link, with these flags.
pub type Attach<'a> = &'a dyn Fn(&Host, &str) -> Result<()>;

/// Through the library.
pub fn attach(host: &Host, flags: &str) -> Result<()> {
    let flags = Flags::read(flags)?;
    host.run(|| control::attach_with(Pair::LINK, &flags.request, &flags.options))?;
    Ok(())
}

/// Several commands in one process, since the emulator is slow to start one.
pub fn tc(host: &Host, commands: &str) -> Result<()> {
    host.sh(&format!("exec tc -batch - <<END\n{commands}\nEND"))?;
    Ok(())
}

fn use_ecn(ends: [&Host; 2], on: bool) -> Result<()> {
    let set = || std::fs::write("/proc/sys/net/ipv4/tcp_ecn", u8::from(on).to_string());
    Ok(ends.into_iter().try_for_each(|it| it.run(set))?)
}

impl Network {
    pub fn new(setup: Setup, queue: Queue<'_>) -> Result<Self> {
        Self::with(setup, queue, &attach)
    }

    pub fn with(setup: Setup, queue: Queue<'_>, attach: Attach<'_>) -> Result<Self> {
        if let Some(line) = setup.line {
            let network = Self::across(Home::new(line, 0, queue, attach)?, line.measured)?;
            use_ecn([&network.pair.sender, &network.pair.receiver], setup.ecn)?;
            return Ok(network);
        }
        let (sender, receiver, link) = (Host::new()?, Host::new()?, Pair::LINK);
        let router = (setup.path == Path::Forwarded)
            .then(Host::new)
            .transpose()?;
        let bottleneck = router.as_ref().unwrap_or(&sender);
        if let Queue::Base(Base::MqOverShapers) | Queue::RifoOn(Base::MqOverShapers) = queue {
            bottleneck.connect_with_queues(link, &receiver, link, QUEUES.into())?;
        } else {
            bottleneck.connect(link, &receiver, link)?;
        }
        bottleneck.configure(link, &Pair::SENDER[..1])?;
        receiver.configure(link, &Pair::RECEIVER[..1])?;
        if let Some(router) = &router {
            route(&sender, router, &receiver)?;
        }
        use_ecn([&sender, &receiver], setup.ecn)?;
        delay(&receiver, setup.round_trip)?;

        let rate = Rate::from_bits(setup.megabits * 1_000_000);
        match queue {
            Queue::Fifo => bottleneck.plain_fifo(link, rate, 100)?,
            Queue::Rifo(flags) => attach(bottleneck, &format!("--rate {rate} {flags}"))?,
            Queue::Base(base) => base.build(bottleneck, rate)?,
            Queue::RifoOn(base) => {
                base.build(bottleneck, rate)?;
                attach(bottleneck, "")?;
            }
        }
        let pair = Pair { sender, receiver };
        let outside = [Pair::SENDER[0], Pair::RECEIVER[0]];
        if setup.tunnel == Some(Tunnel::Vxlan) {
            vxlan(&pair, outside)?;
        }
        let vpn = (setup.tunnel == Some(Tunnel::Vpn)).then(|| Vpn::open(&pair, outside));
        Ok(Self {
            _vpn: vpn.transpose()?,
            pair,
            _router: router,
            home: None,
            destination: setup.tunnel.map_or(outside[1], |_| Vpn::INSIDE[1]),
        })
    }

    /// Between a home's router and its server.
    fn across(home: Home, direction: Direction) -> Result<Self> {
        let (pair, destination) = home.ends(direction)?;
        Ok(Self {
            pair,
            destination,
            _router: None,
            home: Some(home),
            _vpn: None,
        })
    }
}

fn route(sender: &Host, router: &Host, receiver: &Host) -> Result<()> {
    let near = |host| IpAddr::from([198, 51, 100, host]);
    sender.connect(Pair::LINK, router, "back0")?;
    sender.configure(Pair::LINK, &[near(1)])?;
    router.configure("back0", &[near(2)])?;
    sender.sh(&format!("exec ip route add 192.0.2.0/24 via {}", near(2)))?;
    let gateway = Pair::SENDER[0];
    receiver.sh(&format!("exec ip route add 198.51.100.0/24 via {gateway}"))?;
    Ok(router.run(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "1"))?)
}

fn delay(receiver: &Host, round_trip: RoundTrip) -> Result<()> {
    let link = Pair::LINK;
    let netem =
        |place: &str, ms| format!("qdisc add dev {link} {place} netem delay {ms}ms limit 100000");
    let commands = match round_trip {
        RoundTrip::Milliseconds(0) => return Ok(()),
        RoundTrip::Milliseconds(ms) => netem("root", ms),
        RoundTrip::Mixed => {
            let bands = MIXED_MS.len();
            let mut commands = vec![format!(
                "qdisc add dev {link} root handle 1: prio bands {bands}"
            )];
            for (ms, band) in MIXED_MS.into_iter().zip(1..) {
                commands.push(netem(&format!("parent 1:{band}"), ms));
                commands.push(format!(
                    "filter add dev {link} parent 1: protocol ip prio 1 u32 match ip sport {} \
                     0xffff flowid 1:{band}",
                    FIRST_PORT + band - 1
                ));
            }
            commands.join("\n")
        }
    };
    tc(receiver, &commands)
}

fn vxlan(pair: &Pair, outside: [IpAddr; 2]) -> Result<()> {
    for (side, host) in [&pair.sender, &pair.receiver].into_iter().enumerate() {
        // With one source port, the outer headers say nothing of the flows inside.
        host.sh(&format!(
            "exec ip link add vx0 type vxlan id 1 dev {} remote {} dstport 4789 srcport 4789 4790",
            Pair::LINK,
            outside[1 - side]
        ))?;
        host.configure("vx0", &Vpn::INSIDE[side..=side])?;
    }
    Ok(())
}
