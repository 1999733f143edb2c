//! The two filters on the ingress hook. Each only says whether its `mirred` action should run.

use core::marker::PhantomData;

use aya_ebpf::helpers::generated::{bpf_get_prandom_u32, bpf_jiffies64, bpf_set_hash};
use rifo_common::bulk::BUCKETS;
use rifo_common::gate::{ADDRESS_PREFIX, Gate, MOST_DEVICES, Obstacle, QdiscCounts, Seen, Way};
use rifo_common::maps::{Counters, Reason};
use rifo_common::settings::Access;
use rifo_common::sign::Sign;

use crate::context::{Context, Shape};
use crate::intrinsics::add;
use crate::kernel::{Direct, Memory, Probe, Step, field, number, repeat};
use crate::qdisc::TCQ_F_BUILTIN;
use crate::queue;
use crate::settings::fixed;
use crate::skb::Skb;

/// The kernel's `NETDEV_HASHENTRIES` and `IFF_UP`. They are macros, so BTF does not have them.
const CHAINS: u32 = 256;
const IFF_UP: u32 = 1;
/// This finds a device among some 16,000.
const MAX_CHAIN: u32 = 64;
/// An interface with more of netfilter's hooks than this is taken to have a chain among them.
const MAX_HOOKS: u32 = 2;
/// The fewest bytes of headers in front of a segment: those of IP and UDP.
const LEAST_HEADERS: u32 = 28;

/// Whether to redirect the packet to the ifb.
#[inline(always)]
pub fn opens(skb: Skb, gate: &mut Gate, counters: &mut Counters) -> bool {
    if fixed().access == Access::Direct {
        opens_with::<Direct>(skb, gate, counters)
    } else {
        opens_with::<Probe>(skb, gate, counters)
    }
}

/// Whether to mirror the packet to the ifb, as a blank.
#[inline(always)]
pub fn collects(skb: Skb, gate: &mut Gate, counters: &mut Counters) -> bool {
    let length = skb.length();
    let due = gate.toll.is_due(length)
        && match fixed().access {
            Access::Direct => can_be_blank::<Direct>(skb, gate),
            _ => can_be_blank::<Probe>(skb, gate),
        };
    if due {
        gate.toll.pay(length);
        counters.per_cpu().sums.wasted(length);
        add(&mut gate.blanks, length.into());
        skb.set_sign(if gate.toll.is_overdue() {
            Sign::BLANK
        } else {
            Sign::BLANK_FOR_ONE
        });
    }
    due
}

/// An ifb discards only what has never been redirected. It would deliver any other copy.
#[inline(always)]
fn can_be_blank<M: Memory>(skb: Skb, gate: &mut Gate) -> bool {
    let bit = fixed().gate.skb_redirected_bit;
    let word = M::read_number(number(skb.address()), bit / 8);
    word >> (bit % 8) & 1 == 0 && way::<M>(skb, gate).0 == Way::Through
}

/// On the ifb: whether this is a blank, which is neither judged nor counted. It is placed here.
#[inline(always)]
pub fn takes_blank(cx: &Context<'_>) -> bool {
    let sign = cx.skb.sign();
    let blank = fixed().ifb.index != 0 && matches!(sign, Sign::BLANK | Sign::BLANK_FOR_ONE);
    if blank {
        core::hint::cold_path();
        // As a flow of its own it is served at once, and all flows of its queue share its cost.
        // SAFETY: the helper takes no arguments.
        let random = unsafe { bpf_get_prandom_u32() };
        if !cx.is_divided() {
            // SAFETY: the pointer is the program's context.
            unsafe { bpf_set_hash(cx.skb.raw(), random | 1) };
        } else if cx.shape == Shape::Fair && sign == Sign::BLANK_FOR_ONE {
            (cx.skb).set_sign(Sign::bulk(cx.devices.busiest.queue, random % BUCKETS));
        }
    }
    blank
}

