//! The policy: it gives each packet a rank, and tells the scheduler nothing else.

use core::hint::cold_path;

use rifo_common::maps::Reason;
use rifo_common::packet::Datagram;
use rifo_common::rule::Registers;
use rifo_common::settings::Source;
use rifo_common::{las, rank};

use crate::context::Context;
use crate::flows::Tracked;
use crate::settings::fixed;
use crate::skb::Skb;

/// The rank that the packet carries, or 0 if its flow's history is to give it one.
#[inline(always)]
pub fn carried(skb: Skb, datagram: &Datagram) -> Result<u16, Reason> {
    let fixed = fixed();
    let rank = if matches!(fixed.source, Source::Las | Source::Stfq) {
        Some(0)
    } else if fixed.source == Source::Mark {
        rank::from_field(skb.mark(), fixed.field_mask, fixed.field_shift)
    } else {
        cold_path();
        match fixed.source {
            Source::Dscp => Some(fixed.dscp_ranks[usize::from(datagram.dscp & 63)]),
            Source::Header => datagram.header_rank(),
            _ => rank::from_field(skb.priority(), fixed.field_mask, fixed.field_shift),
        }
    };
    rank.ok_or(Reason::NoRank)
}

#[inline(always)]
pub fn rank(cx: &mut Context<'_>, carried: u16, tracked: Option<&mut Tracked<'_>>) -> u16 {
    match (tracked, fixed().source) {
        (Some(it), Source::Las) => {
            las::stepped(it.earned, Registers::from_word(cx.shared.registers).counter)
        }
        (Some(it), Source::Stfq) => {
            cold_path();
            let first = it.flow.policy == 0;
            (cx.shared.clock).rank(&mut it.flow.policy, first, it.packet.fifo)
        }
        _ => carried,
    }
}

/// Hears that the packet was not dropped.
#[inline(always)]
pub fn charge(cx: &mut Context<'_>, it: &mut Tracked<'_>) {
    if fixed().source == Source::Stfq {
        cold_path();
        (cx.shared.clock).charge(&mut it.flow.policy, it.packet.fifo, it.packet.length);
    }
}
