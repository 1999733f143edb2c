//! The other direction: what comes in.

use rifo_common::gate::Way;
use serde::Serialize;

use super::Snapshot;
use crate::kernel::attached::Attached;
use crate::kernel::gate::Installed;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::queue::Tree;
use crate::kernel::record::Record;
use crate::kernel::{fitness, ifb};
use crate::warning::{Code, Warning};
use crate::{Error, Result};

/// RIFO on what an interface receives.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Download {
    /// The name of the ifb device that holds its queue.
    pub device: String,
    /// The packets that did not go through the ifb, and so were not scheduled.
    pub unscheduled: Unscheduled,
    /// The bytes of the line that were left unused, to make up for dropped packets.
    pub toll_bytes: u64,
    /// All that is known of the other direction too, under the interface's own name.
    #[serde(flatten)]
    pub snapshot: Snapshot,
}

/// Packets that were delivered at once, by the reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Unscheduled {
    /// The ifb was down.
    pub no_device: u64,
    /// The firewall had a hook that they would have missed.
    pub firewall: u64,
    /// They were larger than the MTU.
    pub too_large: u64,
}

impl Unscheduled {
    /// Each reason's name and count.
    #[must_use]
    pub fn named(self) -> [(&'static str, u64); 3] {
        [
            ("no_device", self.no_device),
            ("firewall", self.firewall),
            ("too_large", self.too_large),
        ]
    }
}

/// The downloads that `record` asks for, if they can be read, and what is wrong with them.
pub(super) fn read(
    netlink: &Netlink,
    link: &Link,
    record: &Record,
) -> Result<(Option<Download>, Vec<Warning>)> {
    let Some(rate) = record.download() else {
        return Ok((None, Vec::new()));
    };
    // To name the rate would fix it.
    let flag = record.options.spans()[1].map_or(format!(" --download {rate}"), |_| String::new());
    let mend = format!("run `rifo-user set {}{flag}`", link.shown());
    let broken = |cause: &str| {
        Code::DownloadBroken.because(format!("downloads are not scheduled: {cause}"), &mend)
    };
    let Some(ifb) = netlink.ifb_of(link)? else {
        return Ok((None, vec![broken("their ifb device is gone")]));
    };
    let view = ifb::view(&ifb, link);
    let attached = match Attached::find(netlink, &view) {
        Ok(Some(attached)) => attached,
        Ok(None) => return Ok((None, vec![broken("their ifb device has no program")])),
        // The error has the interface's name, and that is still there.
        Err(Error::NoInterface(_)) => return Ok((None, vec![broken("their ifb device is gone")])),
        Err(error) => return Err(error),
    };
    let tree = Tree::read_qdiscs(netlink, &view)?;
    let mut snapshot = Snapshot::new(netlink, &attached, &view, &tree)?;
    let gate = Installed::find(netlink, link, &ifb)?;

    let own = std::mem::take(&mut snapshot.notices);
    let mut notices = Vec::from_iter(match &gate {
        Some(gate) => bypass(link, gate),
        None => Some(broken("the ingress filters are gone")),
    });
    // A rate that is found changes between our looks at the two.
    let agrees = attached.record.rate() == Some(rate) || record.options.spans()[1].is_some();
    if !attached.record.mirrors(record) || !agrees {
        let cause = "a command was interrupted, and downloads have the settings from before it";
        notices.push(Code::DownloadStale.because(cause, &mend));
    }
    for notice in own {
        let cause = format!("for downloads, {}", notice.cause);
        notices.push(match notice.code {
            // The bulk lane's is low on purpose.
            Code::LimitBelowBuffer => continue,
            Code::LinkDown => broken("their ifb device is down"),
            Code::NoQueue | Code::ShaperMissing | Code::QueueDeleted | Code::LanesBroken => {
                broken("the qdiscs of their ifb device are not as they were built")
            }
            Code::FramesTooLarge | Code::LinkChanged => Code::LinkChanged.because(cause, &mend),
            Code::ShaperChanged => notice.code.because(cause, &mend),
            _ => Warning { cause, ..notice },
        });
    }
    snapshot.add_notices(notices);
    let state = gate.map(|it| it.state).unwrap_or_default();
    snapshot.toll = state.blanks;
    let count = |way: Way| state.packets[way as usize];
    let notices = snapshot.notices.clone();
    let download = Download {
        device: ifb.name,
        unscheduled: Unscheduled {
            no_device: count(Way::NoDevice),
            firewall: count(Way::Firewall),
            too_large: count(Way::TooLarge),
        },
        toll_bytes: state.blanks,
        snapshot,
    };
    Ok((Some(download), notices))
}

fn bypass(link: &Link, Installed { state, ahead }: &Installed) -> Option<Warning> {
    if let Some(hindrance) = fitness::hindrance(link, state) {
        return Some(hindrance);
    }
    let received = link.received_packets.saturating_sub(state.received);
    // The gate counts an offloaded buffer as more packets than some drivers do.
    let seen = state.packets.iter().sum::<u64>().wrapping_add(state.unseen);
    let missed = link.received_packets.saturating_sub(seen);
    (*ahead != 0 && missed >= (received / 10).max(20)).then(|| {
        Code::DownloadBypassed.because(
            format!(
                "{ahead} other ingress program(s) or filter(s) run before RIFO, and it did not \
                 see {missed} of {received} packets that came in"
            ),
            "unless they dropped those, make them hand packets on (TC_ACT_UNSPEC, or `continue`)",
        )
    })
}
