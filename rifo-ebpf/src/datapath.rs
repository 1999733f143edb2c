//! The life of one packet, from top to bottom.
//!
//! There are several ways in, by where the rank comes from, and they meet in [`judge`]. Each is a
//! program of its own: the verifier would remove the code that a setting does not need, but not the
//! registers that the compiler spilled for it.
//!
//! An `Err` is a packet that passes without a verdict. An `Option` that lives across a helper call
//! is avoided throughout: the compiler may copy its undefined half, which the verifier forbids.

use core::hint::cold_path;

use aya_ebpf::bindings::{__sk_buff, TC_ACT_SHOT, TC_ACT_UNSPEC};
use rifo_common::config::{Config, Source, Switch};
use rifo_common::flow::spare::Scope;
use rifo_common::lane::{self, Lane};
use rifo_common::maps::{CONTENDED, Counters, Reason};
use rifo_common::packet::vital::{Kind, SMALL};
use rifo_common::packet::{Datagram, Skip};
use rifo_common::rule::{Params, Registers, Verdict};
use rifo_common::{profile, rank};

use crate::flows::{Ledger, Untracked, Visit};
use crate::queue::Reading;
use crate::shares::Passage;
use crate::skb::Skb;
use crate::{census, headers, maps, queue, trace, vital};

pub type Fate = Result<Reason, Reason>;

/// Tells the kernel what to do with the packet, and counts it if [`judge`] has not.
#[inline(always)]
pub fn conclude(skb: Skb, fate: Fate) -> i32 {
    let (Ok(reason) | Err(reason)) = fate;
    if fate.is_err() {
        cold_path();
        pass(skb, reason);
    }
    if reason.discards() {
        TC_ACT_SHOT
    } else {
        // Not TC_ACT_OK, which would skip every later program and filter, a firewall included.
        TC_ACT_UNSPEC
    }
}

/// Sends a packet on without a verdict.
#[inline(never)]
fn pass(skb: Skb, reason: Reason) {
    let (config, Some(counters)) = (maps::config(), maps::counters()) else {
        return;
    };
    let size = skb.size();
    counters.count(reason as u32, size.0, size.1);
    // What keeps the link itself alive has been charged to its budget already.
    let urgent = maps::extension().terms.has_lanes()
        && (reason == Reason::Control && vital::is(skb, Kind::Link)
            || skb.wire_length() <= SMALL && vital::claims(skb));
    let lane = if urgent {
        Lane::Urgent
    } else {
        Untracked.enqueue(skb, false, config, counters)
    };
    direct(skb, size, lane, config, counters);
}

/// Tells the lanes' classifier where the packet goes.
#[inline(always)]
fn direct(skb: Skb, size: (u64, u64), lane: Lane, config: &Config, counters: &mut Counters) {
    if !maps::extension().terms.has_lanes() {
        return;
    }
    if lane == Lane::Bulk {
        skb.set_lane_sign(0);
        counters.count(lane::TALLIES[1], size.0, size.1);
    } else {
        let observing = config.observe == Switch::On;
        skb.set_lane_sign(if observing { 0 } else { lane::URGENT_SIGN });
        counters.count(lane::TALLIES[0], size.0, size.1);
    }
}

#[inline(always)]
fn count(skb: Skb, tally: u32) {
    if let Some(counters) = maps::counters() {
        let (packets, bytes) = skb.size();
        counters.count(tally, packets, bytes);
    }
}

/// `mark` and `priority`, without sparing.
#[inline(always)]
pub fn by_field<const TRACED: bool>(skb: Skb, config: &Config) -> Fate {
    let rank = field_rank(skb, config)?;
    if headers::is_control(skb, config) {
        return Err(Reason::Control);
    }
    let (counters, queue) = look(skb, config)?;
    Ok(judge::<TRACED, false>(
        skb, rank, queue, Untracked, config, counters,
    ))
}

/// `las`.
#[inline(always)]
pub fn by_share<const TRACED: bool, const FAIR: bool>(skb: Skb, config: &Config) -> Fate {
    let datagram = headers::parse(skb, config, None).map_err(unranked)?;
    let (counters, queue) = look(skb, config)?;
    let flow = Passage::<FAIR>::begin(skb, &datagram, None, queue, config, counters);
    let flow = flow.ok_or(Reason::NoRank)?;
    let rank = flow.rank();
    Ok(judge::<TRACED, true>(
        skb, rank, queue, flow, config, counters,
    ))
}

