//! The hosts of a TCP experiment, and the queue at their bottleneck.

use std::net::IpAddr;

use anyhow::Result;
use clap::Parser;
use rifo_user::control::{self, Request};
use rifo_user::lab::{Host, Pair};
use rifo_user::settings::Rate;

/// Where the bottleneck is.
#[derive(Clone, Copy, PartialEq)]
pub enum Path {
    /// On the sender.
    Local,
    /// On a router after it.
    Forwarded,
}

#[derive(Clone, Copy)]
pub enum Queue<'a> {
    /// The shaper of `--rate` over a FIFO that holds 100 full packets.
    Fifo,
    /// `attach --rate` with these further flags.
    Rifo(&'a str),
    /// The same shaper over this qdisc, in `tc`'s words.
    Shaped(&'a str),
    /// A qdisc that shapes by itself.
    Root(&'a str),
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub path: Path,
    pub megabits: u64,
    /// Added by netem, on the router's way back to the sender.
    pub round_trip_ms: u32,
    pub ecn: bool,
}

pub struct Network {
    pub pair: Pair,
    router: Option<Host>,
    path: Path,
}

/// Parses flags as `attach` does.
pub fn request(flags: &str) -> Result<Request> {
    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        request: Request,
    }
    Ok(Flags::try_parse_from(["attach"].into_iter().chain(flags.split_whitespace()))?.request)
}

impl Network {
    pub fn new(setup: Setup, queue: Queue<'_>) -> Result<Self> {
        let network = if setup.path == Path::Local && setup.round_trip_ms == 0 {
            Self {
                pair: Pair::new()?,
                router: None,
                path: setup.path,
            }
        } else {
            Self::routed(setup)?
        };
        let ecn = u8::from(setup.ecn);
        for host in [&network.pair.sender, &network.pair.receiver] {
            host.sh(&format!("echo {ecn} > /proc/sys/net/ipv4/tcp_ecn"))?;
        }

        let (host, link) = (network.bottleneck(), Pair::LINK);
        let rate = Rate::from_bits(setup.megabits * 1_000_000);
        match queue {
            Queue::Fifo => host.plain_fifo(link, rate, 100)?,
            Queue::Rifo(flags) => {
                let request = request(&format!("--rate {rate} {flags}"))?;
                host.run(|| control::attach(link, &request))?;
            }
            Queue::Shaped(qdisc) => {
                host.plain_fifo(link, rate, 100)?;
                host.sh(&format!("tc qdisc add dev {link} parent 71f0:1 {qdisc}"))?;
            }
            Queue::Root(qdisc) => drop(host.sh(&format!("tc qdisc add dev {link} root {qdisc}"))?),
        }
        Ok(network)
    }

    fn routed(setup: Setup) -> Result<Self> {
        let (sender, router, receiver) = (Host::new()?, Host::new()?, Host::new()?);
        let link = Pair::LINK;
        let near = |host| IpAddr::from([198, 51, 100, host]);
        sender.connect(link, &router, "back0")?;
        router.connect(link, &receiver, link)?;
        sender.configure(link, &[near(1)])?;
        router.configure("back0", &[near(2)])?;
        router.configure(link, &Pair::SENDER[..1])?;
        receiver.configure(link, &Pair::RECEIVER[..1])?;
        sender.sh(&format!("ip route add 192.0.2.0/24 via {}", near(2)))?;
        receiver.sh(&format!(
            "ip route add 198.51.100.0/24 via {}",
            Pair::SENDER[0]
        ))?;
        router.sh("echo 1 > /proc/sys/net/ipv4/ip_forward")?;
        if setup.round_trip_ms > 0 {
            let delay = setup.round_trip_ms;
            router.sh(&format!(
                "tc qdisc add dev back0 root netem delay {delay}ms limit 100000"
            ))?;
        }
        Ok(Self {
            pair: Pair { sender, receiver },
            router: Some(router),
            path: setup.path,
        })
    }

    pub fn bottleneck(&self) -> &Host {
        self.router
            .as_ref()
            .filter(|_| self.path == Path::Forwarded)
            .unwrap_or(&self.pair.sender)
    }
}
