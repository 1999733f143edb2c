//! Finds out whether RIFO can work here, and whether it does. It changes no setting.

mod harm;
mod host;
mod interface;
mod line;
mod patient;
mod rules;

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use serde::Serialize;

use self::patient::Patient;
use crate::kernel::netlink::Netlink;
use crate::snapshot::Snapshot;
use crate::warning::{Code, Warning};
use crate::{Error, Result};

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    /// All is well.
    Ok,
    /// RIFO runs, but may do less than it could.
    Warning,
    /// RIFO cannot run.
    Problem,
}

/// The result of one check.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The interface, or `None` for the host.
    pub interface: Option<String>,
    /// What was checked.
    pub check: &'static str,
    /// How much it matters.
    pub level: Level,
    /// The kind of trouble, unless all is well.
    pub code: Option<Code>,
    /// What was found.
    pub found: String,
    /// What to do, unless all is well.
    pub remedy: Option<String>,
}

impl Finding {
    fn ok(check: &'static str, found: impl Into<String>) -> Self {
        Self {
            interface: None,
            check,
            level: Level::Ok,
            found: found.into(),
            code: None,
            remedy: None,
        }
    }

    fn new(level: Level, check: &'static str, warning: Warning) -> Self {
        Self {
            level,
            code: Some(warning.code),
            remedy: Some(warning.remedy),
            ..Self::ok(check, warning.cause)
        }
    }

    fn warning(check: &'static str, warning: Warning) -> Self {
        Self::new(Level::Warning, check, warning)
    }

    fn problem(check: &'static str, warning: Warning) -> Self {
        Self::new(Level::Problem, check, warning)
    }
}

/// Checks the host, and one interface or every one that has RIFO. It watches their queues for
/// `watch`.
///
/// # Errors
///
/// If the interface is missing. Whatever else is wrong is a finding.
pub fn examine(interface: Option<&str>, watch: Duration) -> Result<Vec<Finding>> {
    examine_unless(interface, watch, &AtomicBool::new(false))
}

/// As [`examine`], but once `stop` is set it puts back the programs that it swapped, and fails.
#[doc(hidden)]
pub fn examine_unless(
    interface: Option<&str>,
    watch: Duration,
    stop: &AtomicBool,
) -> Result<Vec<Finding>> {
    let netlink = Netlink::with_listing()?;
    let links = if let Some(name) = interface {
        vec![netlink.link(name)?]
    } else {
        // If this fails, the host's findings say why.
        let survey = Snapshot::survey().unwrap_or_default();
        let troubled = (survey.problems.iter()).filter_map(|it| netlink.link(&it.0).ok());
        (survey.snapshots.into_iter().map(|it| it.link))
            .chain(troubled)
            .collect()
    };
    let mut findings = host::examine();
    let admit = |link| Patient::admit(&netlink, link);
    let mut patients: Vec<_> = links.into_iter().flat_map(admit).collect();
    patient::watch(&netlink, &mut patients, watch, stop)?;
    let netlink = Netlink::with_listing()?;
    for patient in patients {
        if !patient.gone {
            findings.extend(patient.findings(&netlink)?);
        } else if interface.is_some() && !patient.incoming {
            return Err(Error::NoInterface(patient.link.name));
        }
    }
    Ok(findings)
}