/// On the ifb: notes a packet that is not TCP. If it turns out to be QUIC, that is taken back.
#[inline(always)]
pub fn note_unyielding(skb: Skb, counters: &mut Counters) {
    if fixed().ifb.index != 0 {
        let here = counters.per_cpu();
        here.unyielding = here.unyielding.wrapping_add(skb.wire_length());
    }
}

#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "the counters may wrap")]
fn opens_with<M: Memory>(skb: Skb, gate: &mut Gate, counters: &mut Counters) -> bool {
    let (way, qdisc) = way::<M>(skb, gate);
    add(&mut gate.packets[way as usize % 4], skb.segments().into());
    gate.latest = way as u32;
    gate.oversize.note(way, skb.length());
    if way != Way::Through {
        return false;
    }
    // The program on the ifb runs on this CPU, as soon as we return.
    let refused = [Reason::Full, Reason::Rank].map(|it| counters.tallies[it as usize].bytes as u32);
    let refused = refused[0].wrapping_add(refused[1]);
    let here = counters.per_cpu();
    let seen = Seen {
        refused: refused.wrapping_sub(core::mem::replace(&mut here.refused, refused)),
        unyielding: core::mem::take(&mut here.unyielding),
    };

    let (layout, ours) = (&fixed().layout, &fixed().gate);
    let counts = QdiscCounts {
        drops: M::read_number(qdisc, ours.qdisc_drops) as u32,
        sent: M::read_number(qdisc, ours.qdisc_bytes) as u32,
        empty: M::read_number(qdisc, layout.qdisc_qlen) as u32 == 0,
    };
    let whole = skb.length() <= M::read_number(qdisc, ours.tbf_max_size) as u32;
    let size = if whole {
        skb.length()
    } else {
        least_frame(skb)
    };
    gate.toll.note(size, counts, seen);
    skb.set_sign(Sign::default());
    true
}

/// The packet's length, or about that of its segments.
#[inline(always)]
fn least_frame(skb: Skb) -> u32 {
    match skb.segment_size() {
        0 => skb.length(),
        payload => payload.wrapping_add(LEAST_HEADERS),
    }
}

/// With the address of the ifb's shaper. `mirred` drops a packet whose device is gone or down, which would
/// cut the host off, so each packet looks for itself.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
fn way<M: Memory>(skb: Skb, gate: &mut Gate) -> (Way, usize) {
    let (ours, layout) = (&fixed().ifb, &fixed().gate);
    let dev = field!(M, M::sk_buff(skb), skb_dev as usize);
    let net = M::read_number(dev, layout.dev_net);
    let has = |object, field| field != 0 && M::read_number(object, field) != 0;
    // What comes back from an ifb skips netfilter's ingress hook and its next egress hook, meets a
    // generic XDP program a second time, and has lost the connection that a filter found for it.
    let obstacle = if has(dev, layout.dev_nf_hooks_ingress) && has_chain::<M>(dev) {
        Obstacle::IngressChain as u32
    } else if has(dev, layout.dev_xdp_prog) {
        Obstacle::Xdp as u32
    } else if has(number(skb.address()), layout.skb_nfct) {
        Obstacle::Connection as u32
    } else {
        egress_hooks::<M>(net, gate)
    };
    if obstacle != 0 {
        gate.obstacle = obstacle;
        return (Way::Firewall, 0);
    }
    let table = M::read_number(net, layout.net_dev_index_head);
    let mut node = M::read_number(table, ours.index % CHAINS * 8);
    for _ in 0..MAX_CHAIN {
        let ifb = node.wrapping_sub(layout.dev_index_hlist as usize);
        if node == 0 || M::read_number(ifb, layout.dev_ifindex) as u32 == ours.index {
            break;
        }
        node = M::read_number(node, 0);
    }
    let ifb = node.wrapping_sub(layout.dev_index_hlist as usize);
    // A device that moves in from another namespace may bring the number of one that is gone.
    let prefix = M::read_number(M::read_number(ifb, layout.dev_addr), 0) as u16;
    let usable = node != 0
        && M::read_number(ifb, layout.dev_ifindex) as u32 == ours.index
        && M::read_number(ifb, layout.dev_flags) as u32 & IFF_UP != 0
        && prefix == u16::from_ne_bytes(ADDRESS_PREFIX);
    let shaper = if usable { shaper::<M>(ifb) } else { 0 };
    if shaper == 0 {
        (Way::NoDevice, 0)
    } else if least_frame(skb) > ours.largest {
        (Way::TooLarge, 0)
    } else {
        (Way::Through, shaper)
    }
}

