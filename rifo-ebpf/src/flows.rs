//! Finds a packet's flow, and enters the packet in the flow engine.

use aya_ebpf::helpers::generated::bpf_jiffies64;
use rifo_common::flows::share::Sums;
use rifo_common::flows::table::{Arrival, Bucket, Fifo, Flow};
use rifo_common::flows::usage::{Meter, Usage};
use rifo_common::maps::{Reason, Shared};
use rifo_common::packet::Datagram;
use rifo_common::time::Tick;

use crate::context::{Context, Shape};
use crate::intrinsics::opaque;
use crate::maps::FlowTable;
use crate::settings::{fixed, live};

/// A packet whose flow is known. It is the same whatever gives the ranks.
pub struct Tracked<'a> {
    pub flow: &'a mut Flow,
    pub packet: Arrival,
    pub usage: Usage,
}

impl Tracked<'_> {
    /// Whether its flow sends little enough to be what it claims, should it claim to be vital.
    #[inline(always)]
    pub fn is_modest(&self) -> bool {
        self.flow.debt <= live().link.allowance
    }
}

/// `None` if nothing needs flows.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "ticks are meant to wrap")]
pub fn track<'a>(
    cx: &mut Context<'_>,
    table: &'a mut FlowTable,
    datagram: &Datagram,
    backlog: u32,
) -> Result<Option<Tracked<'a>>, Reason> {
    if cx.shape == Shape::Bare {
        return Ok(None);
    }
    let queues = cx.queues();
    let (fixed, sums) = (fixed(), &mut cx.counters.per_cpu().sums);
    let hash = datagram.inner_flow(|| cx.skb.hash());
    // SAFETY: the helper takes no arguments. The verifier turns it into a single load.
    let now = (unsafe { bpf_jiffies64() } as u32).wrapping_mul(fixed.jiffy);
    if sums.is_behind(now) {
        core::hint::cold_path();
        // SAFETY: both pointers come from references.
        unsafe { rifo_advance(cx.shared, sums, now, backlog) };
    }
    let bucket = table.bucket(Bucket::index(hash, fixed.flow_mask));
    let (flow, silence) = bucket.ok_or(Reason::NoRank)?.claim(hash, now);
    let packet = Arrival {
        now,
        silence,
        length: cx.skb.wire_length(),
        tcp: datagram.tcp,
        fifo: Fifo {
            bytes: backlog,
            enqueued: cx.shared.enqueued,
        },
    };
    if cx.shape == Shape::Fifo && fixed.spare.covers(packet.tcp) {
        flow.time_handshake(datagram.syn, silence, fixed.jiffy, &live().spare);
        cx.shared
            .sparing
            .arrive(flow, &packet, &live().spare, || cx.skb.round_trip());
    }
    let meter = Meter {
        link: &live().link,
        queues,
        share: &mut cx.shared.share,
        sums,
        budgets: &mut cx.shared.budgets,
    };
    Ok(Some(Tracked {
        usage: meter.charge(flow, &packet),
        flow,
        packet,
    }))
}

/// Lets time pass. It is exported, so that the verifier checks it once, and may then be given null.
///
/// # Safety
///
/// Each pointer is null, or as good as a unique reference.
#[inline(never)]
#[unsafe(no_mangle)]
unsafe extern "C" fn rifo_advance(
    shared: *mut Shared,
    sums: *mut Sums,
    now: Tick,
    backlog: u32,
) -> u64 {
    // SAFETY: the caller vouches for them.
    if let (Some(shared), Some(sums)) = unsafe { (shared.as_mut(), sums.as_mut()) } {
        shared.share.advance(sums, now, backlog, &live().link);
        shared.budgets.drain(now, &shared.share, fixed().queues);
        shared.span.advance(now);
    }
    opaque(0) as u64
}
