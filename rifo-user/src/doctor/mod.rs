//! Finds out whether RIFO can work here, and whether it does. It changes nothing.

mod host;
mod interface;

use std::time::Duration;

use serde::Serialize;

use self::interface::Patient;
use crate::kernel::netlink::Netlink;
use crate::snapshot::Snapshot;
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
            remedy: None,
        }
    }

    /// From a message in the project's form: the cause, a semicolon, and the remedy.
    fn new(level: Level, check: &'static str, message: &str) -> Self {
        let (found, remedy) = message
            .split_once("; ")
            .unwrap_or((message, "see `dmesg` for the kernel's side"));
        Self {
            level,
            remedy: Some(remedy.into()),
            ..Self::ok(check, found)
        }
    }

    fn failed(check: &'static str, error: Error) -> Self {
        Self::new(Level::Problem, check, &error.explained())
    }
}

/// Checks the host, and one interface or every one that has RIFO. It watches their queues for
/// `watch`.
///
/// # Errors
///
/// If the interface is missing. Whatever else is wrong is a finding.
pub fn examine(interface: Option<&str>, watch: Duration) -> Result<Vec<Finding>> {
    let netlink = Netlink::open()?;
    let names = if let Some(name) = interface {
        vec![netlink.link(name)?.name]
    } else {
        // If this fails, the host's findings say why.
        let survey = Snapshot::survey().unwrap_or_default();
        let readable = survey.snapshots.into_iter().map(|it| it.interface);
        readable
            .chain(survey.problems.into_iter().map(|(name, _)| name))
            .collect()
    };
    let mut findings = host::examine();
    let admit = |name: &String| Patient::new(&netlink, name);
    let mut patients = names.iter().map(admit).collect::<Result<Vec<_>>>()?;
    interface::watch(&netlink, &mut patients, watch)?;
    for patient in patients {
        findings.extend(patient.findings(&netlink)?);
    }
    Ok(findings)
}