/// Whether netfilter's ingress hook has more than flowtables. A packet that misses one of those
/// merely takes the long way through the firewall.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
fn has_chain<M: Memory>(dev: usize) -> bool {
    const NF_HOOK_OP_NF_TABLES: u8 = 1;
    let (layout, mut found) = (&fixed().gate, false);
    let [first, size, kind] = layout.hooks;
    let entries = M::read_number(dev, layout.dev_nf_hooks_ingress);
    let count = u32::from(M::read_number(entries, 0) as u16);
    // The hooks are followed by a pointer to what each was made from.
    let origins = entries.wrapping_add((first + count * size) as usize);
    for index in 0..MAX_HOOKS {
        let origin = M::read_number(origins, 8 * index.min(count.saturating_sub(1)));
        found |= M::read_number(origin, kind) as u8 == NF_HOOK_OP_NF_TABLES;
    }
    found || count > MAX_HOOKS || size == 0
}

/// The address of the ifb's shaper, or 0. One without its queue drops everything. And an ifb that has been
/// to another namespace, which `mirred` has forgotten for good, comes back without one.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
fn shaper<M: Memory>(ifb: usize) -> usize {
    let (layout, fixed) = (&fixed().layout, fixed());
    let qdisc = match fixed.qdisc {
        0 => M::read_number(ifb, layout.dev_qdisc),
        handle => queue::find::<M>(ifb, layout.dev_qdisc_bucket, handle),
    };
    let child = M::read_number(qdisc, fixed.tbf.child);
    let whole = M::read_number(qdisc, layout.qdisc_handle) as u32 == fixed.ifb.handle
        && M::read_number(child, layout.qdisc_flags) as u32 & TCQ_F_BUILTIN == 0;
    if whole { qdisc } else { 0 }
}

/// An [`Obstacle`] if any device may have one, since a packet may be forwarded to any, and otherwise 0.
/// It looks once in a jiffy.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "jiffies are meant to wrap")]
fn egress_hooks<M: Memory>(net: usize, gate: &mut Gate) -> u32 {
    struct Walk<M> {
        node: usize,
        end: usize,
        memory: PhantomData<M>,
    }
    impl<M: Memory> Step for Walk<M> {
        #[inline(always)]
        fn step(&mut self, _: u32) -> bool {
            let layout = &fixed().gate;
            self.node = M::read_number(self.node, 0);
            let dev = self.node.wrapping_sub(layout.dev_list as usize);
            self.node == self.end || M::read_number(dev, layout.dev_nf_hooks_egress) != 0
        }
    }
    let layout = &fixed().gate;
    // SAFETY: the helper takes no arguments.
    let now = unsafe { bpf_jiffies64() } as u32;
    if layout.dev_nf_hooks_egress != 0 && gate.searched != now {
        let end = net + layout.net_dev_base_head as usize;
        let (node, memory) = (end, PhantomData);
        let mut walk = Walk::<M> { node, end, memory };
        repeat(MOST_DEVICES + 1, &mut walk);
        let last = walk.node.wrapping_sub(layout.dev_list as usize);
        let found = if walk.node == walk.end {
            0
        } else if M::read_number(last, layout.dev_nf_hooks_egress) != 0 {
            Obstacle::EgressChain as u32
        } else {
            Obstacle::Crowd as u32
        };
        (gate.searched, gate.egress_hooks) = (now, found);
    }
    gate.egress_hooks
}
