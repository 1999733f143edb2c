//! The program's constants as one structure, which `Rig::with_given_lengths` lets its caller adjust.

use super::flow::spare::{Limits, Scope};
pub use crate::layout::{CALL_CAST_TO_KERN_CTX, CALL_RDONLY_CAST, Layout, OFFSET_PLACEHOLDER};
use crate::packet::Framing;
use crate::queue::Unit;
use crate::rule::Params;
pub use crate::settings::{Access, Source, Switch};
use crate::settings::{Fixed, Live};

/// The settings of a program with one FIFO.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Config {
    /// See [`crate::profile::fill_scale`].
    pub fill_scale: u64,
    /// The rule's constants.
    pub rule: Params,
    /// The unit of `B`.
    pub unit: Unit,
    /// Where ranks come from.
    pub source: Source,
    /// The bits of a mark or priority that count.
    pub field_mask: u32,
    /// How far they are shifted right.
    pub field_shift: u32,
    /// The UDP port for [`Source::Header`].
    pub header_port: u32,
    /// The rank of each code point.
    pub dscp_ranks: [u16; 64],
    /// The link's framing.
    pub framing: Framing,
    /// Mark CE in place of a `rank` drop.
    pub ecn: Switch,
    /// Decide and count, but leave every packet as it is.
    pub observe: Switch,
    /// The packets that may be spared.
    pub spare: Scope,
    /// The bounds of sparing.
    pub spare_limits: Limits,
    /// Not used by the program.
    pub sparse_rate: u32,
    /// The length of the kernel's jiffy, in ticks.
    pub jiffy: u32,
    /// The key of the flow hash.
    pub flow_key: u32,
    /// The number of buckets in the flow table, less one.
    pub flow_mask: u32,
    /// How often a packet tries to swap the registers.
    pub swap_attempts: u32,
    /// How the queue is read.
    pub access: Access,
    /// The handle of the qdisc to read, or 0 for the root.
    pub qdisc: u32,
    /// The number of possible CPUs.
    pub cpus: u32,
    /// The running kernel's structures.
    pub layout: Layout,
}

/// What must be looked at to rank a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// A field of the socket buffer.
    Field,
    /// The flow table.
    History,
    /// The headers.
    Contents,
}

/// Writes both ways between a [`Config`] and the program's settings, from one list of the fields
/// that have the same name in [`Fixed`].
macro_rules! conversions {
    ($($name:ident)*) => {
        /// The view of these settings.
        #[doc(hidden)]
        #[must_use]
        pub fn of(fixed: &Fixed, live: &Live) -> Self {
            Self {
                $($name: fixed.$name,)*
                fill_scale: live.fill_scale,
                rule: live.rule(fixed.arithmetic),
                spare_limits: Limits::of(&live.spare),
                sparse_rate: 0,
            }
        }

        /// Writes it back.
        #[doc(hidden)]
        pub fn apply(&self, fixed: &mut Fixed, live: &mut Live) {
            $(fixed.$name = self.$name;)*
            Params {
                tracking_range: live.tracking_range,
                buffer: live.buffer,
                guaranteed: live.guaranteed,
                arithmetic: fixed.arithmetic,
            } = self.rule;
            (live.fill_scale, live.spare) = (self.fill_scale, self.spare_limits.over(live.spare));
        }
    };
}

impl Config {
    conversions!(
        unit source field_mask field_shift header_port dscp_ranks framing ecn observe spare jiffy
        flow_key flow_mask swap_attempts access qdisc cpus layout
    );

    /// What these constants ask the program to look at.
    #[must_use]
    pub fn route(&self) -> Route {
        match self.source {
            Source::Las | Source::Stfq => Route::History,
            Source::Mark | Source::Priority if self.spare == Scope::Nothing => Route::Field,
            _ => Route::Contents,
        }
    }
}
