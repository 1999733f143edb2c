//! Finds the packet's qdisc and reads what it holds.
//!
//! The walk starts from the packet every time, so it follows a qdisc that is replaced and a number
//! of queues that changes.

use core::hint::cold_path;
use core::marker::PhantomData;

use aya_ebpf::helpers::generated::{bpf_ktime_get_ns, bpf_map_lookup_percpu_elem};
use rifo_common::config::{Access, Config};
use rifo_common::maps::State;
use rifo_common::queue::Backlog;

use crate::kernel::{Direct, Memory, Probe, Step, distance, field, number, repeat};
use crate::maps::{COUNTERS, config};
use crate::skb::Skb;

// `Qdisc.flags`. They are macros, so BTF does not have them; they have never been renumbered.
/// The stand-in on a device that is down.
const TCQ_F_BUILTIN: u32 = 0x01;
/// The qdisc holds nothing itself: each transmit queue has one of its own.
const TCQ_F_MQROOT: u32 = 0x08;
/// The qdisc is lockless and counts on each CPU.
const TCQ_F_CPUSTATS: u32 = 0x20;

/// A sum of up to this many counters is made anew for every packet.
const ALWAYS_SUM: u32 = 8;
/// One of 16 hash chains, so this finds a qdisc among some 60,000.
const MAX_CHAIN: u32 = 4096;

#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// In the unit of `B`.
    pub length: u32,
    pub bytes: u32,
}

