//! Brings many interfaces to their settings: all of them, or none.

use std::sync::Arc;

use super::plan::Plan;
use super::{Applied, Request, Session, commit, download};
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::{ifb, lock, process, rules};
use crate::settings::{Options, Rule, pods};
use crate::text::Plain;
use crate::warning::{Code, Warning, texts};
use crate::{Error, Result};

/// How one interface should be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wish {
    /// Its name.
    pub interface: String,
    /// As for [`super::attach_with`], or `None` for no RIFO.
    pub request: Option<Request>,
}

/// Whether to act.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Make the changes.
    Change,
    /// Only work them out.
    DryRun,
}

/// What it took to grant a wish.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Effect {
    /// Nothing.
    Unchanged,
    /// RIFO was not there before.
    Attached,
    /// It was there, with other settings or from another release.
    Changed,
    /// It was removed.
    Detached,
}

/// What became of one interface.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Change {
    /// Its name in the wish.
    pub interface: String,
    /// What it took.
    pub effect: Effect,
    /// The settings in force, if RIFO is there.
    pub applied: Option<Applied>,
    /// What the operator should know.
    pub warnings: Vec<String>,
    /// [`Self::warnings`], each with its code.
    pub notices: Vec<Warning>,
    /// The name of each rule that is `added`, `changed` or `removed`, after that word.
    pub rules: Vec<(&'static str, String)>,
}

impl Change {
    pub(super) fn new(
        interface: &str,
        effect: Effect,
        applied: Option<Applied>,
        notices: &[Warning],
    ) -> Self {
        Self {
            interface: interface.into(),
            effect,
            applied,
            warnings: texts(notices),
            notices: notices.into(),
            rules: Vec::new(),
        }
    }
}

/// A wish for an interface that has been found.
#[derive(Clone, Debug)]
pub(super) struct Target {
    pub link: Link,
    pub wish: Wish,
    pub options: Options,
    /// `None` keeps those that it has.
    pub rules: Option<Arc<[Rule]>>,
    /// Whether it is no failure if the interface goes meanwhile.
    pub optional: bool,
}

impl Target {
    /// What granting it would take. That needs no lock, and so waits for nobody.
    pub fn foresee(&self, netlink: &Arc<Netlink>) -> Result<Change> {
        ifb::refuse(netlink, &self.link)?;
        Ok(Step::new(Session::look(netlink, self.link.clone())?, self)?.change)
    }

    /// `None` in the place of an error, if the interface may go and has gone.
    fn unless_gone<T>(&self, netlink: &Netlink, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(_) if self.optional && netlink.numbered(self.link.index)?.is_none() => Ok(None),
            result => (result.map(Some)).map_err(|it| naming(&self.wish.interface, it)),
        }
    }
}

pub(super) struct Step {
    session: Session,
    plan: Option<Plan>,
    pub change: Change,
}

impl Step {
    pub fn new(session: Session, target: &Target) -> Result<Self> {
        let (wish, options) = (&target.wish, target.options);
        let plan = wish.request.map(|it| {
            let plan = Plan::new(&session, &it, options)?.given(options)?;
            match &target.rules {
                Some(own) => {
                    let all = pods::join(&**own, plan.record.plain_rules());
                    plan.with_rules(&session, &all)
                }
                None => Ok(plan),
            }
        });
        let plan = plan.transpose()?;
        let effect = match &plan {
            Some(plan)
                if plan.is_in_force(&session)?
                    && download::are_in_force(&session, &plan.record)? =>
            {
                Effect::Unchanged
            }
            Some(_) if session.has_anything()? => Effect::Changed,
            Some(_) => Effect::Attached,
            None if session.has_anything()? => Effect::Detached,
            None => Effect::Unchanged,
        };
        let applied = plan.as_ref().map(|it| Applied::new(&it.record, Vec::new()));
        let warnings = plan.as_ref().map_or(&[][..], |it| &it.warnings);
        let mut change = Change::new(&wish.interface, effect, applied, warnings);
        if let Some(plan) = &plan {
            let before = session
                .attached
                .as_ref()
                .map_or(&[][..], |it| &it.record.rules);
            change.rules = rules::differences(before, &plan.record.rules);
        }
        Ok(Self {
            session,
            plan,
            change,
        })
    }

    pub fn commit(&mut self) -> Result<()> {
        self.change.notices = match (self.change.effect, self.plan.take()) {
            (Effect::Unchanged, _) => return Ok(()),
            (_, Some(plan)) => commit::apply(&self.session, plan)?.notices,
            (_, None) => commit::remove(&self.session)?,
        };
        self.change.warnings = texts(&self.change.notices);
        Ok(())
    }

    fn undo(&self) -> Result<Vec<Warning>> {
        match self.change.effect {
            Effect::Unchanged => Ok(Vec::new()),
            _ => commit::undo(&self.session),
        }
    }
}

