//! Carries a plan out, and undoes the first step if the second fails.

use std::os::fd::BorrowedFd;

use aya::maps::MapData;
use rifo_common::owner::REMEMBERED;
use rifo_common::queue::Unit;

use super::plan::Plan;
use super::{Applied, Session, download};
use crate::kernel::attached::Attached;
use crate::kernel::bpf::program::{Build, Program, Sorters, Spec};
use crate::kernel::bpf::{config, maps, migrate, rules, source};
use crate::kernel::hook::{Place, Slot};
use crate::kernel::netlink::qdisc::Node;
use crate::kernel::queue::Tree;
use crate::kernel::record::{Record, Totals};
use crate::kernel::{ifb, shaper};
use crate::settings::{Lanes, Options};
use crate::warning::{Code, Warning};
use crate::{Error, Result};

/// Both directions, or neither.
pub fn apply(session: &Session, plan: Plan) -> Result<Applied> {
    let (record, warnings) = if let Some(rate) = plan.record.download() {
        let (record, mut warnings) = one_way(session, plan)?;
        // The first error is the one worth reporting.
        let more = download::install(session, &record, rate).inspect_err(|_| drop(undo(session)));
        warnings.extend(more?);
        (record, warnings)
    } else {
        without_downloads(session, || one_way(session, plan))?
    };
    Ok(Applied::new(&record, warnings))
}

/// Removes whatever there is of ours.
pub fn remove(session: &Session) -> Result<Vec<Warning>> {
    without_downloads(session, || remove_one_way(session))
}

/// Brings the interface back to what the session found. That still holds the old program, with its
/// maps.
pub fn undo(before: &Session) -> Result<Vec<Warning>> {
    let now = Session::look(&before.netlink, before.link.clone())?;
    let Some(old) = &before.attached else {
        return remove(&now);
    };
    if old.record.download().is_none() {
        download::remove(&now)?;
    }
    // If someone had replaced our shaper, their qdisc is what must be there again.
    let shaper = (old.record.shaper.clone()).filter(|_| shaper::is_installed(&before.tree));
    let record = Record {
        shaper,
        ..old.record.clone()
    };
    let place = now.attached.as_ref().map_or(old.place, |it| it.place);
    let warnings = install(&now, (old.fd(), None), &record, (place, false))?;
    put_downloads_back(before).map(|()| warnings)
}

/// Removes the downloads if they are there, and then does `step`.
fn without_downloads<T>(session: &Session, step: impl FnOnce() -> Result<T>) -> Result<T> {
    let done = download::remove(session).and_then(|()| step());
    // Should this fail too, `status` describes what is left and `detach` removes it.
    done.inspect_err(|_| drop(put_downloads_back(session)))
}

fn put_downloads_back(before: &Session) -> Result<()> {
    let record = before.attached.as_ref().map(|it| &it.record);
    match record.and_then(|it| Some((it, it.download()?))) {
        Some((record, rate)) if !download::are_in_force(before, record)? => {
            download::install(before, record, rate).map(drop)
        }
        _ => Ok(()),
    }
}

/// The program and the qdiscs of one device.
pub fn one_way(session: &Session, mut plan: Plan) -> Result<(Record, Vec<Warning>)> {
    plan.record.start = Some(totals(session)?);
    let (new, record) = load(session, plan.record, Build::Plain)?;
    let programs = (new.fd(), new.sorters());
    let mut warnings = plan.warnings;
    match install(session, programs, &record, (plan.place, plan.moves)) {
        // Only trying shows whether the kernel has the kind of filter that the lanes need.
        Err(error)
            if error.is(libc::ENOENT) && programs.1.is_some() && record.options.lanes.is_none() =>
        {
            let options = Options {
                lanes: Some(Lanes::One),
                ..record.options
            };
            let mut plan = Plan::new(session, &plan.request, options)?;
            plan.record.rules = record.rules;
            let cause = "this kernel cannot sort packets into two lanes, so there is one";
            (plan.warnings).push(Code::NoLanes.because(cause, "install the module cls_bpf"));
            return one_way(session, plan);
        }
        installed => warnings.extend(installed?),
    }
    Ok((record, warnings))
}

