//! What an operator should know: a stable code, the cause, and the remedy.

use std::fmt::{self, Display};

use serde::{Serialize, Serializer};

macro_rules! codes {
    ($($(#[$doc:meta])* $variant:ident $name:literal $stops_work:literal,)*) => {
        /// The kind of a [`Warning`]. Its name stays in every later release.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Code {
            $($(#[$doc])* $variant,)*
        }

        impl Code {
            /// The name in JSON and in metrics.
            #[must_use]
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// Whether it means that RIFO is not doing its job.
            #[must_use]
            pub const fn stops_work(self) -> bool {
                match self {
                    $(Self::$variant => $stops_work,)*
                }
            }
        }
    };
}

codes! {
    /// The interface is down, or has no carrier.
    LinkDown "link_down" true,
    /// There is no queue to read, or none will form.
    NoQueue "no_queue" true,
    /// The queue's length cannot be true.
    ImpossibleLength "impossible_length" true,
    /// The queue counts on more CPUs than one packet may ask.
    TooManyCpus "too_many_cpus" true,
    /// Our qdiscs are gone.
    ShaperMissing "shaper_missing" true,
    /// The queue under our shaper is gone, so it drops every packet.
    QueueDeleted "queue_deleted" true,
    /// Our qdiscs are there without the program.
    ProgramMissing "program_missing" true,
    /// The lanes are not as they were built.
    LanesBroken "lanes_broken" true,
    /// The largest frames no longer fit the shaper.
    FramesTooLarge "frames_too_large" true,
    /// The qdiscs schedule by themselves, so the defaults drop nothing.
    OnlyCounting "only_counting" true,
    /// Packets leave without having passed RIFO.
    Bypassed "bypassed" true,
    /// Most bytes have no rank.
    MostlyUnranked "mostly_unranked" true,
    /// The ifb for downloads, its qdiscs or the way to it is not as it was built.
    DownloadBroken "download_broken" true,
    /// Downloads arrive without having passed RIFO.
    DownloadBypassed "download_bypassed" true,
    /// An interrupted command did not get as far as the downloads.
    DownloadStale "download_stale" false,
    /// The shaper runs at another rate.
    ShaperChanged "shaper_changed" false,
    /// The MTU, the speed or the qdiscs are not those that the defaults were worked out for.
    LinkChanged "link_changed" false,
    /// Other programs or filters run first.
    NotFirst "not_first" false,
    /// An interrupted command left a second program on the hook.
    AttachedTwice "attached_twice" false,
    /// The qdisc drops before the queue reaches `B`.
    LimitBelowBuffer "limit_below_buffer" false,
    /// The qdisc's length may not mean congestion.
    MisleadingBacklog "misleading_backlog" false,
    /// The queue's length takes several packets to add up.
    SlowReading "slow_reading" false,
    /// The shaper puts all transmit queues behind one lock.
    SingleLock "single_lock" false,
    /// Our qdiscs displace `fq`, which paces connections.
    PacingLost "pacing_lost" false,
    /// The kernel cannot build two lanes.
    NoLanes "no_lanes" false,
    /// The kernel's own priorities run against the order of ranks.
    PriorityOrder "priority_order" false,
    /// A setting is valid, but unlikely to do what was meant.
    OddSetting "odd_setting" false,
    /// A rate was spelled in a way that has two readings.
    AmbiguousRate "ambiguous_rate" false,
    /// The kernel did not take all the displaced qdiscs back.
    NotRestored "not_restored" false,
    /// The kernel cannot read the queue directly, or has its compiler for eBPF turned off.
    SlowKernel "slow_kernel" false,
    /// The process lacks a privilege.
    NotPermitted "not_permitted" true,
    /// The kernel does not describe its own structures.
    NoBtf "no_btf" true,
    /// RIFO is not on the interface.
    NotAttached "not_attached" true,
    /// The link carried nothing while it was watched.
    LinkIdle "link_idle" false,
    /// The link was busy, and no queue formed.
    QueueElsewhere "queue_elsewhere" false,
    /// Any other failure.
    Failed "failed" true,
    /// A flow that does not slow down, such as a call, is losing packets.
    SteadyFlowLoses "steady_flow_loses" false,
    /// RIFO drops packets although the link has room.
    IdleWhileDropping "idle_while_dropping" false,
    /// Round trips have grown by more than the queue here explains.
    DelayElsewhere "delay_elsewhere" false,
    /// A large part of all packets is dropped.
    HeavyLoss "heavy_loss" false,
    /// A network manager has taken the ifb for downloads for a network card.
    IfbManaged "ifb_managed" false,
    /// A rule has no effect with the interface's other settings.
    RuleIdle "rule_idle" false,
    /// An earlier rule takes every flow that a rule would match.
    RuleHidden "rule_hidden" false,
    /// Nothing on this host can match a rule.
    RuleUnmatched "rule_unmatched" false,
    /// A rate is to be found, and no process does that.
    NotAdapting "not_adapting" true,
    /// The line carries less than its shaper lets through.
    RateTooHigh "rate_too_high" false,
    /// A pod or a namespace asks for something that it does not get.
    PodRefused "pod_refused" false,
    /// The kernel lacks or withholds something that the program needs.
    MissingFeature "missing_feature" true,
}

impl Serialize for Code {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl Code {
    pub(crate) fn because(self, cause: impl Into<String>, remedy: impl Into<String>) -> Warning {
        Warning {
            code: self,
            cause: cause.into(),
            remedy: remedy.into(),
        }
    }
}

/// Something that needs attention. Its texts are safe to print.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Warning {
    /// Its kind.
    pub code: Code,
    /// What is wrong.
    pub cause: String,
    /// What to do about it.
    pub remedy: String,
}

impl Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.cause, self.remedy)
    }
}

/// For the places that have always had warnings as text.
pub(crate) fn texts(warnings: &[Warning]) -> Vec<String> {
    warnings.iter().map(Warning::to_string).collect()
}
