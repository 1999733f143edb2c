//! One packet's passage where flows have debts: under `las`, and with two lanes.

use rifo_common::config::{Config, Source};
use rifo_common::flow::share::{Arrival, Ticket};
use rifo_common::flow::spare::Scope;
use rifo_common::flow::{Bucket, Fifo, Flow, Tick};
use rifo_common::lane::Lane;
use rifo_common::maps::Counters;
use rifo_common::packet::Datagram;
use rifo_common::rank::LAST_URGENT_DSCP;
use rifo_common::rule::Registers;

use crate::flows::{Ledger, now};
use crate::maps;
use crate::queue::Reading;
use crate::skb::Skb;

/// Exported, so that the verifier checks it once.
#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn rifo_advance(now: Tick, queued: u32) -> u64 {
    if let Some(local) = maps::counters().map(maps::local) {
        let terms = &maps::live().terms;
        maps::shares(maps::state()).advance(&mut local.sums, now, queued, terms);
    }
    maps::opaque(0) as u64
}

/// `FAIR` says that the lanes keep their flows apart. Nothing need then be known of a flow's place
/// in the queue, and the compiler can leave all that out.
pub struct Passage<const FAIR: bool> {
    flow: &'static mut Flow,
    packet: Arrival,
    ticket: Ticket,
    woke: bool,
    /// When the flow's last packet came.
    before: Tick,
    /// Whether someone chose the rank.
    chosen: bool,
}

impl<const FAIR: bool> Passage<FAIR> {
    /// With `rank`, the lane follows that. Without, it follows the flow's history.
    #[inline(always)]
    pub fn begin(
        skb: Skb,
        datagram: &Datagram,
        rank: Option<u16>,
        queue: Reading,
        config: &Config,
        counters: &mut Counters,
    ) -> Option<Self> {
        let (terms, state) = (&maps::live().terms, maps::state());
        let hash = datagram.inner_flow(|| skb.hash());
        let now = now(config);
        if maps::local(counters).sums.is_behind(now) {
            core::hint::cold_path();
            rifo_advance(now, queue.bytes);
        }
        let flow = maps::bucket(Bucket::index(hash, config.flow_mask))?.claim_by_age(hash, now);
        let packet = Arrival {
            now,
            length: skb.wire_length(),
            tcp: datagram.tcp,
            fifo: Fifo {
                bytes: queue.bytes,
                enqueued: state.enqueued,
            },
        };
        let mut woke = false;
        if !FAIR {
            let limits = &maps::live().spare_limits;
            woke = flow.time(datagram.syn, now, config.jiffy, limits);
            (state.pulse).bridge(flow, packet, (limits, terms), || skb.round_trip());
        }
        let (shares, sums) = (maps::shares(state), &mut maps::local(counters).sums);
        let before = flow.seen;
        let ticket = match rank {
            None => shares.by_history((flow, sums), packet, terms),
            Some(rank) if config.source == Source::Dscp => {
                shares.by_rank((flow, sums), packet, (rank, Some(LAST_URGENT_DSCP)), terms)
            }
            Some(rank) => shares.by_rank((flow, sums), packet, (rank, None), terms),
        };
        Some(Self {
            flow,
            packet,
            ticket,
            woke,
            before,
            chosen: rank.is_some(),
        })
    }

    #[inline(always)]
    pub fn rank(&self) -> u16 {
        (self.ticket).rank(Registers::from_word(maps::state().registers).counter)
    }
}

impl<const FAIR: bool> Ledger for Passage<FAIR> {
    #[inline(always)]
    fn spare(&mut self, queue_length: u32, config: &Config) -> bool {
        let limits = &maps::live().spare_limits;
        let sheltered = !FAIR
            && config.spare != Scope::Nothing
            && (self.packet.tcp || !self.chosen)
            && queue_length < limits.length
            && (maps::state().pulse).shelters(self.flow, self.packet, self.ticket, limits);
        sheltered || self.rescue(queue_length, config)
    }

    #[inline(always)]
    fn rescue(&mut self, queue_length: u32, config: &Config) -> bool {
        let live = maps::live();
        // A fair queue protects the other flows, and `las` has a budget for the urgent lane.
        let harmless = FAIR || !self.chosen && self.ticket.lane == Lane::Urgent;
        let reserved = || {
            self.chosen
                && self.ticket.lane == Lane::Bulk
                && maps::shares(maps::state()).owes_bulk(&live.terms)
        };
        config.spare != Scope::Nothing
            && queue_length < live.ceiling
            && (harmless && !self.ticket.greedy || { reserved }())
    }

    #[inline(always)]
    fn is_modest(&self) -> bool {
        self.flow.is_modest(&maps::live().terms)
    }

    #[inline(always)]
    fn is_retry(&self) -> bool {
        self.packet.tcp
            && Flow::is_retry(self.before, self.packet.now)
            && maps::config().spare != Scope::Nothing
    }

    #[inline(always)]
    fn affords_a_copy(&self) -> bool {
        FAIR || !self.chosen
    }

    #[inline(always)]
    fn lane(&self) -> Lane {
        self.ticket.lane
    }

    #[inline(always)]
    fn enqueue(self, _: Skb, promoted: bool, _: &Config, counters: &mut Counters) -> Lane {
        let (terms, state) = (&maps::extension().terms, maps::state());
        let (Arrival { length, fifo, .. }, lane) = (self.packet, self.ticket.lane);
        maps::local(counters).sums.admitted(self.packet, terms);
        if promoted {
            return Lane::Urgent;
        }
        if self.chosen && lane == Lane::Bulk {
            maps::shares(state).paid_bulk(length, &maps::live().terms);
        }
        // Nothing in the urgent lane is ahead of anything for long.
        let counts = lane == Lane::Bulk || !FAIR && !terms.has_lanes();
        if !FAIR {
            let held = self.flow.holding(fifo);
            self.flow.enqueue(fifo, held, length);
        } else if counts {
            self.flow.position = fifo.enqueued.wrapping_add(length);
        }
        if counts {
            state.enqueued = state.enqueued.wrapping_add(length);
        }
        if !FAIR && lane == Lane::Bulk {
            (state.pulse).enqueued_bulk(self.flow, self.woke, &maps::live().spare_limits);
        }
        lane
    }
}
