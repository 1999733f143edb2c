//! Finds out whose a flow is and what it is, when it begins and a few times a second after that.

use aya_ebpf::bindings::__sk_buff;
use rifo_common::devices::{self, Devices, Search};
use rifo_common::flows::standing::Standing;
use rifo_common::flows::table::Flow;
use rifo_common::hint::Hint;
use rifo_common::packet::{Datagram, quic};
use rifo_common::time::Tick;

use crate::intrinsics::opaque;
use crate::kernel::{Step, repeat};
use crate::owner;
use crate::settings::{fixed, live};
use crate::skb::Skb;

/// Lets the other direction know whose a packet's connection is.
#[inline(always)]
pub fn tell_owner(skb: Skb, dscp: u8) {
    rifo_sharer(skb.raw(), dscp.into());
}

/// Keeps a flow's [`Standing`] and its device's accounts up to date.
#[inline(always)]
pub fn refresh(
    skb: Skb,
    flow: &mut Flow,
    devices: &mut Devices,
    datagram: &Datagram,
    silence: Tick,
) {
    let packet = u32::from(datagram.dscp) | u32::from(datagram.tcp) << 8;
    // SAFETY: the pointers come from references.
    unsafe { rifo_stand(skb.raw(), flow, devices, packet, silence) };
}

// These are exported, so that the verifier checks each once. They may then be given null.

/// The hash of a packet's device, with the flow's [`Hint`] above it.
#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn rifo_sharer(context: *mut __sk_buff, dscp: u32) -> u64 {
    let (identity, hint) = owner::sharer(Skb::from_raw(context), dscp);
    (hint as u64) << 32 | u64::from(identity.hash(fixed().flow_key))
}

/// `packet` is the code point, with a bit above it for TCP.
///
/// # Safety
///
/// The two pointers to our own types are null, or as good as unique references.
#[inline(never)]
#[unsafe(no_mangle)]
#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
unsafe extern "C" fn rifo_stand(
    context: *mut __sk_buff,
    flow: *mut Flow,
    devices: *mut Devices,
    packet: u32,
    silence: Tick,
) -> u64 {
    // SAFETY: the caller vouches for them.
    let (Some(flow), Some(devices)) = (unsafe { (flow.as_mut(), devices.as_mut()) }) else {
        return 0;
    };
    let (skb, fixed, now) = (Skb::from_raw(context), fixed(), flow.seen);
    let (first, new) = (flow.age == 0, flow.is_new());
    let standing: &mut Standing = flow.standing();
    // A download that was opened from outside has an owner only once that has answered.
    if first || devices::is_stale(now, silence) || new && silence != 0 && fixed.ifb.index != 0 {
        let found = rifo_sharer(context, packet);
        standing.set_hint(Hint::of((found >> 32) as u8));
        let (owner, last) = (found as u32, standing.seat());
        let kept = devices.has(owner, last);
        standing.set_seat(if kept {
            last
        } else {
            seat(devices, owner, now)
        });
    }
    if new && packet >> 8 == 0 && skb.length() >= quic::PADDED && rifo_is_quic(context) != 0 {
        standing.mark(Standing::QUIC);
    }
    devices.advance(*standing, now, &live().link);
    opaque(0) as u64
}

/// Finds a device's seat, or gives it one.
#[inline(always)]
fn seat(devices: &mut Devices, owner: u32, now: Tick) -> u32 {
    struct Walk<'a> {
        devices: &'a Devices,
        owner: u32,
        now: Tick,
        search: Search,
    }
    impl Step for Walk<'_> {
        #[inline(always)]
        fn step(&mut self, number: u32) -> bool {
            let suitability = self.devices.suitability(self.owner, number, self.now);
            self.search.consider(number, suitability)
        }
    }
    let (seats, search) = (fixed().bulk.seats.max(1), Search::default());
    let mut walk = Walk {
        devices,
        owner,
        now,
        search,
    };
    repeat(seats, &mut walk);
    let search = walk.search;
    devices.take(owner, search, seats, now)
}

#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn rifo_is_quic(context: *mut __sk_buff) -> u32 {
    quic::is_handshake(&Skb::from_raw(context), fixed().framing).into()
}