fn totals(session: &Session) -> Result<Totals> {
    let counters = session.attached.as_ref().map(|it| it.maps.counters());
    let mut totals = Totals::new(
        &counters.transpose()?.unwrap_or_default(),
        session.link.sent_packets,
    );
    // What is queued now has passed the hook, and has yet to be sent.
    if let Some(Node { backlog, .. }) = session.tree.root() {
        totals.sent += u64::from(backlog.length(Unit::Packets, || session.link.frame()));
    }
    Ok(totals)
}

/// Puts a loaded program and its shaper in the place of what is there. If it `moves`, it joins the
/// hook before the old one leaves, so that a few packets are judged twice and none is missed.
fn install(
    session: &Session,
    (new, filters): (BorrowedFd<'_>, Option<Sorters<'_>>),
    record: &Record,
    (place, moves): (Place, bool),
) -> Result<Vec<Warning>> {
    let Session { netlink, link, .. } = session;
    let old = session.attached.as_ref();
    let slot = Slot {
        netlink,
        link,
        place,
        owns_clsact: record.owns_clsact,
        order: record.options.order.unwrap_or_default(),
    };
    let swap = || {
        old.map_or(Ok(()), |old| old.remove_strays(netlink, link))?;
        let Some(old) = old.filter(|_| moves) else {
            return slot.fill(new, old.map(Attached::fd));
        };
        let beside = Slot {
            owns_clsact: false,
            ..slot
        };
        beside.fill(new, None)?;
        let left = old.slot(netlink, link).vacate(old.fd());
        // The first error is the one worth reporting.
        left.inspect_err(|_| drop(beside.vacate(new)))
    };
    if record.shaper.is_none() {
        return without_shaper(session, swap);
    }
    swap()?;
    if let Err(error) =
        check_unchanged(session).and_then(|()| install_shaper(session, record, filters))
    {
        // Should these fail too, `status` describes what is left and `detach` removes it.
        let _ = put_qdiscs_back(session);
        let _ = match old {
            Some(old) => slot.fill(old.fd(), Some(new)),
            None => slot.vacate(new),
        };
        return Err(error);
    }
    Ok(Vec::new())
}

/// Loading takes a while, and a qdisc that has come meanwhile is in no record.
fn check_unchanged(session: &Session) -> Result<()> {
    let Session {
        netlink,
        link,
        tree,
        ..
    } = session;
    if !tree.is_configured() && Tree::read_qdiscs(netlink, link)?.is_configured() {
        return Err(Error::Refused(format!(
            "someone has just configured a qdisc on {}; run the command again",
            link.shown()
        )));
    }
    Ok(())
}

fn remove_one_way(session: &Session) -> Result<Vec<Warning>> {
    let Session { netlink, link, .. } = session;
    without_shaper(session, || {
        session.attached.as_ref().map_or(Ok(()), |it| {
            it.remove_strays(netlink, link)?;
            it.slot(netlink, link).vacate(it.fd())
        })
    })
}

