//! The default ranks: the less of the link a flow has used, the more urgent it is.
//!
//! ```text
//! light        it stays under its fair share, or is a call within its device's
//! brief        the same, but it would take more if it had more to send, as TCP and QUIC do
//! fresh        it takes what it can get, and has done so for under three seconds
//! long         it has done so for longer, or its device has used up its head start
//! background   its sender has asked for that
//! flood        it takes no notice of congestion
//! ```
//!
//! A flow of the background class or under a limit stays out of the urgent lane, and out of its device's
//! accounts. Among its like it is a call, fresh or long.

use crate::devices::{Company, Devices, PAUSE};
use crate::flows::share::{LinkTerms, bytes_in};
use crate::flows::standing::Standing;
use crate::flows::table::Flow;
use crate::flows::usage::{Favour, Usage};
use crate::hint::Hint;
use crate::packet::vital::SMALL;
use crate::time::Tick;

/// The rank of a light flow.
pub const LIGHT: u16 = 0;
/// Where transfers are graded, that of a light one. It is the highest of the urgent lane.
pub const BRIEF: u16 = 1;
/// That of a call in the background class or under a limit. A step lower is still not urgent.
pub const CALL_APART: u16 = 3;
/// The rank of a fresh transfer. It is near that of a long one, or the rule would let it fill a FIFO.
pub const FRESH: u16 = 64_000;
/// The rank of a heavy flow: where transfers are graded, of a long one.
pub const HEAVY: u16 = 65_024;
/// The rank of a long transfer in the background class.
pub const BACKGROUND: u16 = 65_280;
/// The rank of a flood.
pub const FLOOD: u16 = u16::MAX;

/// For how long a transfer is fresh.
pub const FRESH_FOR: Tick = 3072;
/// A longer silence ends a light transfer. A long one may have been starved, and needs a [`PAUSE`].
const GAP: Tick = 100;
/// TCP repeats nothing that is further back than this.
const LARGEST_WINDOW: u32 = 1 << 26;

/// The rank of a flow by its usage alone.
#[inline(always)]
#[must_use]
pub fn of_usage(usage: Usage) -> u16 {
    match usage {
        Usage::Light => LIGHT,
        Usage::Heavy => HEAVY,
        Usage::Flood => FLOOD,
    }
}

/// `sequence` is any number that goes up by one with each packet.
///
/// One packet in eight is ranked a step lower. Otherwise heavy flows on their own would make `Min`
/// equal `Max`, fill the buffer unopposed, and leave no room for the next light one.
#[inline(always)]
#[must_use]
pub fn stepped(rank: u16, sequence: u32) -> u16 {
    rank - u16::from(sequence.is_multiple_of(8) && rank > BRIEF)
}

/// What [`favour`] needs of a packet.
#[derive(Clone, Copy, Debug)]
pub struct Sending {
    /// The time since the flow's last packet.
    pub silence: Tick,
    /// Its bytes.
    pub length: u32,
    /// The bytes in the queue.
    pub queued: u32,
    /// Whether it is TCP.
    pub tcp: bool,
    /// Its sequence number, if so.
    pub sequence: u32,
    /// Whether it is to wait in fair lanes.
    pub fair: bool,
}

/// Whether a transfer is going on with this packet.
///
/// One that has made way for others has no debt, and may even find the link idle. Only a pause shows
/// that it had nothing more to send, and TCP that repeats itself was only waiting for its timer.
#[inline(always)]
fn goes_on(flow: &mut Flow, packet: &Sending, company: &Company) -> bool {
    let (now, large, standing) = (flow.seen, packet.length > SMALL, *flow.standing());
    // Only fair lanes have no other use for this word.
    let repeats = packet.tcp && packet.fair && large && {
        let before = core::mem::replace(&mut flow.waiting.depth, packet.sequence);
        before.wrapping_sub(packet.sequence) < LARGEST_WINDOW
    };
    let paused = if standing.is(Standing::AGED) {
        if large {
            flow.standing().restart_watch(now);
        }
        // Small packets come between those of a transfer, and go on after it.
        standing.watch(now) > PAUSE
    } else if standing.is_apart() {
        // Its queue moves at a rate that nobody knows.
        packet.silence > PAUSE
    } else if flow.heavy != 0 {
        // It may have been waiting for its packets in the queue, and then for a long round trip.
        bytes_in(company.capacity, packet.silence.saturating_sub(2 * GAP)) > packet.queued
    } else {
        packet.silence > GAP || !large
    };
    repeats || flow.age != 0 && !paused
}

