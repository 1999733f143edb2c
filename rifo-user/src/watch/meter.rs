//! How full a link is and how long packets wait, from looks at its qdiscs.
//!
//! By Little's law, the mean wait is the mean backlog divided by the rate at which it is served.
//! The qdiscs count both already, so a packet costs nothing more for being measured.

use std::ops::AddAssign;
use std::time::{Duration, Instant};

use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::{Node, Qdiscs};
use crate::kernel::queue::Tree;
use crate::kernel::shaper::{lanes, limits};
use crate::settings::Handle;

/// Less than this many bits a second is chatter, which is not worth a count of flows and says nothing
/// of where the bottleneck is.
pub const IDLE: u32 = 100_000;
/// Long enough to tell a link that carries more.
pub const GLANCE: Duration = Duration::from_millis(250);

/// These drop a packet after it has waited.
const DROPS_AT_THE_HEAD: [&str; 4] = ["fq_codel", "codel", "cake", "pfifo_head_drop"];

/// One queue's counters at one moment.
#[derive(Clone, Copy, Default)]
struct Reading {
    backlog: u64,
    bytes: u64,
    packets: u32,
    late_drops: u32,
}

impl Reading {
    fn of<'a>(tree: &'a Tree, qdiscs: impl Iterator<Item = &'a Node>) -> Self {
        qdiscs.fold(Self::default(), |sum, it| {
            let late = (tree.kinds(it).last()).is_some_and(|it| DROPS_AT_THE_HEAD.contains(it));
            Self {
                backlog: sum.backlog + u64::from(tree.holder(it).backlog.bytes),
                bytes: sum.bytes + it.sent.0,
                packets: sum.packets.wrapping_add(it.sent.1),
                late_drops: sum.late_drops.wrapping_add(if late { it.drops } else { 0 }),
            }
        })
    }
}

/// One queue's sums over some time.
#[derive(Clone, Copy, Debug, Default)]
struct Sums {
    byte_seconds: f64,
    bytes: f64,
    packets: f64,
    late_drops: f64,
}

impl AddAssign for Sums {
    fn add_assign(&mut self, more: Self) {
        self.byte_seconds += more.byte_seconds;
        self.bytes += more.bytes;
        self.packets += more.packets;
        self.late_drops += more.late_drops;
    }
}

impl Sums {
    fn wait(&self) -> Option<f64> {
        let served = self.bytes * (1.0 + self.late_drops / self.packets.max(1.0));
        (served > 0.0).then(|| self.byte_seconds / served)
    }
}

/// What an interface's queue did over some time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub seconds: f64,
    empty: f64,
    /// The time for which more than a couple of full packets were waiting.
    standing: f64,
    /// The whole queue, the urgent lane and the bulk lane.
    queues: [Sums; 3],
}

impl AddAssign for Load {
    fn add_assign(&mut self, more: Self) {
        self.seconds += more.seconds;
        self.empty += more.empty;
        self.standing += more.standing;
        for (sums, more) in self.queues.iter_mut().zip(more.queues) {
            *sums += more;
        }
    }
}

impl Load {
    #[cfg(test)]
    pub fn of_one_second(empty: bool) -> Self {
        Self {
            seconds: 1.0,
            empty: f64::from(u8::from(empty)),
            ..Self::default()
        }
    }

    fn each_second(&self, sum: f64) -> f64 {
        sum / self.seconds.max(f64::MIN_POSITIVE)
    }

    pub fn bits_a_second(&self) -> f64 {
        self.each_second(8.0 * self.queues[0].bytes)
    }

    /// The bits a second that left the urgent lane (0) or the bulk lane (1).
    pub fn left(&self, lane: usize) -> f64 {
        self.each_second(8.0 * self.queues[1 + lane].bytes)
    }

    pub fn packets_a_second(&self) -> f64 {
        self.each_second(self.queues[0].packets)
    }

    pub fn empty_share(&self) -> f64 {
        self.each_second(self.empty)
    }

    pub fn standing_share(&self) -> f64 {
        self.each_second(self.standing)
    }

