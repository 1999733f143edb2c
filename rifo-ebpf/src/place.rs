//! Sends a packet to its lane, and notes where it waits.

use aya_ebpf::bindings::__sk_buff;
use rifo_common::bulk;
use rifo_common::devices::Devices;
use rifo_common::flows::standing::Standing;
use rifo_common::flows::table::{Flow, Waiting};
use rifo_common::lane::{self, Lane};
use rifo_common::maps::{Counters, Reason, Shared};
use rifo_common::packet::vital::{Kind, SMALL};
use rifo_common::queue::Queues;
use rifo_common::settings::Switch;
use rifo_common::sign::{Note, Sign};

use crate::admit::Decision;
use crate::context::{Context, Shape};
use crate::flows::{self, Tracked};
use crate::settings::{fixed, live};
use crate::skb::Skb;
use crate::vital;

/// The lane of a ranked packet. One FIFO counts as the bulk lane.
#[inline(always)]
pub fn choose(cx: &mut Context<'_>, decision: Decision, it: &mut Tracked<'_>) -> Lane {
    if !cx.has_lanes() {
        return Lane::Bulk;
    }
    let wanted = Lane::of(decision.rank, fixed().last_urgent, &mut cx.shared.span);
    // A flow that is on its way up stays behind its own packets.
    if wanted == Lane::Bulk && cx.is_divided() {
        (it.flow.standing()).set_grade(fixed().bulk.grade(decision.rank));
    }
    let lane = it.flow.steer(wanted, &it.packet, &live().link);
    // Only a packet that would have to wait is worth a second look at its headers.
    let may_be_vital = || {
        decision.length != 0
            && !decision.reason.discards()
            && it.packet.length <= SMALL
            && it.is_modest()
    };
    if lane == Lane::Urgent || decision.vital || may_be_vital() && vital::claims(cx.skb) {
        Lane::Urgent
    } else {
        Lane::Bulk
    }
}

/// For a ranked packet of this size that goes on.
#[inline(always)]
pub fn enqueue(cx: &mut Context<'_>, (lane, rank): (Lane, u16), size: (u64, u64), it: Tracked<'_>) {
    let Tracked { flow, packet, .. } = it;
    cx.counters
        .per_cpu()
        .sums
        .admitted(&packet, it.alone, &live().link);
    let (fifo, length) = (packet.fifo, packet.length);
    // A vital packet that leaves its flow's lane says nothing of where the rest are.
    if cx.shape == Shape::Fifo && (lane == Lane::Bulk || flow.demoted == 0) {
        flow.waiting = Waiting::after(fifo, flow.waiting.bytes(fifo), length);
    }
    if lane == Lane::Urgent {
        let brief = u32::from(rank) >= fixed().first_brief;
        let place = if brief { Sign::BRIEF } else { Sign::URGENT };
        return sign(cx.skb, place, size, cx.counters);
    }
    cx.shared.enqueued = cx.shared.enqueued.wrapping_add(length);
    flow.waiting.position = cx.shared.enqueued;
    let mut place = Sign::PLAIN;
    if cx.is_divided() {
        // SAFETY: the pointers come from references.
        place = Sign(unsafe { rifo_divide(flow, cx.devices, length) });
    }
    if cx.shape == Shape::Fifo {
        cx.shared.sparing.enqueued(flow, &live().spare);
    }
    if cx.has_lanes() {
        if fixed().urgent_is_bounded == Switch::Off {
            cx.shared.budgets.pay_bulk_lane(&packet, &live().link);
        }
        sign(cx.skb, place, size, cx.counters);
    }
}

/// Notes a packet in its queue of a divided lane, and returns its [`Sign`]. It is exported, so that
/// the verifier checks it once.
///
/// # Safety
///
/// Each pointer is null, or as good as a unique reference.
#[inline(never)]
#[unsafe(no_mangle)]
unsafe extern "C" fn rifo_divide(flow: *mut Flow, devices: *mut Devices, length: u32) -> u32 {
    // SAFETY: the caller vouches for them.
    let (Some(flow), Some(devices)) = (unsafe { (flow.as_mut(), devices.as_mut()) }) else {
        return Sign::PLAIN.0;
    };
    let bucket = flow.standing().bucket(&mut devices.next_bucket);
    let standing = *flow.standing();
    let (queue, position) = devices.enqueue(standing, length, flow.seen);
    if flows::has_own_count(standing) {
        flow.waiting.position = position;
    }
    if fixed().ifb.index != 0 {
        // A limit is on what is delivered, so the link bears the toll for its drops.
        let limited = standing.is(Standing::LIMITED);
        devices
            .busiest
            .cast(if limited { bulk::AHEAD } else { queue });
    }
    Sign::bulk(queue, bucket).0
}

/// Whether a packet has a frame that a splitter would drop. Exported likewise.
#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn rifo_is_oversize(context: *mut __sk_buff) -> u32 {
    (Skb::from_raw(context).largest_frame() > live().largest_split).into()
}

/// Counts and places a packet that goes on without a verdict.
#[inline(never)]
pub fn pass(skb: Skb, reason: Reason, shared: &mut Shared, counters: &mut Counters) {
    let (size, lanes) = (skb.size(), fixed().queues != Queues::OneFifo);
    counters.count(reason as u32, size.0, size.1);
    // What keeps the link itself alive has been charged to its budget already.
    let urgent = lanes
        && (reason == Reason::Control && vital::is(skb, Kind::Link)
            || skb.wire_length() <= SMALL && vital::claims(skb));
    if !urgent && fixed().needs_flows() {
        // Those flows must know what is queued behind them.
        shared.enqueued = shared.enqueued.wrapping_add(skb.wire_length());
    }
    if lanes {
        let place = if urgent { Sign::URGENT } else { Sign::PLAIN };
        sign(skb, place, size, counters);
    }
}

/// Tells the lanes' filters where the packet goes.
#[inline(always)]
fn sign(skb: Skb, mut sign: Sign, (packets, bytes): (u64, u64), counters: &mut Counters) {
    // The MTU has been raised, and nothing must stop for that.
    let oversize = live().largest_split != 0 && rifo_is_oversize(skb.raw()) != 0;
    if oversize {
        sign = Sign::URGENT;
    }
    let [urgent, bulk] = lane::TALLIES;
    counters.count(if sign.is_urgent() { urgent } else { bulk }, packets, bytes);
    if fixed().observe == Switch::On && !oversize {
        sign = Sign::bulk(bulk::FIRST_LONG, skb.hash() % bulk::BUCKETS);
    }
    leave(skb, sign, counters);
}

/// Counts a packet that a rule exempts, and sends it past the shaper.
#[inline(never)]
pub fn exempt(skb: Skb, counters: &mut Counters) {
    let (packets, bytes) = skb.size();
    counters.count(Reason::Control as u32, packets, bytes);
    leave(skb, Sign::EXEMPT, counters);
}

#[inline(always)]
fn leave(skb: Skb, sign: Sign, counters: &mut Counters) {
    skb.set_sign(sign);
    counters.per_cpu().note = Note {
        sign,
        hash: skb.hash(),
    };
}