/// How a packet is to be charged to its flow. `graded` is whether the bulk lane serves fresh
/// transfers first.
#[inline(always)]
pub fn favour(
    flow: &mut Flow,
    devices: &Devices,
    packet: &Sending,
    link: &LinkTerms,
    graded: bool,
) -> Favour {
    let (standing, company) = (*flow.standing(), &devices.company);
    let (seat, others) = (devices.of(standing), company.besides(standing.seat()));
    let (hint, large) = (standing.hint(), packet.length > SMALL);
    let elastic = (packet.tcp || standing.is(Standing::QUIC)) && hint != Hint::Live;
    let mut favour = Favour::default();
    favour.give(Favour::GRADED, graded);
    favour.give(Favour::ELASTIC, elastic);
    // A call does not grow when it is given room. Whatever does soon runs up a debt all the same, and
    // loses this favour with its youth.
    if standing.is_grouped() {
        core::hint::cold_path();
        favour_in_group(&mut favour, standing, company, link);
    } else if !(elastic || standing.is(Standing::AGED) || flow.is_new() && seat.greedy != 0)
        && seat.calls <= link.allowance
    {
        favour.give(Favour::CALL, true);
        // The rate matters only when time has passed.
        if packet.silence != 0 {
            // Unmarked, a quarter of a line whose shaper runs a tenth below it, with headers.
            let most = if hint == Hint::Live { 2 } else { 3 };
            favour.rate = company.rate_of_calls(others).min(company.capacity / most);
        }
    } else if seat.greedy != 0 && others != 0 && large {
        favour.give(Favour::HELD | Favour::BARRED, true);
    }
    if graded && elastic {
        favour.give(Favour::BULKY, large);
        if goes_on(flow, packet, company) {
            favour.give(Favour::GOES_ON, true);
            favour.give(
                Favour::BARRED,
                flow.heavy != 0 || standing.is(Standing::LONG),
            );
        }
    }
    // A long transfer stays heavy, also if the table has forgotten its debt.
    flow.heavy |= u8::from(standing.is(Standing::LONG));
    if flow.age == 0 && !favour.has(Favour::GOES_ON) && !standing.is(Standing::LONG) {
        let now = flow.seen;
        flow.standing().begin_run(now);
    }
    favour
}

/// A group owes nothing to its flows' devices, and its calls go by its own rate.
#[inline(always)]
fn favour_in_group(favour: &mut Favour, standing: Standing, company: &Company, link: &LinkTerms) {
    if standing.is_apart() {
        favour.give(Favour::APART | Favour::BARRED, true);
        favour.rate = if standing.is(Standing::LIMITED) {
            link.limits[standing.seat() as usize] / 3
        } else {
            company.capacity / 3
        };
    } else if !(favour.has(Favour::ELASTIC) || standing.is(Standing::AGED)) {
        favour.give(Favour::CALL, true);
        favour.rate = company.capacity / 2;
    }
}

/// The rank of a flow that is kept apart.
#[inline(always)]
fn settle_apart(flow: &mut Flow, favour: Favour, cost: u32) -> u16 {
    let (now, debt, elastic) = (flow.seen, flow.debt, favour.has(Favour::ELASTIC));
    let standing = flow.standing();
    let (goes_on, outgrown) = if elastic {
        let large = favour.has(Favour::BULKY);
        (
            favour.has(Favour::GOES_ON),
            large && standing.watch(now) >= FRESH_FOR,
        )
    } else {
        (debt > cost, debt > LinkTerms::LEAST_ALLOWANCE.max(2 * cost))
    };
    if !goes_on {
        standing.begin_run(now);
    } else if outgrown && !standing.is(Standing::AGED) {
        standing.mark(Standing::AGED | Standing::LONG);
        standing.restart_watch(now);
    }
    if standing.is(Standing::AGED) || !favour.has(Favour::GRADED) {
        if standing.hint() == Hint::Background {
            BACKGROUND
        } else {
            HEAVY
        }
    } else if elastic {
        FRESH
    } else {
        CALL_APART
    }
}

/// The rank of a packet of this cost, which has been charged to its flow. It is now charged to the
/// device too.
#[inline(always)]
pub fn settle(
    flow: &mut Flow,
    devices: &mut Devices,
    (favour, usage): (Favour, Usage),
    cost: u32,
    link: &LinkTerms,
) -> u16 {
    let (now, debt, light, new) = (flow.seen, flow.debt, flow.heavy == 0, flow.is_new());
    if favour.has(Favour::APART) {
        core::hint::cold_path();
        return settle_apart(flow, favour, cost);
    }
    let (standing, elastic) = (flow.standing(), favour.has(Favour::ELASTIC));
    // A flow that its device's calls had no room for must not come back as soon as it has made some.
    let ousted = !(elastic || light || new || favour.has(Favour::CALL));
    if light && !favour.has(Favour::GOES_ON) && (debt <= cost || !elastic) {
        standing.begin_run(now);
    } else if standing.is(Standing::AGED) {
    } else if ousted || standing.watch(now) >= FRESH_FOR && (favour.has(Favour::GRADED) || !light) {
        standing.mark(Standing::AGED | Standing::LONG);
        standing.restart_watch(now);
    } else if favour.has(Favour::HELD) || !elastic && debt > link.flood {
        standing.mark(Standing::LONG);
    }
    let seat = devices.of_mut(*standing);
    // This counts also while the favour is withheld, or calls that want too much would get it by turns.
    let established = !elastic && light && !new;
    if established && !standing.is_grouped() {
        seat.calls = seat.calls.wrapping_add(cost);
    }
    if !(established && favour.has(Favour::CALL)
        || standing.is(Standing::AGED)
        || standing.is_grouped())
    {
        seat.debt = seat.debt.wrapping_add(cost);
    }
    match usage {
        _ if !favour.has(Favour::GRADED) => of_usage(usage),
        Usage::Light if elastic => BRIEF,
        Usage::Light => LIGHT,
        _ if standing.is(Standing::LONG) => of_usage(usage),
        // Slow start, and a page that came in a crowd, must not pass for a flood.
        Usage::Flood if seat.greedy != 0 && new => FLOOD,
        _ => FRESH,
    }
}
