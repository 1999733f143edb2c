//! What stands between RIFO and good use of an interface's qdiscs.

use std::collections::BTreeSet;

use rifo_common::gate::{Gate, MOST_DEVICES, Obstacle, Way};
use rifo_common::queue::COUNTERS_A_STEP;

use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::Node;
use crate::kernel::queue::Tree;
use crate::kernel::record::Record;
use crate::kernel::shaper;
use crate::settings::{Buffer, Handle, Rule, Settings};
use crate::text::Plain;
use crate::warning::{Code, Warning};

/// The CPUs on which a lockless qdisc counts.
pub fn cpus() -> u32 {
    aya::util::nr_cpus().map_or(1, |it| it.try_into().unwrap_or(u32::MAX))
}

pub fn limit(limit: Option<Buffer>, settings: &Settings, frame: u32) -> Option<Warning> {
    let (limit, buffer) = (limit?, settings.buffer);
    (limit.bytes(frame) < buffer.bytes(frame)).then(|| {
        let cause = format!(
            "the qdisc's own limit ({} {}) is below B ({} {}), so it will drop packets whatever \
             their rank",
            limit.size,
            limit.unit_name(),
            buffer.size,
            buffer.unit_name()
        );
        Code::LimitBelowBuffer.because(cause, "lower B or raise the limit")
    })
}

/// Why the defaults drop nothing on these qdiscs, and the flags that would make RIFO of use.
pub fn only_counting(link: &Link, tree: &Tree, chosen: Option<Handle>) -> Warning {
    let (name, watched) = (link.shown(), tree.watched(chosen));
    let Some(scheduler) = watched.and_then(|it| tree.scheduler(it)) else {
        return Code::OnlyCounting.because(
            format!("RIFO only counts, as suited the qdiscs that {name} had"),
            format!("run `rifo-user set {name}` to work the defaults out again"),
        );
    };
    let replace = if tree.is_configured() {
        " --replace-qdisc"
    } else {
        ""
    };
    let flags = match watched.and_then(|it| tree.rate(it)) {
        Some(rate) => format!("--rate {rate}{replace}"),
        None => format!("--lanes 2{replace}, or with --rate if the bottleneck is further on,"),
    };
    Code::OnlyCounting.because(
        format!(
            "{} schedules the packets of {name} by itself, and dropping in front of it would do \
             harm, so RIFO only counts",
            Plain(&scheduler.kind)
        ),
        format!("attach with {flags} to let urgent traffic win"),
    )
}

/// Why the gate lets downloads pass, if it does.
pub fn hindrance(link: &Link, gate: &Gate) -> Option<Warning> {
    const MOVE: &str =
        "move such rules to the prerouting or postrouting hook; `nft list ruleset` shows them";
    let name = link.shown();
    let firewall =
        |what: String| format!("a firewall would not work as before behind an ifb: {what}");
    let (cause, remedy) = match Obstacle::of(gate.obstacle) {
        _ if Way::of(gate.latest) != Way::Firewall => gate.oversize.matters().then(|| {
            let remedy = format!("run `ethtool -K {name} lro off`, or raise the MTU to their size");
            (format!("{name} receives frames that are larger than its MTU"), remedy)
        })?,
        Some(Obstacle::IngressChain) => (firewall(format!("{name} has an ingress chain")), MOVE.into()),
        Some(Obstacle::EgressChain) => (firewall("some interface has an egress chain".into()), MOVE.into()),
        Some(Obstacle::Xdp) => (
            format!("the generic XDP program of {name} would run twice behind an ifb"),
            "attach that in the driver's mode".into(),
        ),
        Some(Obstacle::Connection) if link.is_bridge => (
            format!("br_netfilter tracks their connections before they reach {name}, and an ifb would lose those"),
            "attach to the bridge's port that faces the line".into(),
        ),
        Some(Obstacle::Connection) => (
            "their connections are tracked already, as by a filter's `ct` action, and an ifb would lose those".into(),
            format!("look at `tc filter show dev {name} ingress`, or attach to the device underneath"),
        ),
        Some(Obstacle::Crowd) => (
            format!("this namespace has over {MOST_DEVICES} interfaces, too many to search for egress chains"),
            "move some to another namespace".into(),
        ),
        _ => (
            "a firewall or the like would not work as before behind an ifb".into(),
            format!("run `rifo-user set {name}`, after which `status` names it"),
        ),
    };
    Some(Code::DownloadBypassed.because(
        format!("downloads pass unscheduled, because {cause}"),
        remedy,
    ))
}

fn paces(tree: &Tree, qdisc: &Node) -> bool {
    qdisc.kind == "fq" || tree.children(qdisc).any(|it| paces(tree, it))
}

