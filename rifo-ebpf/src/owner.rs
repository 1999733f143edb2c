//! Finds whose a packet is: its device's address before NAT, and that address's hardware.
//!
//! Only an outgoing packet leads to its connection, so that direction remembers what it finds, and
//! downloads look it up. A flow asks a few times a second, and no packet in between pays for this.

#![expect(
    clippy::needless_borrows_for_generic_args,
    reason = "a value would be copied to the stack"
)]

use aya_ebpf::bindings::{
    __sk_buff, BPF_FIB_LKUP_RET_FWD_DISABLED, BPF_FIB_LKUP_RET_NOT_FWDED, BPF_FIB_LKUP_RET_SUCCESS,
};
use aya_ebpf::helpers::generated::bpf_fib_lookup;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{LruHashMap, PerCpuArray};
use bytemuck::{Pod, Zeroable};
use rifo_common::census::Ends;
use rifo_common::hint::Hint;
use rifo_common::owner::{Between, Identity, Owner};
use rifo_common::ruling::Ruling;
use rifo_common::settings::{Access, Switch};
use rifo_common::time::Tick;

use crate::intrinsics::{clear, opaque};
use crate::kernel::{Direct, Memory, Probe, now, number};
use crate::settings::fixed;
use crate::sieve::rifo_sift;
use crate::skb::Skb;
use crate::{cgroup, rules};

/// By the ends of outgoing packets, and by addresses alone. The loader sets the size.
#[map(name = "rifo_owners")]
static OWNERS: LruHashMap<Ends, Owner> = LruHashMap::with_max_entries(1, 0);

/// For how long an address is taken to stay with its hardware.
const TRUSTED: Tick = 1000;
const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

/// Room for one search. A program and the functions that it calls have 512 bytes of stack in all.
#[repr(C)]
pub struct Desk {
    /// Those of the connection's outgoing packets.
    pub ends: Ends,
    /// What was found.
    pub owner: Owner,
    key: Ends,
    entry: Owner,
    route: Route,
}

#[map(name = "rifo_desk")]
static DESK: PerCpuArray<Desk> = PerCpuArray::with_max_entries(1, 0);

/// With whom a packet's flow shares, and what its rule and its sender make of it.
#[inline(always)]
pub fn sharer(skb: Skb, dscp: u32) -> (Identity, Ruling) {
    let (fixed, none) = (fixed(), Ruling::default());
    // What this host sends by itself is the most common case by far.
    let needless = fixed.ifb.index == 0
        && fixed.tells_owners == Switch::Off
        && !rules::exist()
        && (fixed.between == Between::Flows
            || fixed.between == Between::Devices && skb.came_in_by() == 0);
    if needless {
        let run = cgroup::run_class(cgroup::rifo_cgroup(skb.raw()));
        return (Identity::HOST, none.settled(none.hint(hint(dscp), run)));
    }
    // SAFETY: the reference ends with this function.
    let Some(desk) = (unsafe { find(skb, dscp) }) else {
        return (Identity::HOST, none.settled(hint(dscp)));
    };
    let identity = match fixed.between {
        Between::Flows => Identity::HOST,
        Between::Devices => desk.owner.identity,
        Between::Peers => {
            desk.key.source = desk.ends.destination;
            identify(skb, desk, false)
        }
    };
    let Owner {
        ruling, hint, run, ..
    } = &desk.owner;
    let hint = ruling.hint(Hint::of(*hint), Hint::of(*run));
    (identity, ruling.settled(hint))
}

/// Finds a packet's owner.
///
/// # Safety
///
/// No reference from an earlier call is still in use.
#[inline(always)]
pub unsafe fn find<'a>(skb: Skb, dscp: u32) -> Option<&'a mut Desk> {
    rifo_find(skb.raw(), dscp);
    // SAFETY: the value is this CPU's own, and the caller has no other reference to it.
    DESK.get_ptr_mut(0).map(|it| unsafe { &mut *it })
}

/// Exported, so that the verifier checks it once.
#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn rifo_find(context: *mut __sk_buff, dscp: u32) -> u64 {
    // SAFETY: only `find` calls this.
    if let Some(desk) = DESK.get_ptr_mut(0).map(|it| unsafe { &mut *it }) {
        search(Skb::from_raw(context), dscp, desk);
    }
    opaque(0) as u64
}

#[inline(always)]
fn hint(dscp: u32) -> Hint {
    Hint::of_code_point((dscp % 64) as u8)
}

