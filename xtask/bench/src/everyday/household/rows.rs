//! The situations that are measured.

use std::fmt::{self, Display};
use std::time::Duration;

use super::load::Load::{self, Aria2, Background, Bbr, Quic, Swarm, Tcp};
use super::rule::Rule;
use super::watched::Watched::{
    self, Crowd, Irtt, Long, Mix, Objects, Page, Segments, Transfers, WebRtc,
};
use super::web::Protocol::{Http2, Http3};
use crate::everyday::link::Traffic::{BurstVideo, Flood, PacedVideo, Pages, Voice};
use crate::modem::Direction::{self, Down, Up};
use crate::modem::{Line, Rates, SHAPED};

const SIZES: &[u64] = &[
    1_000, 3_000, 10_000, 50_000, 100_000, 300_000, 1_000_000, 3_000_000,
];
/// These take minutes.
const LARGE_SIZES: &[u64] = &[10_000_000, 30_000_000];

#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    Ipv4,
    Ipv6,
    /// A device's connections take the two in turn.
    Both,
}

#[derive(Clone, Copy)]
pub struct Row {
    pub direction: Direction,
    pub watched: Watched,
    pub load: Option<Load>,
    /// Whether the load is that of the watched device itself.
    pub own: bool,
    pub family: Family,
    /// Further flags of `attach`.
    pub flags: &'static str,
    pub fifo_lanes: bool,
    pub rule: Option<Rule>,
    /// What the line carries down and up, in Mbit/s.
    megabits: [u64; 2],
    round_trip_ms: u32,
}

/// Over IPv4, on a line of 20 Mbit/s down and 5 up with a round trip of 30 ms.
fn row(direction: Direction, watched: Watched) -> Row {
    Row {
        direction,
        watched,
        load: None,
        own: false,
        family: Family::Ipv4,
        flags: "",
        fifo_lanes: false,
        rule: None,
        megabits: [20, 5],
        round_trip_ms: 30,
    }
}

/// On a line of 20 Mbit/s each way.
fn even(direction: Direction, watched: Watched) -> Row {
    row(direction, watched).megabits(20, 20)
}

impl Row {
    /// The load is another device's.
    fn beside(mut self, load: Load) -> Self {
        self.load = Some(load);
        self
    }

    fn beside_own(mut self, load: Load) -> Self {
        self.own = true;
        self.beside(load)
    }

    fn megabits(mut self, down: u64, up: u64) -> Self {
        self.megabits = [down, up];
        self
    }

    fn round_trip(mut self, milliseconds: u32) -> Self {
        self.round_trip_ms = milliseconds;
        self
    }

    fn over(mut self, family: Family) -> Self {
        self.family = family;
        self
    }

    fn flags(mut self, flags: &'static str) -> Self {
        self.flags = flags;
        self
    }

    fn fifo_lanes(mut self) -> Self {
        self.fifo_lanes = true;
        self
    }

    fn under(mut self, rule: Rule) -> Self {
        self.rule = Some(rule);
        self
    }

    pub fn devices(&self) -> u8 {
        match self.watched {
            Crowd(devices) => devices,
            _ => 2,
        }
    }

    pub fn line(&self) -> Line {
        let [down, up] = self.megabits.map(|it| it * 1_000_000);
        Line {
            carries: Rates { up, down },
            shaped: Rates { up, down }.percent(SHAPED),
            round_trip_ms: self.round_trip_ms,
            measured: self.direction,
            atm: false,
        }
    }

    /// The bits a second that the line carries in the row's direction.
    pub fn rate(&self) -> u64 {
        let Rates { up, down } = self.line().carries;
        if self.direction == Up { up } else { down }
    }

    /// The time that the line takes over so many bytes.
    pub fn time_of(&self, bytes: u64) -> Duration {
        Duration::from_secs_f64(bytes as f64 * 8.0 / self.rate() as f64)
    }

    pub fn round_trip_time(&self) -> Duration {
        Duration::from_millis(self.round_trip_ms.into())
    }

