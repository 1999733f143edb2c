//! Takes one step on one interface. It never waits for another command.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::ledger::{Job, Outcome, REPAIRS};
use super::step::Step;
use crate::control::adapt::{Adapter, Running};
use crate::control::batch::{self, Target};
use crate::control::roster::Port;
use crate::control::{Change, Effect, Mode, Session, rules, set};
use crate::kernel::attached::Attached;
use crate::kernel::bpf::layout::Kernel;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::privileges::{self, NET_ADMIN, SYS_ADMIN};
use crate::kernel::queue::Tree;
use crate::kernel::{ifb, shaper};
use crate::settings::{Rule, pods};
use crate::snapshot::Snapshot;
use crate::warning::{Code, Warning};
use crate::{Error, Result};

/// No command that is under way causes these for just a moment.
const LASTING: [Code; 4] = [
    Code::Bypassed,
    Code::DownloadBypassed,
    Code::OnlyCounting,
    Code::NotAttached,
];

/// Whether the fault is in the process or the kernel, and so is that of every interface.
fn is_hopeless(error: &Error) -> bool {
    match error {
        Error::Privileges { .. } => privileges::lacks(NET_ADMIN) || privileges::lacks(SYS_ADMIN),
        Error::Btf(_) => Kernel::open().is_err(),
        _ => false,
    }
}

/// `netlink` may have a listing. Fails only for what no waiting will cure.
pub fn perform(
    netlink: &Arc<Netlink>,
    job: Job,
    mode: Mode,
    adapters: &mut HashMap<u32, Running>,
) -> Result<Outcome> {
    let (index, mut touched) = (job.index, false);
    let attempt = || match netlink.numbered(index)? {
        Some(link) if Port::of(&link) == job.port => {
            let follows = job.adapts && job.step == Step::Inspect && mode == Mode::Change;
            let followed = if follows {
                adapt(&link, adapters)
            } else {
                Ok(())
            };
            // What is broken is mended even if the line cannot be followed.
            match take(netlink, link, job, mode, &mut touched)? {
                Outcome::Well => followed.map(|()| Outcome::Well),
                outcome => Ok(outcome),
            }
        }
        link => Ok(Outcome::Overtaken(link.as_ref().map(Port::of))),
    };
    let error = match attempt() {
        Err(Error::Busy(_)) => return Ok(Outcome::Busy),
        Err(error) if !is_hopeless(&error) => error,
        outcome => return outcome,
    };
    if let Ok(None) = netlink.numbered(index) {
        return Ok(Outcome::Overtaken(None));
    }
    let refused = matches!(error, Error::Refused(_)) && !touched;
    let why = format!("waiting, because {}", error.explained());
    Ok(if refused {
        Outcome::Hindered(why)
    } else {
        Outcome::Failed(why)
    })
}

/// Has someone follow the line, unless someone does.
fn adapt(link: &Link, adapters: &mut HashMap<u32, Running>) -> Result<()> {
    let runs = adapters.get_mut(&link.index).map(Running::check);
    if runs.transpose()? != Some(true)
        && let Some(adapter) = Adapter::resume(link)?
    {
        adapters.insert(link.index, Running::start(adapter)?);
    }
    Ok(())
}

fn take(
    netlink: &Arc<Netlink>,
    link: Link,
    job: Job,
    mode: Mode,
    touched: &mut bool,
) -> Result<Outcome> {
    match job.step {
        Step::Grant(section) => {
            let (wish, options, rules) = *section;
            let target = Target {
                link,
                wish,
                options,
                rules,
                optional: false,
            };
            let change = target.foresee(netlink)?;
            if change.effect == Effect::Unchanged || mode == Mode::DryRun {
                return Ok(Outcome::Granted(change));
            }
            let mut step = batch::Step::new(Session::hold(&target.link, Duration::ZERO)?, &target)?;
            *touched = true;
            step.commit()?;
            Ok(Outcome::Granted(step.change))
        }
        Step::Survey if matches!(Attached::find(netlink, &link), Ok(Some(_))) => {
            Ok(Outcome::Unmanaged)
        }
        Step::Sweep if mode == Mode::Change && ifb::is_orphan(netlink, &link) => {
            // This is housekeeping, and `status` reports what it fails to do.
            let _ = ifb::delete(netlink, &link);
            Ok(Outcome::Well)
        }
        Step::Inspect if mode == Mode::Change => inspect(netlink, &link, &job, touched),
        _ => Ok(Outcome::Well),
    }
}

