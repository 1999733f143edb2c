//! Brings many interfaces to their settings: all of them, or none.

use super::plan::Plan;
use super::{Applied, Request, Session, commit, download};
use crate::kernel::netlink::Netlink;
use crate::kernel::process;
use crate::settings::Options;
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
        }
    }
}

struct Step {
    session: Session,
    plan: Option<Plan>,
    change: Change,
}

impl Step {
    fn new(wish: &Wish, options: Options) -> Result<Self> {
        let session = Session::open(&wish.interface)?;
        let plan = wish
            .request
            .map(|it| Plan::new(&session, &it, options)?.given(options))
            .transpose()?;
        let present = session.has_anything()?;
        let effect = match &plan {
            Some(plan)
                if plan.is_in_force(&session)?
                    && download::are_in_force(&session, &plan.record)? =>
            {
                Effect::Unchanged
            }
            Some(_) if present => Effect::Changed,
            Some(_) => Effect::Attached,
            None if present => Effect::Detached,
            None => Effect::Unchanged,
        };
        let applied = plan.as_ref().map(|it| Applied::new(&it.record, Vec::new()));
        let warnings = plan.as_ref().map_or(&[][..], |it| &it.warnings);
        let change = Change::new(&wish.interface, effect, applied, warnings);
        Ok(Self {
            session,
            plan,
            change,
        })
    }

    fn commit(&mut self) -> Result<()> {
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
fn roll_back(done: &[Step], error: Error) -> Error {
    let mut left = Vec::new();
    for step in done.iter().rev() {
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

/// Checks every wish, and then grants them. An interface that is as wished is left alone.
///
/// # Errors
///
/// As [`super::attach_with`], for any of them. Those that were changed by then are put back.
pub fn apply_with(wishes: &[(Wish, Options)], mode: Mode) -> Result<Vec<Change>> {
    // Each interface holds a dozen descriptors until the end.
    process::allow_many_descriptors();
    let netlink = Netlink::open()?;
    let mut order = Vec::new();
    for (wish, options) in wishes {
        match netlink.link(&wish.interface) {
            // An interface that is not there has no RIFO.
            Err(Error::NoInterface(_)) if wish.request.is_none() => {}
            link => order.push((link?.index, wish, options)),
        }
    }
    // Two batches take their locks in one order, and so cannot wait for each other.
    order.sort_by_key(|(index, ..)| *index);
    if let Some([(_, first, _), (_, second, _)]) = order.windows(2).find(|it| it[0].0 == it[1].0) {
        return Err(Error::Refused(format!(
            "{} and {} are names of one interface; keep one",
            Plain(&first.interface),
            Plain(&second.interface)
        )));
    }
    let prepare = |(_, wish, options): &(_, &Wish, &Options)| {
        Step::new(wish, **options).map_err(|it| naming(&wish.interface, it))
    };
    let mut steps = order.iter().map(prepare).collect::<Result<Vec<_>>>()?;
    for index in (0..steps.len()).filter(|_| mode == Mode::Change) {
        if let Err(error) = steps[index].commit() {
            let error = naming(&steps[index].change.interface, error);
            return Err(roll_back(&steps[..index], error));
        }
    }
    if mode == Mode::Change {
        download::sweep(&netlink, None);
    }
    Ok(steps.into_iter().map(|step| step.change).collect())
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
