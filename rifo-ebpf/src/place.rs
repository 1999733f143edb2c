//! Sends a packet to its lane, and notes where it waits.

use rifo_common::flows::table::Waiting;
use rifo_common::lane::{self, Lane};
use rifo_common::maps::{Counters, Reason, Shared};
use rifo_common::packet::vital::{Kind, SMALL};
use rifo_common::queue::Queues;
use rifo_common::settings::Switch;

use crate::admit::Decision;
use crate::context::{Context, Shape};
use crate::flows::Tracked;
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
pub fn enqueue(cx: &mut Context<'_>, lane: Lane, size: (u64, u64), it: Tracked<'_>) {
    let Tracked { flow, packet, .. } = it;
    cx.counters.per_cpu().sums.admitted(&packet, &live().link);
    let (fifo, length) = (packet.fifo, packet.length);
    // A vital packet that leaves its flow's lane says nothing of where the rest are.
    if cx.shape == Shape::Fifo && (lane == Lane::Bulk || flow.demoted == 0) {
        flow.waiting = Waiting::after(fifo, flow.waiting.bytes(fifo), length);
    } else if lane == Lane::Bulk {
        flow.waiting.position = fifo.enqueued.wrapping_add(length);
    }
    if lane == Lane::Bulk {
        cx.shared.enqueued = cx.shared.enqueued.wrapping_add(length);
        if cx.shape == Shape::Fifo {
            cx.shared.sparing.enqueued(flow, &live().spare);
        }
    }
    if cx.has_lanes() {
        if lane == Lane::Bulk && fixed().urgent_is_bounded == Switch::Off {
            cx.shared.budgets.pay_bulk_lane(&packet, &live().link);
        }
        sign(cx.skb, lane, size, cx.counters);
    }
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
        let lane = if urgent { Lane::Urgent } else { Lane::Bulk };
        sign(skb, lane, size, counters);
    }
}

/// Tells the lanes' classifier where the packet goes.
#[inline(always)]
fn sign(skb: Skb, lane: Lane, (packets, bytes): (u64, u64), counters: &mut Counters) {
    if lane == Lane::Bulk {
        skb.set_lane_sign(0);
        counters.count(lane::TALLIES[1], packets, bytes);
    } else {
        let observing = fixed().observe == Switch::On;
        skb.set_lane_sign(if observing { 0 } else { lane::URGENT_SIGN });
        counters.count(lane::TALLIES[0], packets, bytes);
    }
}
