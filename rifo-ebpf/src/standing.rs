//! Finds out whose a flow is and what it is, when it begins and a few times a second after that.

use aya_ebpf::bindings::__sk_buff;
use rifo_common::devices::{self, Devices, Search};
use rifo_common::flows::standing::Standing;
use rifo_common::flows::table::Flow;
use rifo_common::hint::Hint;
use rifo_common::packet::{Datagram, quic};
use rifo_common::ruling::Ruling;
use rifo_common::settings::Source;
use rifo_common::time::Tick;

use crate::kernel::{Step, repeat};
use crate::settings::{fixed, live};
use crate::skb::Skb;
use crate::{owner, rules};

/// Lets the other direction know whose a packet's connection is.
#[inline(always)]
pub fn tell_owner(skb: Skb, dscp: u8) {
    // SAFETY: the reference is not used.
    let _ = unsafe { owner::find(skb, dscp.into()) };
}

/// Keeps a flow's [`Standing`] and its device's accounts up to date.
#[inline(always)]
pub fn refresh(
    skb: Skb,
    (flow, devices): (&mut Flow, &mut Devices),
    datagram: &Datagram,
    silence: Tick,
) {
    // SAFETY: the pointers come from references.
    unsafe { rifo_stand(skb.raw(), flow, devices, facts(datagram), silence) };
}

/// The same where there are rules. Returns the ruling of the flow at this place of the table.
#[inline(always)]
pub fn ruling(
    skb: Skb,
    (flow, devices): (&mut Flow, &mut Devices),
    datagram: &Datagram,
    silence: Tick,
    place: u32,
) -> u32 {
    // No branch depends on the answer, or the verifier would follow the rest of the program for each.
    let known = rules::rifo_ruling(place, 0);
    let facts = facts(datagram) | u32::from(Ruling::from_word(known).action) << ACTION_SHIFT;
    // SAFETY: the pointers come from references.
    rules::rifo_ruling(place, unsafe {
        rifo_stand(skb.raw(), flow, devices, facts, silence)
    })
}

#[inline(always)]
fn facts(datagram: &Datagram) -> u32 {
    u32::from(datagram.dscp) | (u32::from(datagram.tcp) * TCP)
}

const TCP: u32 = 1 << 8;
const ACTION_SHIFT: u32 = 16;

// These are exported, so that the verifier checks each once. They may then be given null.

/// `packet` is the code point, with [`TCP`] and the action of the flow's ruling above it. Returns its new
/// ruling if it has asked for one, and otherwise 0.
///
/// # Safety
///
/// The two pointers to our own types are null, or as good as unique references.
#[inline(never)]
#[unsafe(no_mangle)]
unsafe extern "C" fn rifo_stand(
    context: *mut __sk_buff,
    flow: *mut Flow,
    devices: *mut Devices,
    packet: u32,
    silence: Tick,
) -> u32 {
    // SAFETY: the caller vouches for them.
    let (Some(flow), Some(devices)) = (unsafe { (flow.as_mut(), devices.as_mut()) }) else {
        return 0;
    };
    let (skb, fixed, now) = (Skb::from_raw(context), fixed(), flow.seen);
    let unknown = rules::exist() && packet >> ACTION_SHIFT == 0;
    let (first, new, mut found) = (flow.age == 0 || unknown, flow.is_new(), 0);
    let standing: &mut Standing = flow.standing();
    // A download that was opened from outside has an owner only once that has answered.
    if first || devices::is_stale(now, silence) || new && silence != 0 && fixed.ifb.index != 0 {
        let (identity, ruling) = owner::sharer(skb, packet);
        let owner = identity.hash(fixed.flow_key);
        found = ruling.to_word();
        let heeded = u8::from(fixed.source == Source::Las);
        standing.set_hint(Hint::of(ruling.action * heeded));
        if ruling.limit != 0 {
            standing.set_limit(u32::from(ruling.limit) - 1);
        } else if devices.has(owner, standing.seat()) {
            standing.set_seat(standing.seat());
        } else {
            standing.set_seat(seat(devices, owner, now));
        }
    }
    if new && packet & TCP == 0 && skb.length() >= quic::PADDED && rifo_is_quic(context) != 0 {
        standing.mark(Standing::QUIC);
    }
    devices.advance(*standing, now, &live().link);
    found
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
