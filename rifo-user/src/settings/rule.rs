//! An operator's rule: which flows it is for, and what becomes of them. Rules are our extension.

use std::fmt::{self, Display};

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::matches::{Cgroup, CodePoint, Device, Mark, Ports, Prefix, Protocol, Service};
use super::pods::{self, Pods};
use super::{Invalid, Rate};
use crate::text::Plain;

/// The most rules that an interface takes.
pub const MOST_RULES: usize = rifo_common::sieve::MOST;
/// The most of them that have a limit, in one direction or in both.
pub const MOST_LIMITS: usize = rifo_common::bulk::LIMITS as usize;
const LONGEST_NAME: usize = 128;

/// How flows fare against others on a full link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Class {
    /// They win, and leave others a share
    Urgent,
    /// They share evenly, whatever code point they have
    Normal,
    /// They get what others leave
    Background,
}

impl Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Urgent => "urgent",
            Self::Normal => "normal",
            Self::Background => "background",
        })
    }
}

/// It holds for a flow if all its matches do, and then covers both directions.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::Args)]
#[command(about = None, long_about = None, next_help_heading = "Matches")]
#[serde(default)]
#[non_exhaustive]
pub struct Rule {
    /// It is unique on an interface.
    #[arg(skip)]
    pub name: String,

    /// The near end of the flow, before NAT
    #[arg(long, value_name = "ADDRESS|PREFIX|MAC")]
    pub device: Option<Device>,

    /// The far end
    #[arg(long, value_name = "ADDRESS|PREFIX")]
    pub peer: Option<Prefix>,

    /// A port at either end
    #[arg(long, value_name = "N[-M]", allow_negative_numbers = true)]
    pub port: Option<Ports>,

    /// The IP protocol, such as tcp or udp
    #[arg(long, value_name = "NAME")]
    pub protocol: Option<Protocol>,

    /// The code point of its outgoing packets, such as ef or cs1
    #[arg(long, value_name = "NAME")]
    pub dscp: Option<CodePoint>,

    /// The mark of its outgoing packets
    #[arg(long, value_name = "VALUE[/MASK]")]
    pub mark: Option<Mark>,

    /// Its socket is in this systemd unit, which need not be running yet
    #[arg(long, value_name = "UNIT")]
    pub service: Option<Service>,

    /// Its socket is in this cgroup, or below it
    #[arg(long, value_name = "PATH")]
    pub cgroup: Option<Cgroup>,

    /// How these flows fare on a full link (default: as their code points ask)
    #[arg(long, ignore_case = true, help_heading = "Effects")]
    pub class: Option<Class>,

    /// The most that they may send together
    #[arg(long, value_name = "RATE", value_parser = parse_limit, help_heading = "Effects")]
    #[arg(allow_negative_numbers = true)]
    pub limit: Option<Rate>,

    /// The most that they may receive together
    #[arg(long, value_name = "RATE", value_parser = parse_limit, help_heading = "Effects")]
    #[arg(allow_negative_numbers = true)]
    pub download_limit: Option<Rate>,

    /// They never cross the line, as on a computer's own LAN, so let them past the shapers
    #[arg(long, help_heading = "Effects")]
    pub exempt: bool,

    /// It is for these, and has no other match.
    #[arg(skip)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) pods: Option<Pods>,
}

/// A limit has no history of other spellings, so one with two readings is refused.
pub(crate) fn parse_limit(text: &str) -> Result<Rate, Invalid> {
    match (text.parse(), Rate::doubt(text)) {
        (Ok(rate), None) => Ok(rate),
        _ => Err(Invalid(
            "a limit is a rate from 8kbit up whose unit ends in bit, such as 10mbit or 500kbit; for none, leave it out",
        )),
    }
}

impl Rule {
    /// Its matches, as the flags that would give them.
    #[must_use]
    pub fn matches(&self) -> Vec<String> {
        fn flag(name: &str, value: Option<&impl Display>) -> Option<String> {
            value.map(|it| format!("--{name} {}", Plain(&it.to_string())))
        }
        let all = [
            flag("device", self.device.as_ref()),
            flag("peer", self.peer.as_ref()),
            flag("port", self.port.as_ref()),
            flag("protocol", self.protocol.as_ref()),
            flag("dscp", self.dscp.as_ref()),
            flag("mark", self.mark.as_ref()),
            flag("service", self.service.as_ref()),
            flag("cgroup", self.cgroup.as_ref()),
        ];
        let pods = (self.pods.as_ref()).map(|it| format!("{} address(es)", it.members.len()));
        all.into_iter().flatten().chain(pods).collect()
    }

    /// The same for what it does.
    #[must_use]
    pub fn effects(&self) -> Vec<String> {
        let all = [
            self.class.map(|it| format!("--class {it}")),
            self.limit.map(|it| format!("--limit {it}")),
            self.download_limit
                .map(|it| format!("--download-limit {it}")),
            self.exempt.then(|| "--exempt".into()),
        ];
        all.into_iter().flatten().collect()
    }

    pub(crate) fn is_limited(&self) -> bool {
        self.limit.or(self.download_limit).is_some()
    }

    /// What is wrong with it wherever it is used.
    pub(crate) fn check(&self) -> Result<(), Invalid> {
        let (addresses, hardware) = match self.device {
            Some(Device::Addresses(it)) => (Some(it), false),
            device => (None, device.is_some()),
        };
        let both = addresses.zip(self.peer);
        Err(Invalid(
            if self.name.trim().is_empty() || self.name.len() > LONGEST_NAME {
                "a rule needs a name of 1 to 128 bytes, such as backup"
            } else if self.name.starts_with(pods::PREFIX) {
                "a name that begins with pods: is for a cluster's rules; choose another"
            } else if self.matches().is_empty() {
                "a rule needs a match: device, peer, port, protocol, dscp, mark, service or cgroup"
            } else if both.is_some_and(|it| it.0.first.is_ipv4() != it.1.first.is_ipv4()) {
                "no flow has one end in IPv4 and the other in IPv6; make a rule for each"
            } else if self.port.is_some() && self.protocol.is_some_and(|it| !it.has_ports()) {
                "that protocol has no ports; leave one of the two out"
            } else if hardware && (self.service.is_some() || self.cgroup.is_some()) {
                "a hardware address is another device's, and a unit or a cgroup is this host's; leave one out"
            } else if self.exempt && (self.class.is_some() || self.is_limited()) {
                "what is exempt is not scheduled, and so can have no class and no limit; choose one"
            } else {
                return Ok(());
            },
        ))
    }

    /// Why one interface cannot have all of these, if it cannot.
    pub(crate) fn excess(rules: &[Self]) -> Option<String> {
        let limits = rules.iter().filter(|it| it.is_limited()).count();
        if rules.len() > MOST_RULES {
            Some(format!(
                "an interface takes {MOST_RULES} rules, and this would make {}; remove some, or join them by prefix or by range of ports",
                rules.len()
            ))
        } else {
            (limits > MOST_LIMITS).then(|| format!(
                "an interface takes {MOST_LIMITS} rules with limits, and this would make {limits}; remove some, or let several devices share one by a prefix"
            ))
        }
    }
}

/// As the flags that would make it.
impl Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&[self.matches(), self.effects()].concat().join(" "))
    }
}