    /// For how long traffic that has no end of its own is measured.
    pub fn window(&self) -> Duration {
        Duration::from_secs(7) + self.round_trip_time() * 33
    }

    /// The load in words, as in `4 uploads of another device`.
    pub fn company(&self) -> Option<String> {
        let whose = if self.own { "the same" } else { "another" };
        (self.load).map(|it| format!("{} of {whose} device", it.name(self.direction)))
    }
}

impl Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "home: {}", self.watched.name(self.direction))?;
        if let Some(company) = self.company() {
            write!(f, ", {company}")?;
        }
        write!(f, ", {}/{}", self.megabits[0], self.megabits[1])?;
        write!(f, "M, {} ms", self.round_trip_ms)?;
        let extras = [
            (self.family == Family::Ipv6).then_some("IPv6"),
            (self.family == Family::Both).then_some("IPv4 and IPv6"),
            (!self.flags.is_empty()).then_some(self.flags),
            self.fifo_lanes.then_some("FIFO lanes"),
        ];
        (extras.into_iter().flatten()).try_for_each(|it| write!(f, ", {it}"))?;
        self.rule.iter().try_for_each(|it| write!(f, ", {it}"))
    }
}

fn by_size(sizes: &'static [u64]) -> [Row; 2] {
    [
        row(Down, Transfers(sizes)).beside(Tcp(4)),
        even(Up, Transfers(sizes)).beside_own(Tcp(4)),
    ]
}

/// The rows of each panel of the chart.
pub fn charted() -> [[Row; 2]; 2] {
    [0, 1].map(|panel| [SIZES, LARGE_SIZES].map(|sizes| by_size(sizes)[panel]))
}

fn short() -> Vec<Row> {
    let mut rows = vec![
        row(Down, Page(Http3)).beside(Tcp(4)),
        row(Down, Page(Http2)).beside(Tcp(4)),
        even(Up, Objects).beside(Tcp(4)),
        row(Down, Segments).beside(Tcp(4)),
    ];
    rows.extend(by_size(SIZES));
    rows.extend([
        row(Down, Long(Tcp(1))).beside(Aria2),
        even(Up, Long(Tcp(1))).beside(Tcp(16)),
        row(Up, Long(Tcp(1))).beside(Tcp(16)).over(Family::Both),
        even(Up, Long(Tcp(1))).beside(Swarm),
        even(Up, Mix(Pages)).beside(Swarm),
        row(Down, Long(Quic(1))),
        row(Down, Crowd(20)),
        row(Up, Long(Tcp(1))).beside(Background(4)),
        row(Up, Long(Tcp(1)))
            .beside(Background(4))
            .flags("--rank dscp"),
        row(Up, Irtt).beside(Tcp(4)),
        even(Up, Mix(BurstVideo)).beside(Tcp(12)),
        row(Up, WebRtc).beside_own(Tcp(12)),
    ]);
    rows
}