fn inspect(netlink: &Netlink, link: &Link, job: &Job, touched: &mut bool) -> Result<Outcome> {
    let left_alone = |warning| Ok(Outcome::Hindered(format!("left alone, although {warning}")));
    let pods_due = |has: Option<Vec<Rule>>| {
        let (has, wanted) = has.zip(job.pods.as_deref())?;
        (has != pods::join(&has, wanted)).then_some(wanted)
    };
    let (fault, has) = trouble(netlink, link)?;
    match fault {
        _ if pods_due(has).is_some() => {}
        None => return Ok(Outcome::Well),
        Some((warning, _)) if LASTING.contains(&warning.code) => return left_alone(warning),
        Some(_) => {}
    }
    // Under the lock, no command is half done.
    let session = Session::hold(link, Duration::ZERO)?;
    let (fault, has) = trouble(&session.netlink, &session.link)?;
    match fault {
        _ if let Some(pods) = pods_due(has) => {
            *touched = true;
            rules::set_pods(&session, &job.name, pods).map(Outcome::PodsSet)
        }
        None => Ok(Outcome::Well),
        Some((warning, false)) => left_alone(warning),
        Some((warning, true)) if !job.may_mend => Ok(Outcome::Hindered(format!(
            "waiting after {} repairs in a minute, although {}; find what undoes them",
            REPAIRS.0, warning.cause
        ))),
        Some((warning, true)) => {
            *touched = true;
            let (applied, remedy) = (set::mend(&session)?, "it has been mended".into());
            let repair = [Warning { remedy, ..warning }];
            let change = Change::new(&job.name, Effect::Changed, Some(applied), &repair);
            Ok(Outcome::Mended(change))
        }
    }
}

/// Something that is wrong with an attachment, and whether it is ours to mend.
type Fault = (Warning, bool);

/// The first of those, and the attachment's rules unless a change of them would undo what someone has done.
fn trouble(netlink: &Netlink, link: &Link) -> Result<(Option<Fault>, Option<Vec<Rule>>)> {
    let tree = Tree::read_qdiscs(netlink, link)?;
    let Some(Snapshot { notices, rules, .. }) = Snapshot::read(netlink, link, &tree)? else {
        let remedy = "attach it, or reload the service";
        let warning = Code::NotAttached.because("it has been detached", remedy);
        return Ok((Some((warning, false)), None));
    };
    let find = |codes: &[Code]| notices.iter().find(|it| codes.contains(&it.code)).cloned();
    // Mending our own qdiscs must not undo what someone has done to them on purpose.
    let as_built = find(&[Code::ShaperChanged]).is_none();
    let untouched = as_built && !shaper::is_shared(&tree, link);
    let broken = find(&[Code::ShaperMissing, Code::QueueDeleted, Code::LanesBroken]);
    let idle = find(&[
        Code::NoQueue,
        Code::ImpossibleLength,
        Code::TooManyCpus,
        Code::ShaperChanged,
    ]);
    let stale = find(&[Code::FramesTooLarge, Code::LinkChanged]);
    let downloads = find(&[Code::DownloadBroken, Code::DownloadStale]);
    let is_whole = as_built && broken.is_none() && downloads.is_none();
    let rules = is_whole.then(|| rules.into_iter().map(|it| it.rule).collect());
    let first = (broken.map(|it| (it, untouched)))
        .or(downloads.map(|it| (it, as_built)))
        .or(idle.map(|it| (it, false)))
        .or(stale.map(|it| (it, true)))
        .or(find(&LASTING).map(|it| (it, false)));
    Ok((first, rules))
}
