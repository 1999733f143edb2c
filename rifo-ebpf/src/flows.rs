//! One packet's visit to its flow's slot.

use aya_ebpf::helpers::generated::bpf_jiffies64;
use rifo_common::config::{Config, Source};
use rifo_common::flow::spare::Scope;
use rifo_common::flow::{Bucket, Fifo, Flow, Tick};
use rifo_common::lane::Lane;
use rifo_common::maps::Counters;
use rifo_common::packet::Datagram;

use crate::maps;
use crate::queue::Reading;
use crate::skb::Skb;

#[inline(always)]
#[expect(clippy::cast_possible_truncation, reason = "ticks are meant to wrap")]
pub fn now(config: &Config) -> Tick {
    // SAFETY: the helper takes no arguments. The verifier turns it into a single load.
    (unsafe { bpf_jiffies64() } as u32).wrapping_mul(config.jiffy)
}

/// What is kept of a packet's flow.
pub trait Ledger {
    /// Whether to let the packet through although the rule would drop it for its rank.
    fn spare(&mut self, queue_length: u32, config: &Config) -> bool;
    /// Whether to let it through although the queue has reached `B`.
    #[inline(always)]
    fn rescue(&mut self, _queue_length: u32, _: &Config) -> bool {
        false
    }
    /// Whether the flow sends so little that it may be vital.
    #[inline(always)]
    fn is_modest(&self) -> bool {
        true
    }
    /// Whether sparing is on, and this is TCP after a wait for a timer.
    #[inline(always)]
    fn is_retry(&self) -> bool {
        false
    }
    /// Whether the verifier has room for a second copy of [`Self::enqueue`].
    #[inline(always)]
    fn affords_a_copy(&self) -> bool {
        true
    }
    /// The flow's lane, should there be two.
    #[inline(always)]
    fn lane(&self) -> Lane {
        Lane::Bulk
    }
    /// Records that the packet goes on to the queue, and returns its lane. A packet that is
    /// `promoted` takes the urgent one whatever its flow's.
    fn enqueue(self, skb: Skb, promoted: bool, config: &Config, counters: &mut Counters) -> Lane;
}

/// Nothing is.
pub struct Untracked;

impl Ledger for Untracked {
    #[inline(always)]
    fn spare(&mut self, _: u32, _: &Config) -> bool {
        false
    }

    #[inline(always)]
    fn enqueue(self, skb: Skb, _: bool, config: &Config, _: &mut Counters) -> Lane {
        // The flows that are tracked still need to know what is queued behind them.
        if config.flow_mask != 0 {
            let state = maps::state();
            state.enqueued = state.enqueued.wrapping_add(skb.wire_length());
        }
        Lane::Bulk
    }
}

/// Under `stfq`, and for sparing in one lane under the ranks that packets carry.
pub struct Visit {
    flow: &'static mut Flow,
    fifo: Fifo,
    held: u32,
    start: u32,
    tcp: bool,
    woke: bool,
    retry: bool,
    /// The rank under `stfq`.
    pub rank: u16,
}

impl Visit {
    #[inline(always)]
    pub fn begin(skb: Skb, datagram: &Datagram, queue: Reading, config: &Config) -> Option<Self> {
        let state = maps::state();
        let hash = datagram.inner_flow(|| skb.hash());
        let now = now(config);
        let (flow, new) = maps::bucket(Bucket::index(hash, config.flow_mask))?.claim(hash, now);
        let fifo = Fifo {
            bytes: queue.bytes,
            enqueued: state.enqueued,
        };
        let held = flow.holding(fifo);
        let retry = datagram.tcp && Flow::is_retry(flow.seen, now);
        let woke = flow.time(datagram.syn, now, config.jiffy, &maps::live().spare_limits);
        state.pulse.arrive(
            flow,
            fifo,
            now,
            skb.wire_length(),
            &maps::live().spare_limits,
            || skb.round_trip(),
        );
        // Acknowledgements follow the other direction's data, however many there are.
        let weight = if datagram.bare_ack {
            0
        } else {
            skb.wire_length()
        };
        flow.attain(now, held, weight, maps::live().sparse_rate);

        let (start, rank) = if config.source == Source::Stfq {
            state.clock.start(flow, new, fifo)
        } else {
            (0, 0)
        };
        Some(Self {
            flow,
            fifo,
            held,
            start,
            tcp: datagram.tcp,
            woke,
            retry,
            rank,
        })
    }
}

impl Ledger for Visit {
    #[inline(always)]
    fn spare(&mut self, queue_length: u32, config: &Config) -> bool {
        let limits = &maps::live().spare_limits;
        let spared = config.spare != Scope::Nothing
            && queue_length < limits.length
            && (maps::state().pulse).spares(self.flow, self.fifo, self.held, limits);
        if !spared && self.tcp {
            self.flow.throttle();
        }
        spared
    }

    #[inline(always)]
    fn is_retry(&self) -> bool {
        self.retry && maps::config().spare != Scope::Nothing
    }

    #[inline(always)]
    fn lane(&self) -> Lane {
        // A flow that is not ahead of its share and has nothing queued can overtake nothing.
        Lane::of_rank(self.rank.max(u16::from(self.held != 0)), 0)
    }

    #[inline(always)]
    fn enqueue(self, skb: Skb, promoted: bool, config: &Config, _: &mut Counters) -> Lane {
        let (length, state) = (skb.wire_length(), maps::state());
        let lane = if promoted { Lane::Urgent } else { self.lane() };
        state.enqueued = state.enqueued.wrapping_add(length);
        self.flow.enqueue(self.fifo, self.held, length);
        state
            .pulse
            .enqueued(self.flow, self.woke, &maps::live().spare_limits);
        if config.source == Source::Stfq {
            state.clock.charge(self.flow, self.start, self.fifo, length);
        }
        lane
    }
}
