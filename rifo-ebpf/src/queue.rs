//! Finds the packet's qdisc and reads what it holds.
//!
//! The walk starts from the packet every time, so it follows a qdisc that is replaced and a number
//! of queues that changes.

use core::hint::cold_path;
use core::marker::PhantomData;

use rifo_common::config::{Access, Config};
use rifo_common::maps::{IMPOSSIBLE, Local};
use rifo_common::queue::Backlog;

use crate::kernel::{Direct, Memory, Probe, Step, field, repeat};
use crate::maps::{self, config};
use crate::skb::Skb;
use crate::sum;

// `Qdisc.flags`. They are macros, so BTF does not have them; they have never been renumbered.
/// The stand-in on a device that is down, or under a qdisc that has lost its child.
pub const TCQ_F_BUILTIN: u32 = 0x01;
/// The qdisc holds nothing itself: each transmit queue has one of its own.
pub const TCQ_F_MQROOT: u32 = 0x08;
/// The qdisc is lockless and counts on each CPU.
pub const TCQ_F_CPUSTATS: u32 = 0x20;

/// One of 16 hash chains, so this finds a qdisc among some 4,000.
const MAX_CHAIN: u32 = 256;

#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// In the unit of `B`.
    pub length: u32,
    pub bytes: u32,
}

/// `None` if the interface has no queue, the chosen qdisc is gone, or its length cannot be true.
#[inline(always)]
pub fn read(skb: Skb, config: &Config) -> Option<Reading> {
    if config.access == Access::Direct {
        read_with::<Direct>(skb, config)
    } else if config.access == Access::Probe {
        cold_path();
        let mut reading = Reading::default();
        read_by_probes(skb, &mut reading).then_some(reading)
    } else {
        cold_path();
        let length = skb.control_word();
        Some(Reading {
            length,
            bytes: length,
        })
    }
}

/// Apart, so that its helper calls cost the direct path no registers.
#[inline(never)]
fn read_by_probes(skb: Skb, reading: &mut Reading) -> bool {
    let found = read_with::<Probe>(skb, config());
    found.map(|found| *reading = found).is_some()
}

#[inline(always)]
fn read_with<M: Memory>(skb: Skb, config: &Config) -> Option<Reading> {
    let layout = &config.layout;
    let dev = non_null(field!(M, M::sk_buff(skb), skb_dev as usize))?;
    let mut qdisc = non_null(field!(M, dev, dev_qdisc as usize))?;
    if config.qdisc != 0 && field!(M, qdisc, qdisc_handle as u32) != config.qdisc {
        cold_path();
        qdisc = M::cast(non_null(find::<M>(dev))?, layout.qdisc_type);
    }

    let flags = field!(M, qdisc, qdisc_flags as u32);
    let backlog = if flags & (TCQ_F_BUILTIN | TCQ_F_MQROOT | TCQ_F_CPUSTATS) == 0 {
        let backlog = own_backlog::<M>(qdisc);
        // noqueue looks like an empty queue, but has no way to enqueue.
        if backlog.buffers == 0 {
            non_null(field!(M, qdisc, qdisc_enqueue as usize))?;
            return Some(Reading::default());
        }
        backlog
    } else if flags & TCQ_F_BUILTIN == 0 {
        cold_path();
        sum::refresh::<M>(dev, qdisc, flags).then_some(())?;
        maps::state().sum
    } else {
        return None;
    };
    if !backlog.is_possible() {
        cold_path();
        doubt(skb);
        return None;
    }

    let frame =
        || field!(M, dev, dev_mtu as u32) + u32::from(field!(M, dev, dev_hard_header_len as u16));
    Some(Reading {
        length: backlog.length(config.unit, frame),
        bytes: backlog.bytes,
    })
}

#[inline(always)]
fn non_null(pointer: usize) -> Option<usize> {
    (pointer != 0).then_some(pointer)
}

#[inline(never)]
fn doubt(skb: Skb) {
    if let Some(counters) = maps::counters() {
        let (packets, bytes) = skb.size();
        counters.count(IMPOSSIBLE, packets, bytes);
        let local = maps::local(counters);
        (local.registers, local.length) = (maps::state().registers, Local::IMPOSSIBLE);
    }
}

/// A queue without buffers has no bytes, whatever its other counter says. So no miscount of bytes
/// can stop a link.
#[inline(always)]
pub fn own_backlog<M: Memory>(qdisc: usize) -> Backlog {
    let buffers = field!(M, qdisc, qdisc_qlen as u32);
    let bytes = if buffers == 0 { 0 } else { bytes::<M>(qdisc) };
    Backlog { buffers, bytes }
}

/// Before Linux 6.12.5, `tbf` subtracts the segments of an offloaded buffer from its own count
/// without having added them. The qdisc under it counts right, and is also what `tc` shows.
#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "each cast picks a field")]
fn bytes<M: Memory>(qdisc: usize) -> u32 {
    const TBF: u32 = u32::from_ne_bytes(*b"tbf\0");
    let tbf = &maps::extension().tbf;
    if M::read_number(M::read_number(qdisc, tbf.ops), tbf.id) as u32 == TBF {
        let child = M::read_number(qdisc, tbf.child);
        // `tbf` may be a module that has no BTF, so make sure that this is its child.
        if M::read_number(child, tbf.parent) as u32 == field!(M, qdisc, qdisc_handle as u32) | 1 {
            return M::read_number(child, config().layout.qdisc_backlog) as u32;
        }
    }
    field!(M, qdisc, qdisc_backlog as u32)
}

/// Looks the chosen handle up in the device's table of qdiscs, as the kernel does. 0 if not there.
#[inline(never)]
fn find<M: Memory>(dev: usize) -> usize {
    struct Walk<M> {
        node: usize,
        found: usize,
        memory: PhantomData<M>,
    }
    impl<M: Memory> Step for Walk<M> {
        #[inline(always)]
        fn step(&mut self, _: u32) -> bool {
            let config = config();
            if self.node == 0 {
                return true;
            }
            let address = self.node - config.layout.qdisc_hash as usize;
            let qdisc = M::cast(address, config.layout.qdisc_type);
            if field!(M, qdisc, qdisc_handle as u32) == config.qdisc {
                self.found = address;
                return true;
            }
            self.node = M::read_number(self.node, 0);
            false
        }
    }
    let mut walk = Walk::<M> {
        node: M::read_number(dev, config().layout.dev_qdisc_bucket),
        found: 0,
        memory: PhantomData,
    };
    repeat(MAX_CHAIN, &mut walk);
    walk.found
}
