//! The life of one packet, from top to bottom.
//!
//! There are several ways in, by where the rank comes from, and they meet in [`judge`]. Each is a
//! program of its own: the verifier would remove the code that a setting does not need, but not the
//! registers that the compiler spilled for it.
//!
//! An `Err` is a packet that passes without a verdict. An `Option` that lives across a helper call
//! is avoided throughout: the compiler may copy its undefined half, which the verifier forbids.

use core::hint::cold_path;

use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC};
use rifo_common::config::{Config, Source, Switch};
use rifo_common::flow::spare::Scope;
use rifo_common::lane::{self, Lane};
use rifo_common::maps::{CONTENDED, Counters, Reason, State};
use rifo_common::packet::{Datagram, Skip};
use rifo_common::rule::{Registers, Verdict};
use rifo_common::{profile, rank};

use crate::flows::{self, Ledger, Untracked, Visit};
use crate::queue::Reading;
use crate::shares::{self, Passage};
use crate::skb::Skb;
use crate::{headers, maps, queue, trace};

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
    let (config, terms) = (maps::config(), &maps::extension().terms);
    let (Some(state), Some(counters)) = (maps::state(), maps::counters()) else {
        return;
    };
    let lane = if reason == Reason::Control && terms.has_lanes() {
        shares::current(state, flows::now(config), 0).for_control(skb.wire_length(), terms)
    } else {
        Untracked.enqueue(skb, config, state)
    };
    let (packets, bytes) = skb.size();
    counters.count(reason as u32, packets, bytes);
    direct(skb, lane, config, counters);
}

/// Tells the lanes' classifier where the packet goes.
#[inline(always)]
fn direct(skb: Skb, lane: Lane, config: &Config, counters: &mut Counters) {
    if !maps::extension().terms.has_lanes() {
        return;
    }
    let (packets, bytes) = skb.size();
    if lane == Lane::Bulk {
        skb.set_lane_sign(0);
        counters.count(lane::TALLIES[1], packets, bytes);
    } else {
        let observing = config.observe == Switch::On;
        skb.set_lane_sign(if observing { 0 } else { lane::URGENT_SIGN });
        counters.count(lane::TALLIES[0], packets, bytes);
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
    let (state, queue) = look(skb, config)?;
    Ok(judge::<TRACED, false>(
        skb, rank, queue, Untracked, config, state,
    ))
}

/// `las`.
#[inline(always)]
pub fn by_share<const TRACED: bool, const FAIR: bool>(skb: Skb, config: &Config) -> Fate {
    let datagram = headers::parse(skb, config, None).map_err(unranked)?;
    let (state, queue) = look(skb, config)?;
    let flow = Passage::<FAIR>::begin(skb, &datagram, None, queue, config, state);
    let flow = flow.ok_or(Reason::NoRank)?;
    let rank = flow.rank(state);
    Ok(judge::<TRACED, true>(skb, rank, queue, flow, config, state))
}

/// `stfq`.
#[inline(always)]
pub fn by_history<const TRACED: bool>(skb: Skb, config: &Config) -> Fate {
    let datagram = headers::parse(skb, config, None).map_err(unranked)?;
    let (state, queue) = look(skb, config)?;
    let visit = Visit::begin(skb, &datagram, queue, config, state).ok_or(Reason::NoRank)?;
    Ok(judge::<TRACED, true>(
        skb, visit.rank, queue, visit, config, state,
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
    let (state, queue) = look(skb, config)?;
    let flow = Passage::<FAIR>::begin(skb, &datagram, Some(rank), queue, config, state);
    let flow = flow.ok_or(Reason::NoRank)?;
    Ok(judge::<TRACED, true>(skb, rank, queue, flow, config, state))
}

/// `dscp` and `header`; and `mark` and `priority` when sparing needs to know the flow.
#[inline(always)]
pub fn by_contents<const TRACED: bool>(skb: Skb, config: &Config) -> Fate {
    let (rank, datagram) = carried(skb, config)?;
    let (state, queue) = look(skb, config)?;
    if config.spare != Scope::Nothing
        && datagram.tcp
        && let Some(visit) = Visit::begin(skb, &datagram, queue, config, state)
    {
        return Ok(judge::<TRACED, false>(
            skb, rank, queue, visit, config, state,
        ));
    }
    Ok(judge::<TRACED, false>(
        skb, rank, queue, Untracked, config, state,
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
    state: &mut State,
) -> Reason {
    let registers = Registers::from_word(track(skb, rank, config, state));
    state.last_length = queue.length;

    let observe = config.observe == Switch::On;
    let reason = match registers.judge(rank, queue.length, &config.rule) {
        Verdict::Admit => Reason::Rule,
        Verdict::DropFull if flow.rescue(queue.length, config, state) => Reason::Spared,
        Verdict::DropFull if observe => Reason::ObservedFull,
        Verdict::DropFull => Reason::Full,
        Verdict::DropRank if flow.spare(queue.length, config, state) => Reason::Spared,
        Verdict::DropRank if observe => Reason::ObservedRank,
        Verdict::DropRank if config.ecn == Switch::On && skb.mark_congestion() => Reason::Ecn,
        Verdict::DropRank => Reason::Rank,
    };
    if let Some(counters) = maps::counters() {
        if !reason.discards() {
            let lane = flow.enqueue(skb, config, state);
            if LANES {
                direct(skb, lane, config, counters);
            }
        }
        let (packets, bytes) = skb.size();
        counters.count(reason as u32, packets, bytes);
        let profile = &mut counters.profile;
        // The compiler can prove the band's bounds and would drop the mask. The verifier cannot.
        let band = maps::opaque(profile::band(rank));
        profile.count_band(band, reason, packets);
        profile.count_fill(
            queue.length.min(config.rule.buffer),
            config.fill_scale,
            packets,
        );
    }
    if TRACED {
        trace::decision(rank, queue.length, registers, reason);
    }
    reason
}

/// Enters the packet in the registers in one indivisible step, and returns their new value.
///
/// A swap fails only because another CPU's succeeded. If they all fail, the packet is judged on the
/// latest registers widened by its own rank: the verdict is the rule's, and only the update is lost.
#[inline(always)]
fn track(skb: Skb, rank: u16, config: &Config, state: &mut State) -> u64 {
    let mut word = maps::load(&state.registers);
    let mut attempt = || {
        let (expected, next) = (word, Registers::track_word(word, rank, &config.rule));
        word = maps::compare_and_swap(&mut state.registers, expected, next);
        (word == expected).then_some(next)
    };
    // The first attempt nearly always succeeds, and compiles better outside the loop.
    if config.swap_attempts != 0
        && let Some(next) = attempt()
    {
        return next;
    }
    cold_path();
    for _ in 1..config.swap_attempts {
        if let Some(next) = attempt() {
            return next;
        }
    }
    count(skb, CONTENDED);
    Registers::track_word(word, rank, &config.rule)
}

#[inline(always)]
fn look(skb: Skb, config: &Config) -> Result<(&'static mut State, Reading), Reason> {
    let state = maps::state().ok_or(Reason::NoQueue)?;
    let queue = queue::read(skb, config, state).ok_or(Reason::NoQueue)?;
    Ok((state, queue))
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