fn rest() -> Vec<Row> {
    let mut rows = Vec::from(by_size(LARGE_SIZES));
    rows.extend([
        even(Down, Objects).beside(Tcp(4)),
        row(Up, Irtt).beside(Tcp(16)),
        row(Down, Irtt).beside(Tcp(16)),
        row(Down, Irtt).beside(Tcp(16)).flags("--rank dscp"),
    ]);
    for (protocol, load) in [(Http2, Tcp(16)), (Http3, Tcp(16)), (Http3, Quic(4))] {
        let page = row(Down, Page(protocol));
        rows.extend([page.beside(load), page.beside_own(load)]);
    }
    // The slowest and the fastest line, and the shortest and the longest way.
    for (down, up, round_trip) in [(4, 1, 30), (100, 20, 30), (20, 5, 5), (20, 5, 150)] {
        let up_to_a_second = &SIZES[..SIZES.partition_point(|it| it * 8 <= up * 1_000_000)];
        let each = [
            row(Down, Page(Http2)).beside(Tcp(4)),
            row(Down, Page(Http3)).beside_own(Tcp(16)),
            row(Up, Transfers(up_to_a_second)).beside_own(Tcp(4)),
            row(Up, Irtt).beside(Tcp(16)),
            row(Up, Long(Tcp(1))).beside(Tcp(16)),
            row(Up, WebRtc).beside_own(Tcp(12)),
        ];
        // That call is more than its device's share of the slowest line.
        let fits = |it: &Row| up > 2 || !matches!(it.watched, Irtt);
        let each = each.into_iter().filter(fits);
        rows.extend(each.map(|it| it.megabits(down, up).round_trip(round_trip)));
    }
    rows.extend([
        row(Down, Page(Http2))
            .beside_own(Quic(4))
            .over(Family::Ipv6),
        row(Down, Page(Http3)).beside(Tcp(4)).over(Family::Ipv6),
        row(Down, Page(Http2)).beside(Tcp(4)).fifo_lanes(),
        row(Down, Segments).beside_own(Tcp(4)),
        row(Down, Transfers(&SIZES[..7])).beside_own(Tcp(16)),
        even(Up, Transfers(&SIZES[..7])).beside(Tcp(16)),
        row(Down, Page(Http2)).beside(Bbr(4)),
        row(Down, Long(Tcp(1))).beside(Bbr(16)),
        row(Down, Long(Tcp(1))).beside(Tcp(80)),
        even(Up, Long(Tcp(1))).beside(Tcp(80)),
        row(Down, Long(Tcp(1))).beside(Tcp(16)).over(Family::Ipv6),
        row(Down, Long(Tcp(1))).beside(Swarm),
        row(Down, Long(Quic(1))).beside(Tcp(16)),
        row(Down, Long(Quic(1))).round_trip(150),
        even(Up, Crowd(20)),
        row(Down, Long(Tcp(1))).beside_own(Background(4)),
        row(Up, Long(Background(4))),
        row(Up, Irtt).beside(Tcp(16)).fifo_lanes(),
        even(Up, Mix(PacedVideo)).beside_own(Tcp(12)),
        row(Up, WebRtc).beside(Tcp(12)),
        row(Down, WebRtc).beside_own(Tcp(12)),
    ]);
    rows
}

fn ruled() -> Vec<Row> {
    let (mut rows, limit) = (Vec::new(), Rule::Limit(5));
    for direction in [Up, Down] {
        let one = even(direction, Long(Tcp(1))).beside(Tcp(16));
        let four = even(direction, Long(Tcp(4)));
        rows.extend([one.under(Rule::Background), one.under(Rule::Urgent)]);
        rows.extend([four.under(limit), four.beside(Tcp(4)).under(limit)]);
    }
    let voice = even(Up, Mix(Voice)).beside_own(Tcp(4));
    rows.extend([
        even(Down, Long(Quic(1))).under(limit),
        even(Up, Mix(Flood)).under(limit),
        even(Up, Mix(Flood)).fifo_lanes().under(limit),
        voice.under(limit),
        voice.fifo_lanes().under(limit),
        even(Up, Mix(Pages))
            .beside_own(Tcp(4))
            .megabits(20, 7)
            .under(limit),
        voice.megabits(50, 50).round_trip(5).under(Rule::Limit(1)),
        even(Down, Irtt).beside_own(Tcp(4)).under(limit),
        even(Down, Transfers(&SIZES[2..7]))
            .beside_own(Tcp(4))
            .under(limit),
        even(Up, Transfers(&SIZES[2..7]))
            .beside_own(Tcp(4))
            .fifo_lanes()
            .under(limit),
        even(Down, Long(Tcp(1))).round_trip(150).under(limit),
    ]);
    rows
}

pub fn all(full: bool) -> Vec<Row> {
    [
        short(),
        if full {
            [rest(), ruled()].concat()
        } else {
            Vec::new()
        },
    ]
    .concat()
}

#[test]
fn no_two_rows_have_one_name() {
    let names: std::collections::BTreeSet<_> = all(true).iter().map(Row::to_string).collect();
    assert_eq!(names.len(), all(true).len());
}
