//! From settings to what the program is told.

use std::time::Duration;

use nix::time::{ClockId, clock_getres};
use rifo_common::bulk::Division;
use rifo_common::flows::share::LinkTerms;
use rifo_common::gate::Ifb;
use rifo_common::layout::{CgroupLayout, GateLayout, Layout, NatLayout, TbfLayout};
use rifo_common::packet::Framing;
use rifo_common::packet::vital::Budget;
use rifo_common::queue::Queues;
use rifo_common::settings::{Access, Fixed, Live, Revision, Source, Switch};
use rifo_common::sieve::Index;
use rifo_common::spare::{Bounds, Scope};
use rifo_common::{lane, las, owner, rank, time};

use crate::Result;
use crate::error::During;
use crate::kernel::netlink::link::Link;
use crate::kernel::record::{RateSource, Record};
use crate::settings::{Between, Divided, Lanes, LinkFacts, Rank, Settings};

/// 32,768 flows in 1 MiB.
const RANKING_BUCKETS: u32 = 1 << 14;
/// Sparing alone needs to know only the flows that have packets in the queue: 512 in 16 KiB.
const SPARING_BUCKETS: u32 = 1 << 8;
/// A swap fails only when another CPU's succeeds in the few nanoseconds between load and store.
const SWAP_ATTEMPTS: u32 = 8;

/// For one FIFO whose rate is known. What depends on the kernel is left for the loader.
pub fn build(settings: &Settings, link: &LinkFacts, framing: Framing) -> Result<(Fixed, Live)> {
    Ok((fixed(settings, framing)?, live(settings, link)))
}

/// For an attachment.
pub fn for_record(record: &Record, link: &Link) -> Result<(Fixed, Live)> {
    // A link of unknown framing gets here only with ranks that need no headers.
    let framing = link.framing().unwrap_or(Framing::Raw);
    let counting = record.line(link);
    let facts = LinkFacts {
        rate: counting.layer.payload(record.link.rate),
        ..record.link
    };
    let (mut fixed, mut live) = build(&record.settings, &facts, framing)?;
    fixed.flow_key = record.flow_key;
    if link.serves.is_some() {
        fixed.ifb = Ifb {
            index: link.index,
            handle: crate::kernel::shaper::HANDLE,
            // Room for tags. With a segment's headers too, it fits what the shaper takes beyond a frame.
            largest: facts.frame + 32,
        };
    }
    fixed.between = match record.settings.share {
        Between::Flows => owner::Between::Flows,
        Between::Devices => owner::Between::Devices,
        Between::Peers => owner::Between::Peers,
    };
    fixed.tells_owners = record.downloads_need_owners().into();
    for limit in record.limits() {
        fixed.has_limits = Switch::On;
        live.link.set_limit(limit.number, limit.rate.bits() / 8);
    }
    live.link.surcharge = counting.surcharge();
    live.link.guessed =
        matches!(record.rate_source, RateSource::Driver | RateSource::Assumed).into();
    let chosen = record.tuning.sizes_the_queue();
    let ours = !chosen || record.options.resized && record.discipline.lanes().is_some();
    if ours && fixed.source == Source::Las {
        // That buffer was made with room for it: a path of 150 ms, and some to spare.
        live.spare.slack = bounded(record.link.rate.bytes_in(250_000), 1 << 30);
        live.spare.length = live.buffer - live.buffer / 8;
    }
    if let Some(kinds) = record.discipline.lanes() {
        fixed.queues = if kinds.fair {
            Queues::FairLanes
        } else {
            Queues::FifoLanes
        };
        fixed.bulk =
            (kinds.divided).map_or_else(Division::default, |it| division(it, fixed.source));
        if kinds.divided.is_some() && ours {
            live.spare.own = live.guaranteed;
        }
        if record.design(link, false, None).split {
            live.largest_split = crate::kernel::shaper::largest_frame(link);
        }
        if kinds.parts_urgent() {
            fixed.first_brief = las::BRIEF.into();
        }
        // Each lane has a limit of its own. But one that someone chose stands.
        live.spare.ceiling = if chosen { live.buffer } else { u32::MAX };
    }
    Ok((fixed, live))
}

/// Whether a program needs a table of whose each connection is.
pub fn remembers_owners(fixed: &Fixed) -> bool {
    fixed.between != owner::Between::Flows
        || fixed.tells_owners == Switch::On
        || fixed.rules.count != 0
}

fn division(Divided { seats, graded }: Divided, source: Source) -> Division {
    Division {
        seats,
        last_fresh: if graded { las::FRESH.into() } else { 0 },
        last_call: if graded { las::CALL_APART.into() } else { 0 },
        background: match source {
            Source::Las => [las::BACKGROUND - 1, las::BACKGROUND].map(u32::from),
            Source::Dscp => [rank::from_dscp(0) + 1, u16::MAX].map(u32::from),
            _ => [u32::MAX; 2],
        },
    }
}

