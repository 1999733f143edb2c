//! One packet's passage where flows have debts: under `las`, and with two lanes.

use rifo_common::config::{Config, Source};
use rifo_common::flow::share::{Arrival, Shares, Ticket};
use rifo_common::flow::spare::Scope;
use rifo_common::flow::{Bucket, Fifo, Flow, Tick};
use rifo_common::lane::Lane;
use rifo_common::maps::State;
use rifo_common::packet::Datagram;
use rifo_common::rank::LAST_URGENT_DSCP;
use rifo_common::rule::Registers;

use crate::flows::{Ledger, now};
use crate::maps;
use crate::queue::Reading;
use crate::skb::Skb;

/// The link's shares as they are now.
#[inline(always)]
pub fn current(state: &mut State, now: Tick, queued: u32) -> &mut Shares {
    let shares = maps::shares(state);
    if shares.is_behind(now) {
        core::hint::cold_path();
        rifo_advance(now, queued);
    }
    shares
}

/// Exported, so that the verifier checks it once.
#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn rifo_advance(now: Tick, queued: u32) -> u64 {
    if let Some(state) = maps::state() {
        maps::shares(state).advance(now, queued, &maps::extension().terms);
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
        state: &mut State,
    ) -> Option<Self> {
        let terms = &maps::extension().terms;
        let hash = datagram.inner_flow(|| skb.hash());
        let now = now(config);
        current(state, now, queue.bytes);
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
            let limits = &config.spare_limits;
            woke = flow.time(datagram.syn, now, config.jiffy, limits);
            (state.pulse).bridge(flow, packet, (limits, terms), || skb.round_trip());
        }
        let shares = maps::shares(state);
        let ticket = match rank {
            None => shares.by_history(flow, packet, terms),
            Some(rank) if config.source == Source::Dscp => {
                shares.by_rank(flow, packet, (rank, Some(LAST_URGENT_DSCP)), terms)
            }
            Some(rank) => shares.by_rank(flow, packet, (rank, None), terms),
        };
        Some(Self {
            flow,
            packet,
            ticket,
            woke,
            chosen: rank.is_some(),
        })
    }

    #[inline(always)]
    pub fn rank(&self, state: &State) -> u16 {
        (self.ticket).rank(Registers::from_word(state.registers).counter)
    }
}

impl<const FAIR: bool> Ledger for Passage<FAIR> {
    #[inline(always)]
    fn spare(&mut self, queue_length: u32, config: &Config, state: &mut State) -> bool {
        let limits = &config.spare_limits;
        let sheltered = !FAIR
            && config.spare != Scope::Nothing
            && (self.packet.tcp || !self.chosen)
            && queue_length < limits.length
            && (state.pulse).shelters(self.flow, self.packet, self.ticket, limits);
        sheltered || self.rescue(queue_length, config, state)
    }

    #[inline(always)]
    fn rescue(&mut self, queue_length: u32, config: &Config, state: &mut State) -> bool {
        let extension = maps::extension();
        let reserved = || {
            self.chosen
                && self.ticket.lane == Lane::Bulk
                && maps::shares(state).owes_bulk(&extension.terms)
        };
        config.spare != Scope::Nothing
            && queue_length < extension.ceiling
            && (FAIR && !self.ticket.greedy || { reserved }())
    }

    #[inline(always)]
    fn enqueue(self, _: Skb, config: &Config, state: &mut State) -> Lane {
        let terms = &maps::extension().terms;
        let (Arrival { length, fifo, .. }, lane) = (self.packet, self.ticket.lane);
        maps::shares(state).admitted(self.packet, terms);
        if self.chosen && lane == Lane::Bulk {
            maps::shares(state).paid_bulk(length, terms);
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
            (state.pulse).enqueued_bulk(self.flow, self.woke, &config.spare_limits);
        }
        lane
    }
}