/// `stfq`.
#[inline(always)]
pub fn by_history<const TRACED: bool>(skb: Skb, config: &Config) -> Fate {
    let datagram = headers::parse(skb, config, None).map_err(unranked)?;
    let (counters, queue) = look(skb, config)?;
    let visit = Visit::begin(skb, &datagram, queue, config).ok_or(Reason::NoRank)?;
    Ok(judge::<TRACED, true>(
        skb, visit.rank, queue, visit, config, counters,
    ))
}

/// The rank that a packet carries, and its flow.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "the port has 16 bits")]
fn carried(skb: Skb, config: &Config) -> Result<(u16, Datagram), Reason> {
    let in_field = matches!(config.source, Source::Mark | Source::Priority);
    let port = (config.source == Source::Header).then_some(config.header_port as u16);
    let datagram = match headers::parse(skb, config, port) {
        Err(Skip::NotIp | Skip::Malformed) if in_field => Datagram::default(),
        parsed => parsed.map_err(unranked)?,
    };
    let rank = if in_field {
        field_rank(skb, config)?
    } else if config.source == Source::Dscp {
        config.dscp_ranks[usize::from(datagram.dscp & 63)]
    } else {
        datagram.header_rank().ok_or(Reason::NoRank)?
    };
    Ok((rank, datagram))
}

/// The ranks that packets carry, in two lanes.
#[inline(always)]
pub fn by_lanes<const TRACED: bool, const FAIR: bool>(skb: Skb, config: &Config) -> Fate {
    let (rank, datagram) = carried(skb, config)?;
    let (counters, queue) = look(skb, config)?;
    let flow = Passage::<FAIR>::begin(skb, &datagram, Some(rank), queue, config, counters);
    let flow = flow.ok_or(Reason::NoRank)?;
    Ok(judge::<TRACED, true>(
        skb, rank, queue, flow, config, counters,
    ))
}

/// `dscp` and `header`; and `mark` and `priority` when sparing needs to know the flow.
#[inline(always)]
pub fn by_contents<const TRACED: bool>(skb: Skb, config: &Config) -> Fate {
    let (rank, datagram) = carried(skb, config)?;
    let (counters, queue) = look(skb, config)?;
    if config.spare != Scope::Nothing
        && datagram.tcp
        && let Some(visit) = Visit::begin(skb, &datagram, queue, config)
    {
        return Ok(judge::<TRACED, false>(
            skb, rank, queue, visit, config, counters,
        ));
    }
    Ok(judge::<TRACED, false>(
        skb, rank, queue, Untracked, config, counters,
    ))
}

/// `LANES` is false where there cannot be two.
#[inline(always)]
fn judge<const TRACED: bool, const LANES: bool>(
    skb: Skb,
    rank: u16,
    queue: Reading,
    mut flow: impl Ledger,
    config: &Config,
    counters: &mut Counters,
) -> Reason {
    let word = track(skb, rank, config);
    let local = maps::local(counters);
    (local.registers, local.length) = (word, queue.length.into());
    let registers = Registers::from_word(word);
    // The frozen copy, so that the verifier follows only one of the two tests.
    let rule = Params {
        arithmetic: config.rule.arithmetic,
        ..maps::live().rule
    };
    let verdict = registers.judge(rank, queue.length, &rule);

    // Most packets of most links find no queue. A copy of the rest for them folds to very little.
    if !TRACED && flow.affords_a_copy() && queue.length == 0 && verdict == Verdict::Admit {
        settle::<LANES>(
            skb,
            (rank, 0),
            Reason::Rule,
            (flow, false),
            config,
            counters,
        );
        return Reason::Rule;
    }
    let (observe, mut is_vital) = (config.observe == Switch::On, false);
    let reason = match verdict {
        Verdict::Admit => Reason::Rule,
        Verdict::DropFull if flow.rescue(queue.length, config) => Reason::Spared,
        Verdict::DropRank if flow.spare(queue.length, config) => Reason::Spared,
        _ if flow.is_modest() && vital::claims(skb) => {
            is_vital = true;
            Reason::Spared
        }
        // A local connection gives up after eight seconds in which every try is dropped.
        _ if flow.is_retry() && vital::affords(skb, Kind::Retry) => Reason::Spared,
        Verdict::DropFull if observe => Reason::ObservedFull,
        Verdict::DropFull => Reason::Full,
        Verdict::DropRank if observe => Reason::ObservedRank,
        Verdict::DropRank if config.ecn == Switch::On && skb.mark_congestion() => Reason::Ecn,
        Verdict::DropRank => Reason::Rank,
    };
    let found = (rank, queue.length);
    settle::<LANES>(skb, found, reason, (flow, is_vital), config, counters);
    if TRACED {
        trace::decision(rank, queue.length, registers, reason);
        census::note(skb, rank.into(), reason);
    }
    reason
}

