//! The situations that are measured.

use std::fmt::{self, Display};

use super::traffic::Traffic::{
    self, BurstVideo, Cold, File, Flood, Messages, NewFlows, PacedVideo, Pages, Shares, Tiny,
    Unyielding, Voice, Workload,
};
use super::traffic::{DATA_MINING, WEB_SEARCH};
use crate::modem::Direction::{self, Down, Up};
use crate::modem::{Line, Rates};
use crate::network::{Base, Path, RoundTrip, Setup, Tunnel};

/// What RIFO is held against.
#[derive(Clone, Copy, PartialEq)]
pub enum Against {
    /// `fq_codel` and `cake`.
    Rivals,
    /// `cake` in both directions, in front of a modem.
    Cake,
    /// The qdiscs that it is attached on top of.
    Base(Base),
    /// A FIFO, with `--lanes 1`.
    Fifo,
    /// A FIFO, with the lanes that a kernel without `fq_codel` and `prio` gets.
    FifoLanes,
    /// A FIFO, with one lane and with two, on this machine's own kernel.
    Here,
}

#[derive(Clone, Copy)]
pub struct Row {
    pub traffic: Traffic,
    pub uploads: usize,
    pub setup: Setup,
    pub congestion_control: &'static str,
    pub against: Against,
}

fn row(traffic: Traffic, uploads: usize, megabits: u64, round_trip_ms: u32) -> Row {
    Row {
        traffic,
        uploads,
        setup: Setup::new(Path::Forwarded, megabits, round_trip_ms),
        congestion_control: "cubic",
        against: Against::Rivals,
    }
}

impl Row {
    fn local(mut self) -> Self {
        self.setup.path = Path::Local;
        self
    }

    fn bbr(mut self) -> Self {
        self.congestion_control = "bbr";
        self
    }

    fn ecn(mut self) -> Self {
        self.setup.ecn = true;
        self
    }

    fn mixed(mut self) -> Self {
        self.setup.round_trip = RoundTrip::Mixed;
        self
    }

    fn inside(mut self, tunnel: Tunnel) -> Self {
        self.setup.tunnel = Some(tunnel);
        self.local()
    }

    /// Behind a modem, with two connections that fill the other direction. The row's rate is that
    /// of its own direction's shaper, and the line is four times as fast down as up.
    fn on_a_line(mut self, measured: Direction, atm: bool) -> Self {
        let bits = self.setup.megabits * 1_000_000;
        let (up, down) = match measured {
            Up => (bits, bits * 4),
            Down => (bits / 4, bits),
        };
        self.setup.line = Some(Line {
            // So little is spare going up that a shaper which counts wrongly fills the modem.
            carries: Rates {
                up: up * 100 / 98,
                down: down * 100 / 90,
            },
            shaped: Rates { up, down },
            round_trip_ms: self.setup.round_trip.longest(),
            measured,
            atm,
        });
        self.against(Against::Cake)
    }

    /// The line is fifty times as fast down as up, so acknowledgements take much of the way up.
    fn lopsided(mut self) -> Self {
        if let Some(line) = &mut self.setup.line {
            line.shaped.down = line.shaped.up * 50;
            line.carries.down = line.shaped.down * 100 / 90;
        }
        self
    }

    fn against(mut self, against: Against) -> Self {
        self.against = against;
        self
    }
}

impl Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.setup.line;
        let bulk = line.map_or(Up, |it| it.measured).transfer();
        match self.against {
            Against::Rivals => {}
            Against::Cake if line.is_some_and(|it| it.atm) => write!(f, "ATM {bulk}: ")?,
            Against::Cake => write!(f, "{bulk}: ")?,
            Against::FifoLanes => f.write_str("FIFO lanes: ")?,
            Against::Base(base) => write!(f, "on {}: ", base.name())?,
            Against::Fifo => f.write_str("one lane: ")?,
            Against::Here => f.write_str("here: ")?,
        }
        f.write_str(self.traffic.name())?;
        match self.uploads {
            0 => {}
            1 => write!(f, ", 1 {bulk}")?,
            count => write!(f, ", {count} {bulk}s")?,
        }
        let setup = &self.setup;
        write!(f, ", {}M, {}", setup.megabits, setup.round_trip)?;
        let extras = [
            (setup.path == Path::Local).then_some("local"),
            (self.congestion_control == "bbr").then_some("BBR"),
            setup.ecn.then_some("ECN"),
            line.filter(|it| it.shaped.down > 4 * it.shaped.up + 4)
                .map(|_| "lopsided"),
            setup.tunnel.map(Tunnel::name),
        ];
        (extras.into_iter().flatten()).try_for_each(|it| write!(f, ", {it}"))
    }
}

/// Some of everything that the household lacks.
fn short() -> Vec<Row> {
    vec![
        row(Pages, 4, 20, 40),
        row(Pages, 40, 20, 10),
        row(Flood, 2, 20, 10),
        row(NewFlows, 2, 20, 10),
        row(PacedVideo, 6, 20, 40),
        row(Messages, 4, 20, 10),
        row(Cold, 1, 20, 150),
        row(Voice, 2, 10, 10).inside(Tunnel::Vxlan),
        row(Voice, 2, 1, 30).on_a_line(Up, true),
        row(BurstVideo, 4, 20, 40).against(Against::Fifo),
        row(BurstVideo, 4, 20, 40).against(Against::Base(Base::Htb)),
        row(Pages, 4, 20, 40).against(Against::FifoLanes),
        row(BurstVideo, 2, 20, 10).against(Against::FifoLanes),
        row(Cold, 1, 20, 150).against(Against::FifoLanes),
        row(BurstVideo, 2, 20, 0).against(Against::Here),
    ]
}

