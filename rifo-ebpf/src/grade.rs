//! Runs `las` with lanes: what a packet is to its device, before and after its flow is charged.
//!
//! Those two steps are exported, so that the verifier checks each once and forgets what it has seen
//! there. Such a function takes five numbers or pointers, and a pointer may be null.

#![expect(clippy::cast_possible_truncation, reason = "each cast picks a half")]

use rifo_common::devices::Devices;
use rifo_common::flows::table::{Arrival, Flow};
use rifo_common::flows::usage::{Favour, Meter, Usage};
use rifo_common::las::{self, Sending};
use rifo_common::queue::Queues;

use crate::settings::{fixed, live};

/// Charges a packet to its flow and its device, and returns its rank and whether it is of a flood.
#[inline(always)]
pub fn charge(
    meter: Meter<'_>,
    flow: &mut Flow,
    devices: &mut Devices,
    packet: &Arrival,
    sequence: u32,
) -> (u16, bool) {
    let pair = |low: u32, high: u32| u64::from(high) << 32 | u64::from(low);
    let sizes = pair(packet.length, packet.fifo.bytes);
    let order = pair(packet.silence, sequence);
    // SAFETY: the pointers come from references.
    let favour = unsafe { rifo_favour(flow, devices, sizes, order, packet.tcp.into()) };
    let budget = &mut devices.of_mut(*flow.standing()).new;
    let usage = meter.charge_with(Favour::from_word(favour), budget, flow, packet);
    // SAFETY: as above.
    let rank = unsafe {
        rifo_settle(
            flow,
            devices,
            favour,
            usage as u32,
            live().link.cost(packet),
        )
    };
    (rank as u16, rank >> 16 != 0)
}

/// # Safety
///
/// Each pointer is null, or as good as a unique reference.
#[inline(never)]
#[unsafe(no_mangle)]
unsafe extern "C" fn rifo_favour(
    flow: *mut Flow,
    devices: *mut Devices,
    sizes: u64,
    order: u64,
    tcp: u32,
) -> u64 {
    // SAFETY: the caller vouches for them.
    let (Some(flow), Some(devices)) = (unsafe { (flow.as_mut(), devices.as_mut()) }) else {
        return 0;
    };
    let packet = Sending {
        length: sizes as u32,
        queued: (sizes >> 32) as u32,
        silence: order as u32,
        sequence: (order >> 32) as u32,
        tcp: tcp != 0,
        fair: fixed().queues == Queues::FairLanes,
    };
    las::favour(
        flow,
        devices,
        &packet,
        &live().link,
        fixed().bulk.last_fresh != 0,
    )
    .to_word()
}

/// # Safety
///
/// As for [`rifo_favour`].
#[inline(never)]
#[unsafe(no_mangle)]
unsafe extern "C" fn rifo_settle(
    flow: *mut Flow,
    devices: *mut Devices,
    favour: u64,
    usage: u32,
    cost: u32,
) -> u64 {
    // SAFETY: the caller vouches for them.
    let (Some(flow), Some(devices)) = (unsafe { (flow.as_mut(), devices.as_mut()) }) else {
        return 0;
    };
    let usage = match usage {
        0 => Usage::Light,
        1 => Usage::Heavy,
        _ => Usage::Flood,
    };
    let charged = (Favour::from_word(favour), usage);
    let rank = las::settle(flow, devices, charged, cost, &live().link);
    // Background traffic may be a flood too, and a fresh transfer is none.
    u64::from(usage == Usage::Flood && rank >= las::BACKGROUND) << 16 | u64::from(rank)
}
