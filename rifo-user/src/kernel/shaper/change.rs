//! Changes the qdiscs under the packets that they hold.
//!
//! A queued buffer that is larger than the bucket would never leave, and would stop the link. So a
//! bucket shrinks only once no such buffer can be there, and at no step is that unsure.

use std::time::{Duration, Instant};

use super::bucket::Split;
use super::{Bucket, Design, bucket, build, create, delete, lanes, limits, rate, saturate};
use crate::Result;
use crate::kernel::bpf::program::Sorters;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::kernel::queue::Tree;
use crate::settings::Rate;

/// For packets that have been given their tokens. Each waits for the timer that is already running.
const PATIENCE: Duration = Duration::from_millis(50);

fn queued(tree: &Tree) -> u32 {
    tree.root().map_or(0, |it| it.backlog.bytes)
}

/// Whether the queue comes down to so many bytes in time.
fn falls_to(netlink: &Netlink, link: &Link, bytes: u32, patience: Duration) -> Result<bool> {
    let start = Instant::now();
    while queued(&Tree::read_qdiscs(netlink, link)?) > bytes {
        if start.elapsed() >= patience {
            return Ok(false);
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(true)
}

/// Installs the qdiscs. Those that are there already are retuned, and keep the packets they hold,
/// unless a lower rate leaves those far too many: they would shut all else out for seconds.
pub fn install(netlink: &Netlink, link: &Link, design: &Design<'_>) -> Result<()> {
    let mut tree = Tree::read_qdiscs(netlink, link)?;
    limits::release(netlink, link, design, &tree, 4 * PATIENCE)?;
    let Some((old, new)) = bucket(&tree).zip(design.bucket) else {
        return build(netlink, link, design, &tree, false);
    };
    if tree.bypass != design.bypass {
        // No qdisc can be moved, so all are made anew.
        drain(netlink, link)?;
        return build(netlink, link, design, &tree, true);
    }
    let (held, fits) = (old.largest_held(), new.largest_held());
    // What a modem can be expected to take at once.
    let gulp = saturate(design.rate.bytes_in(50_000).max(64 << 10));
    let far_too_large = held / 4 > new.burst;
    let slower = rate(&tree).is_some_and(|old| old > design.rate);
    let empties =
        slower && u64::from(queued(&tree)) > design.limit || far_too_large && queued(&tree) > gulp;
    // A lane that is made anew needs its filters again.
    let reshapes = |kinds| !lanes::unlike(&tree, kinds, Some(design.split)).is_empty();
    let kept = match (design.filters, design.lanes) {
        (None, Some(kinds)) if empties || reshapes(kinds) => lanes::programs(netlink, link, &tree)?,
        _ => Vec::new(),
    };
    let design = &Design {
        filters: design.filters.or_else(|| Sorters::of(&kept)),
        ..design.clone()
    };
    if empties {
        let Some(bulk) = lanes::queues(&tree, 1)
            .next()
            .filter(|it| design.lanes.is_some() && it.kind != "tbf")
        else {
            return build(netlink, link, design, &tree, true);
        };
        // The kernel puts a FIFO in its place, until the lane is made again below.
        netlink.send("empty the bulk lane", [delete(bulk, link)])?;
        tree = Tree::read_qdiscs(netlink, link)?;
    }
    let with = |burst, split, tree: &Tree| {
        let bucket = Some(Bucket { burst, split });
        build(
            netlink,
            link,
            &Design {
                bucket,
                ..design.clone()
            },
            tree,
            false,
        )
    };
    if held <= fits {
        return with(new.burst, new.split, &tree);
    }
    if new.split == Split::AtBurst && queued(&tree) != 0 && !far_too_large {
        return with(held, new.split, &tree);
    }
    // Let no more large buffers in, and let those that are there out.
    let (safe, split) = (held.max(new.burst), Split::Henceforth(new.largest_new()));
    let release = Some(queued(&tree)).filter(|it| (fits..=gulp).contains(it));
    // Twice, since the line may make that much more of small packets.
    with(
        safe.saturating_add(release.unwrap_or(0).saturating_mul(2)),
        split,
        &tree,
    )?;
    let patience = release.map_or(Duration::ZERO, |_| PATIENCE);
    if falls_to(netlink, link, fits, patience)? {
        with(new.burst, new.split, &Tree::read_qdiscs(netlink, link)?)
    } else if release.is_some() {
        with(safe, split, &Tree::read_qdiscs(netlink, link)?)
    } else {
        Ok(())
    }
}

/// Whether the bucket holds nothing larger than a frame, so that [`nudge`] may give it any size.
pub fn is_nimble(tree: &Tree, link: &Link) -> bool {
    bucket(tree).is_some_and(|it| it.split == Split::At(bucket::largest_frame(link)))
}

/// Changes the rate of the token bucket, and nothing under it. It fails if that is not there any more.
pub fn nudge(netlink: &Netlink, link: &Link, design: &Design<'_>, rate: Rate) -> Result<()> {
    let bucket = Bucket::suiting(rate, link, design.line, true);
    let rate = design.line.layer.for_qdisc(rate);
    let (change, _) = create(
        &bucket.qdisc(&Design {
            rate,
            ..design.clone()
        }),
        link,
    );
    netlink
        .send("change the shaper's rate", [(change, 0)])
        .map(drop)
}

/// Lets out all that a shaper holds, before it goes.
pub fn drain(netlink: &Netlink, link: &Link) -> Result<()> {
    let tree = Tree::read_qdiscs(netlink, link)?;
    if queued(&tree) == 0 || bucket(&tree).is_none() {
        return Ok(());
    }
    let design = Design {
        bypass: tree.bypass,
        ..Design::plain(Rate::from_bits(u64::MAX), u64::MAX)
    };
    limits::release(netlink, link, &design, &tree, Duration::ZERO)?;
    let open = Bucket::plain(design.rate, link.frame()).qdisc(&design);
    netlink.send("empty the queue", [create(&open, link)])?;
    falls_to(netlink, link, 0, 4 * PATIENCE).map(drop)
}