/// Puts back the interfaces that were changed before `error`, and adds to it what could not be.
fn roll_back(done: &[(usize, Step)], error: Error) -> Error {
    let mut left = Vec::new();
    for (_, step) in done.iter().rev() {
        let warnings = step.undo().unwrap_or_else(|error| {
            vec![Code::Failed.because(error.explained(), "see `rifo-user status`")]
        });
        let name = &step.change.interface;
        left.extend(warnings.into_iter().map(|it| (name.clone(), it)));
    }
    not_undone(error, left)
}

fn not_undone(error: Error, left: Vec<(String, Warning)>) -> Error {
    if left.is_empty() {
        return error;
    }
    let cause = Box::new(error);
    Error::NotUndone { cause, left }
}

/// The other errors name their interface already, or are not about one.
fn naming(interface: &str, error: Error) -> Error {
    match error {
        Error::System { action, source } => Error::SystemOn {
            interface: interface.into(),
            action,
            source,
        },
        _ => error,
    }
}

/// Checks every wish, and then grants them. An interface that is as wished is left alone, and each
/// keeps its rules.
///
/// # Errors
///
/// As [`super::attach_with`], for any of them. Those that were changed by then are put back.
pub fn apply_with(wishes: &[(Wish, Options)], mode: Mode) -> Result<Vec<Change>> {
    let wishes = wishes.iter().map(|it| (it.0.clone(), it.1, None));
    grant(find(&Netlink::open()?, wishes)?, mode)
}

/// Looks each wish's interface up by its name.
pub(super) fn find(
    netlink: &Netlink,
    wishes: impl Iterator<Item = (Wish, Options, Option<Arc<[Rule]>>)>,
) -> Result<Vec<Target>> {
    let mut targets = Vec::new();
    for (wish, options, rules) in wishes {
        // An interface that is not there has no RIFO.
        let optional = wish.request.is_none();
        match netlink.link(&wish.interface) {
            Err(Error::NoInterface(_)) if optional => {}
            link => targets.push(Target {
                link: link?,
                wish,
                options,
                rules,
                optional,
            }),
        }
    }
    Ok(targets)
}

pub(super) fn grant(mut targets: Vec<Target>, mode: Mode) -> Result<Vec<Change>> {
    // Two batches take their locks in one order, and so cannot wait for each other.
    targets.sort_by_key(|it| it.link.index);
    if let Some([first, second]) =
        (targets.windows(2)).find(|it| it[0].link.index == it[1].link.index)
    {
        return Err(Error::Refused(format!(
            "{} and {} are names of one interface; keep one",
            Plain(&first.wish.interface),
            Plain(&second.wish.interface)
        )));
    }
    let netlink = Arc::new(Netlink::with_listing()?);
    let foresee = |it: &Target| it.unless_gone(&netlink, it.foresee(&netlink));
    let mut changes = targets.iter().map(foresee).collect::<Result<Vec<_>>>()?;
    if mode == Mode::DryRun {
        return Ok(changes.into_iter().flatten().collect());
    }

    // Each interface that changes holds a dozen descriptors until the end.
    process::allow_many_descriptors();
    let mut steps = Vec::new();
    for (place, target) in targets.iter().enumerate() {
        if (changes[place].take_if(|it| it.effect != Effect::Unchanged)).is_some() {
            let session = Session::hold(&target.link, lock::PATIENCE);
            let step =
                target.unless_gone(&netlink, session.and_then(|it| Step::new(it, target)))?;
            steps.extend(step.map(|it| (place, it)));
        }
    }
    let mut done = Vec::new();
    for (place, mut step) in steps {
        match targets[place].unless_gone(&netlink, step.commit()) {
            Ok(committed) => done.extend(committed.map(|()| (place, step))),
            Err(error) => return Err(roll_back(&done, error)),
        }
    }
    download::sweep(&netlink, None);
    for (place, step) in done {
        changes[place] = Some(step.change);
    }
    Ok(changes.into_iter().flatten().collect())
}

#[test]
fn a_failed_call_keeps_its_errno_with_its_interface_and_with_what_was_not_undone() {
    use crate::error::During;
    let failed = Err::<(), _>(nix::Error::ENOMEM).during("install the qdiscs");
    let named = not_undone(naming("eth1", failed.unwrap_err()), Vec::new());
    assert!(matches!(&named, Error::SystemOn { interface, .. } if interface == "eth1"));

    let warning = Code::NotRestored.because("its qdisc is gone", "add it");
    let error = not_undone(named, vec![("eth0".into(), warning)]);
    assert_eq!(error.raw_os_error(), Some(libc::ENOMEM));
    assert_eq!(
        error.explained(),
        "eth1: cannot install the qdiscs: ENOMEM: Out of memory\n\
         in putting eth0 back: its qdisc is gone; add it"
    );
}
