//! Attaches, retunes and detaches.
//!
//! Each command checks and loads everything first, and then changes at most two things: the program
//! on the hook, and the root qdisc. They change in an order that leaves, at every instant, a program
//! whose record says how to undo the qdisc. So `detach` can clean up after a loader killed anywhere.
//! Downloads are set up after that record is there, and taken down before it goes.

mod adapt;
mod advice;
mod audit;
mod batch;
mod commit;
mod download;
mod follow;
mod plan;
mod released;
mod retune;
mod roster;
mod rules;
mod run;
mod set;

use std::sync::Arc;
use std::time::Duration;

#[doc(hidden)]
pub use self::adapt::{Adapter, End, Note, open_abandoned};
pub(crate) use self::audit::Audit;
pub use self::batch::{Change, Effect, Mode, Wish, apply_with};
pub use self::follow::Follower;
use self::plan::Plan;
pub use self::released::{Roll, apply, attach, set};
pub(crate) use self::roster::Section;
pub use self::roster::{Roster, Selection};
pub use self::rules::{add_rule, remove_rule};
pub use self::run::{has_lanes_anywhere, join_class};
pub use self::set::{set_and_unset, set_with};
use crate::kernel::attached::Attached;
use crate::kernel::bpf::program::Build;
use crate::kernel::lock::{self, Lock};
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::queue::Tree;
use crate::kernel::record::Record;
use crate::kernel::{gate, ifb, shaper};
use crate::settings::{Handle, Hook, Options, Rate, Read, Settings, Tuning};
use crate::text::Plain;
use crate::warning::{Warning, texts};
use crate::{Error, Result};

/// Everything that `attach` can be told.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Request {
    /// Also shape the interface to this rate, such as 100mbit or 95% of its speed, so that the queue
    /// forms here
    #[arg(long, alias = "upload", allow_negative_numbers = true)]
    pub rate: Option<Rate>,

    /// Let --rate or --lanes 2 displace a qdisc that someone configured; detach puts it back
    #[arg(long)]
    pub replace_qdisc: bool,

    /// Read the length of this qdisc, such as 10:, and not the root's
    #[arg(long, value_name = "HANDLE", conflicts_with = "rate")]
    pub qdisc: Option<Handle>,

    /// Attach this way (default: the best that the kernel has)
    #[arg(long, hide_short_help = true, ignore_case = true)]
    pub hook: Option<Hook>,

    /// Read the queue this way (default: the best that the kernel has)
    #[arg(long, hide_short_help = true, ignore_case = true)]
    pub read: Option<Read>,

    /// The scheduler's settings.
    #[command(flatten)]
    pub tuning: Tuning,
}

/// What a command brought about.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Applied {
    /// The settings in force.
    pub settings: Settings,
    /// The shaper's rate, if there is one.
    pub rate: Option<Rate>,
    /// The rate to which downloads are shaped, if they are.
    pub download: Option<Rate>,
    /// What the operator should know.
    pub warnings: Vec<String>,
    /// [`Self::warnings`], each with its code.
    pub notices: Vec<Warning>,
}

impl Applied {
    fn new(record: &Record, notices: Vec<Warning>) -> Self {
        Self {
            settings: record.settings,
            rate: record.rate(),
            download: record.download(),
            warnings: texts(&notices),
            notices,
        }
    }
}

/// One interface as it is, held still against other commands.
struct Session {
    netlink: Arc<Netlink>,
    link: Link,
    tree: Tree,
    attached: Option<Attached>,
    _lock: Option<Lock>,
}

impl Session {
    fn open(interface: &str) -> Result<Self> {
        Self::hold(&Netlink::open()?.link(interface)?, lock::PATIENCE)
    }

    /// Waits for so long while another command has the interface.
    fn hold(link: &Link, patience: Duration) -> Result<Self> {
        let netlink = Arc::new(Netlink::open()?);
        ifb::refuse(&netlink, link)?;
        let lock = Some(Lock::take(link, patience)?);
        Ok(Self {
            _lock: lock,
            ..Self::look(&netlink, netlink.refresh(link)?)?
        })
    }