fn fixed(settings: &Settings, framing: Framing) -> Result<Fixed> {
    let (source, field_mask, header_port, last_urgent) = match settings.rank {
        Rank::Las => (Source::Las, 0, 0, las::BRIEF.into()),
        Rank::Stfq => (Source::Stfq, 0, 0, 0),
        Rank::Mark(mask) => (Source::Mark, mask, 0, lane::MIDDLE),
        Rank::Priority => (Source::Priority, u32::MAX, 0, lane::MIDDLE),
        Rank::Dscp => (Source::Dscp, 0, 0, rank::LAST_URGENT_DSCP.into()),
        Rank::Header(port) => (Source::Header, 0, port, lane::MIDDLE),
    };
    let from_history = matches!(source, Source::Las | Source::Stfq);
    let buckets = match settings.spare {
        _ if from_history || settings.lanes == Lanes::Two => RANKING_BUCKETS,
        true => SPARING_BUCKETS,
        false => 1,
    };
    let cpus = aya::util::nr_cpus()
        .map_err(|(_, error)| error)
        .during("count the CPUs")?;
    let fine_jiffy = fine_jiffy()?;
    let mut dscp_ranks = [0; 64];
    for (code_point, rank) in (0..).zip(&mut dscp_ranks) {
        *rank = rank::from_dscp(code_point);
    }
    Ok(Fixed {
        framing,
        flow_key: 0,
        flow_mask: buckets - 1,
        jiffy: ((fine_jiffy + (1 << 15)) >> 16).max(1),
        fine_jiffy,
        source,
        field_mask,
        field_shift: settings.rank_shift.into(),
        header_port: header_port.into(),
        dscp_ranks,
        unit: settings.buffer.unit,
        arithmetic: settings.arithmetic.into(),
        swap_attempts: SWAP_ATTEMPTS,
        ecn: settings.ecn.into(),
        observe: settings.observe.into(),
        spare: match (settings.spare, from_history) {
            (false, _) => Scope::Nothing,
            (true, false) => Scope::Tcp,
            (true, true) => Scope::Everything,
        },
        queues: Queues::OneFifo,
        last_urgent,
        first_brief: u32::MAX,
        urgent_is_bounded: (source == Source::Las).into(),
        bulk: Division::default(),
        between: owner::Between::Flows,
        tells_owners: Switch::Off,
        rules: Index::default(),
        has_limits: Switch::Off,
        access: Access::Given,
        qdisc: 0,
        cpus: cpus.try_into().unwrap_or(u32::MAX),
        ifb: Ifb::default(),
        layout: Layout::default(),
        tbf: TbfLayout::default(),
        gate: GateLayout::default(),
        nat: NatLayout::default(),
        cgroup: CgroupLayout::default(),
    })
}

fn live(settings: &Settings, link: &LinkFacts) -> Live {
    let (rule, frame) = (settings.rule(), u64::from(link.frame));
    let cushion = match settings.rank {
        Rank::Las => link.rate.bytes_in(60_000).max(48 * frame),
        // Other ranks say who should win, and a cushion would blur that.
        _ => 0,
    };
    Live {
        revision: Revision::default(),
        fill_scale: rifo_common::profile::fill_scale(rule.buffer),
        tracking_range: rule.tracking_range,
        buffer: rule.buffer,
        guaranteed: rule.guaranteed,
        link: LinkTerms::new(link.rate.bits() / 8),
        spare: Bounds {
            // A receiver acknowledges at once when it has more than one full segment.
            pair: bounded(frame * 3 / 2, 1 << 30),
            // Enough for one flow on a 20 ms path to ride out bursts of short flows.
            slack: bounded(link.rate.bytes_in(45_000), 1 << 30),
            cushion: bounded(cushion, 1 << 30),
            link_rate: bounded(link.rate.bytes_in(1000), 1 << 27),
            length: rule.buffer / 2,
            ceiling: 0,
            own: 0,
        },
        vital: Budget::new(link.rate.bits() / 8),
        largest_split: 0,
        adapter: 0,
    }
}

/// In 65536ths of a millisecond. The coarse clock moves once a jiffy.
fn fine_jiffy() -> Result<u32> {
    let step =
        clock_getres(ClockId::CLOCK_MONOTONIC_COARSE).during("read the clock's resolution")?;
    Ok(time::fine_jiffy(Duration::from(step).subsec_nanos()))
}

fn bounded(value: u64, most: u32) -> u32 {
    u32::try_from(value).map_or(most, |value| value.min(most))
}
