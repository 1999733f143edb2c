//! The paper's rule, and then our extensions, which may let through what it would drop.

use core::hint::cold_path;

use aya_ebpf::bindings::__sk_buff;
use rifo_common::lane::Lane;
use rifo_common::maps::{CONTENDED, Counters, Reason, Shared, Tally};
use rifo_common::packet::vital::Kind;
use rifo_common::profile;
use rifo_common::rule::{Registers, Verdict};
use rifo_common::settings::Switch;
use rifo_common::spare::{RETRY, Scope};

use crate::context::{Context, Shape};
use crate::flows::Tracked;
use crate::intrinsics::{compare_and_swap, load, opaque};
use crate::settings::{fixed, live};
use crate::skb::Skb;
use crate::vital;

/// What becomes of a ranked packet.
#[derive(Clone, Copy)]
pub struct Decision {
    pub rank: u16,
    /// The queue's length as it found it.
    pub length: u32,
    pub reason: Reason,
    /// Whether it got in because it is vital.
    pub vital: bool,
}

impl Decision {
    /// For a packet that the rule has admitted to an empty queue.
    #[inline(always)]
    pub fn at_once(rank: u16) -> Self {
        Self {
            rank,
            length: 0,
            reason: Reason::Rule,
            vital: false,
        }
    }

    #[inline(always)]
    pub fn count(self, (packets, bytes): (u64, u64), counters: &mut Counters) {
        counters.count(self.reason as u32, packets, bytes);
        let (profile, live) = (&mut counters.profile, live());
        // The compiler can prove the band's bounds and would drop the mask. The verifier cannot.
        profile.count_band(opaque(profile::band(self.rank)), self.reason, packets);
        profile.count_fill(self.length.min(live.buffer), live.fill_scale, packets);
    }
}

/// Enters a rank in the registers, whatever is to become of its packet.
#[inline(always)]
pub fn enter(cx: &mut Context<'_>, rank: u16, length: u32) -> Registers {
    let word = track(cx.skb, rank, &mut cx.shared.registers, cx.counters);
    let here = cx.counters.per_cpu();
    (here.registers, here.length) = (word, length.into());
    Registers::from_word(word)
}

/// The paper's verdict.
#[inline(always)]
pub fn verdict(registers: Registers, rank: u16, length: u32) -> Verdict {
    registers.judge(rank, length, &live().rule(fixed().arithmetic))
}

/// That verdict, and what our extensions make of it.
#[inline(always)]
pub fn decide(
    cx: &mut Context<'_>,
    registers: Registers,
    rank: u16,
    length: u32,
    tracked: Option<&Tracked<'_>>,
) -> Decision {
    let (observe, mut vital) = (fixed().observe == Switch::On, false);
    let sparing = tracked.filter(|_| fixed().spare != Scope::Nothing);
    let reason = match (verdict(registers, rank, length), sparing) {
        (Verdict::Admit, _) => Reason::Rule,
        (Verdict::DropRank, Some(it))
            if cx.shape == Shape::Fifo && is_needed(it, length, cx.shared) =>
        {
            Reason::Spared
        }
        (_, Some(it)) if cx.has_lanes() && has_room(cx, it, rank, length) => Reason::Spared,
        _ if tracked.is_none_or(Tracked::is_modest) && vital::claims(cx.skb) => {
            vital = true;
            Reason::Spared
        }
        // A local connection gives up after eight seconds in which every try is dropped.
        (_, Some(Tracked { packet, .. }))
            if packet.tcp && packet.silence >= RETRY && vital::affords(cx.skb, Kind::Retry) =>
        {
            Reason::Spared
        }
        (Verdict::DropFull, _) if observe => Reason::ObservedFull,
        (Verdict::DropFull, _) => Reason::Full,
        _ if observe => Reason::ObservedRank,
        _ if fixed().ecn == Switch::On && cx.skb.mark_congestion() => Reason::Ecn,
        _ => Reason::Rank,
    };
    Decision {
        rank,
        length,
        reason,
        vital,
    }
}

/// Whether a FIFO needs the packet to stay busy.
#[inline(always)]
fn is_needed(it: &Tracked<'_>, length: u32, shared: &Shared) -> bool {
    let bounds = &live().spare;
    fixed().spare.covers(it.packet.tcp)
        && length < bounds.length
        && shared.sparing.spares(it.flow, it.flood, &it.packet, bounds)
}

/// Whether the packet's lane can take it, however long the two are together. A flood in one lane
/// can hold their sum at `B`, and must not shut the other.
#[inline(always)]
fn has_room(cx: &mut Context<'_>, it: &Tracked<'_>, rank: u16, length: u32) -> bool {
    let (fixed, live) = (fixed(), live());
    let lane = Lane::of(rank, fixed.last_urgent, &mut cx.shared.span);
    let sheltered = match fixed.urgent_is_bounded {
        Switch::On => lane == Lane::Urgent,
        Switch::Off => lane == Lane::Bulk && cx.shared.budgets.owe_bulk_lane(&live.link),
    };
    // A fair queue protects the other flows from anything but a flood.
    length < live.spare.ceiling && (sheltered || cx.shape == Shape::Fair && !it.flood)
}

/// Enters the packet in the registers in one indivisible step, and returns their new value.
#[inline(always)]
fn track(skb: Skb, rank: u16, registers: &mut u64, counters: &mut Counters) -> u64 {
    let (word, fixed) = (load(registers), fixed());
    if fixed.swap_attempts != 0
        && let Some(next) = Registers::count_word(word, rank, &live().rule(fixed.arithmetic))
        && compare_and_swap(registers, word, next) == word
    {
        return next;
    }
    cold_path();
    let contended = &mut counters.tallies[CONTENDED as usize];
    // SAFETY: both pointers come from references.
    unsafe { rifo_track(skb.raw(), rank.into(), registers, contended) }
}

/// As [`track`], when the range changes or another CPU came between. It is exported, so that the
/// verifier checks it once.
///
/// A swap fails only because another CPU's succeeded. If they all fail, the packet is judged on the
/// latest registers widened by its own rank: the verdict is the rule's, and only the update is lost.
///
/// # Safety
///
/// The last two pointers are null, or as good as unique references.
#[inline(never)]
#[unsafe(no_mangle)]
#[expect(clippy::cast_possible_truncation, reason = "the rank has 16 bits")]
unsafe extern "C" fn rifo_track(
    context: *mut __sk_buff,
    rank: u32,
    registers: *mut u64,
    contended: *mut Tally,
) -> u64 {
    // SAFETY: the caller vouches for them.
    let (Some(registers), Some(contended)) = (unsafe { (registers.as_mut(), contended.as_mut()) })
    else {
        return 0;
    };
    let (rank, rule) = (rank as u16, live().rule(fixed().arithmetic));
    let mut word = load(registers);
    for _ in 0..fixed().swap_attempts {
        let (expected, next) = (word, Registers::track_word(word, rank, &rule));
        word = compare_and_swap(registers, expected, next);
        if word == expected {
            return next;
        }
    }
    let (packets, bytes) = Skb::from_raw(context).size();
    contended.packets += packets;
    contended.bytes += bytes;
    Registers::track_word(word, rank, &rule)
}
