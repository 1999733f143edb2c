//! Finds the packet's qdisc and reads what it holds.
//!
//! The walk starts from the packet every time, so it follows a qdisc that is replaced and a number
//! of queues that changes.

use core::hint::cold_path;
use core::marker::PhantomData;

use aya_ebpf::bindings::__sk_buff;
use rifo_common::bulk;
use rifo_common::maps::{Counters, IMPOSSIBLE, PerCpu, Shared};
use rifo_common::settings::Access;

use crate::kernel::{self, Direct, Memory, Probe, Step, field, repeat};
use crate::qdisc::{TCQ_F_BUILTIN, TCQ_F_CPUSTATS, TCQ_F_MQROOT, own_backlog};
use crate::settings::fixed;
use crate::skb::Skb;
use crate::sum;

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
pub fn read(skb: Skb, shared: &mut Shared, counters: &mut Counters) -> Option<Reading> {
    let access = fixed().access;
    if access == Access::Direct {
        read_with::<Direct>(skb, shared, counters)
    } else if access == Access::Probe {
        cold_path();
        let mut reading = Reading::default();
        read_by_probes(skb, shared, counters, &mut reading).then_some(reading)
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
fn read_by_probes(
    skb: Skb,
    shared: &mut Shared,
    counters: &mut Counters,
    reading: &mut Reading,
) -> bool {
    let found = read_with::<Probe>(skb, shared, counters);
    found.map(|found| *reading = found).is_some()
}

#[inline(always)]
fn read_with<M: Memory>(skb: Skb, shared: &mut Shared, counters: &mut Counters) -> Option<Reading> {
    let fixed = fixed();
    let dev = non_null(field!(M, M::sk_buff(skb), skb_dev as usize))?;
    let mut qdisc = non_null(field!(M, dev, dev_qdisc as usize))?;
    if fixed.qdisc != 0 && field!(M, qdisc, qdisc_handle as u32) != fixed.qdisc {
        cold_path();
        qdisc = M::cast(
            non_null(find::<M>(dev, fixed.layout.dev_qdisc_bucket, fixed.qdisc))?,
            fixed.layout.qdisc_type,
        );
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
        sum::refresh::<M>(dev, qdisc, flags, shared, counters.per_cpu()).then_some(())?;
        shared.sum
    } else {
        return None;
    };
    if !backlog.is_possible() {
        cold_path();
        count_impossible(skb, shared, counters);
        return None;
    }

    let frame =
        || field!(M, dev, dev_mtu as u32) + u32::from(field!(M, dev, dev_hard_header_len as u16));
    Some(Reading {
        length: backlog.length(fixed.unit, frame),
        bytes: backlog.bytes,
    })
}

#[inline(always)]
fn non_null(pointer: usize) -> Option<usize> {
    (pointer != 0).then_some(pointer)
}

#[inline(never)]
fn count_impossible(skb: Skb, shared: &Shared, counters: &mut Counters) {
    let (packets, bytes) = skb.size();
    counters.count(IMPOSSIBLE, packets, bytes);
    let here = counters.per_cpu();
    (here.registers, here.length) = (shared.registers, PerCpu::IMPOSSIBLE);
}

/// The bytes in one FIFO of a divided bulk lane, or `otherwise` if it is gone. It is exported, so that
/// the verifier checks it once.
#[inline(never)]
#[unsafe(no_mangle)]
pub extern "C" fn rifo_queued(context: *mut __sk_buff, number: u32, otherwise: u32) -> u32 {
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "the cast picks a field")]
    fn with<M: Memory>(skb: Skb, handle: u32, otherwise: u32) -> u32 {
        let dev = M::read_number(kernel::number(skb.address()), fixed().layout.skb_dev);
        match find::<M>(dev, fixed().tbf.chain(handle), handle) {
            0 => otherwise,
            qdisc => M::read_number(qdisc, fixed().layout.qdisc_backlog) as u32,
        }
    }
    let (skb, handle) = (Skb::from_raw(context), bulk::handle(number));
    match fixed().access {
        Access::Direct => with::<Direct>(skb, handle, otherwise),
        Access::Probe => with::<Probe>(skb, handle, otherwise),
        Access::Given => otherwise,
    }
}

/// Looks a handle up in one chain of the device's table of qdiscs, as the kernel does. 0 if not there.
#[inline(never)]
pub fn find<M: Memory>(dev: usize, chain: u32, handle: u32) -> usize {
    struct Walk<M> {
        node: usize,
        handle: u32,
        found: usize,
        memory: PhantomData<M>,
    }
    impl<M: Memory> Step for Walk<M> {
        #[inline(always)]
        fn step(&mut self, _: u32) -> bool {
            let fixed = fixed();
            if self.node == 0 {
                return true;
            }
            let address = self.node - fixed.layout.qdisc_hash as usize;
            let qdisc = M::cast(address, fixed.layout.qdisc_type);
            if field!(M, qdisc, qdisc_handle as u32) == self.handle {
                self.found = address;
                return true;
            }
            self.node = M::read_number(self.node, 0);
            false
        }
    }
    let mut walk = Walk::<M> {
        node: M::read_number(dev, chain),
        handle,
        found: 0,
        memory: PhantomData,
    };
    repeat(MAX_CHAIN, &mut walk);
    walk.found
}
