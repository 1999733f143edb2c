//! Works out what a request means for an interface, or why it cannot be done. Changes nothing.

use rifo_common::maps::FORMAT;

use super::{Request, Session, advice};
use crate::kernel::hook::{self, Place};
use crate::kernel::queue::Tree;
use crate::kernel::record::{RELEASE, RateSource, Record, Shaper};
use crate::kernel::{fitness, gate, ifb, rules, shaper};
use crate::settings::{
    ASSUMED_BITS, Discipline, Download, LaneKinds, Lanes, LinkFacts, Options, Order, Rank, Rate,
    Read, Rule, Settings, Spelling,
};
use crate::text::Plain;
use crate::warning::{Code, Warning};
use crate::{Error, Result};

pub struct Plan {
    pub request: Request,
    pub record: Record,
    pub place: Place,
    /// Whether the program that is attached has another place.
    pub moves: bool,
    pub warnings: Vec<Warning>,
}

impl Plan {
    pub fn new(session: &Session, request: &Request, options: Options) -> Result<Self> {
        let (request, options) = at_links_speed(session, *request, options)?;
        let (request, mut warnings) = (&request, Vec::new());
        // The qdiscs as they would be without us.
        let mut underlying = if shaper::is_installed(&session.tree) {
            session.displaced()
        } else {
            session.tree.clone()
        };
        let lanes = choose_lanes(session, request, options, &mut warnings)?;
        let installs = request.rate.is_some() || lanes.is_some();
        let (link, rate_source) = if installs {
            underlying = displace(session, request)?;
            let was_shaped = shaper::rate(&session.tree).is_some();
            if !shaper::is_installed(&session.tree) || request.rate.is_some() && !was_shaped {
                warnings.extend(fitness::displacing(&underlying, request.rate.is_some()));
            }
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
            survey(session, request, &underlying, options)?
        };
        let scheduler = underlying
            .watched(request.qdisc)
            .and_then(|it| underlying.scheduler(it));
        let discipline = match lanes {
            Some(kinds) => Discipline::Lanes(kinds),
            None if !installs && scheduler.is_some() && !request.tuning.is_deliberate() => {
                Discipline::Foreign
            }
            None => Discipline::Fifo,
        };
        let mut settings = options.resolve(request.tuning, &link, discipline);
        if lanes.and_then(|it| it.divided).is_some() {
            settings.share = options.between(settings.rank);
        }
        check_framing(session, &settings)?;
        if discipline == Discipline::Foreign {
            warnings.push(fitness::only_counting(
                &session.link,
                &underlying,
                request.qdisc,
            ));
        } else if !installs {
            warnings.extend(fitness::limit(link.limit, &settings, link.frame));
            warnings.extend(fitness::reading(&underlying, request.qdisc));
        } else if request.rate.is_none() && session.link.up && underlying.watched(None).is_none() {
            warnings.push(fitness::queueless(&session.link));
        }
        // Whoever asks only for downloads means these for them.
        let outgoing = installs || options.download_rate().is_none();
        let meant = Options {
            share: options.share.filter(|_| outgoing),
            ..options
        };
        warnings.extend(advice::on(request, meant, &settings, &link));

        let (old, order) = (session.attached.as_ref(), options.order.unwrap_or_default());
        let (place, owns_clsact, moves) = choose_place(session, request, order, &mut warnings)?;
        let record = Record {
            format: FORMAT,
            release: RELEASE.into(),
            tuning: request.tuning,
            options,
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
            owns_ingress: prepare_downloads(session, options, owns_clsact)?,
            downloads_of: session.link.serves.map(|_| session.link.name.clone()),
            shaper: installs.then_some(Shaper {
                rate: request.rate,
                displaced: underlying,
            }),
            flow_key: old.map_or_else(random_key, |old| old.record.flow_key),
            start: None,
            rules: old.map(|it| it.record.rules.clone()).unwrap_or_default(),
        };
        warnings.extend(fitness::idle_rules(&session.link, &record));
        Ok(Self {
            request: *request,
            record,
            place,
            moves,
            warnings,
        })
    }

    /// Refuses settings of the line that were given just now, and that nothing would use.
    pub fn given(self, options: Options) -> Result<Self> {
        if options.describes_a_line() && self.record.rate().or(self.record.download()).is_none() {
            return Err(Error::Refused(
                "--overhead, --mpu and --link-layer tell a shaper how to count, and there is none; \
                 add --rate or --download"
                    .into(),
            ));
        }
        Ok(self)
    }