/// Sends a ranked packet to its lane unless it is dropped, and counts it.
#[inline(always)]
fn settle<const LANES: bool>(
    skb: Skb,
    (rank, length): (u16, u32),
    reason: Reason,
    (flow, is_vital): (impl Ledger, bool),
    config: &Config,
    counters: &mut Counters,
) {
    let size @ (packets, bytes) = skb.size();
    counters.count(reason as u32, packets, bytes);
    let profile = &mut counters.profile;
    // The compiler can prove the band's bounds and would drop the mask. The verifier cannot.
    profile.count_band(maps::opaque(profile::band(rank)), reason, packets);
    profile.count_fill(
        length.min(maps::live().rule.buffer),
        maps::live().fill_scale,
        packets,
    );
    if !reason.discards() {
        let promoted = LANES
            && maps::extension().terms.has_lanes()
            && (is_vital
                || length != 0
                    && flow.lane() == Lane::Bulk
                    && bytes <= SMALL.into()
                    && flow.is_modest()
                    && vital::claims(skb));
        let lane = flow.enqueue(skb, promoted, config, counters);
        if LANES {
            direct(skb, size, lane, config, counters);
        }
    }
}

/// Enters the packet in the registers in one indivisible step, and returns their new value.
#[inline(always)]
fn track(skb: Skb, rank: u16, config: &Config) -> u64 {
    let state = maps::state();
    let word = maps::load(&state.registers);
    if config.swap_attempts != 0
        && let Some(next) = Registers::count_word(word, rank, &maps::live().rule)
        && maps::compare_and_swap(&mut state.registers, word, next) == word
    {
        return next;
    }
    cold_path();
    rifo_track(skb.raw(), rank.into())
}

/// As [`track`], when the range changes or another CPU came between. It is exported, so that the
/// verifier checks it once.
///
/// A swap fails only because another CPU's succeeded. If they all fail, the packet is judged on the
/// latest registers widened by its own rank: the verdict is the rule's, and only the update is lost.
#[inline(never)]
#[unsafe(no_mangle)]
#[expect(clippy::cast_possible_truncation, reason = "the rank has 16 bits")]
extern "C" fn rifo_track(context: *mut __sk_buff, rank: u32) -> u64 {
    let (config, state, rank) = (maps::config(), maps::state(), rank as u16);
    let mut word = maps::load(&state.registers);
    for _ in 0..config.swap_attempts {
        let (expected, next) = (word, Registers::track_word(word, rank, &maps::live().rule));
        word = maps::compare_and_swap(&mut state.registers, expected, next);
        if word == expected {
            return next;
        }
    }
    count(Skb::from_raw(context), CONTENDED);
    Registers::track_word(word, rank, &maps::live().rule)
}

#[inline(always)]
fn look(skb: Skb, config: &Config) -> Result<(&'static mut Counters, Reading), Reason> {
    let queue = queue::read(skb, config).ok_or(Reason::NoQueue)?;
    Ok((maps::counters().ok_or(Reason::NoQueue)?, queue))
}

#[inline(always)]
fn field_rank(skb: Skb, config: &Config) -> Result<u16, Reason> {
    let field = if config.source == Source::Mark {
        skb.mark()
    } else {
        cold_path();
        skb.priority()
    };
    rank::from_field(field, config.field_mask, config.field_shift).ok_or(Reason::NoRank)
}

#[inline(always)]
fn unranked(skip: Skip) -> Reason {
    match skip {
        Skip::Control => Reason::Control,
        Skip::NotIp => Reason::NoRank,
        Skip::Malformed => Reason::Malformed,
    }
}