    /// Each lane's name, and its mean wait in seconds if it sent anything. One lane is `all`.
    pub fn waits(&self, lanes: u8) -> Vec<(&'static str, Option<f64>)> {
        let [whole, urgent, bulk] = &self.queues;
        if lanes < 2 {
            return vec![("all", whole.wait())];
        }
        // `htb` takes the next packet out of its lane while that still waits for the shaper.
        let outside = whole.byte_seconds - urgent.byte_seconds - bulk.byte_seconds;
        let outside = outside.max(0.0) / whole.bytes.max(1.0);
        let wait = |lane: &Sums| lane.wait().map(|it| it + outside);
        vec![("urgent", wait(urgent)), ("bulk", wait(bulk))]
    }
}

/// Adds up looks at one interface's queue.
pub struct Meter {
    link: Link,
    chosen: Option<Handle>,
    last: Option<(Instant, [Reading; 3])>,
    pub load: Load,
}

impl Meter {
    pub fn new(link: &Link, chosen: Option<Handle>) -> Self {
        Self {
            link: link.clone(),
            chosen,
            last: None,
            load: Load::default(),
        }
    }

    /// The number of its link, and the qdisc that it reads.
    pub fn subject(&self) -> (u32, Option<Handle>) {
        (self.link.index, self.chosen)
    }

    pub fn look(&mut self, qdiscs: &Qdiscs, now: Instant) {
        let tree = Tree::without_classes(qdiscs.of(&self.link));
        let whole = tree.watched(self.chosen);
        let readings = [
            Reading::of(&tree, whole.into_iter()),
            Reading::of(&tree, lanes::queues(&tree, 0)),
            Reading::of(&tree, lanes::queues(&tree, 1)),
        ];
        let Some((then, before)) = self.last.replace((now, readings)) else {
            return;
        };
        // Counters that went back are those of new qdiscs.
        if (before.iter().zip(&readings)).any(|(was, is)| is.bytes < was.bytes) {
            return;
        }
        // What a limit holds back is not waiting for the link.
        let held = |of: fn(&Node) -> u32| {
            limits::queues(&tree)
                .map(|it| u64::from(of(it.1)))
                .sum::<u64>()
        };
        let backlog = readings[0]
            .backlog
            .saturating_sub(held(|it| it.backlog.bytes));
        let seconds = (now - then).as_secs_f64();
        let stands = whole
            .is_some_and(|it| u64::from(it.backlog.buffers) > 2 + held(|it| it.backlog.buffers))
            || backlog > 2 * u64::from(self.link.frame());
        let sums = |(was, is): (Reading, Reading)| Sums {
            byte_seconds: is.backlog as f64 * seconds,
            bytes: (is.bytes - was.bytes) as f64,
            packets: is.packets.wrapping_sub(was.packets).into(),
            late_drops: is.late_drops.saturating_sub(was.late_drops).into(),
        };
        self.load += Load {
            seconds,
            empty: if backlog == 0 { seconds } else { 0.0 },
            standing: if stands { seconds } else { 0.0 },
            queues: std::array::from_fn(|it| sums((before[it], readings[it]))),
        };
    }
}

/// How often to look.
#[derive(Clone, Copy)]
pub struct Pace {
    least: Duration,
    /// A look holds the kernel's lock on all interfaces, and takes longer the more there are.
    times_its_cost: u32,
}

impl Pace {
    /// For someone who is waiting for the answer.
    pub const CLOSE: Self = Self {
        least: Duration::from_millis(5),
        times_its_cost: 20,
    };
    /// For a service.
    pub const LOOSE: Self = Self {
        least: Duration::from_millis(40),
        times_its_cost: 200,
    };

    /// The pause after a look that took `cost`. It varies, so as not to lock in with a call's
    /// rhythm.
    pub fn pause(self, cost: Duration) -> Duration {
        let mean = self.least.max(cost * self.times_its_cost);
        mean.min(self.least * 100).mul_f64(0.5 + fastrand::f64())
    }
}
