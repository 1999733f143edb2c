//! Adds and removes rules. Each change loads a program with the new tables, and swaps it in.

use super::{Applied, Change, Effect, Session, commit, set};
use crate::kernel::netlink::link::Link;
use crate::kernel::record::Record;
use crate::kernel::{fitness, rules};
use crate::settings::{Rule, pods};
use crate::text::Plain;
use crate::warning::{Code, Warning};
use crate::{Error, Result};

fn change(
    interface: &str,
    edit: impl FnOnce(&Link, &Record, &mut Vec<Rule>) -> Result<Vec<Warning>>,
) -> Result<Applied> {
    let session = Session::open(interface)?;
    let plan = set::as_it_is(&session)?;
    let mut all = plan.record.plain_rules().cloned().collect();
    let warnings = edit(&session.link, &plan.record, &mut all)?;
    let mut plan = plan.with_rules(&session, &pods::join(&all, &all))?;
    // The rest has been said when the interface was attached.
    plan.warnings.retain(|it| it.code == Code::RuleIdle);
    plan.warnings.extend(warnings);
    commit::apply(&session, plan)
}

/// Puts a rule after the interface's others, or in the place of the one that has its name.
///
/// # Errors
///
/// If RIFO is not attached, the rule has a mistake or could have no effect, or there are too many. The
/// interface is then as it was.
pub fn add_rule(interface: &str, rule: &Rule) -> Result<Applied> {
    rule.check().map_err(|it| Error::Refused(it.to_string()))?;
    change(interface, |link, record, all| {
        if let Some(idle) = fitness::idle_rule(link, record, rule) {
            return Err(Error::Refused(idle.to_string()));
        }
        match all.iter_mut().find(|it| it.name == rule.name) {
            Some(place) => place.clone_from(rule),
            None => all.insert(all.partition_point(|it| it.pods.is_none()), rule.clone()),
        }
        let hidden = rules::hidden(all.iter()).into_iter();
        let concerned = hidden.filter(|it| it.0 == rule || it.1 == rule);
        let limits = [
            rule.limit.zip(record.rate()),
            rule.download_limit.zip(record.download()),
        ];
        let loose = limits
            .into_iter()
            .flatten()
            .find(|it| it.0 >= it.1)
            .map(|(limit, rate)| {
                let cause =
                    format!("a limit of {limit} holds nothing back under a shaper of {rate}");
                Code::OddSetting.because(cause, "check its unit and its direction")
            });
        Ok(concerned.take(1).map(rules::hiding).chain(loose).collect())
    })
}

/// Removes the rule with this name.
///
/// # Errors
///
/// If RIFO is not attached, or there is no such rule.
pub fn remove_rule(interface: &str, name: &str) -> Result<Applied> {
    change(interface, |link, _, all| {
        let missing = || {
            let link = link.shown();
            Error::Refused(format!(
                "{link} has no rule '{}'; `rifo-user rule list {link}` names them",
                Plain(name)
            ))
        };
        all.remove(
            all.iter()
                .position(|it| it.name == name)
                .ok_or_else(missing)?,
        );
        Ok(Vec::new())
    })
}

/// Makes the pods' rules these, and keeps all else that the interface has.
pub(super) fn set_pods(session: &Session, name: &str, wanted: &[Rule]) -> Result<Change> {
    let before = &session.require_attached()?.record;
    let all = pods::join(before.plain_rules(), wanted);
    let plan = set::as_it_is(session)?.with_rules(session, &all)?;
    // The rest has been said before.
    let [now, known] = [&plan.record, before].map(|it| fitness::refusals(&session.link, it));
    let news = Vec::from_iter(fitness::refusal(&(&now - &known)));
    let mut change = Change::new(name, Effect::Changed, None, &news);
    change.rules = rules::differences(&before.rules, &plan.record.rules);
    commit::apply(session, plan).map(|_| change)
}
