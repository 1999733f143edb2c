//! How much of the link a flow uses.
//!
//! Each flow has a debt. It grows by the bytes that the flow sends, and drains at the link's fair
//! share. So a call, a small transfer and a message after a pause all have little debt, however long
//! their connections have lived, and an upload has much.
//!
//! ```text
//!  debt  0         allowance      twice that                  and more
//!        |-- light ---|--- heavy ----|----- heavy ------|-- flood ---|
//!  drains  the share   two thirds of it    more than the share
//! ```
//!
//! A heavy flow drains more slowly than an upload is served, and is light again only with no debt,
//! so uploads stay put. Only a flow that ignores congestion climbs on, and becomes a flood.
//!
//! Two budgets hold where the fair share says nothing yet: one for all light flows together, and
//! one for all new flows.

use core::hint::cold_path;
use core::mem::replace;

use bytemuck::{Pod, Zeroable};

use super::share::{FairShare, LinkTerms, Sums, bytes_in};
use super::table::{Arrival, Flow};
use crate::queue::Queues;
use crate::time::{IDLE, Tick, elapsed};

/// The bulk lane keeps one part in this many of the link, whatever the urgent lane is offered.
pub const BULK_SHARE: u32 = 8;

/// What new flows may have of so many bytes of the link.
#[inline(always)]
pub(crate) fn for_new_flows(bytes: u32) -> u32 {
    bytes - bytes / 4
}

/// What a flow's history says of its latest packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Usage {
    /// It stays under its fair share.
    Light,
    /// It takes what it can get, and slows down when it is told to.
    Heavy,
    /// It offers far more than it gets, by itself or with other new flows.
    Flood,
}

/// What groups of flows have had beyond their parts of the link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Budgets {
    light: u32,
    /// When they last drained.
    drained: Tick,
    new: u32,
    bulk_lane: u32,
}

impl Budgets {
    /// Lets time pass.
    #[inline(always)]
    pub fn drain(&mut self, now: Tick, share: &FairShare, queues: Queues) {
        let sent = bytes_in(share.capacity, elapsed(self.drained, now).min(IDLE));
        let part = sent / BULK_SHARE;
        self.drained = now;
        // `htb` holds the urgent lane to exactly its part, so uploads that fill it would never run
        // over. In a FIFO they would then delay every call.
        let margin = u32::from(queues == Queues::FifoLanes) * part / 2;
        self.light = self.light.saturating_sub(sent - part - margin);
        self.new = self.new.saturating_sub(for_new_flows(sent));
        self.bulk_lane = self.bulk_lane.saturating_sub(sent.div_ceil(BULK_SHARE));
    }

    /// Whether the bulk lane has lately had less than its part.
    #[inline(always)]
    #[must_use]
    pub fn owe_bulk_lane(&self, link: &LinkTerms) -> bool {
        self.bulk_lane < link.allowance
    }

    /// Notes a packet that joined the bulk lane.
    #[inline(always)]
    pub fn pay_bulk_lane(&mut self, packet: &Arrival, link: &LinkTerms) {
        // While bulk has plenty, this only reads, and leaves the cache line to the other CPUs.
        if self.bulk_lane < 2 * link.allowance {
            self.bulk_lane = self.bulk_lane.wrapping_add(link.cost(packet));
        }
    }
}

/// What a policy knows of a packet besides its flow's debt. The default is nothing.
///
/// Its facts are bits of one word, which the verifier does not follow as it would each `bool`.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Favour {
    facts: u32,
    /// The flow's debt drains at least at this rate.
    pub(crate) rate: u32,
}

impl Favour {
    /// Fresh transfers go first, so a flow may rightly get far more than the fair share.
    pub(crate) const GRADED: u32 = 1;
    /// The flow takes what it can get, as TCP and QUIC do unless they are marked as calls.
    pub(crate) const ELASTIC: u32 = 2;
    /// It may not be light.
    pub(crate) const BARRED: u32 = 4;
    /// The packet is a large one of such a flow, and would lose little as a fresh one.
    pub(crate) const BULKY: u32 = 8;
    /// It follows the one before without a pause.
    pub(crate) const GOES_ON: u32 = 16;
    /// The flow is taken for a call.
    pub(crate) const CALL: u32 = 32;
    /// Its device has used up its head start, and others are waiting.
    pub(crate) const HELD: u32 = 64;
    /// It has no part in the link's fair share, and its debt drains at [`Self::rate`] alone.
    pub(crate) const APART: u32 = 128;

    /// As one number.
    #[inline(always)]
    #[must_use]
    pub fn to_word(self) -> u64 {
        bytemuck::must_cast(self)
    }

    /// The reverse.
    #[inline(always)]
    #[must_use]
    pub fn from_word(word: u64) -> Self {
        bytemuck::must_cast(word)
    }

    #[inline(always)]
    pub(crate) fn give(&mut self, facts: u32, if_so: bool) {
        self.facts |= facts * u32::from(if_so);
    }

    #[inline(always)]
    pub(crate) fn has(self, facts: u32) -> bool {
        self.facts & facts == facts
    }
}

/// The link, as one packet finds it.
pub struct Meter<'a> {
    /// What the loader knows of it.
    pub link: &'a LinkTerms,
    /// What its packets wait in.
    pub queues: Queues,
    /// Its fair share.
    pub share: &'a mut FairShare,
    /// This CPU's part of that.
    pub sums: &'a mut Sums,
    /// Its budgets.
    pub budgets: &'a mut Budgets,
}

