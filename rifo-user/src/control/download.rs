//! Brings an interface's other direction to what its record asks for.
//!
//! The ifb gets an attachment like any other. The gate that leads to it goes in last and comes out
//! first, so whatever is left by a command that was killed, every packet still arrives.

use super::plan::Plan;
use super::{Request, Session, commit};
use crate::kernel::attached::Attached;
use crate::kernel::bpf::program::{Build, Program, Spec};
use crate::kernel::bpf::{config, maps};
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::record::Record;
use crate::kernel::{fitness, gate, ifb, shaper};
use crate::settings::{Options, Rate, Spelling};
use crate::warning::{Code, Warning};
use crate::{Error, Result};

impl Session {
    /// The other direction, if it has its ifb.
    pub(super) fn downloads(&self) -> Result<Option<Self>> {
        let found = self.netlink.ifb_of(&self.link)?;
        (found.map(|it| Self::look(&self.netlink, ifb::view(&it, &self.link)))).transpose()
    }

    pub(super) fn require_downloads(&self) -> Result<Self> {
        let wanted = self.require_attached()?.record.download();
        let downloads = self.downloads()?.filter(|_| wanted.is_some());
        downloads.ok_or_else(|| Error::NoDownloads(self.link.shown()))
    }
}

fn plan(downloads: &Session, record: &Record, rate: Rate) -> Result<Plan> {
    let request = Request {
        rate: Some(rate),
        replace_qdisc: true,
        read: record.forced_read,
        tuning: record.options.for_downloads(record.tuning),
        ..Request::default()
    };
    let options = Options {
        download: None,
        download_rank: None,
        order: None,
        rate_spelling: record.options.spans()[1].map(Spelling::Auto),
        probe: None,
        download_spelling: None,
        ..record.options
    };
    let mut plan = Plan::new(downloads, &request, options)?;
    plan.record.rules.clone_from(&record.rules);
    Ok(plan)
}

/// Whether the downloads are as this record would have them.
pub fn are_in_force(session: &Session, record: &Record) -> Result<bool> {
    let Session { netlink, link, .. } = session;
    match (record.download(), session.downloads()?) {
        (Some(rate), Some(it)) if it.link.up => {
            let mut plan = plan(&it, record, rate)?;
            // To put back what an earlier release attached must not upgrade half of it.
            (plan.record.format, plan.record.release) = (record.format, record.release.clone());
            Ok(plan.is_in_force(&it)? && gate::Installed::find(netlink, link, &it.link)?.is_some())
        }
        (None, None) => Ok(!gate::is_present(netlink, link)?),
        _ => Ok(false),
    }
}

/// `record` must be on the interface by now, or the ifb would pass for an orphan.
pub fn install(session: &Session, record: &Record, rate: Rate) -> Result<Vec<Warning>> {
    let Session { netlink, link, .. } = session;
    let old = netlink
        .ifb_of(link)?
        .map(|it| gate::Installed::find(netlink, link, &it));
    if old.transpose()?.flatten().is_none() {
        // Filters that have lost their device must not take the mended one for it.
        gate::remove(netlink, link, false)?;
    }
    let downloads = Session::look(netlink, ifb::view(&ifb::provide(netlink, link)?, link))?;
    let (_, mut warnings) = commit::one_way(&downloads, plan(&downloads, record, rate)?)?;
    // The rest has been said of the other direction.
    warnings.retain(|it| it.code == Code::NoLanes && record.shaper.is_none());

    let attached = Attached::require(netlink, &downloads.link)?;
    let (fixed, live) = config::for_record(&attached.record, &downloads.link)?;
    let counters = attached.maps.get(maps::COUNTERS);
    let spec = Spec {
        build: Build::Gate,
        fixed,
        live,
        stretches: 0,
        inherit: &Vec::from_iter(counters.map(|it| (maps::COUNTERS, it))),
    };
    let (program, _) = Program::for_qdisc(spec, attached.record.watched(), record.forced_read)?;
    let state = gate::install(netlink, link, &downloads.link, &program)?;
    warnings.extend(fitness::hindrance(link, &state));
    let installed = gate::Installed::find(netlink, link, &downloads.link)?;
    if let Some(ahead @ 1..) = installed.map(|it| it.ahead) {
        warnings.push(Code::NotFirst.because(
            format!(
                "{ahead} other ingress program(s) or filter(s) run before RIFO, and it sees no \
                 download that they accept outright or redirect"
            ),
            "`rifo-user status` will say if that happens",
        ));
    }
    Ok(warnings)
}

/// Removes whatever there is, and delivers what is still queued.
pub fn remove(session: &Session) -> Result<()> {
    let Session { netlink, link, .. } = session;
    let owns_clsact = (session.attached.as_ref()).is_some_and(|it| it.record.owns_ingress);
    gate::remove(netlink, link, owns_clsact)?;
    let Some(ifb) = netlink.ifb_of(link)? else {
        return Ok(());
    };
    shaper::drain(netlink, &ifb)?;
    ifb::delete(netlink, &ifb)
}

/// Deletes the ifbs whose interfaces have gone, or the one that goes by this name or served it.
/// Returns whether it found any. It is housekeeping, and `status` reports what it fails to do.
pub fn sweep(netlink: &Netlink, name: Option<&str>) -> bool {
    let is_meant = |orphan: &Link| {
        let served = || Attached::find(netlink, orphan).ok()??.record.downloads_of;
        name.is_none_or(|name| orphan.name == name || served().as_deref() == Some(name))
    };
    let links = netlink.links().unwrap_or_default();
    let orphans = links
        .iter()
        .filter(|it| ifb::is_orphan(netlink, it) && is_meant(it));
    orphans
        .filter(|it| ifb::delete(netlink, it).is_ok())
        .count()
        != 0
}