    /// Under the lock of another session, or to change nothing.
    fn look(netlink: &Arc<Netlink>, link: Link) -> Result<Self> {
        Ok(Self {
            tree: Tree::read(netlink, &link)?,
            attached: Attached::find(netlink, &link)?,
            netlink: netlink.clone(),
            link,
            _lock: None,
        })
    }

    /// Whether there is anything for `detach` to remove.
    fn has_anything(&self) -> Result<bool> {
        Ok(self.attached.is_some()
            || shaper::is_installed(&self.tree)
            || gate::is_present(&self.netlink, &self.link)?
            || self.netlink.ifb_of(&self.link)?.is_some())
    }

    /// Ends a command that has succeeded by removing what other interfaces have left.
    fn tidy_after<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.inspect(|_| _ = download::sweep(&self.netlink, None))
    }

    fn require_attached(&self) -> Result<&Attached> {
        let missing = || Error::NotAttached(self.link.shown());
        self.attached.as_ref().ok_or_else(missing)
    }

    /// The qdiscs that our shaper displaced, as far as we know.
    fn displaced(&self) -> Tree {
        let shaper = self
            .attached
            .as_ref()
            .and_then(|it| it.record.shaper.as_ref());
        shaper.map(|it| it.displaced.clone()).unwrap_or_default()
    }
}

/// Brings the interface to exactly these settings, whether or not RIFO is on it already. A program
/// that is there is swapped with no gap, and its counters carry on.
///
/// # Errors
///
/// If the interface is missing, has no queue, or has a qdisc that `rate` may not displace; or if
/// the kernel refuses a step. The interface is then as it was.
pub fn attach_with(interface: &str, request: &Request, options: &Options) -> Result<Applied> {
    let session = Session::open(interface)?;
    let plan = Plan::new(&session, request, *options)?;
    session.tidy_after(commit::apply(&session, plan.given(*options)?))
}

/// Removes the program and the shaper, and puts back what the shaper displaced. Returns warnings.
///
/// # Errors
///
/// If nothing of RIFO's is on the interface, or the kernel refuses a step.
pub fn detach(interface: &str) -> Result<Vec<String>> {
    let session = match Session::open(interface) {
        // It may have gone and left its ifb, or be that ifb.
        Err(error @ (Error::NoInterface(_) | Error::Leftover(_))) => {
            let swept = download::sweep(&Netlink::open()?, Some(interface));
            return swept.then(Vec::new).ok_or(error);
        }
        session => session?,
    };
    if !session.has_anything()? {
        // A namesake before it, as after a reconnection, may have left its ifb.
        if download::sweep(&session.netlink, Some(interface)) {
            return Ok(Vec::new());
        }
        session.require_attached()?;
    }
    Ok(texts(&session.tidy_after(commit::remove(&session))?))
}

/// Swaps in the logging program, or the plain one, with nothing else changed. `check` sees what is
/// attached first, and says whether to go ahead.
pub(crate) fn swap_tracing(
    (link, downloads): (&Link, bool),
    build: Build,
    check: impl FnOnce(&Attached) -> Result<bool>,
    then: impl FnOnce(&Attached) -> Result<()>,
) -> Result<Attached> {
    let owner = Session::hold(link, lock::PATIENCE)?;
    let downloads = downloads.then(|| owner.require_downloads()).transpose()?;
    let session = downloads.as_ref().unwrap_or(&owner);
    let old = session.require_attached()?;
    // Looking must not be what upgrades a host.
    if !old.record.is_ours() {
        return Err(Error::Refused(format!(
            "release {} attached the program, in format {}; run `rifo-user set {}` to bring in this \
             one's",
            Plain(&old.record.release),
            old.record.format,
            owner.link.shown()
        )));
    }
    if check(old)? {
        let (new, _) = commit::load(session, old.record.clone(), build)?;
        old.slot(&session.netlink, &session.link)
            .fill(new.fd(), Some(old.fd()))?;
    }
    let now = Attached::require(&session.netlink, &session.link)?;
    then(&now)?;
    Ok(now)
}
