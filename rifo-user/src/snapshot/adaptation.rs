//! What is known of a rate that is found.

use serde::Serialize;

use super::Snapshot;
use crate::Result;
use crate::adapt::pace::Reason;
use crate::kernel::attached::Attached;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::process;
use crate::warning::Code;

/// One direction whose rate is found. The rate in force is in [`Snapshot::config`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Adaptation {
    /// Whether a process follows the line.
    pub running: bool,
    /// The least rate that it sets, in bits a second.
    pub floor: u64,
    /// The most.
    pub ceiling: u64,
    /// What the line carried when it last had a queue, in bits a second.
    pub line_rate: Option<u64>,
    /// The queue beyond this host, if the line is loaded and any peer tells of it.
    pub delay_seconds: Option<f64>,
    /// How many peers do.
    pub peers: u32,
    /// Whether probes are being sent.
    pub probing: bool,
    /// Why the rate last changed: `start`, `queue`, `drained`, `room`, `not_ours` or `stale`.
    pub reason: Option<&'static str>,
    /// How long ago that was.
    pub changed_seconds_ago: Option<f64>,
}

impl Adaptation {
    /// Each [`Self::reason`], with words for it.
    #[doc(hidden)]
    pub const REASONS: [(&str, &str); 6] = Reason::NAMES;
}

/// Adds what the adapter says to both directions.
#[expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "it is a rate"
)]
pub(super) fn add(
    snapshot: &mut Snapshot,
    netlink: &Netlink,
    link: &Link,
    attached: &Attached,
) -> Result<()> {
    let options = attached.record.options;
    if !options.adapts() {
        return Ok(());
    }
    let (postings, speed) = (attached.adapter().map(|it| it.1), netlink.speed(link));
    let now = process::now()?.as_secs_f64();
    let [up, down] = [0, 1].map(|way| {
        let (bounds, posting) = (
            options.spans()[way]?.bounds(speed),
            postings.map(|it| it[way]),
        );
        let said = posting.unwrap_or_default();
        Some(Adaptation {
            running: posting.is_some(),
            floor: bounds[0].bits(),
            ceiling: bounds[1].bits(),
            line_rate: Some(said.capacity as u64).filter(|it| *it != 0),
            delay_seconds: (said.peers != 0).then_some(said.delay),
            peers: said.peers,
            probing: said.is_probing != 0,
            reason: posting.and_then(|it| Some(Reason::NAMES.get(usize::from(it.reason))?.0)),
            changed_seconds_ago: posting
                .filter(|it| it.changed > 0.0)
                .map(|it| now - it.changed),
        })
    });
    snapshot.adapt = up;
    if let Some(download) = &mut snapshot.download {
        snapshot.config.download = down
            .as_ref()
            .and(download.snapshot.config.rate)
            .or(snapshot.config.download);
        download.snapshot.adapt = down;
    }
    if postings.is_none() {
        let name = link.shown();
        snapshot.add_notices(vec![Code::NotAdapting.because(
            "nobody is adapting the rate to the line",
            format!("run `rifo-user adapt {name}` or start the service, or give fixed rates with `rifo-user set {name}`"),
        )]);
    }
    Ok(())
}