/// Loads the program that a record describes, on the maps of the one attached.
pub fn load(session: &Session, mut record: Record, build: Build) -> Result<(Program, Record)> {
    let (mut fixed, mut live) = config::for_record(&record, &session.link)?;
    live.adapter = session.attached.as_ref().map_or(0, Attached::board);
    let tables = rules::tables(&record);
    fixed.rules = tables.index;

    let (mut inherit, mut outdated) = (Vec::new(), None);
    if let Some(old) = &session.attached {
        let (was, now) = (&old.record.settings, &record.settings);
        // A range of one source's ranks says nothing of another's.
        let same_ranks = (was.rank, was.rank_shift) == (now.rank, now.rank_shift);
        let flows = old.maps.get(maps::FLOWS).and_then(|map| map.info().ok());
        let same_table = flows.is_some_and(|info| info.max_entries() == fixed.flow_mask + 1);
        let same_flows = same_ranks && same_table;
        let seats = |it: &Record| it.discipline.lanes().and_then(|it| it.divided);
        let same_seats = old.record.is_ours() && seats(&old.record) == seats(&record);
        outdated = Some(old).filter(|it| same_flows && it.record.format < migrate::FLOWS_SINCE);
        for (map, keep) in [
            (maps::COUNTERS, true),
            (
                maps::TALLIES,
                rules::has_tallies(old) && fixed.rules.count != 0,
            ),
            (maps::STATE, same_ranks),
            (maps::DEVICES, same_flows && same_seats),
            (maps::FLOWS, same_flows && outdated.is_none()),
        ] {
            inherit.extend(old.maps.get(map).filter(|_| keep).map(|data| (map, data)));
        }
    }
    // Downloads read the table that their interface's program fills.
    let served = ifb::served(&session.netlink, &session.link)?;
    let keeper = served.as_ref().or(session.attached.as_ref());
    let owners = (keeper.filter(|it| it.record.is_ours())).and_then(|it| it.maps.get(maps::OWNERS));
    let is_full_size = |it: &&MapData| it.info().is_ok_and(|it| it.max_entries() == REMEMBERED);
    let needed = served.is_some() || config::remembers_owners(&fixed);
    inherit.extend((owners.filter(is_full_size).filter(|_| needed)).map(|it| (maps::OWNERS, it)));
    let spec = Spec {
        build,
        fixed,
        live,
        stretches: tables.stretches.len().try_into().unwrap_or(u32::MAX),
        inherit: &inherit,
    };
    let (program, read) = Program::for_qdisc(spec, record.watched(), record.forced_read)?;
    rules::store(&program, tables, &record, session.attached.as_ref())?;
    if let Some(old) = outdated {
        migrate::flows(&old.record, &old.maps, &program.maps()?)?;
    }
    record.read = read;
    program.bind_record(&record.encode()?)?;
    source::keep()?;
    Ok((program, record))
}

/// Removes our shaper if it is there, and then does `step`.
fn without_shaper(session: &Session, step: impl FnOnce() -> Result<()>) -> Result<Vec<Warning>> {
    if !shaper::is_installed(&session.tree) {
        return step().map(|()| Vec::new());
    }
    let restored = shaper::remove(&session.netlink, &session.link, &session.displaced())?;
    if let Err(error) = step() {
        if let Some(old) = &session.attached {
            // Should this fail too, `status` describes what is left and `detach` removes it.
            let _ = install_shaper(session, &old.record, None);
        }
        return Err(error);
    }
    let warning = restored.err().map(|error| {
        let remedy = format!("check `tc qdisc show dev {}`", session.link.shown());
        Code::NotRestored.because(error.explained(), remedy)
    });
    Ok(warning.into_iter().collect())
}

/// After an installation that failed, perhaps half way.
fn put_qdiscs_back(session: &Session) -> Result<()> {
    let Session {
        netlink,
        link,
        tree,
        ..
    } = session;
    match &session.attached {
        Some(old) if shaper::is_installed(tree) => install_shaper(session, &old.record, None),
        _ if !shaper::is_installed(tree) && shaper::is_installed(&Tree::read(netlink, link)?) => {
            shaper::remove(netlink, link, tree)?
        }
        _ => Ok(()),
    }
}

/// Loads filters if the lanes need them and none are given.
fn install_shaper(session: &Session, record: &Record, filters: Option<Sorters<'_>>) -> Result<()> {
    if record.shaper.is_none() {
        return Ok(());
    }
    let mut loaded = None;
    if record.discipline.lanes().is_some() && filters.is_none() {
        let (fixed, live) = config::for_record(record, &session.link)?;
        // The program of another release leaves no notes there, and ours would be stale.
        let attached = session.attached.as_ref().filter(|_| record.is_ours());
        let counters = attached.and_then(|it| it.maps.get(maps::COUNTERS));
        loaded = Some(Program::apart(&Spec {
            build: Build::Sorters,
            fixed,
            live,
            stretches: 0,
            inherit: &Vec::from_iter(counters.map(|it| (maps::COUNTERS, it))),
        })?);
    }
    let filters = filters.or(loaded.as_ref().and_then(Program::sorters));
    let design = record.design(&session.link, false, filters);
    shaper::install(&session.netlink, &session.link, &design)
}