    /// With these rules in the place of those that the interface has.
    pub fn with_rules(mut self, session: &Session, rules: &[Rule]) -> Result<Self> {
        if let Some(why) = Rule::excess(rules) {
            return Err(Error::Refused(why));
        }
        self.record.rules = rules::number(rules, &self.record.rules);
        self.warnings.retain(|it| it.code != Code::RuleIdle);
        self.warnings
            .extend(fitness::idle_rules(&session.link, &self.record));
        Ok(self)
    }

    /// Whether the device is as this would leave it.
    pub fn is_in_force(&self, session: &Session) -> Result<bool> {
        let Session {
            netlink,
            link,
            tree,
            ..
        } = session;
        let Some(old) = &session.attached else {
            return Ok(false);
        };
        // What a shaper displaced, and how the queue is read, follow from the rest.
        let same = Record {
            read: old.record.read,
            start: old.record.start,
            shaper: old.record.shaper.clone(),
            ..self.record.clone()
        };
        Ok(same == old.record
            && !self.moves
            && old.strays.is_empty()
            && self.record.rate() == old.record.rate()
            && self.record.is_shaped_by(tree, link)
            && self.record.has_its_lanes(netlink, link, tree)?)
    }

    /// Leaves the program where it is among its neighbours.
    pub fn stay(&mut self, session: &Session) {
        if let Some(old) = &session.attached {
            (self.place, self.moves) = (old.place, false);
        }
    }
}

/// Works out the rates that are shares of the link's speed, or are found.
fn at_links_speed(
    session: &Session,
    mut request: Request,
    mut options: Options,
) -> Result<(Request, Options)> {
    let rate = |flag, spelling: Option<Spelling>| {
        // An ifb is given the rate that its interface has worked out.
        let Some(spelling) =
            spelling.filter(|it| it.is_relative() && session.link.serves.is_none())
        else {
            return Ok(None);
        };
        let (speed, old) = (
            session.netlink.speed(&session.link),
            session.attached.as_ref(),
        );
        let mut known = old.iter().flat_map(|it| it.record.spellings());
        let before = known
            .find(|it| (it.0, it.2) == (flag, spelling))
            .map(|it| it.1);
        if let Some(span) = spelling
            .span()
            .filter(|it| speed.is_some() || !it.needs_speed())
        {
            let found = before.filter(|_| old.is_some_and(|it| it.adapter().is_some()));
            return Ok(found.or(Some(span.bounds(speed)[1])));
        }
        // A link without a carrier has no speed, and keeps the rate that it had.
        let rate = speed
            .zip(spelling.share())
            .map(|it| it.0.times(it.1))
            .or(before);
        rate.map(Some).ok_or_else(|| {
            Error::Refused(format!(
                "{flag} is a share of the link's speed, and {} reports none; connect it, or give a \
                 rate such as 950mbit",
                session.link.shown()
            ))
        })
    };
    request.rate = rate("--rate", options.rate_spelling)?.or(request.rate);
    let download = rate("--download", options.download_spelling)?;
    options.download = download.map(Download::To).or(options.download);
    Ok((request, options))
}

/// Checks what downloads need. Returns whether the clsact qdisc is, or will be, made for them.
fn prepare_downloads(session: &Session, options: Options, owns_clsact: bool) -> Result<bool> {
    let Session { netlink, link, .. } = session;
    if options.download_rate().is_none() {
        return Ok(false);
    }
    ifb::check(netlink, link)?;
    gate::check(netlink, link)?;
    let owned = (session.attached.as_ref()).is_some_and(|it| it.record.owns_ingress);
    Ok(owned || !owns_clsact && hook::ingress_qdisc(netlink, link)?.is_none())
}

/// Where the program goes, whether the clsact qdisc is ours, and whether that is a new place.
fn choose_place(
    session: &Session,
    request: &Request,
    order: Order,
    warnings: &mut Vec<Warning>,
) -> Result<(Place, bool, bool)> {
    let Session { netlink, link, .. } = session;
    let Some(old) = &session.attached else {
        let (place, owns_clsact) = hook::choose(netlink, link, request.hook, order)?;
        if let (Order::First, Place::Clsact { priority: 2.., .. }) = (order, place) {
            warnings.push(Code::NotFirst.because(
                "another filter holds priority 1, and RIFO sees no packet that it accepts outright",
                "move it to a later priority, then attach again",
            ));
        }
        return Ok((place, owns_clsact, false));
    };
    if request.hook.is_some_and(|hook| hook != old.place.hook()) {
        return Err(Error::Refused(format!(
            "RIFO is attached to {} through {}; detach it first to change the hook",
            link.shown(),
            old.place.hook()
        )));
    }
    let (place, _) = hook::choose(netlink, link, Some(old.place.hook()), order)?;
    let moves = place.improves_on(old.id, order, &hook::occupants(netlink, link)?);
    Ok((
        if moves { place } else { old.place },
        old.record.owns_clsact,
        moves,
    ))
}

