//! Finds a packet's flow and its device, and enters the packet in the flow engine.

use core::hint::cold_path;

use rifo_common::bulk::Grade;
use rifo_common::devices::{self, Devices};
use rifo_common::flows::share::Sums;
use rifo_common::flows::standing::Standing;
use rifo_common::flows::table::{Arrival, Bucket, Fifo, Flow};
use rifo_common::flows::usage::{Meter, Usage};
use rifo_common::las;
use rifo_common::maps::{Reason, Shared};
use rifo_common::packet::Datagram;
use rifo_common::queue::Queues;
use rifo_common::settings::{Source, Switch};
use rifo_common::time::Tick;

use crate::context::{Context, Shape};
use crate::intrinsics::opaque;
use crate::kernel::{distance, now};
use crate::maps::FlowTable;
use crate::settings::{fixed, live};
use crate::{grade, queue, rules, standing};

/// A packet whose flow is known. It is the same whatever gives the ranks.
pub struct Tracked<'a> {
    pub flow: &'a mut Flow,
    pub packet: Arrival,
    /// Whether its flow takes no notice of congestion.
    pub flood: bool,
    /// The rank that `las` gives it.
    pub earned: u16,
    /// Whether it found all the queues empty.
    pub alone: bool,
}

impl Tracked<'_> {
    /// Whether its flow sends little enough to be what it claims, should it claim to be vital.
    #[inline(always)]
    pub fn is_modest(&self) -> bool {
        self.flow.debt <= live().link.allowance
    }
}

/// Whether a flow's place is counted in its own queue of a divided lane. Fair queues other than the
/// long ones are served soon, and the count of the whole lane does for them.
#[inline(always)]
pub fn has_own_count(standing: Standing) -> bool {
    fixed().queues != Queues::FairLanes || standing.grade() == Grade::Long && !standing.is_grouped()
}

/// `None` if nothing needs flows. An exempt packet passes from here, as control traffic does.
#[inline(always)]
pub fn track<'a>(
    cx: &mut Context<'_>,
    table: &'a mut FlowTable,
    datagram: &Datagram,
    backlog: u32,
) -> Result<Option<Tracked<'a>>, Reason> {
    if cx.shape == Shape::Bare {
        return Ok(None);
    }
    let (fixed, queues, has_lanes) = (fixed(), cx.queues(), cx.has_lanes());
    let (hash, now) = (datagram.inner_flow(|| cx.skb.hash()), now());
    let sums = &mut cx.counters.per_cpu().sums;
    if sums.is_behind(now) {
        cold_path();
        // SAFETY: the pointers come from references.
        unsafe { rifo_advance(cx.shared, sums, cx.devices, now, backlog) };
    }
    let index = Bucket::index(hash, fixed.flow_mask);
    let bucket = table.bucket(index).ok_or(Reason::NoRank)?;
    let origin = core::ptr::from_mut(bucket) as usize;
    let (flow, silence) = bucket.claim(hash, now);
    let mut packet = Arrival {
        now,
        silence,
        length: cx.skb.wire_length(),
        tcp: datagram.tcp,
        fifo: Fifo {
            bytes: backlog,
            enqueued: cx.shared.enqueued,
        },
    };
    if fixed.source == Source::Stfq {
        if flow.age == 0 {
            flow.policy = 0;
        }
        if fixed.tells_owners == Switch::On && (flow.age == 0 || devices::is_stale(now, silence)) {
            standing::tell_owner(cx.skb, datagram.dscp);
        }
    } else {
        let wanted = has_lanes || fixed.tells_owners == Switch::On || fixed.ifb.index != 0;
        if rules::exist() {
            cold_path();
            let second = distance(core::ptr::from_mut(flow) as usize, origin) != 0;
            let place = 2 * index + u32::from(second);
            cx.ruling = standing::ruling(cx.skb, (flow, cx.devices), datagram, silence, place);
        } else if wanted && (flow.is_new() || silence != 0) {
            standing::refresh(cx.skb, (flow, cx.devices), datagram, silence);
        }
        if fixed.ifb.index != 0
            && (flow.standing().is(Standing::QUIC) || cx.is_exempt() && !packet.tcp)
        {
            let here = cx.counters.per_cpu();
            here.unyielding = here.unyielding.wrapping_sub(packet.length);
        }
        if cx.is_exempt() {
            // Nothing else will age it, and a new flow asks for its rule far more often.
            flow.age = u8::MAX;
            return Err(Reason::Control);
        }
    }
    if cx.shape == Shape::Fifo && fixed.spare.covers(packet.tcp) {
        flow.time_handshake(datagram.syn, silence, fixed.jiffy, &live().spare);
        cx.shared
            .sparing
            .arrive(flow, &packet, &live().spare, || cx.skb.round_trip());
    }
    let standing = *flow.standing();
    if cx.is_divided() && has_own_count(standing) {
        packet.fifo.enqueued = *cx.devices.enqueued(standing.queue());
        // A flow in a FIFO is spared by what that FIFO holds.
        if cx.shape == Shape::Fifo && flow.demoted != 0 && backlog != 0 {
            packet.fifo.bytes = queue::rifo_queued(cx.skb.raw(), standing.queue(), backlog);
        }
    }
    let meter = Meter {
        link: &live().link,
        queues,
        share: &mut cx.shared.share,
        sums: &mut cx.counters.per_cpu().sums,
        budgets: &mut cx.shared.budgets,
    };
    let (earned, flood) = if has_lanes && fixed.source == Source::Las {
        grade::charge(meter, flow, cx.devices, &packet, datagram.sequence())
    } else {
        let usage = meter.charge(flow, &packet);
        (las::of_usage(usage), usage == Usage::Flood)
    };
    Ok(Some(Tracked {
        flow,
        packet,
        flood,
        earned,
        alone: backlog == 0,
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
    devices: *mut Devices,
    now: Tick,
    backlog: u32,
) -> u64 {
    // SAFETY: the caller vouches for them.
    let all = unsafe { (shared.as_mut(), sums.as_mut(), devices.as_mut()) };
    if let (Some(shared), Some(sums), Some(devices)) = all {
        if fixed().has_limits == Switch::On {
            sums.may_have_idled();
        }
        shared.share.advance(sums, now, backlog, &live().link);
        shared.budgets.drain(now, &shared.share, fixed().queues);
        shared.span.advance(now);
        devices.company.advance(now, &shared.share);
    }
    opaque(0) as u64
}