#[inline(always)]
fn search(skb: Skb, dscp: u32, desk: &mut Desk) {
    let incoming = fixed().ifb.index != 0;
    clear(&mut desk.ends);
    clear(&mut desk.owner);
    desk.ends.read(&skb, fixed().framing);
    if incoming {
        desk.ends.reverse();
    }
    // SAFETY: an entry's memory stays an `Owner` even if it is given to another key meanwhile.
    if let Some(known) = unsafe { OWNERS.get(&desk.ends) } {
        desk.owner = *known;
    }
    let Desk { ends, owner, .. } = desk;
    let (known, before) = (owner.found != 0, owner.digest());
    let local = !incoming && skb.came_in_by() == 0;
    if !(incoming && known) {
        // A flowtable sends a connection's later packets past the tracking, and the first ones told us.
        if incoming || !before_nat(skb, ends, owner) && !known {
            (owner.address, owner.port) = (ends.source, (ends.ports >> 16) as u16);
        }
        desk.key.source = desk.owner.address;
        desk.owner.identity = if local {
            Identity::HOST
        } else {
            identify(skb, desk, incoming)
        };
    }
    let Desk { ends, owner, .. } = desk;
    owner.ruling = Ruling::from_word(if rules::exist() && ends.version != 0 {
        // SAFETY: the pointers come from references.
        unsafe { rifo_sift(skb.raw(), ends, owner, dscp) }
    } else {
        0
    });
    if !incoming {
        owner.run = cgroup::run_class(cgroup::rifo_cgroup(skb.raw())) as u8;
        (owner.hint, owner.found) = (hint(dscp) as u8, 1);
        // Downloads take what they do not find for this host's own.
        let is_news = if known {
            before != owner.digest()
        } else {
            !local || owner.hint | owner.run != 0 || owner.ruling.slot != 0
        };
        if is_news {
            let _ = OWNERS.insert(&*ends, &*owner, 0);
        }
    }
}

/// Takes the source that the packet had before NAT from its connection, if it has one.
#[inline(always)]
fn before_nat(skb: Skb, ends: &Ends, owner: &mut Owner) -> bool {
    if fixed().access == Access::Direct {
        source::<Direct>(skb, ends, owner)
    } else {
        source::<Probe>(skb, ends, owner)
    }
}

#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
fn source<M: Memory>(skb: Skb, ends: &Ends, owner: &mut Owner) -> bool {
    /// The pointer's lowest bits hold the packet's state, which from this one on is a reply.
    const IP_CT_IS_REPLY: usize = 3;
    let layout = &fixed().nat;
    if layout.connection == 0 {
        return false;
    }
    let word = M::read_number(number(skb.address()), layout.connection);
    let at = if word % 8 < IP_CT_IS_REPLY {
        layout.sources[0]
    } else {
        layout.sources[1]
    };
    // `struct nf_conntrack_man`: an address of 16 bytes, a port and a family.
    let word = |offset: u32| M::read_number(word & !7, at.wrapping_add(offset)) as u64;
    let rest = word(16);
    owner.address = match ((rest >> 16) as u8, ends.version) {
        (AF_INET, 4) => [0, u32::from_be(word(0) as u32).into()],
        (AF_INET6, 6) => [u64::from_be(word(0)), u64::from_be(word(8))],
        _ => return false,
    };
    owner.port = u16::from_be(rest as u16) * u16::from(ends.ports != 0);
    true
}

/// `struct bpf_fib_lookup`, without its unions.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Route {
    family: u8,
    protocol: u8,
    ports: [u16; 2],
    length: u16,
    device: u32,
    class: u32,
    source: [u64; 2],
    /// The kernel replaces it with the next hop, if that is another.
    destination: [u64; 2],
    vlan: u32,
    hardware: [[u8; 6]; 2],
}

const _: () = assert!(size_of::<Route>() == size_of::<aya_ebpf::bindings::bpf_fib_lookup>());

/// Who has the address that is the source of the desk's key. If it is `ours` unless we forward to it,
/// it may be this host's.
#[inline(never)]
#[expect(
    clippy::cast_possible_truncation,
    reason = "IPv4 has only the lower half"
)]
fn identify(skb: Skb, desk: &mut Desk, ours: bool) -> Identity {
    let Desk {
        ends,
        key,
        entry,
        route,
        ..
    } = desk;
    (key.version, key.protocol) = (ends.version, u16::MAX - u16::from(ours));
    // SAFETY: as in `find`.
    if let Some(known) = unsafe { OWNERS.get(&*key) }
        && now().wrapping_sub(known.found) < TRUSTED
    {
        return known.identity;
    }
    let (family, destination) = if key.version == 4 {
        (AF_INET, [(key.source[1] as u32).to_be().into(), 0])
    } else {
        (AF_INET6, [key.source[0].to_be(), key.source[1].to_be()])
    };
    // As for a packet that came in by the interface. With a length, this one's own does not matter.
    clear(route);
    (route.family, route.length) = (family, 1);
    (route.destination[0], route.destination[1]) = (destination[0], destination[1]);
    route.device = match fixed().ifb.index {
        0 => skb.device(),
        _ => skb.came_in_by(),
    };
    let size = (size_of::<Route>() as u32).cast_signed();
    // SAFETY: the pointer is the program's context, and `Route` has the kernel's layout.
    let found = unsafe { bpf_fib_lookup(skb.raw().cast(), (&raw mut *route).cast(), size, 0) };
    let direct = route.destination[0] == destination[0] && route.destination[1] == destination[1];
    let hardware = Identity::of_hardware(route.hardware[1]);
    let identity = match found.cast_unsigned() as u32 {
        // A tunnel has no hardware addresses, and a router's stands for all who are behind it.
        BPF_FIB_LKUP_RET_SUCCESS if direct && hardware != Identity::of_hardware([0; 6]) => hardware,
        BPF_FIB_LKUP_RET_NOT_FWDED | BPF_FIB_LKUP_RET_FWD_DISABLED if ours => Identity::HOST,
        _ => Identity::of_address(key.source),
    };
    (entry.identity, entry.found) = (identity, now());
    let _ = OWNERS.insert(&*key, &*entry, 0);
    identity
}
