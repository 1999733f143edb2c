//! When each interface is next looked at.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

/// The time since the follower began.
pub type Time = Duration;

/// These take turns, so that neither a thousand interfaces nor one that flaps holds up the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Line {
    /// An interface that has a section to itself.
    Single,
    /// One of many, of which there is news.
    Stirred,
    /// One of many, in a round over all of them.
    Round,
}

const LINES: [Line; 3] = [Line::Single, Line::Stirred, Line::Round];

#[derive(Debug, Default)]
pub struct Agenda {
    entries: BTreeSet<(Line, Time, u32)>,
    places: HashMap<u32, (Line, Time)>,
    turn: usize,
}

impl Agenda {
    /// In the place of any entry that the interface has.
    pub fn put(&mut self, index: u32, line: Line, time: Time) {
        self.remove(index);
        self.places.insert(index, (line, time));
        self.entries.insert((line, time, index));
    }

    pub fn remove(&mut self, index: u32) {
        if let Some((line, time)) = self.places.remove(&index) {
            self.entries.remove(&(line, time, index));
        }
    }

    fn due(&self, line: Line, by: Time) -> impl Iterator<Item = (Time, u32)> {
        let range = (line, Time::ZERO, 0)..=(line, by, u32::MAX);
        self.entries.range(range).map(|it| (it.1, it.2))
    }

    /// Takes an entry that is due.
    pub fn take(&mut self, now: Time) -> Option<u32> {
        let (_, index) = LINES.iter().find_map(|_| {
            self.turn = (self.turn + 1) % LINES.len();
            self.due(LINES[self.turn], now).next()
        })?;
        self.remove(index);
        Some(index)
    }

    pub fn has_due(&self, count: usize, now: Time) -> bool {
        let all = LINES.into_iter().flat_map(|it| self.due(it, now));
        all.take(count).count() == count
    }

    pub fn earliest(&self) -> Option<Time> {
        let first = |line| self.due(line, Time::MAX).next();
        LINES.into_iter().filter_map(first).min().map(|it| it.0)
    }
}
