//! From settings to the program's constants.

use std::time::Duration;

use nix::time::{ClockId, clock_getres};
use rifo_common::config::{Access, Config, Extension, Layout, Source};
use rifo_common::flow::share::Terms;
use rifo_common::flow::{IDLE, las, spare};
use rifo_common::packet::Framing;
use rifo_common::packet::vital::Budget;

use crate::error::During;
use crate::kernel::netlink::link::Link;
use crate::kernel::record::{RateSource, Record};
use crate::settings::{Lanes, LinkFacts, Rank, Settings};

/// 32,768 flows in 1 MiB.
const RANKING_BUCKETS: u32 = 1 << 14;
/// Sparing alone needs to know only the flows that have packets in the queue: 512 in 16 KiB.
const SPARING_BUCKETS: u32 = 1 << 8;
/// A swap fails only when another CPU's succeeds in the few nanoseconds between load and store.
const SWAP_ATTEMPTS: u32 = 8;

/// The constants for these settings. What depends on the kernel is left for the loader.
pub fn build(settings: &Settings, link: &LinkFacts, framing: Framing) -> crate::Result<Config> {
    let (source, field_mask, header_port) = match settings.rank {
        Rank::Las => (Source::Las, 0, 0),
        Rank::Stfq => (Source::Stfq, 0, 0),
        Rank::Mark(mask) => (Source::Mark, mask, 0),
        Rank::Priority => (Source::Priority, u32::MAX, 0),
        Rank::Dscp => (Source::Dscp, 0, 0),
        Rank::Header(port) => (Source::Header, 0, port),
    };
    let (spare, buckets) = match (source, settings.spare) {
        (Source::Las | Source::Stfq, true) => (spare::Scope::Everything, RANKING_BUCKETS),
        (Source::Las | Source::Stfq, false) => (spare::Scope::Nothing, RANKING_BUCKETS),
        (_, true) => (spare::Scope::Tcp, SPARING_BUCKETS),
        (_, false) => (spare::Scope::Nothing, 1),
    };
    // Each flow's lane must be remembered.
    let buckets = match settings.lanes {
        Lanes::One => buckets,
        Lanes::Two => RANKING_BUCKETS,
    };
    let rule = settings.rule();
    let cpus = aya::util::nr_cpus()
        .map_err(|(_, error)| error)
        .during("count the CPUs")?;
    let mut dscp_ranks = [0; 64];
    for (code_point, rank) in (0..).zip(&mut dscp_ranks) {
        *rank = rifo_common::rank::from_dscp(code_point);
    }
    Ok(Config {
        fill_scale: rifo_common::profile::fill_scale(rule.buffer),
        rule,
        unit: settings.buffer.unit,
        source,
        field_mask,
        field_shift: settings.rank_shift.into(),
        header_port: header_port.into(),
        dscp_ranks,
        framing,
        ecn: settings.ecn.into(),
        observe: settings.observe.into(),
        spare,
        spare_limits: spare_limits(link, rule.buffer),
        sparse_rate: sparse_rate(link),
        jiffy: jiffy()?,
        flow_key: 0,
        flow_mask: buckets - 1,
        swap_attempts: SWAP_ATTEMPTS,
        access: Access::Given,
        qdisc: 0,
        cpus: cpus.try_into().unwrap_or(u32::MAX),
        layout: Layout::default(),
    })
}

/// The extension's constants for one FIFO whose rate is known.
pub fn one_lane(link: &LinkFacts) -> Extension {
    let mut extension = Extension::default();
    extension.terms = Terms::new(link.rate.bits() / 8);
    extension.budget = Budget::new(link.rate.bits() / 8);
    extension
}

/// Both sets of constants for an attachment.
pub fn for_record(record: &Record, link: &Link) -> crate::Result<(Config, Extension)> {
    // A link of unknown framing gets here only with ranks that need no headers.
    let framing = link.framing().unwrap_or(Framing::Raw);
    let counting = record.line(link);
    let facts = LinkFacts {
        rate: counting.layer.payload(record.link.rate),
        ..record.link
    };
    let mut config = build(&record.settings, &facts, framing)?;
    config.flow_key = record.flow_key;
    let mut extension = one_lane(&facts);
    extension.terms = extension.terms.with_surcharge(counting.surcharge());
    if link.serves.is_some() {
        extension.gate.handle = crate::kernel::shaper::HANDLE;
        // Room for tags. With a segment's headers too, it fits what the shaper takes beyond a frame.
        (extension.gate.device, extension.gate.largest) = (link.index, facts.frame + 32);
    }
    if matches!(record.rate_source, RateSource::Driver | RateSource::Assumed) {
        extension.terms = extension.terms.guessed();
    }
    let (buffer, ours) = (config.rule.buffer, !record.tuning.sizes_the_queue());
    if ours && config.source == Source::Las {
        // That buffer was made with room for it: a path of 150 ms, and some to spare.
        config.spare_limits.slack = bounded(record.link.rate.bytes_in(250_000), 1 << 30);
        config.spare_limits.length = buffer - buffer / 8;
    }
    if let Some(kinds) = record.discipline.lanes() {
        extension.terms = extension.terms.with_lanes(kinds.fair);
        // A flood in one lane can hold their sum at B, and must not shut the other. Each has a
        // limit of its own. But one that someone chose stands.
        extension.ceiling = if ours { u32::MAX } else { buffer };
    }
    Ok((config, extension))
}

fn spare_limits(link: &LinkFacts, buffer: u32) -> spare::Limits {
    let frame = u64::from(link.frame);
    spare::Limits {
        // A receiver acknowledges at once when it has more than one full segment.
        pair: bounded(frame * 3 / 2, 1 << 30),
        // Enough for one flow on a 20 ms path to ride out bursts of short flows.
        slack: bounded(link.rate.bytes_in(45_000), 1 << 30),
        link_rate: bounded(link.rate.bytes_in(1000), 1 << 27),
        length: buffer / 2,
    }
}

/// A share of the link, and always enough for a voice call.
fn sparse_rate(link: &LinkFacts) -> u32 {
    let bytes_a_second = (link.rate.bits() / u64::from(las::SPARSE_SHARE)).max(256_000) / 8;
    bounded(bytes_a_second / 1000, u32::MAX / IDLE)
}

/// In milliseconds. The coarse clock moves once a jiffy.
fn jiffy() -> crate::Result<u32> {
    let step =
        clock_getres(ClockId::CLOCK_MONOTONIC_COARSE).during("read the clock's resolution")?;
    Ok(((Duration::from(step).subsec_micros() + 500) / 1000).max(1))
}

fn bounded(value: u64, most: u32) -> u32 {
    u32::try_from(value).map_or(most, |value| value.min(most))
}