impl Meter<'_> {
    /// Charges a packet to its flow, whatever is to become of it.
    #[inline(always)]
    pub fn charge(self, flow: &mut Flow, packet: &Arrival) -> Usage {
        self.charge_with(Favour::default(), &mut 0, flow, packet)
    }

    /// Where transfers are graded, a new one is charged to `transfers` in place of the link's budget.
    #[inline(always)]
    pub fn charge_with(
        mut self,
        favour: Favour,
        transfers: &mut u32,
        flow: &mut Flow,
        packet: &Arrival,
    ) -> Usage {
        let (link, cost) = (self.link, self.link.cost(packet));
        let before = match packet.silence {
            0 => flow.debt,
            _ => self.repay(favour, flow, packet),
        };
        let debt = before.wrapping_add(cost);
        flow.debt = debt.min(link.flood + link.allowance);

        let crowded = flow.is_new() && {
            cold_path();
            self.charge_new(favour, transfers, flow, packet, debt)
        };
        // As the budget runs out, the flows with the most debt leave first and those with the
        // smallest packets last. Where transfers can go on as fresh ones, they leave four times sooner.
        let overrun = self.budgets.light / 2;
        let overrun = overrun << (2 * u32::from(favour.has(Favour::BULKY)));
        let fits = debt <= link.allowance && debt.wrapping_add(overrun) <= 2 * link.allowance;
        // A transfer with packets in the bulk lane has been starved, and has not become light by choice.
        let elastic = packet.tcp || favour.has(Favour::ELASTIC);
        let starved =
            || elastic && self.queues != Queues::OneFifo && !flow.waiting.is_over(packet.fifo);
        let light =
            fits && !favour.has(Favour::BARRED) && (flow.heavy == 0 || before == 0 && !starved());
        // A crowd is not held against a flow, or a call that began in one would never get out.
        flow.heavy = u8::from(!light);
        // TCP slows down when a FIFO drops, and its slow start must not pass for a flood.
        let can_flood = self.queues == Queues::FairLanes || !packet.tcp;
        if light && !crowded {
            self.budgets.light = self.budgets.light.wrapping_add(cost);
            Usage::Light
        } else if crowded || before > link.flood && can_flood {
            Usage::Flood
        } else {
            Usage::Heavy
        }
    }

    /// The flow's debt after its silence, which also counts towards the fair share.
    #[inline(always)]
    fn repay(&mut self, favour: Favour, flow: &Flow, packet: &Arrival) -> u32 {
        let (owed, heavy, level) = (flow.debt, flow.heavy != 0, 2 * self.link.allowance);
        let rate = if favour.has(Favour::APART) {
            0
        } else if heavy {
            self.share.heavy_rate
        } else {
            self.light_rate()
        };
        let repaid = bytes_in(rate.max(favour.rate), packet.silence);
        let mut debt = owed.min(level).saturating_sub(repaid);
        if owed > level {
            // In a FIFO a flow above its share is no worse than it would be without us, until it
            // offers more than the link can carry.
            let most = if self.queues == Queues::FairLanes && !favour.has(Favour::GRADED) {
                self.share.fair
            } else {
                self.share.capacity
            };
            let left = owed.saturating_sub(bytes_in(most + most / 4, packet.silence));
            debt = if left > level { left } else { debt };
        }
        // New flows have no say in the fair share, or a flood of them would shrink it to nothing.
        // A heavy one with packets queued wants more, also if it gets too little to be in debt.
        let wants_more = favour.has(Favour::GOES_ON) || !flow.waiting.is_over(packet.fifo);
        if flow.is_new() {
        } else if debt != 0 || heavy && wants_more {
            self.sums.indebted = self.sums.indebted.wrapping_add(packet.silence);
        } else {
            self.sums.light = self.sums.light.wrapping_add(owed);
        }
        debt
    }

    /// The rate at which a light flow's debt drains.
    #[inline(always)]
    fn light_rate(&self) -> u32 {
        // One flow alone has the whole link for its share, and would never be heavy.
        let rate = self.share.fair.min(self.share.capacity / 2);
        // Uploads that all began at once may each be at exactly their share. They must run up debts
        // before the budget runs out, or a call's frames would be the first to go.
        if self.budgets.light > 2 * self.link.allowance {
            cold_path();
            rate - rate / 4
        } else {
            rate
        }
    }

    /// Ages a new flow, and returns whether there is no room for new flows.
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "the age is bounded first")]
    fn charge_new(
        &mut self,
        favour: Favour,
        transfers: &mut u32,
        flow: &mut Flow,
        packet: &Arrival,
        debt: u32,
    ) -> bool {
        let (cost, allowance) = (self.link.cost(packet), self.link.allowance);
        // It is new until it has sent its allowance, or has lived for half a second, or some of each.
        let sent = (cost << u8::BITS).checked_div(allowance).unwrap_or(0) + 1;
        flow.age = (u32::from(flow.age) + sent + packet.silence / 2).min(u8::MAX.into()) as u8;
        if favour.has(Favour::BARRED) {
            return false;
        }
        // What is refused counts too, so that a lasting flood is shut out altogether.
        let charge =
            |budget: &mut u32| replace(budget, budget.wrapping_add(cost).min(3 * allowance));
        let new = if favour.has(Favour::GRADED | Favour::ELASTIC) {
            charge(transfers)
        } else {
            charge(&mut self.budgets.new)
        };
        let crowded = new.wrapping_add(debt) > 2 * allowance;
        // Only those that go first take anything from the heavy flows.
        if !crowded {
            self.share.new = self.share.new.wrapping_add(cost);
        }
        crowded
    }
}

impl Flow {
    /// Whether it has only just begun.
    #[inline(always)]
    #[must_use]
    pub fn is_new(&self) -> bool {
        self.age != u8::MAX
    }
}
