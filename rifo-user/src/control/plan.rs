//! Works out what a request means for an interface, or why it cannot be done. Changes nothing.

use rifo_common::maps::FORMAT;

use super::{Request, Session};
use crate::kernel::hook::{self, Place};
use crate::kernel::netlink::qdisc::Node;
use crate::kernel::queue::Tree;
use crate::kernel::record::{RateSource, Record, Shaper};
use crate::kernel::shaper;
use crate::settings::{
    Discipline, LaneKinds, Lanes, LinkFacts, Options, Rank, Rate, Read, Settings,
};
use crate::text::Plain;
use crate::{Error, Result, snapshot};

/// For a driver that reports no speed, as virtual ones often do not.
const ASSUMED_BITS: u64 = 1_000_000_000;

pub struct Plan {
    pub record: Record,
    pub place: Place,
    pub warnings: Vec<String>,
}

impl Plan {
    pub fn new(session: &Session, request: &Request, options: &Options) -> Result<Self> {
        let mut warnings = Vec::new();
        // The qdiscs as they would be without us.
        let underlying = if shaper::is_installed(&session.tree) {
            session.displaced()
        } else {
            session.tree.clone()
        };
        let lanes = choose_lanes(session, request, options, &mut warnings)?;
        let installs = request.rate.is_some() || lanes.is_some();
        let (link, rate_source) = if installs {
            check_displacement(session, request, &mut warnings)?;
            let shaped = request.rate.map(|rate| (rate, RateSource::Shaper));
            let (rate, source) = shaped.unwrap_or_else(|| speed(session));
            let frame = session.link.frame();
            (
                LinkFacts {
                    rate,
                    frame,
                    limit: None,
                },
                source,
            )
        } else {
            survey(session, request, &underlying)?
        };
        let scheduler = underlying
            .watched(request.qdisc)
            .and_then(|it| underlying.scheduler(it));
        let discipline = match lanes {
            Some(kinds) => Discipline::Lanes(kinds),
            None if !installs && scheduler.is_some() && !is_deliberate(request) => {
                Discipline::Foreign
            }
            None => Discipline::Fifo,
        };
        let settings = request.tuning.resolve_over(&link, discipline);
        check_framing(session, &settings)?;
        if discipline == Discipline::Foreign {
            warnings.push(snapshot::foreign_warning(
                &session.link,
                &underlying,
                request.qdisc,
            ));
        } else if !installs {
            warnings.extend(snapshot::limit_warning(link.limit, &settings, link.frame));
            warnings.extend(underlying.caveat(request.qdisc).map(String::from));
        } else if request.rate.is_none() && session.link.up && underlying.watched(None).is_none() {
            warnings.push(format!(
                "{} hands every packet on at once, so no queue will form in the lanes; add --rate, \
                 a little below the real bottleneck",
                session.link.shown()
            ));
        }
        warnings.extend(advice(request, &settings, &link));

        let old = session.attached.as_ref();
        let (place, owns_clsact) = match old {
            Some(old) if request.hook.is_some_and(|hook| hook != old.place.hook()) => {
                return Err(Error::Refused(format!(
                    "RIFO is attached to {} through {}; detach it first to change the hook",
                    session.link.shown(),
                    old.place.hook()
                )));
            }
            Some(old) => (old.place, old.record.owns_clsact),
            None => hook::choose(&session.netlink, &session.link, request.hook)?,
        };
        if let (None, Place::Clsact { priority: 2.., .. }) = (old, place) {
            warnings.push(
                "another filter holds priority 1, and RIFO sees no packet that it accepts outright; \
                 move it to a later priority, then detach and attach".into(),
            );
        }
        let record = Record {
            format: FORMAT,
            release: env!("CARGO_PKG_VERSION").into(),
            tuning: request.tuning,
            options: *options,
            settings,
            discipline,
            link,
            rate_source,
            qdisc: request.qdisc,
            hook: place.hook(),
            // Until the loader knows better.
            read: Read::Probe,
            forced_read: request.read,
            owns_clsact,
            shaper: installs.then_some(Shaper {
                rate: request.rate,
                displaced: underlying,
            }),
            flow_key: old.map_or_else(random_key, |old| old.record.flow_key),
        };
        Ok(Self {
            record,
            place,
            warnings,
        })
    }
}

/// Whether the operator has said what should be dropped: by sizing the queue, or by giving ranks.
fn is_deliberate(request: &Request) -> bool {
    let given = matches!(
        request.tuning.rank,
        Some(Rank::Mark(_) | Rank::Priority | Rank::Header(_))
    );
    given || request.tuning.sizes_the_queue()
}

/// `None` for one lane.
fn choose_lanes(
    session: &Session,
    request: &Request,
    options: &Options,
    warnings: &mut Vec<String>,
) -> Result<Option<LaneKinds>> {
    const LACKING: &str = "this kernel has no htb qdisc to build two lanes from";
    let rank = request.tuning.rank.unwrap_or_default();
    let by_default = request.rate.is_some()
        && matches!(rank, Rank::Las | Rank::Dscp)
        && !request.tuning.sizes_the_queue();
    if !options
        .lanes
        .map_or(by_default, |lanes| lanes == Lanes::Two)
    {
        return Ok(None);
    }
    let kinds = shaper::lanes::available(&session.netlink, &session.link, rank, request.rate)?;
    match (kinds, options.lanes) {
        (Some(_), _) => {}
        (None, None) => warnings.push(format!(
            "{LACKING}, so there is one; install the module sch_htb"
        )),
        (None, Some(_)) => {
            return Err(Error::Refused(format!(
                "{LACKING}; install the module sch_htb, or use --lanes 1"
            )));
        }
    }
    Ok(kinds)
}