/// `None` if the interface has no queue, or the chosen qdisc is gone.
#[inline(always)]
pub fn read(skb: Skb, config: &Config, state: &mut State) -> Option<Reading> {
    if config.access == Access::Direct {
        read_with::<Direct>(skb, config, state)
    } else if config.access == Access::Probe {
        cold_path();
        let mut reading = Reading::default();
        read_by_probes(skb, state, &mut reading).then_some(reading)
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
fn read_by_probes(skb: Skb, state: &mut State, reading: &mut Reading) -> bool {
    let found = read_with::<Probe>(skb, config(), state);
    found.map(|found| *reading = found).is_some()
}

#[inline(always)]
fn read_with<M: Memory>(skb: Skb, config: &Config, state: &mut State) -> Option<Reading> {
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
        }
        backlog
    } else if flags & TCQ_F_BUILTIN == 0 {
        cold_path();
        spread_backlog::<M>(dev, qdisc, flags, state);
        state.sum
    } else {
        return None;
    };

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

#[inline(always)]
fn own_backlog<M: Memory>(qdisc: usize) -> Backlog {
    Backlog {
        buffers: field!(M, qdisc, qdisc_qlen as u32),
        bytes: field!(M, qdisc, qdisc_backlog as u32),
    }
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

/// Brings `state.sum` up to date for a qdisc whose length is spread over queues or CPUs.
///
/// A long sum touches many cache lines that other CPUs write. So all CPUs share its result for
/// 128 ns a counter (8 us at 64 queues), which bounds the work however fast packets come.
#[inline(never)]
#[expect(clippy::cast_possible_truncation, reason = "the time is meant to wrap")]
fn spread_backlog<M: Memory>(dev: usize, qdisc: usize, flags: u32, state: &mut State) {
    /// 131 us, about half the time that the default `G` takes to drain. It also keeps an old expiry
    /// from wrapping into the future.
    const LONGEST: u32 = 512;
    // SAFETY: the helper takes no arguments.
    let now = || (unsafe { bpf_ktime_get_ns() } >> 8) as u32;
    if state.sum_expiry != 0 {
        let now = now();
        if state.sum_expiry.wrapping_sub(now) <= LONGEST {
            return;
        }
        // Meanwhile other CPUs make do with the old sum, and do not all repeat the work.
        state.sum_expiry = now.wrapping_add(LONGEST);
    }

    let layout = &config().layout;
    let mut sum = Sum::<M> {
        queues: 0,
        total: Backlog::default(),
        counters_each: 1,
        bias: state.per_cpu_bias as usize,
        memory: PhantomData,
    };
    let mut queues = 1;
    if flags & TCQ_F_MQROOT == 0 {
        sum.add(qdisc, flags);
    } else {
        sum.queues = M::read_number(dev, layout.dev_tx);
        queues = field!(M, dev, dev_real_num_tx_queues as u32);
        repeat(queues, &mut sum);
    }
    state.sum = sum.total;
    state.per_cpu_bias = sum.bias as u64;
    let counters = queues * sum.counters_each;
    state.sum_expiry = if counters > ALWAYS_SUM {
        now().wrapping_add((counters / 2).min(LONGEST))
    } else {
        0
    };
}

struct Sum<M> {
    /// The device's array of transmit queues.
    queues: usize,
    /// See [`per_cpu_bias`]; 0 until it is first needed.
    bias: usize,
    total: Backlog,
    /// The most that any one queue has. The verifier would follow a running count for ever.
    counters_each: u32,
    memory: PhantomData<M>,
}

impl<M: Memory> Sum<M> {
    #[inline(always)]
    fn add(&mut self, qdisc: usize, flags: u32) {
        let config = config();
        let part = if flags & TCQ_F_CPUSTATS == 0 {
            own_backlog::<M>(qdisc)
        } else {
            self.counters_each = config.cpus;
            if self.bias == 0 {
                self.bias = per_cpu_bias();
            }
            let counters = M::read_number(qdisc, config.layout.qdisc_cpu_qstats);
            let mut cpus = CpuSum::<M> {
                base: counters.wrapping_add(self.bias),
                total: Backlog::default(),
                memory: PhantomData,
            };
            repeat(config.cpus, &mut cpus);
            // A packet counts up on one CPU and down on another, so a sum made while it moves can
            // come out just below zero.
            let clamp = |value: u32| value.cast_signed().max(0).cast_unsigned();
            Backlog {
                buffers: clamp(cpus.total.buffers),
                bytes: clamp(cpus.total.bytes),
            }
        };
        self.total.buffers += part.buffers;
        self.total.bytes += part.bytes;
    }
}

impl<M: Memory> Step for Sum<M> {
    #[inline(always)]
    fn step(&mut self, index: u32) -> bool {
        let layout = &config().layout;
        let address = self.queues + index as usize * layout.txq_size as usize;
        let qdisc = field!(M, M::cast(address, layout.txq_type), txq_qdisc as usize);
        if qdisc != 0 {
            self.add(qdisc, field!(M, qdisc, qdisc_flags as u32));
        }
        false
    }
}

/// What turns a CPU's entry in [`COUNTERS`], measured from the map, into that CPU's offset.
///
/// A per-CPU pointer becomes an address by adding the CPU's offset, which no helper reveals. But
/// our own per-CPU map has both: the pointer in its header, and the address from a lookup.
#[inline(always)]
fn per_cpu_bias() -> usize {
    let map = number(&raw const COUNTERS as usize);
    map.wrapping_sub(Probe::read(map, config().layout.array_pptrs))
}

struct CpuSum<M> {
    base: usize,
    total: Backlog,
    memory: PhantomData<M>,
}

impl<M: Memory> Step for CpuSum<M> {
    #[inline(always)]
    fn step(&mut self, cpu: u32) -> bool {
        let layout = &config().layout;
        let map = (&raw const COUNTERS).cast_mut();
        let key = 0u32;
        // SAFETY: the map is a per-CPU array with 32-bit keys.
        let entry = unsafe { bpf_map_lookup_percpu_elem(map.cast(), (&raw const key).cast(), cpu) };
        if entry.is_null() {
            return true;
        }
        let address = self
            .base
            .wrapping_add(distance(entry as usize, map as usize));
        let stats = M::cast(address, layout.qstats_type);
        let total = &mut self.total;
        total.buffers = total
            .buffers
            .wrapping_add(field!(M, stats, qstats_qlen as u32));
        total.bytes = total
            .bytes
            .wrapping_add(field!(M, stats, qstats_backlog as u32));
        false
    }
}
