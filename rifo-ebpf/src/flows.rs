//! One packet's visit to its flow's slot.

use aya_ebpf::helpers::generated::bpf_jiffies64;
use rifo_common::config::{Config, Source};
use rifo_common::flow::spare::Scope;
use rifo_common::flow::{Bucket, Fifo, Flow, Tick};
use rifo_common::lane::Lane;
use rifo_common::maps::State;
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
    fn spare(&mut self, queue_length: u32, config: &Config, state: &mut State) -> bool;
    /// Whether to let it through although the queue has reached `B`.
    #[inline(always)]
    fn rescue(&mut self, _queue_length: u32, _: &Config, _: &mut State) -> bool {
        false
    }
    /// Records that the packet goes on to the queue. Returns its lane, should there be two.
    fn enqueue(self, skb: Skb, config: &Config, state: &mut State) -> Lane;
}

/// Nothing is.
pub struct Untracked;

impl Ledger for Untracked {
    #[inline(always)]
    fn spare(&mut self, _: u32, _: &Config, _: &mut State) -> bool {
        false
    }

    #[inline(always)]
    fn enqueue(self, skb: Skb, config: &Config, state: &mut State) -> Lane {
        // The flows that are tracked still need to know what is queued behind them.
        if config.flow_mask != 0 {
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
    /// The rank under `stfq`.
    pub rank: u16,
}

impl Visit {
    #[inline(always)]
    pub fn begin(
        skb: Skb,
        datagram: &Datagram,
        queue: Reading,
        config: &Config,
        state: &mut State,
    ) -> Option<Self> {
        let hash = datagram.inner_flow(|| skb.hash());
        let now = now(config);
        let (flow, new) = maps::bucket(Bucket::index(hash, config.flow_mask))?.claim(hash, now);
        let fifo = Fifo {
            bytes: queue.bytes,
            enqueued: state.enqueued,
        };
        let held = flow.holding(fifo);
        let woke = flow.time(datagram.syn, now, config.jiffy, &config.spare_limits);
        state.pulse.arrive(
            flow,
            fifo,
            now,
            skb.wire_length(),
            &config.spare_limits,
            || skb.round_trip(),
        );
        // Acknowledgements follow the other direction's data, however many there are.
        let weight = if datagram.bare_ack {
            0
        } else {
            skb.wire_length()
        };
        flow.attain(now, held, weight, config.sparse_rate);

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
            rank,
        })
    }
}

impl Ledger for Visit {
    #[inline(always)]
    fn spare(&mut self, queue_length: u32, config: &Config, state: &mut State) -> bool {
        let limits = &config.spare_limits;
        let spared = config.spare != Scope::Nothing
            && queue_length < limits.length
            && state.pulse.spares(self.flow, self.fifo, self.held, limits);
        if !spared && self.tcp {
            self.flow.throttle();
        }
        spared
    }

    #[inline(always)]
    fn enqueue(self, skb: Skb, config: &Config, state: &mut State) -> Lane {
        let length = skb.wire_length();
        // A flow that is not ahead of its share and has nothing queued can overtake nothing.
        let lane = Lane::of_rank(self.rank.max(u16::from(self.held != 0)), 0);
        state.enqueued = state.enqueued.wrapping_add(length);
        self.flow.enqueue(self.fifo, self.held, length);
        state
            .pulse
            .enqueued(self.flow, self.woke, &config.spare_limits);
        if config.source == Source::Stfq {
            state.clock.charge(self.flow, self.start, self.fifo, length);
        }
        lane
    }
}
