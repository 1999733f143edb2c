//! Changes some settings of an attachment, and keeps the others.

use super::plan::Plan;
use super::{Applied, Request, Session, commit, retune};
use crate::Result;
use crate::kernel::shaper;
use crate::settings::{Lanes, Options, Rate, Setting, Spelling, Tuning};
use crate::warning::Code;

/// Changes the settings given and keeps the others. Defaults follow a new `rate`.
///
/// # Errors
///
/// As [`super::attach_with`], and if RIFO is not attached.
pub fn set_with(
    interface: &str,
    tuning: &Tuning,
    rate: Option<Rate>,
    options: &Options,
) -> Result<Applied> {
    set_and_unset(interface, tuning, rate, options, &[])
}

/// As [`set_with`], after the settings in `unset` have gone back to their defaults.
///
/// # Errors
///
/// As [`set_with`].
pub fn set_and_unset(
    interface: &str,
    tuning: &Tuning,
    rate: Option<Rate>,
    options: &Options,
    unset: &[Setting],
) -> Result<Applied> {
    let session = Session::open(interface)?;
    let record = &session.require_attached()?.record;
    let download = options.download_rate();
    let rates = Options {
        download: download.and(options.download),
        rate_spelling: options.rate_spelling,
        download_spelling: options.download_spelling,
        ..Options::default()
    };
    // A change in place leaves the record as it is, and with it the way that each rate was written.
    let is_alike = |given: Option<Rate>, now: Option<Spelling>, before| {
        given.is_none() || now == before && !now.is_some_and(Spelling::is_relative)
    };
    if (tuning, options, unset) == (&Tuning::default(), &rates, &[])
        && rate.or(download).is_some()
        && is_alike(rate, options.rate_spelling, record.options.rate_spelling)
        && is_alike(
            download,
            options.download_spelling,
            record.options.download_spelling,
        )
        && let Some(applied) = retune::attempt(&session, rate, download)?
    {
        return Ok(applied);
    }
    let mut plan = replan(&session, (tuning, rate, *options), unset)?;
    let asked = options.lanes.is_some() || unset.contains(&Setting::Lanes);
    let lost = (record.settings.lanes, plan.record.settings.lanes) == (Lanes::Two, Lanes::One);
    if lost && !asked && plan.record.shaper.is_some() {
        plan.warnings.push(Code::OddSetting.because(
            "the urgent lane is gone, since one lane is the default for these ranks",
            "add --lanes 2 to keep it",
        ));
    }
    session.tidy_after(commit::apply(&session, plan.given(*options)?))
}

fn replan(
    session: &Session,
    (tuning, rate, options): (&Tuning, Option<Rate>, Options),
    unset: &[Setting],
) -> Result<Plan> {
    let record = &session.require_attached()?.record;
    let (mut chosen, mut older) = (record.tuning, record.options);
    for setting in unset {
        setting.forget(&mut chosen, &mut older);
    }
    // If someone has replaced our qdiscs, only a new --rate or --lanes says that they want them back.
    let installed = shaper::is_installed(&session.tree);
    (older.lanes).take_if(|lanes| *lanes == Lanes::Two && !installed && rate.is_none());
    let kept = (record.rate()).filter(|_| installed && !unset.contains(&Setting::Rate));
    (older.rate_spelling).take_if(|_| rate.is_some() || kept.is_none());
    let tuning = tuning.over(chosen);
    let has_lanes = record.discipline.lanes().is_some() || record.download().is_some();
    older.resized = tuning.sizes_the_queue() && has_lanes && !older.is_papers(&record.tuning);
    let request = Request {
        rate: rate.or(kept),
        replace_qdisc: false,
        qdisc: record.qdisc,
        hook: None,
        read: record.forced_read,
        tuning,
    };
    let mut plan = Plan::new(session, &request, options.over(older))?;
    if options.order.is_none() && !unset.contains(&Setting::Order) {
        plan.stay(session);
    }
    Ok(plan)
}

/// The settings that are in force, with the defaults worked out again.
pub(super) fn as_it_is(session: &Session) -> Result<Plan> {
    let record = &session.require_attached()?.record;
    let options = Options {
        order: None,
        ..record.options
    };
    replan(session, (&Tuning::default(), record.rate(), options), &[])
}

/// Works the defaults out again, and puts back our qdiscs if they are gone.
pub(super) fn mend(session: &Session) -> Result<Applied> {
    commit::apply(session, as_it_is(session)?)
}
