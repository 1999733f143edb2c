//! Chooses whom to probe, and how, while the traffic shows too little.

use std::collections::BTreeMap;
use std::net::IpAddr;

use rifo_common::tap::{Kind, Sample};

use super::peer_of;
use crate::settings::Probes;

/// The time between two probes near the line's limit, and otherwise.
const PAUSE: [f64; 2] = [0.045, 0.25];
/// A peer is probed only for so long after a packet has gone to it, and an answer counts for as long.
const RECENT: f64 = 2.0;
/// One that answers none of so many probes is left alone for so long.
const PATIENCE: (u16, f64) = (18, 60.0);
/// Two peers can tell a queue at one of them from ours.
const PEERS: usize = 2;

/// What is sent. The best comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// An ICMP timestamp request, whose answer tells the directions apart. IPv6 has none.
    Timestamp,
    Echo,
    /// An echo request that a router so many hops away has to answer.
    Hop(u8),
}

const FORMS: [Form; 6] = [
    Form::Timestamp,
    Form::Echo,
    Form::Hop(6),
    Form::Hop(4),
    Form::Hop(3),
    Form::Hop(2),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    pub to: IpAddr,
    pub form: Form,
    pub identifier: u16,
    pub sequence: u16,
}

#[derive(Default)]
struct Target {
    /// How often it has been sighted, with the recent times counting most.
    weight: f64,
    sighted: f64,
    /// That of its first form, from its first probe on. The others' follow.
    identifier: Option<u16>,
    /// Until when each form counts as answered.
    answered: [f64; FORMS.len()],
    unanswered: u16,
    has_answered: bool,
    rests_until: f64,
}

pub struct Prober {
    probes: Probes,
    targets: BTreeMap<IpAddr, Target>,
    identifier: u16,
    sequence: u16,
    latest: f64,
    swept: f64,
}

impl Prober {
    pub fn new(probes: Probes, seed: u16) -> Self {
        let named = probes.host().map(|it| (it, Target::default()));
        Self {
            probes,
            targets: named.into_iter().collect(),
            identifier: seed,
            sequence: 0,
            latest: f64::MIN,
            swept: 0.0,
        }
    }

    pub fn hear(&mut self, sample: &Sample) {
        let (now, peer) = (sample.times[1] as f64 / 1e9, peer_of(sample));
        if sample.kind == Kind::Ping as u32 {
            for target in self.targets.values_mut() {
                let first = target.identifier.map(u32::from);
                let form = first.and_then(|it| sample.connection.checked_sub(it));
                if let Some(until) = form.and_then(|it| target.answered.get_mut(it as usize)) {
                    (*until, target.unanswered) = (now + RECENT, 0);
                    (target.has_answered, target.rests_until) = (true, 0.0);
                }
            }
        } else if sample.kind == Kind::Sighting as u32
            && self.probes == Probes::Peers
            && is_one_host(peer)
        {
            if now > self.swept + RECENT {
                self.swept = now;
                (self.targets).retain(|_, it| now < (it.sighted + RECENT).max(it.rests_until));
            }
            let target = self.targets.entry(peer).or_default();
            target.weight = 1.0 + target.weight * ((target.sighted - now) / RECENT).exp();
            target.sighted = now;
        }
    }

    /// For a line that is loaded. A host that the user has named is a witness even if there are others.
    pub fn due(&mut self, now: f64, is_blind: bool, is_urgent: bool) -> Option<Probe> {
        let is_named = self.probes.host().is_some();
        let pause = |urgent: bool| PAUSE[usize::from(!urgent)];
        if !(is_blind || is_named) || now < self.latest + pause(true) {
            return None;
        }
        let is_fit = |it: &Target| now >= it.rests_until && (is_named || now < it.sighted + RECENT);
        // A stray packet, such as a query or a reset, makes nobody a peer.
        let weights = self
            .targets
            .values()
            .filter(|it| now < it.sighted + RECENT)
            .map(|it| it.weight);
        let least = weights.fold(0.0, f64::max) / 2.0;
        let mut fit: Vec<_> = self
            .targets
            .iter_mut()
            .filter(|it| is_fit(it.1) && it.1.weight >= least)
            .collect();
        // One that answers is kept, since its shortest time is known.
        let merit = |it: &Target| it.weight * if it.form(now).is_some() { 2.0 } else { 1.0 };
        fit.sort_by(|a, b| merit(b.1).total_cmp(&merit(a.1)));
        let turn = usize::from(self.sequence).checked_rem(fit.len().min(PEERS))?;
        let (&to, target) = fit.swap_remove(turn);
        // A shortest time is best learnt at once, before a queue has formed.
        if now < self.latest + pause(is_urgent || target.form(now).is_none()) {
            return None;
        }
        let untried = usize::from(target.unanswered) + usize::from(to.is_ipv6());
        let form = target.form(now).unwrap_or(untried % FORMS.len());
        let form = form.max(to.is_ipv6().into());
        target.unanswered += u16::from(target.form(now).is_none());
        if target.unanswered >= PATIENCE.0 {
            // If it has answered before, the line may only have paused.
            let rest = if is_named || target.has_answered {
                RECENT
            } else {
                PATIENCE.1
            };
            (target.unanswered, target.rests_until) = (0, now + rest);
        }
        let first = target.identifier.get_or_insert_with(|| {
            self.identifier = self.identifier.wrapping_add(8) & !7;
            self.identifier
        });
        (self.latest, self.sequence) = (now, self.sequence.wrapping_add(1));
        Some(Probe {
            to,
            form: FORMS[form],
            identifier: *first + u16::try_from(form).ok()?,
            sequence: self.sequence,
        })
    }

    pub fn is_probing(&self, now: f64) -> bool {
        now < self.latest + RECENT
    }
}

impl Target {
    /// The best that has been answered.
    fn form(&self, now: f64) -> Option<usize> {
        self.answered.iter().position(|until| now < *until)
    }
}

/// Whether it is an address of one host, which may be beyond the line.
fn is_one_host(address: IpAddr) -> bool {
    let is_near = match address {
        IpAddr::V4(it) => it.is_broadcast() || it.is_link_local(),
        IpAddr::V6(it) => it.is_unicast_link_local(),
    };
    !(is_near || address.is_multicast() || address.is_unspecified())
}
