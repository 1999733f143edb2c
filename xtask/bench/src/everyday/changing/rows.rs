//! The lines that are measured, and what `adapt` must reach on each.

use std::fmt::{self, Display};

use super::course::Course::{self, Drift, Steps};
use super::{ADAPT, FIXED, RIVAL, TOLD, UNSHAPED};
use crate::everyday::GOODPUT;
use crate::everyday::verdicts::{Bound, Columns, Targets};
use crate::modem::Direction::{self, Down, Up};

#[derive(Clone, Copy, PartialEq)]
pub enum Traffic {
    Cubic,
    Bbr,
    Quic,
}

/// What else is wrong. The last two are on the way to the last server alone.
#[derive(Clone, Copy, PartialEq)]
pub enum Trouble {
    /// A packet in a hundred is lost at random.
    Loss,
    /// Every path is 60 ms longer from the third second of the window on.
    NewRoute,
    /// Each packet's way back takes up to 20 ms more or less.
    Jitter,
    /// It carries 5 Mbit/s, behind a deep queue.
    SlowFarEnd,
    /// It carries 20 Mbit/s, and someone else's transfer fills it.
    BusyFarEnd,
}

#[derive(Clone)]
pub struct Row {
    pub direction: Direction,
    pub course: Course,
    pub traffic: Traffic,
    /// The round trip to each server, in milliseconds. Voice goes to the first.
    pub servers: &'static [u32],
    /// They take the servers in turn.
    pub transfers: usize,
    pub trouble: Option<Trouble>,
    /// Whether two transfers fill the other direction too.
    pub both: bool,
}

const STEPS: Course = Steps(&[20, 100, 5, 50]);

fn row(direction: Direction, course: Course) -> Row {
    Row {
        direction,
        course,
        traffic: Traffic::Cubic,
        servers: &[20, 40, 80],
        transfers: 3,
        trouble: None,
        both: false,
    }
}

pub fn all(full: bool, traces: &[Course]) -> Vec<Row> {
    let mut rows = Vec::new();
    for direction in [Up, Down] {
        let row = |course| row(direction, course);
        let steady = |megabits| row(Steps(megabits));
        let troubled = |trouble, row| Row {
            trouble: Some(trouble),
            ..row
        };
        let alone = |servers, row| Row {
            servers,
            transfers: 1,
            ..row
        };
        for traffic in [Traffic::Cubic, Traffic::Bbr, Traffic::Quic] {
            rows.extend([STEPS, Steps(&[20])].map(|it| Row { traffic, ..row(it) }));
        }
        rows.extend([
            row(Drift(40, 10, 30)),
            troubled(Trouble::Loss, steady(&[100])),
            troubled(Trouble::SlowFarEnd, steady(&[50])),
            troubled(Trouble::NewRoute, steady(&[20])),
            row(Course::pausing(20, 3000, 200)),
        ]);
        if full {
            rows.extend([
                row(Steps(&[5, 100, 40, 10])),
                alone(&[30], row(Steps(&[20, 8, 14, 30]))),
                steady(&[1]),
                steady(&[100]),
                alone(&[150], steady(&[20])),
                Row {
                    transfers: 24,
                    ..steady(&[20])
                },
                Row {
                    both: true,
                    ..row(Steps(&[20, 8]))
                },
                troubled(Trouble::Jitter, steady(&[20])),
                troubled(Trouble::BusyFarEnd, steady(&[50])),
                troubled(Trouble::SlowFarEnd, alone(&[30], steady(&[50]))),
                troubled(Trouble::BusyFarEnd, alone(&[30], steady(&[50]))),
            ]);
        }
        // mahimahi's own traces say in their names which direction they are of.
        let other = if direction == Up { ".down" } else { ".up" };
        rows.extend(
            traces
                .iter()
                .filter(|it| !it.name().ends_with(other))
                .cloned()
                .map(row),
        );
    }
    rows
}

impl Row {
    pub fn is_steady(&self) -> bool {
        matches!(self.course, Steps([_]))
    }

    /// Those that say something of this row. The rival is run only if there is one.
    pub fn contenders(&self) -> &'static [&'static str] {
        match (&self.course, self.trouble) {
            (_, Some(_)) => &[UNSHAPED, ADAPT],
            (Steps([_]), _) => &[FIXED, ADAPT],
            _ => &[UNSHAPED, FIXED, TOLD, RIVAL, ADAPT],
        }
    }

    /// A row that is held against two others is in two tables.
    pub fn targets(&self) -> Vec<Targets> {
        let against =
            |rivals: &'static [&'static str], shown, [goodput, mean, p95]: [Bound; 3]| Targets {
                row: self.to_string(),
                columns: Columns {
                    idle: None,
                    shown,
                    rivals,
                    ours: &[ADAPT],
                },
                bounds: [
                    (GOODPUT, goodput),
                    ("voice_ms", mean),
                    ("voice_p95_ms", p95),
                ]
                .map(|it| (it.0.into(), it.1))
                .into(),
            };
        let (most, free) = (Bound::Share(0.95), Bound::None);
        let added = if self.direction == Up { 10.0 } else { 15.0 };
        let (near, told) = (Bound::Below(1.0, added), &[UNSHAPED, FIXED]);
        match (&self.course, self.trouble) {
            (_, Some(Trouble::NewRoute)) => vec![against(&[UNSHAPED], &[], [free; 3])],
            (_, Some(_)) => vec![against(&[UNSHAPED], &[], [most, free, free])],
            (Steps([_]), _) => {
                let mut steady = against(&[FIXED], &[], [most, near, free]);
                steady
                    .bounds
                    .push(("cpu_percent".into(), Bound::AtMost(1.0)));
                vec![steady]
            }
            (Course::Trace(..), _) => vec![
                against(&[TOLD], told, [free; 3]),
                against(&[RIVAL], &[], [most, free, Bound::Below(1.0, 0.0)]),
            ],
            _ => vec![
                against(&[TOLD], told, [Bound::Share(0.9), near, free]),
                against(&[RIVAL], &[], [most, Bound::Below(1.0 / 3.0, 0.0), free]),
            ],
        }
    }
}

impl Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.course {
            _ if self.trouble.is_some() => "trouble",
            Steps([_]) => "steady",
            Steps(_) => "steps",
            _ => "line",
        };
        let traffic = match self.traffic {
            Traffic::Cubic => "CUBIC",
            Traffic::Bbr => "BBR",
            Traffic::Quic => "QUIC",
        };
        let way = if self.direction == Up { "up" } else { "down" };
        write!(
            f,
            "{kind} {way}: {}, {} {traffic}",
            self.course.name(),
            self.transfers
        )?;
        if let [only] = self.servers {
            write!(f, ", {only} ms")?;
        }
        let trouble = self.trouble.map(|it| match it {
            Trouble::Loss => "1% loss",
            Trouble::NewRoute => "new route",
            Trouble::Jitter => "jitter",
            Trouble::SlowFarEnd => "slow far end",
            Trouble::BusyFarEnd => "busy far end",
        });
        (trouble.into_iter().chain(self.both.then_some("both ways")))
            .try_for_each(|it| write!(f, ", {it}"))
    }
}