/// From the standard library's keys, which the kernel seeds: a sender must not be able to aim at
/// another flow's slot.
#[expect(clippy::cast_possible_truncation, reason = "any 32 bits will do")]
fn random_key() -> u32 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(()) as u32
}

fn check_displacement(
    session: &Session,
    request: &Request,
    warnings: &mut Vec<String>,
) -> Result<()> {
    let (tree, name) = (&session.tree, session.link.shown());
    let flag = request.rate.map_or("--lanes 2", |_| "--rate");
    if let Some(handle) = request.qdisc {
        return Err(Error::Refused(format!(
            "{flag} would replace the qdiscs of {name}, among them {handle}, which --qdisc names; \
             attach with one or the other"
        )));
    }
    if shaper::is_installed(tree) || !tree.is_configured() {
        return Ok(());
    }
    if !request.replace_qdisc {
        let kind = Plain(tree.root().map_or("", |root| &root.kind));
        return Err(Error::Refused(format!(
            "{name} has a {kind} qdisc that someone configured; leave out {flag} to work on top of \
             it, or attach with --replace-qdisc to displace it until detach"
        )));
    }
    let mut filtered = false;
    for node in tree
        .qdiscs
        .iter()
        .chain(&tree.classes)
        .filter(|node| node.handle != 0)
    {
        filtered |= !session
            .netlink
            .filters(session.link.index, node.handle)?
            .is_empty();
    }
    let doubtful = |qdisc: &&Node| qdisc.handle != 0 && !shaper::can_rebuild(qdisc);
    if let Some(qdisc) = tree.qdiscs.iter().find(doubtful) {
        let kind = Plain(&qdisc.kind);
        warnings.push(format!(
            "detach may be unable to restore the {kind} qdisc; keep the commands that made it"
        ));
    }
    if filtered || tree.qdiscs.iter().any(|qdisc| qdisc.size_table) {
        warnings.push(
            "detach will restore the displaced qdiscs and classes, but not their filters or size \
             tables"
                .into(),
        );
    }
    Ok(())
}

/// The facts of the queue that is already there.
fn survey(session: &Session, request: &Request, tree: &Tree) -> Result<(LinkFacts, RateSource)> {
    let link = &session.link;
    let name = link.shown();
    let Some(qdisc) = tree.watched(request.qdisc) else {
        return Err(Error::Refused(match request.qdisc {
            Some(handle) => format!(
                "{name} has no qdisc {handle} with a queue; `tc qdisc show dev {name}` lists them"
            ),
            None if shaper::is_installed(&session.tree) => format!(
                "without --rate, {name} would lose its shaper and have no queue to read; give \
                 --rate again, or use `rifo-user set` to change only some settings"
            ),
            None if tree.root().is_none() && !link.up => format!(
                "{name} is down and has no queue yet; bring it up first, or give --rate to install \
                 one"
            ),
            None => format!(
                "{name} has no queue to read (its qdisc is noqueue); give --rate, such as --rate \
                 100mbit, to install one, or attach to the device underneath"
            ),
        }));
    };
    let shaped = tree.rate(qdisc).map(|rate| (rate, RateSource::Qdisc));
    let (rate, source) = shaped.unwrap_or_else(|| speed(session));
    let facts = LinkFacts {
        rate,
        frame: link.frame(),
        limit: tree.limit(qdisc, link),
    };
    Ok((facts, source))
}

fn speed(session: &Session) -> (Rate, RateSource) {
    match session.netlink.speed(&session.link) {
        Some(rate) => (rate, RateSource::Driver),
        None => (Rate::from_bits(ASSUMED_BITS), RateSource::Assumed),
    }
}

fn check_framing(session: &Session, settings: &Settings) -> Result<()> {
    let link = &session.link;
    if link.framing().is_none() && !matches!(settings.rank, Rank::Mark(_) | Rank::Priority) {
        return Err(Error::Refused(format!(
            "RIFO cannot find the IP header on {} (hardware type {}); use --rank mark or --rank \
             priority",
            link.shown(),
            link.hardware_type
        )));
    }
    Ok(())
}

/// Settings that are valid but unlikely to do what was meant.
fn advice(request: &Request, settings: &Settings, link: &LinkFacts) -> Vec<String> {
    let mut advice = Vec::new();
    let shift = u32::from(settings.rank_shift);
    match settings.rank {
        Rank::Mark(mask) if mask.trailing_zeros() >= 16 + shift => advice.push(format!(
            "every mark under the mask {mask:#x} saturates at rank 65535; add --rank-shift {}",
            mask.trailing_zeros()
        )),
        Rank::Mark(_) | Rank::Priority => {}
        rank if shift != 0 => {
            advice.push(format!(
                "--rank-shift applies to mark and priority, not to {rank}"
            ));
        }
        _ => {}
    }
    if request.qdisc.is_some() && !matches!(settings.rank, Rank::Mark(_) | Rank::Header(_)) {
        advice.push(
            "RIFO runs before the qdisc classifies, so it judges every ranked packet by this one \
             queue; use --rank mark to rank only the traffic that goes there"
                .into(),
        );
    }
    if settings.buffer.bytes(link.frame) < link.frame.into() {
        advice.push(format!(
            "B is {} bytes, less than one full packet; a number without a unit counts packets",
            settings.buffer.size
        ));
    }
    advice
}
