//! The length of a qdisc that is spread over transmit queues or CPUs.
//!
//! A long sum touches many cache lines that other CPUs write. So all CPUs share its result for a
//! while, and one that is longer than [`COUNTERS_A_STEP`] is made in steps, a packet for each. That
//! bounds both the work of one packet and the share of time that goes to sums.

use core::marker::PhantomData;
use core::mem::MaybeUninit;

use aya_ebpf::helpers::generated::{bpf_ktime_get_ns, bpf_map_lookup_percpu_elem};
use rifo_common::maps::{PerCpu, Shared};
use rifo_common::queue::{Backlog, COUNTERS_A_STEP, MOST_CPUS};

use crate::kernel::{Memory, Step, distance, field, number, repeat};
use crate::maps::COUNTERS;
use crate::qdisc::{TCQ_F_CPUSTATS, TCQ_F_MQROOT, own_backlog};
use crate::settings::fixed;

/// A sum of up to this many counters is made anew for every packet.
const ALWAYS_SUM: u32 = 8;
/// The rest between two steps, in units of 256 ns. It also keeps an old expiry from wrapping into
/// the future.
const LONGEST: u32 = 1024;
/// After a pause of 2 ms the earlier steps say nothing of the queue as it is.
const PAUSE: u32 = 8192;

/// A sum in progress.
struct Sweep {
    /// The transmit queue at which the next step starts.
    next: u32,
    /// The sum of those before it.
    partial: Backlog,
}

#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.scratch")]
static mut RIFO_SWEEP: MaybeUninit<Sweep> = MaybeUninit::zeroed();

/// Brings [`Shared::sum`] up to date. Returns false if there are too many CPUs to ask.
#[inline(never)]
#[expect(clippy::cast_possible_truncation, reason = "the time is meant to wrap")]
pub fn refresh<M: Memory>(
    dev: usize,
    qdisc: usize,
    flags: u32,
    shared: &mut Shared,
    here: &mut PerCpu,
) -> bool {
    // SAFETY: the helper takes no arguments.
    let now = || (unsafe { bpf_ktime_get_ns() } >> 8) as u32;
    // SAFETY: nothing else names it, and any bits are valid, whatever other CPUs do to them.
    let sweep: &mut Sweep = unsafe { &mut *(&raw mut RIFO_SWEEP).cast() };
    if shared.sum_expiry != 0 {
        let now = now();
        if shared.sum_expiry.wrapping_sub(now) <= LONGEST {
            return true;
        }
        if now.wrapping_sub(shared.sum_expiry) > PAUSE {
            // Too little is the safe mistake, since it drops nothing.
            (sweep.next, shared.sum) = (0, Backlog::default());
        }
        // Meanwhile other CPUs make do with the old sum, and do not all repeat the work.
        shared.sum_expiry = now.wrapping_add(LONGEST);
    }
    here.reads = 0;
    let mut sum = Sum::<M> {
        queues: 0,
        first: sweep.next,
        bias: shared.per_cpu_bias as usize,
        total: sweep.partial,
        here,
        memory: PhantomData,
    };
    if sum.first == 0 {
        sum.total = Backlog::default();
    }
    let mut next = 0;
    if flags & TCQ_F_MQROOT == 0 {
        sum.total = Backlog::default();
        sum.add(qdisc, flags);
    } else {
        sum.queues = M::read_number(dev, fixed().layout.dev_tx);
        let queues = field!(M, dev, dev_real_num_tx_queues as u32);
        let done = sum.first + repeat(queues.saturating_sub(sum.first), &mut sum);
        next = if done < queues { done } else { 0 };
    }
    shared.per_cpu_bias = sum.bias as u64;
    (sweep.next, sweep.partial) = (next, sum.total);
    if next == 0 || sum.total.bytes > shared.sum.bytes {
        shared.sum = sum.total;
    }
    let reads = sum.here.reads;
    shared.sum_expiry = match reads {
        UNREADABLE.. => 0,
        _ if next != 0 || sum.first != 0 => now().wrapping_add(LONGEST),
        ..=ALWAYS_SUM => 0,
        _ => now().wrapping_add(reads / 2),
    };
    reads < UNREADABLE
}

/// In [`PerCpu::reads`], for a queue with more than [`MOST_CPUS`] counters.
const UNREADABLE: u32 = 1 << 30;

struct Sum<'a, M> {
    /// The device's array of transmit queues.
    queues: usize,
    first: u32,
    /// See [`per_cpu_bias`]; 0 until it is first needed.
    bias: usize,
    total: Backlog,
    /// The count of reads is in a map, since the verifier would follow one on the stack for ever.
    here: &'a mut PerCpu,
    memory: PhantomData<M>,
}

impl<M: Memory> Sum<'_, M> {
    #[inline(always)]
    fn add(&mut self, qdisc: usize, flags: u32) {
        let fixed = fixed();
        let part = if flags & TCQ_F_CPUSTATS == 0 {
            self.here.reads += 1;
            own_backlog::<M>(qdisc)
        } else if fixed.cpus > MOST_CPUS {
            self.here.reads = UNREADABLE;
            return;
        } else {
            self.here.reads += fixed.cpus;
            if self.bias == 0 {
                self.bias = per_cpu_bias::<M>();
            }
            let counters = M::read_number(qdisc, fixed.layout.qdisc_cpu_qstats);
            let mut cpus = CpuSum::<M> {
                base: counters.wrapping_add(self.bias),
                total: Backlog::default(),
                memory: PhantomData,
            };
            repeat(fixed.cpus, &mut cpus);
            // A packet counts up on one CPU and down on another, so a sum made while it moves can
            // come out just below zero.
            let clamp = |value: u32| value.cast_signed().max(0).cast_unsigned();
            Backlog {
                buffers: clamp(cpus.total.buffers),
                bytes: clamp(cpus.total.bytes),
            }
        };
        self.total.buffers = self.total.buffers.saturating_add(part.buffers);
        self.total.bytes = self.total.bytes.saturating_add(part.bytes);
    }
}

impl<M: Memory> Step for Sum<'_, M> {
    #[inline(always)]
    fn step(&mut self, index: u32) -> bool {
        let layout = &fixed().layout;
        let address = self.queues + (self.first + index) as usize * layout.txq_size as usize;
        let qdisc = field!(M, M::cast(address, layout.txq_type), txq_qdisc as usize);
        if qdisc != 0 {
            self.add(qdisc, field!(M, qdisc, qdisc_flags as u32));
        }
        self.here.reads >= COUNTERS_A_STEP
    }
}

/// What turns a CPU's entry in [`COUNTERS`], measured from the map, into that CPU's offset.
///
/// A per-CPU pointer becomes an address by adding the CPU's offset, which no helper reveals. But
/// our own per-CPU map has both: the pointer in its header, and the address from a lookup.
#[inline(always)]
fn per_cpu_bias<M: Memory>() -> usize {
    let map = number(&raw const COUNTERS as usize);
    map.wrapping_sub(M::read_number(map, fixed().layout.array_pptrs))
}

struct CpuSum<M> {
    base: usize,
    total: Backlog,
    memory: PhantomData<M>,
}

impl<M: Memory> Step for CpuSum<M> {
    #[inline(always)]
    fn step(&mut self, cpu: u32) -> bool {
        let layout = &fixed().layout;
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
