//! The cgroups of the socket that has sent a packet.
//!
//! The socket holds its cgroup, and that holds those above it, so all of them outlive the packet. The
//! functions are exported, so that the verifier checks each once.

#![expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]

use aya_ebpf::bindings::{__sk_buff, BPF_TCP_NEW_SYN_RECV, BPF_TCP_TIME_WAIT};
use rifo_common::cgroup::{self, DEPTH};
use rifo_common::hint::Hint;
use rifo_common::settings::Access;

use crate::kernel::{Direct, Memory, Probe, number, word};
use crate::settings::fixed;
use crate::skb::Skb;

/// The address of a packet's cgroup, or 0 if no socket of this host has sent it.
#[inline(never)]
#[unsafe(no_mangle)]
pub extern "C" fn rifo_cgroup(context: *mut __sk_buff) -> usize {
    let (skb, layout) = (Skb::from_raw(context), &fixed().cgroup);
    if layout.sk_cgroup == 0 || skb.came_in_by() != 0 {
        return 0;
    }
    let mut socket = word(number(skb.address()), layout.skb_sk);
    if socket == 0 {
        return 0;
    }
    // In these states there is only the first part of a socket.
    match u32::from(word(socket, layout.sk_state) as u8) {
        BPF_TCP_TIME_WAIT => return 0,
        BPF_TCP_NEW_SYN_RECV => socket = word(socket, layout.sk_listener),
        _ => {}
    }
    if socket == 0 {
        0
    } else {
        word(socket, layout.sk_cgroup)
    }
}

/// The address of the name of a cgroup's ancestor at a level, or 0 if that is below the cgroup.
#[inline(never)]
#[unsafe(no_mangle)]
pub extern "C" fn rifo_ancestor(cgroup: usize, level: u32) -> usize {
    let layout = &fixed().cgroup;
    if cgroup == 0 || level > word(cgroup, layout.cgroup_level) as u32 {
        return 0;
    }
    let ancestor = word(
        cgroup,
        layout.cgroup_ancestors.wrapping_add(level.wrapping_mul(8)),
    );
    word(word(ancestor, layout.cgroup_kn), layout.kn_name)
}

/// The hash of the name at an address.
#[inline(never)]
#[unsafe(no_mangle)]
pub extern "C" fn rifo_name_hash(name: usize) -> u64 {
    match fixed().access {
        Access::Direct => cgroup::name_hash(|index| Direct::read_number(name, 8 * index) as u64),
        Access::Probe => cgroup::name_hash(|index| Probe::read_number(name, 8 * index) as u64),
        Access::Given => 0,
    }
}

/// The [`Hint`] that the name at an address stands for.
#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn rifo_name_class(name: usize) -> u32 {
    cgroup::run_class(|index| word(name, 8 * index) as u64) as u32
}

/// The [`Hint`] that `rifo-user run` has given a cgroup. What has yielded cannot take that back.
#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn rifo_run_class(cgroup: usize) -> u32 {
    let mut class = Hint::None;
    for level in 1..DEPTH {
        let name = rifo_ancestor(cgroup, level);
        if name == 0 {
            break;
        }
        match Hint::of(rifo_name_class(name) as u8) {
            Hint::Background => return Hint::Background as u32,
            Hint::Urgent => class = Hint::Urgent,
            _ => {}
        }
    }
    class as u32
}

#[inline(always)]
pub fn run_class(cgroup: usize) -> Hint {
    Hint::of(rifo_run_class(cgroup) as u8)
}

/// The number by which the file system knows a packet's cgroup, or 0.
#[inline(always)]
pub fn id(skb: Skb) -> u64 {
    let layout = &fixed().cgroup;
    match rifo_cgroup(skb.raw()) {
        0 => 0,
        cgroup => word(word(cgroup, layout.cgroup_kn), layout.kn_id) as u64,
    }
}
