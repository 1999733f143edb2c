//! A home behind a modem with deep buffers, and a server a round trip away.
//!
//! ```text
//! home --- modem --- net --- server
//! ```

use std::net::IpAddr;

use anyhow::Result;
use rifo_user::lab::{Host, Pair};

use crate::network::{Queue, Setup, attach, tc};

/// The line is this many times faster down than up.
const ASYMMETRY: u64 = 4;
/// The shapers' rates, in percent of the line's: up, and down.
const SHAPED: [u64; 2] = [98, 90];
/// What `PPPoE` over LLC adds to an IP packet.
const OVERHEAD: u64 = 40;

#[derive(Clone, Copy, PartialEq)]
pub struct Modem {
    /// Whether the traffic that is measured comes in. A row's rate is that of its own direction.
    pub download: bool,
    /// Whether the line has ATM's cells and an overhead.
    pub atm: bool,
}

/// The hosts between the two ends.
pub struct Between(#[expect(dead_code, reason = "they live as long as this")] [Host; 2]);

impl Modem {
    pub fn name(self) -> &'static str {
        match (self.download, self.atm) {
            (true, false) => "download",
            (true, true) => "ATM download",
            (false, false) => "upload",
            (false, true) => "ATM upload",
        }
    }

    /// The pair's sender is the server for a download, and the home for an upload.
    pub fn build(self, setup: &Setup, queue: Queue<'_>) -> Result<(Pair, Between)> {
        let [home, modem, net, server] = [(); 4].map(|()| Host::new());
        let (home, modem, net, server) = (home?, modem?, net?, server?);
        let mut ends = [Pair::SENDER[0], Pair::RECEIVER[0]];
        if self.download {
            ends.reverse();
        }
        wire([&home, &modem, &net, &server], ends)?;

        let bits = setup.megabits * 1_000_000;
        let shaped = if self.download {
            [bits / ASYMMETRY, bits]
        } else {
            [bits, bits * ASYMMETRY]
        };
        let [framing, flags, keywords] = [
            format!("overhead {} linklayer atm", OVERHEAD - 14),
            format!("--overhead {OVERHEAD} --link-layer atm"),
            format!("overhead {OVERHEAD} atm"),
        ]
        .map(|it| if self.atm { it } else { String::new() });
        for (side, link) in ["far0", "near0"].into_iter().enumerate() {
            let rate = shaped[side] * 100 / SHAPED[side];
            // The second bucket makes it send, and count, one frame at a time.
            tc(
                &modem,
                &format!(
                    "qdisc add dev {link} root tbf rate {rate} burst 3000 peakrate 100gbit mtu 1600 \
                 latency 500ms {framing}"
                ),
            )?;
        }
        // The delay is on the way back, so that a one-way time is all queueing.
        let (back, delay) = (
            if self.download { "far0" } else { "near0" },
            setup.round_trip.longest(),
        );
        tc(
            &net,
            &format!("qdisc add dev {back} root netem delay {delay}ms limit 100000"),
        )?;

        let ([up, down], link) = (shaped, Pair::LINK);
        match queue {
            Queue::Rifo(more) => {
                attach(
                    &home,
                    &format!("--rate {up} --download {down} {flags} {more}"),
                )?;
            }
            Queue::Base(_) => {
                home.sh("ip link add ifb9 type ifb; exec ip link set ifb9 up")?;
                tc(
                    &home,
                    &format!(
                        "qdisc add dev {link} root cake bandwidth {up} besteffort {keywords}\n\
                     qdisc add dev ifb9 root cake bandwidth {down} besteffort ingress {keywords}\n\
                     qdisc add dev {link} ingress\n\
                     filter add dev {link} ingress u32 match u32 0 0 action mirred egress redirect \
                     dev ifb9"
                    ),
                )?;
            }
            _ => {}
        }
        let (sender, receiver) = if self.download {
            (server, home)
        } else {
            (home, server)
        };
        Ok((Pair { sender, receiver }, Between([modem, net])))
    }
}

/// Joins the hosts in a row. The two ends get these addresses, and routes to each other.
fn wire(hosts: [&Host; 4], ends: [IpAddr; 2]) -> Result<()> {
    let names = [
        [Pair::LINK, "near0"],
        ["far0", "near0"],
        ["far0", Pair::LINK],
    ];
    let own = |end: usize| vec![format!("address add {}/32 dev {}", ends[end], Pair::LINK)];
    let mut commands = [own(0), Vec::new(), Vec::new(), own(1)];
    for (hop, (pair, names)) in (0..).zip(hosts.windows(2).zip(names)) {
        pair[0].connect(names[0], pair[1], names[1])?;
        let addresses = [1, 2].map(|host| IpAddr::from([10, 0, hop, host]));
        for side in 0..2 {
            pair[side].configure(names[side], &addresses[side..=side])?;
            let host = usize::from(hop) + side;
            // The routes lead only to the ends' own addresses, so those must be the sources.
            let source = matches!(host, 0 | 3).then(|| format!("src {}", ends[side]));
            let (to, via, source) = (
                ends[1 - side],
                addresses[1 - side],
                source.unwrap_or_default(),
            );
            commands[host].push(format!("route add {to} via {via} {source}"));
        }
    }
    for (host, commands) in hosts.into_iter().zip(commands) {
        host.run(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "1"))?;
        host.sh(&format!(
            "exec ip -batch - <<END\n{}\nEND",
            commands.join("\n")
        ))?;
    }
    Ok(())
}
