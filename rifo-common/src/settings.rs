//! What the loader tells the program. Each setting is in one of two places.
//!
//! [`Fixed`] is read-only data, which the verifier treats as known: it removes the code of every
//! feature that is off. To change it, a new program is loaded and swapped in. That takes far too
//! long for a tool that follows a mobile link, so the numbers that describe the link are [`Live`], and
//! are written in place. Both layouts are private to one release.

use bytemuck::{NoUninit, Pod, Zeroable};

use crate::bulk::Division;
use crate::flows::share::LinkTerms;
use crate::gate::Ifb;
use crate::layout::{CgroupLayout, GateLayout, Layout, NatLayout, TbfLayout};
use crate::owner::Between;
use crate::packet::Framing;
use crate::packet::vital::Budget;
use crate::queue::{Queues, Unit};
use crate::rule::{Arithmetic, Params};
use crate::sieve::Index;
use crate::spare::{Bounds, Scope};

/// Where ranks come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, NoUninit)]
#[repr(u32)]
pub enum Source {
    /// What the flow has sent beyond its fair share.
    Las,
    /// Start-time fair queueing.
    Stfq,
    /// The packet's mark.
    Mark,
    /// The packet's priority.
    Priority,
    /// The IP header's code point.
    Dscp,
    /// The first two bytes of the UDP payload.
    Header,
}

/// How the program learns the queue's length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, NoUninit)]
#[repr(u32)]
pub enum Access {
    /// Plain loads from the kernel's structures (Linux 6.2 and later).
    Direct,
    /// One helper call for each field.
    Probe,
    /// From the first word of the packet's control block, where `replay` puts it.
    Given,
}

/// A yes or no that takes a whole word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, NoUninit)]
#[repr(u32)]
pub enum Switch {
    /// No.
    Off,
    /// Yes.
    On,
}

impl From<bool> for Switch {
    fn from(on: bool) -> Self {
        if on { Self::On } else { Self::Off }
    }
}

/// What is fixed for the life of one loaded program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, NoUninit)]
#[repr(C)]
pub struct Fixed {
    /// The link's framing.
    pub framing: Framing,
    /// The key of the flow hash.
    pub flow_key: u32,
    /// The number of buckets in the flow table, less one.
    pub flow_mask: u32,
    /// The length of the kernel's jiffy, to the nearest tick.
    pub jiffy: u32,
    /// The same for [`crate::time::ticks`].
    pub fine_jiffy: u32,

    /// Where ranks come from.
    pub source: Source,
    /// The bits of a mark or priority that count.
    pub field_mask: u32,
    /// How far they are shifted right.
    pub field_shift: u32,
    /// The UDP port for [`Source::Header`].
    pub header_port: u32,
    /// The rank of each code point. The verifier follows every arm of a `match` through the rest of
    /// the program, but sees a lookup as one unknown number.
    pub dscp_ranks: [u16; 64],

    /// The unit of `B`.
    pub unit: Unit,
    /// The form of the score test.
    pub arithmetic: Arithmetic,
    /// How often a packet tries to swap the registers.
    pub swap_attempts: u32,
    /// Mark CE in place of a `rank` drop.
    pub ecn: Switch,
    /// Decide and count, but leave every packet as it is.
    pub observe: Switch,
    /// The packets that may be spared.
    pub spare: Scope,

    /// What packets wait in.
    pub queues: Queues,
    /// The highest rank of the urgent lane, or [`crate::lane::MIDDLE`].
    pub last_urgent: u32,
    /// The lowest rank of its second queue, or more than any if it has only one.
    pub first_brief: u32,
    /// Whether the ranks by themselves keep the urgent lane within its part of the link.
    pub urgent_is_bounded: Switch,
    /// How the bulk lane is divided.
    pub bulk: Division,
    /// Between whom.
    pub between: Between,
    /// Whether the other direction needs to know whose each connection is.
    pub tells_owners: Switch,
    /// The operator's rules.
    pub rules: Index,
    /// Whether any of them has a limit in this direction.
    pub has_limits: Switch,

    /// How the queue is read.
    pub access: Access,
    /// The handle of the qdisc to read, or 0 for the root.
    pub qdisc: u32,
    /// The number of possible CPUs.
    pub cpus: u32,
    /// Where downloads are scheduled.
    pub ifb: Ifb,
    /// The way to the queue's length.
    pub layout: Layout,
    /// The way to the qdisc under a `tbf`.
    pub tbf: TbfLayout,
    /// The way to the ifb.
    pub gate: GateLayout,
    /// The way to an address before NAT.
    pub nat: NatLayout,
    /// The way to a socket's cgroups.
    pub cgroup: CgroupLayout,
}

impl Fixed {
    /// Whether a packet's flow must be looked up. If not, this is the paper's scheduler alone, on
    /// the ranks that packets carry.
    #[inline(always)]
    #[must_use]
    pub fn needs_flows(&self) -> bool {
        matches!(self.source, Source::Las | Source::Stfq)
            || self.spare != Scope::Nothing
            || self.queues != Queues::OneFifo
            || self.tells_owners == Switch::On
            || self.ifb.index != 0
    }
}

/// The one entry of the map `.data.live`. It is written a word at a time while packets flow, and
/// any mixture of two is valid.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Live {
    /// It comes first, since later releases read it.
    pub revision: Revision,
    /// See [`crate::profile::fill_scale`].
    pub fill_scale: u64,
    /// `T`.
    pub tracking_range: u32,
    /// `B`.
    pub buffer: u32,
    /// `G`.
    pub guaranteed: u32,
    /// What the flow engine knows of the link.
    pub link: LinkTerms,
    /// The bounds of sparing.
    pub spare: Bounds,
    /// What vital traffic may have.
    pub vital: Budget,
    /// The largest frame that a splitter takes, or 0 if the lanes have none.
    pub largest_split: u32,
    /// The number of the map in which whoever follows the line reports, or 0. The program never reads it.
    pub adapter: u64,
}

impl Live {
    /// The constants of the rule.
    #[inline(always)]
    #[must_use]
    pub fn rule(&self, arithmetic: Arithmetic) -> Params {
        Params {
            tracking_range: self.tracking_range,
            buffer: self.buffer,
            guaranteed: self.guaranteed,
            arithmetic,
        }
    }
}

/// What changes in place have done to the program's record. It is a stored format, and all zeros
/// until the first of them. The program never reads it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Revision {
    /// The shaper's bits a second. While it is 0, the three settings below are unchanged too.
    pub rate: u64,
    /// Those of the shaper for downloads, or 0.
    pub download: u64,
    /// When the rate last changed, in milliseconds of the monotonic clock.
    pub time: u64,
    /// How many changes have come in quick succession.
    pub streak: u32,
    /// `T`.
    pub tracking_range: u32,
    /// `B`, in the unit that the record has.
    pub buffer: u32,
    /// `k` in ten thousandths, unless someone chose it.
    pub k_per_myriad: u32,
}
