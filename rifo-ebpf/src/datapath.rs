//! The life of one packet: parse, classify, admit, place.
//!
//! An `Err` is a packet that passes without a verdict. No `Option` with a payload lives across a
//! helper call: the compiler may copy its undefined half, which the verifier forbids.

use core::hint::cold_path;

use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC};
use rifo_common::census::NO_RANK;
use rifo_common::maps::Reason;
use rifo_common::packet::Datagram;
use rifo_common::rule::Verdict;
use rifo_common::settings::Switch;

use crate::admit::{self, Decision};
use crate::context::{Context, Shape};
use crate::flows::Tracked;
use crate::maps::FlowTable;
use crate::settings::fixed;
use crate::{census, classify, flows, gate, parse, place, queue, rules, standing, trace};

/// Returns what the kernel is to do with the packet.
#[inline(always)]
pub fn schedule(cx: &mut Context<'_>, table: &mut FlowTable, traced: bool) -> i32 {
    if gate::takes_blank(cx) {
        return TC_ACT_UNSPEC;
    }
    let mut datagram = Datagram::default();
    let judged = judge(cx, table, &mut datagram, traced);
    if cx.shape != Shape::Bare && rules::exist() {
        cold_path();
        rules::rifo_tally(
            cx.skb.raw(),
            cx.ruling,
            judged.is_ok_and(Reason::discards).into(),
        );
    }
    match judged {
        Ok(reason) if reason.discards() => return TC_ACT_SHOT,
        Ok(_) => {}
        Err(reason) => {
            cold_path();
            if cx.is_exempt() {
                place::exempt(cx.skb, cx.counters);
            } else {
                place::pass(cx.skb, reason, cx.shared, cx.counters);
                if cx.shape != Shape::Bare
                    && fixed().tells_owners == Switch::On
                    && datagram.flow != 0
                {
                    standing::tell_owner(cx.skb, datagram.dscp);
                }
            }
            if traced {
                census::note(cx.skb, NO_RANK, reason, datagram.dscp);
            }
        }
    }
    // Not TC_ACT_OK, which would skip every later program and filter, a firewall included.
    TC_ACT_UNSPEC
}

#[inline(always)]
fn judge(
    cx: &mut Context<'_>,
    table: &mut FlowTable,
    datagram: &mut Datagram,
    traced: bool,
) -> Result<Reason, Reason> {
    parse::datagram(cx, datagram)?;
    if cx.shape != Shape::Bare && !datagram.tcp {
        gate::note_unyielding(cx.skb, cx.counters);
    }

    let carried = classify::carried(cx.skb, datagram)?;
    let queue = queue::read(cx.skb, cx.shared, cx.counters).ok_or(Reason::NoQueue)?;
    let mut flow = flows::track(cx, table, datagram, queue.bytes)?;
    let rank = classify::rank(cx, carried, flow.as_mut());

    let registers = admit::enter(cx, rank, queue.length);
    // Most packets of most links find no queue. A copy of the rest for them folds to very little.
    if !traced && queue.length == 0 && admit::verdict(registers, rank, 0) == Verdict::Admit {
        settle(cx, Decision::at_once(rank), flow);
        return Ok(Reason::Rule);
    }
    let decision = admit::decide(cx, registers, rank, queue.length, flow.as_ref());

    settle(cx, decision, flow);
    if traced {
        trace::decision(rank, queue.length, registers, decision.reason);
        census::note(cx.skb, rank.into(), decision.reason, datagram.dscp);
    }
    Ok(decision.reason)
}

/// Counts a ranked packet, and places it unless it is dropped.
#[inline(always)]
fn settle(cx: &mut Context<'_>, decision: Decision, flow: Option<Tracked<'_>>) {
    let size = cx.skb.size();
    decision.count(size, cx.counters);
    if let Some(mut flow) = flow {
        let lane = place::choose(cx, decision, &mut flow);
        if !decision.reason.discards() {
            classify::charge(cx, &mut flow);
            place::enqueue(cx, (lane, decision.rank), size, flow);
        }
    }
}
