//! A packet socket's filter, which sees what has left our queue and what has yet to meet one. It times
//! round trips, and lets a packet through only to wake its reader.

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, RingBuf};
use rifo_common::packet::Framing;
use rifo_common::packet::beat::Beat;
use rifo_common::tap::{Counts, Kind, Mark, Sample, Terms, Turns};

use crate::intrinsics::add;
use crate::skb::Skb;

// From the kernel's `if_packet.h`.
const BROADCAST: u32 = 1;
const MULTICAST: u32 = 2;
const OUTGOING: u32 = 4;

#[map(name = "rifo_terms")]
static TERMS: Array<Terms> = Array::with_max_entries(1, 0);
#[map(name = "rifo_counts")]
static COUNTS: Array<Counts> = Array::with_max_entries(1, 0);
#[map(name = "rifo_turns")]
static TURNS: Array<Turns> = Array::with_max_entries(1, 0);
/// The loader sets the size of these two.
#[map(name = "rifo_marks")]
static MARKS: Array<Mark> = Array::with_max_entries(1, 0);
#[map(name = "rifo_samples")]
static SAMPLES: RingBuf = RingBuf::with_byte_size(1, 0);

/// Returns whether to wake the reader.
#[inline(always)]
pub fn watch(skb: Skb) -> Option<bool> {
    let outgoing = match skb.packet_type() {
        BROADCAST | MULTICAST => return None,
        kind => kind == OUTGOING,
    };
    // SAFETY: this program has no other reference to them, and any bits are valid.
    let (terms, counts) = unsafe { (&mut *TERMS.get_ptr_mut(0)?, &mut *COUNTS.get_ptr_mut(0)?) };
    let (bytes, is_large) = terms.weigh(skb.length(), skb.segment_size());
    let large = if is_large { bytes } else { 0 };
    let framing = if terms.is_raw == 0 {
        Framing::Ethernet
    } else {
        Framing::Raw
    };
    if outgoing {
        add(&mut counts.bytes[0], bytes);
        add(&mut counts.large[0], large);
        note(skb, framing, counts.bytes[0]);
    } else {
        add(&mut counts.bytes[1], bytes);
        add(&mut counts.large[1], large);
        pair(skb, framing, counts.bytes[1]);
    }
    let rings = counts.bytes[0] + counts.bytes[1] >= terms.alarm;
    if rings {
        terms.alarm = u64::MAX;
    }
    Some(rings)
}

#[inline(always)]
fn now() -> u64 {
    // SAFETY: it has no arguments.
    unsafe { bpf_ktime_get_ns() }
}

#[inline(always)]
fn note(skb: Skb, framing: Framing, bytes: u64) -> Option<()> {
    let mut beat = Beat::default();
    beat.read(&skb, framing, true)?;
    let (key, now) = (beat.once | beat.shared, now());
    if key != 0 {
        let place = MARKS.get_ptr_mut(Mark::place(key))?;
        // SAFETY: the pointer is to a value of the map, and any bits are valid.
        unsafe { *place = (*place).sent(key, beat.once != 0, now, bytes) };
    }
    if !beat.is_ping {
        report(&beat, Kind::Sighting, [now; 2], [0; 2]);
    }
    Some(())
}

#[inline(always)]
fn pair(skb: Skb, framing: Framing, bytes: u64) -> Option<()> {
    let mut beat = Beat::default();
    beat.read(&skb, framing, false)?;
    // Both are used up, since a later answer to either would seem slow.
    let (acknowledged, echoed) = (claim(beat.once), claim(beat.shared));
    let (sent, before) = acknowledged.or(echoed)?;
    if beat.is_ping {
        report(&beat, Kind::Ping, [sent, now()], [before, bytes])
    } else {
        report(&beat, Kind::Tcp, [sent, now()], [before, bytes])
    }
}

#[inline(always)]
fn claim(key: u64) -> Option<(u64, u64)> {
    let place = MARKS.get_ptr_mut(Mark::place(key))?;
    // SAFETY: the pointer is to a value of the map, and any bits are valid.
    let (spent, time, bytes) = unsafe { place.read_volatile() }.answered(key)?;
    // SAFETY: as above.
    unsafe { *place = spent };
    Some((time, bytes))
}

/// A sample that finds no room is lost.
#[inline(always)]
fn report(beat: &Beat, kind: Kind, times: [u64; 2], bytes: [u64; 2]) -> Option<()> {
    // SAFETY: this program has no other reference to it, and any bits are valid.
    let turns = unsafe { &mut *TURNS.get_ptr_mut(0)? };
    turns.take(kind, beat.whose(), times[1]).then_some(())?;
    let mut entry = SAMPLES.reserve::<Sample>(0)?;
    entry.write(Sample {
        peer: beat.peer,
        times,
        bytes,
        connection: beat.connection,
        stamp: beat.stamp,
        has_stamp: beat.has_stamp.into(),
        kind: kind as u32,
    });
    entry.submit(BPF_RB_NO_WAKEUP.into());
    Some(())
}