/// `None` for one lane.
fn choose_lanes(
    session: &Session,
    request: &Request,
    options: Options,
    warnings: &mut Vec<Warning>,
) -> Result<Option<LaneKinds>> {
    const LACKING: &str = "this kernel has no htb qdisc to build two lanes from";
    let rank = request.tuning.rank.unwrap_or_default();
    let by_default = request.rate.is_some()
        && matches!(rank, Rank::Las | Rank::Dscp)
        && !options.is_papers(&request.tuning);
    if !options
        .lanes
        .map_or(by_default, |lanes| lanes == Lanes::Two)
    {
        return Ok(None);
    }
    let Session { netlink, link, .. } = session;
    let wish = (rank, options.between(rank));
    let kinds = shaper::lanes::available(netlink, (link, &session.tree), wish, request.rate)?;
    match (kinds, options.lanes) {
        (Some(_), _) => {}
        (None, None) => warnings.push(Code::NoLanes.because(
            format!("{LACKING}, so there is one"),
            "install the module sch_htb",
        )),
        (None, Some(_)) => {
            return Err(Error::Refused(format!(
                "{LACKING}; install the module sch_htb, or use --lanes 1"
            )));
        }
    }
    // A rate that is found must be free to move without other lanes.
    let is_found = options.spans()[0].is_some();
    Ok(kinds.map(|it| shaper::lanes::at_rate(it, request.rate.filter(|_| !is_found))))
}

/// From the standard library's keys, which the kernel seeds: a sender must not be able to aim at
/// another flow's slot.
#[expect(clippy::cast_possible_truncation, reason = "any 32 bits will do")]
fn random_key() -> u32 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(()) as u32
}

/// Returns the qdiscs that ours are to displace, with all that it takes to restore them.
fn displace(session: &Session, request: &Request) -> Result<Tree> {
    let (tree, name) = (&session.tree, session.link.shown());
    let flag = request.rate.map_or("--lanes 2", |_| "--rate");
    if let Some(handle) = request.qdisc {
        return Err(Error::Refused(format!(
            "{flag} would replace the qdiscs of {name}, among them {handle}, which --qdisc names; \
             attach with one or the other"
        )));
    }
    if shaper::is_installed(tree) {
        return Ok(session.displaced());
    }
    if tree.is_configured() && !request.replace_qdisc {
        let kind = Plain(tree.root().map_or("", |root| &root.kind));
        return Err(Error::Refused(format!(
            "{name} has a {kind} qdisc that someone configured; leave out {flag} to work on top of \
             it, or attach with --replace-qdisc to displace it until detach"
        )));
    }
    let tree = tree.clone().with_filters(&session.netlink, &session.link)?;
    match shaper::obstacle(&tree) {
        None => Ok(tree),
        Some(part) => Err(Error::Refused(format!(
            "detach could not restore {name} as it is, because of {part}; leave out {flag} to work \
             on top of it, or keep the commands that made it and run `tc qdisc del dev {name} root`"
        ))),
    }
}

/// The facts of the queue that is already there.
fn survey(
    session: &Session,
    request: &Request,
    tree: &Tree,
    options: Options,
) -> Result<(LinkFacts, RateSource)> {
    let link = &session.link;
    let name = link.shown();
    let Some(qdisc) = tree.watched(request.qdisc) else {
        if options.download_rate().is_some() && request.qdisc.is_none() {
            // The program has no work then, but it holds the record.
            let ((rate, source), frame, limit) = (speed(session), link.frame(), None);
            return Ok((LinkFacts { rate, frame, limit }, source));
        }
        return Err(Error::Refused(match request.qdisc {
            Some(handle) => format!(
                "{name} has no qdisc {handle} with a queue; `tc qdisc show dev {name}` lists them"
            ),
            None if shaper::is_installed(&session.tree) => format!(
                "without --rate, {name} would lose its shaper and have no queue to read; give \
                 --rate again, as `rifo-user set` does by itself, or run `rifo-user detach {name}`"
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