/// Why the length that is read may not show the link's congestion.
pub fn reading(tree: &Tree, chosen: Option<Handle>) -> Option<Warning> {
    let qdisc = tree.watched(chosen)?;
    let queues = tree.children(qdisc).count();
    let each = if tree.is_lockless(qdisc) { cpus() } else { 1 };
    let counters = queues.saturating_mul(each as usize);
    let (cause, remedy) = match qdisc.kind.as_str() {
        "mq" if counters > COUNTERS_A_STEP as usize => {
            return Some(Code::SlowReading.because(
                format!(
                    "the queue's length is spread over {counters} counters, of which a packet \
                     reads {COUNTERS_A_STEP}, so RIFO reacts milliseconds late"
                ),
                "use --lanes 2, which has one counter for each queue, or use fewer queues",
            ));
        }
        _ if shaper::is_installed(tree) => return None,
        "multiq" | "taprio" => (
            "this kind of qdisc may not report what its children hold, which leaves RIFO idle",
            "name a child with --qdisc",
        ),
        "htb" | "hfsc" if queues > 1 => (
            "RIFO reads all the classes as one queue, so one class at its ceiling costs the others \
             bulk packets",
            "name one child with --qdisc, or try --observe on first",
        ),
        _ if paces(tree, qdisc) => (
            "fq also holds packets that it is only pacing, which RIFO takes for congestion",
            "try --observe on first",
        ),
        _ => return None,
    };
    Some(Code::MisleadingBacklog.because(cause, remedy))
}

/// What is lost when our qdiscs displace these.
pub fn displacing(tree: &Tree, shaped: bool) -> Vec<Warning> {
    let Some(root) = tree.root() else {
        return Vec::new();
    };
    let queues = tree.children(root).count();
    let lock = (shaped && root.kind == "mq" && queues > 1).then(|| {
        Code::SingleLock.because(
            format!(
                "the shaper puts the {queues} transmit queues behind one lock, which limits the \
                 packet rate"
            ),
            "if this interface is itself the bottleneck, use --lanes 2 without --rate",
        )
    });
    let pacing = paces(tree, root).then(|| {
        Code::PacingLost.because(
            "fq is displaced, so TCP connections that are open now, such as those with BBR, lose \
             their pacing, and so does every sender that relies on SO_TXTIME, as QUIC servers do",
            "reopen the TCP connections that matter, since new ones pace themselves, and have the \
             other senders do their own pacing",
        )
    });
    lock.into_iter().chain(pacing).collect()
}

/// Why a rule, or a part of it, has no effect with these settings.
pub fn idle_rule(link: &Link, record: &Record, rule: &Rule) -> Option<Warning> {
    let (out, down) = (record.reach(), record.rules_reach_downloads());
    let shaped = [record.rate(), record.download()].map(|it| it.is_some());
    let (what, missing) = if rule.limit.is_some() && !out.rates {
        ("the limit of ", (!shaped[0]).then_some("--rate"))
    } else if rule.download_limit.is_some() && !down {
        (
            "the download limit of ",
            (!shaped[1]).then_some("--download"),
        )
    } else if !(down || out.rates || out.classes && !rule.exempt) {
        ("", (shaped == [false; 2]).then_some("--rate"))
    } else {
        return None;
    };
    let (name, cause) = (
        link.shown(),
        format!("{what}the rule '{}' has no effect", Plain(&rule.name)),
    );
    Some(match missing {
        Some(flag) => Code::RuleIdle.because(
            format!("{cause} without {flag}"),
            format!("run `rifo-user set {name} {flag} RATE`, a little below the line's rate"),
        ),
        None => Code::RuleIdle.because(
            format!("{cause}, since rules need the ranks of las and two lanes"),
            format!("run `rifo-user set {name} --rank las --download-rank las --lanes 2`"),
        ),
    })
}

/// The first of those. An ifb's rules are spoken of with its interface's.
pub fn idle_rules(link: &Link, record: &Record) -> Option<Warning> {
    let mut rules = record
        .plain_rules()
        .filter(|it| record.downloads_of.is_none() && it.pods.is_none());
    rules.find_map(|it| idle_rule(link, record, it))
}

/// What pods and namespaces have asked for in vain, each with its namespace. It is no fault of the node.
pub fn refusals(link: &Link, record: &Record) -> BTreeSet<(String, String)> {
    let mut all = BTreeSet::new();
    for rule in record
        .plain_rules()
        .filter(|_| record.downloads_of.is_none())
    {
        let Some(pods) = &rule.pods else { continue };
        let asks = !rule.effects().is_empty() && !pods.members.is_empty();
        let idle = idle_rule(link, record, rule).filter(|_| asks);
        let causes = (pods.refusals.iter().cloned()).chain(idle.map(|it| it.cause));
        all.extend(causes.map(|it| (pods.namespace.clone(), it)));
    }
    all
}

/// Says so of the first of those.
pub fn refusal(all: &BTreeSet<(String, String)>) -> Option<Warning> {
    let more = (all.len() > 1).then(|| format!(" (the first of {})", all.len()));
    Some(Code::PodRefused.because(
        format!("{}{}", Plain(&all.first()?.1), more.unwrap_or_default()),
        "correct the label or annotation, or the node's settings",
    ))
}

/// For lanes without a shaper, on a device that has never had a queue.
pub fn queueless(link: &Link) -> Warning {
    let cause = format!(
        "{} hands every packet on at once, so no queue will form in the lanes",
        link.shown()
    );
    Code::NoQueue.because(cause, "add --rate, a little below the real bottleneck")
}