/// Where a short queue, or a flow taken for bulk, does most damage.
fn harm(against: Against) -> [Row; 2] {
    [row(Cold, 1, 20, 150), row(BurstVideo, 4, 20, 40)].map(|it| it.against(against))
}

fn rest() -> Vec<Row> {
    let mut rows = vec![
        row(Pages, 4, 20, 0),
        row(Pages, 4, 20, 150),
        row(Pages, 4, 20, 40).bbr(),
        row(Pages, 4, 20, 40).ecn(),
        row(Pages, 4, 5, 40),
        row(Pages, 1, 100, 10),
        row(BurstVideo, 2, 20, 0),
        row(BurstVideo, 2, 20, 10).bbr().local(),
        row(File, 0, 20, 40),
        row(Shares, 4, 20, 0).mixed(),
        row(Workload(WEB_SEARCH), 0, 20, 10),
        row(BurstVideo, 24, 20, 10).against(Against::Base(Base::MqOverShapers)),
    ];
    for round_trip in [0, 10, 40, 150] {
        rows.extend([
            row(Pages, 1, 20, round_trip),
            row(Pages, 4, 20, round_trip).local(),
            row(Pages, 4, 20, round_trip).local().bbr(),
            row(Pages, 2, 5, round_trip),
            row(Pages, 40, 20, round_trip),
            row(BurstVideo, 2, 10, round_trip),
            row(Messages, 4, 20, round_trip),
            row(Cold, 1, 20, round_trip).local(),
            row(File, 0, 50, round_trip),
        ]);
    }
    rows.extend([
        row(Pages, 16, 100, 40),
        row(Pages, 16, 20, 0).local().ecn(),
        row(Pages, 8, 20, 0).mixed(),
        row(Pages, 40, 5, 40),
        row(Flood, 0, 20, 40),
        row(Flood, 4, 5, 40).local(),
        row(Tiny, 1, 5, 10),
        row(Tiny, 40, 20, 40),
        row(BurstVideo, 16, 100, 40),
        row(BurstVideo, 6, 20, 40).ecn(),
        row(BurstVideo, 12, 20, 40),
        row(PacedVideo, 4, 20, 40).bbr(),
        row(Messages, 2, 10, 40).bbr(),
        row(Cold, 1, 5, 150),
        row(Cold, 1, 15, 120),
        row(Cold, 1, 100, 150),
        row(Cold, 1, 20, 150).bbr(),
        row(Shares, 8, 50, 0).mixed(),
        row(Shares, 4, 20, 0).mixed().bbr(),
        row(Workload(DATA_MINING), 0, 20, 0).local(),
        row(Voice, 2, 10, 10).inside(Tunnel::Vpn),
    ]);
    let downloads = [
        row(Pages, 4, 20, 30),
        row(Pages, 4, 20, 30).bbr(),
        row(Pages, 40, 20, 30),
        row(Pages, 8, 80, 30),
        row(Shares, 80, 9, 30).ecn(),
        row(Shares, 80, 9, 30),
        row(Unyielding, 4, 20, 30),
        row(BurstVideo, 2, 20, 30),
        row(PacedVideo, 4, 20, 30),
        row(Messages, 4, 20, 30),
        row(Cold, 1, 20, 30),
        row(File, 0, 20, 30),
    ];
    rows.extend(downloads.map(|it| it.on_a_line(Down, false)));
    rows.extend([
        row(Pages, 4, 16, 30).on_a_line(Down, true),
        row(Pages, 2, 4, 30).on_a_line(Up, true),
        row(Voice, 2, 2, 30).on_a_line(Up, false),
        row(Voice, 1, 1, 30).on_a_line(Up, false).lopsided(),
    ]);
    for against in Base::ALL
        .map(Against::Base)
        .into_iter()
        .chain([Against::Fifo])
    {
        rows.extend(harm(against));
        rows.push(row(Flood, 2, 20, 10).against(against));
    }
    for against in [Against::Fifo, Against::Base(Base::Htb)] {
        let more = [
            row(Pages, 4, 20, 0),
            row(Pages, 4, 20, 40).local().bbr(),
            row(Cold, 1, 100, 150),
            row(Cold, 1, 20, 40).local(),
            row(BurstVideo, 12, 20, 10),
            row(Voice, 2, 10, 40).inside(Tunnel::Vpn),
        ];
        rows.extend(more.map(|it| it.against(against)));
    }
    let here = [
        row(Voice, 2, 10, 0).inside(Tunnel::Vxlan),
        row(Voice, 2, 10, 0).inside(Tunnel::Vpn),
        row(BurstVideo, 2, 20, 0).local().bbr(),
        row(Pages, 4, 100, 0),
        row(Pages, 4, 1000, 0).local(),
    ];
    rows.extend(here.map(|it| it.against(Against::Here)));
    rows
}

pub fn all(full: bool) -> Vec<Row> {
    let mut rows = short();
    for row in rest().into_iter().filter(|_| full) {
        if rows.iter().all(|it| it.to_string() != row.to_string()) {
            rows.push(row);
        }
    }
    rows
}
