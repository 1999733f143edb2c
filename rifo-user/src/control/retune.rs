//! Changes nothing but a rate, in place: no program is loaded, and no qdisc is made anew.

use std::time::Duration;

use rifo_common::settings::{Live, Revision};

use super::{Applied, Session};
use crate::Result;
use crate::kernel::attached::Attached;
use crate::kernel::bpf::{config, maps};
use crate::kernel::netlink::Netlink;
use crate::kernel::record::Record;
use crate::kernel::{census, gate, process, shaper};
use crate::settings::Rate;

/// So many changes, each within so long of the last, are a tool that follows the link.
const FOLLOWED: (u32, Duration) = (5, Duration::from_secs(2));
/// Twice the bits a second up to which lanes need splitters.
const SPLITTERS_STAY: u64 = 30_000_000;

/// One direction's numbers, before and after.
struct Step<'a> {
    session: &'a Session,
    attached: &'a Attached,
    revision: Revision,
    /// Whether the qdiscs change too.
    shapes: bool,
}

impl<'a> Step<'a> {
    /// `None` if it takes a new program, or if there is something to mend.
    fn new(session: &'a Session, rate: Option<Rate>) -> Result<Option<Self>> {
        let Session {
            netlink,
            link,
            tree,
            ..
        } = session;
        let Some(attached) = &session.attached else {
            return Ok(None);
        };
        let (record, mut revision) = (&attached.record, attached.revision);
        // A tracer must learn of new settings, and one that was killed has left a buffer to free.
        let watched = census::is_taken(attached) && !attached.is_traced()?;
        let plain =
            (attached.maps.get(maps::LEASE).is_none() || watched) && attached.strays.is_empty();
        let ours = record.is_ours() && attached.maps.array::<Live>(maps::LIVE).is_ok();
        // Whoever follows the line cannot wait for the end of a trace.
        let plain = plain || record.options.adapts();
        if !(plain && ours && link.frame() == record.link.frame) {
            return Ok(None);
        }
        if let Some(rate) = rate {
            let whole = match record.discipline.lanes() {
                Some(kinds) => {
                    kinds == shaper::lanes::at_rate(kinds, (!record.is_adapted()).then_some(rate))
                        && record.has_its_lanes(netlink, link, tree)?
                }
                None => tree
                    .root()
                    .is_some_and(|it| tree.kinds(it) == ["tbf", "bfifo"]),
            };
            if !whole || record.rate().and(shaper::rate(tree)).is_none() {
                return Ok(None);
            }
            revision = revise(record, revision, rate)?;
        }
        Ok(Some(Self {
            session,
            attached,
            revision,
            shapes: rate.is_some_and(|it| {
                record.rate() != Some(it) || record.is_adapted() || !record.is_shaped_by(tree, link)
            }),
        }))
    }

    fn write(&self, record: &Record, revision: Revision) -> Result<()> {
        let Session { link, tree, .. } = self.session;
        let followed = revision.streak >= FOLLOWED.0;
        let mut design = record.design(link, followed, None);
        // To take the splitters out loses all that is queued, so a rate that wanders must not do it.
        let may_return = followed || record.link.rate.bits() < SPLITTERS_STAY;
        let is_busy = tree.root().is_some_and(|it| it.backlog.bytes != 0);
        design.split |= shaper::lanes::are_split(tree) && (may_return || is_busy || !self.shapes);
        let (_, live) = config::for_record(record, link)?;
        (self.attached.maps).set_live(Live {
            revision,
            adapter: self.attached.board(),
            largest_split: shaper::largest_frame(link) * u32::from(design.split),
            ..live
        })?;
        if self.shapes {
            // The service must hear of what mends a shaper, or undoes a change that failed.
            let was = &self.attached.record;
            let netlink = if was.is_shaped_by(tree, link) && (record != was || was.is_adapted()) {
                Netlink::routine()?
            } else {
                Netlink::open()?
            };
            shaper::install(&netlink, link, &design)?;
        }
        Ok(())
    }

    fn record(&self) -> Record {
        self.attached.record.clone().revised(&self.revision)
    }

    /// Should this fail too, `status` describes what is left.
    fn undo(&self) {
        let _ = self.write(&self.attached.record, self.attached.revision);
    }
}

fn revise(record: &Record, old: Revision, rate: Rate) -> Result<Revision> {
    let (now, mut link) = (process::now()?, record.link);
    let soon = now < Duration::from_millis(old.time) + FOLLOWED.1;
    link.rate = rate;
    let settings = (record.options).resolve(record.tuning, &link, record.discipline);
    Ok(Revision {
        rate: rate.bits(),
        download: old.download,
        time: now.as_millis().try_into().unwrap_or(u64::MAX),
        streak: if soon {
            old.streak.saturating_add(1)
        } else {
            1
        },
        tracking_range: settings.tracking_range.get(),
        buffer: settings.buffer.size.get(),
        k_per_myriad: settings.guaranteed.of(10_000),
    })
}

/// `None`, with nothing changed, if the long way must be taken.
pub fn attempt(
    session: &Session,
    rate: Option<Rate>,
    download: Option<Rate>,
) -> Result<Option<Applied>> {
    let Some(mut out) = Step::new(session, rate)? else {
        return Ok(None);
    };
    let (downloads, mut incoming) = (download.map(|_| session.downloads()).transpose()?, None);
    if let Some(rate) = download {
        let wanted = out.attached.record.download();
        if let (Some(_), Some(Some(it))) = (wanted, &downloads)
            && it.link.up
            && gate::Installed::find(&session.netlink, &session.link, &it.link)?.is_some()
        {
            incoming = Step::new(it, download)?;
        }
        // A command that was killed may have left the two directions with other settings.
        let agree = |it: &Step<'_>| it.attached.record.mirrors(&out.attached.record);
        if !incoming.as_ref().is_some_and(agree) {
            return Ok(None);
        }
        out.revision.download = rate.bits();
    }
    let applied = Applied::new(&out.record(), Vec::new());
    let steps: Vec<_> = [out].into_iter().chain(incoming).collect();
    for (index, step) in steps.iter().enumerate() {
        let written = step.write(&step.record(), step.revision);
        written.inspect_err(|_| steps[..=index].iter().for_each(Step::undo))?;
    }
    Ok(Some(applied))
}
