//! What the follower knows, and what it makes of each piece of news. It makes no system call and
//! reads no clock, and news of one interface costs the same however many there are.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::agenda::{Agenda, Line, Time};
use super::step::{Goal, Step};
use crate::control::roster::{Claim, Coverage, Idle, Port};
use crate::control::{Change, Effect, Roster};
use crate::settings::Rule;
use crate::text::Plain;

/// Someone who deletes a qdisc may be about to add their own.
pub const GRACE: Duration = Duration::from_millis(250);
/// News that keeps coming puts a look off for no longer than this.
const LONGEST_GRACE: Duration = Duration::from_secs(1);
/// For a fault, or the end of one, of which the kernel sends no news.
pub const PERIOD: Duration = Duration::from_secs(30);
/// So many repairs in so long a time, and no more: another program may be undoing each.
pub const REPAIRS: (usize, Duration) = (5, Duration::from_mins(1));
/// A command that has an interface for so many looks in a row is worth a word.
const LONG_BUSY: u32 = 8;
const UNFINISHED: &str = "interfaces are being set up";

/// A step that is due.
#[derive(Debug)]
pub struct Job {
    pub index: u32,
    /// The interface as the step expects it.
    pub port: Port,
    pub name: String,
    pub step: Step,
    pub may_mend: bool,
    /// Whether the file leaves a rate to be found.
    pub adapts: bool,
    /// The rules of the node's pods, if they are known.
    pub pods: Option<Arc<[Rule]>>,
}

/// What became of a [`Job`].
#[derive(Debug)]
pub enum Outcome {
    Well,
    Granted(Change),
    Mended(Change),
    /// Only the pods' rules have changed.
    PodsSet(Change),
    /// RIFO is on an interface of which the file does not speak.
    Unmanaged,
    /// Something is in the way, and nothing has been touched.
    Hindered(String),
    /// A change failed half way. Its own news must not start the next attempt.
    Failed(String),
    /// Another command has the interface.
    Busy,
    /// The interface is not as expected any more, but like this or gone.
    Overtaken(Option<Port>),
}

#[derive(Debug, Default)]
struct Entry {
    port: Port,
    goal: Goal,
    /// As for [`Goal::step`].
    reached: Option<bool>,
    /// Whether the log has its settings, and no trouble since.
    reported: bool,
    /// When the first news since the last look came.
    stirred: Option<Time>,
    repairs: VecDeque<Time>,
    /// In a row.
    failures: u32,
    busy: u32,
    not_before: Time,
}

impl Entry {
    fn step(&self) -> Step {
        self.goal.step(&self.port, self.reached)
    }
}

/// What is said of an interface or a section, and whether it keeps the host from being ready.
type Remark = (String, bool);

#[derive(Debug, Default)]
pub struct Ledger {
    roster: Roster,
    pods: Option<Arc<[Rule]>>,
    coverage: Coverage,
    /// While there is no default route, as in the renewal of a lease, those of the last one.
    uplinks: BTreeSet<u32>,
    has_route: bool,
    /// By the interface's number, which outlasts a rename.
    entries: HashMap<u32, Entry>,
    /// Our ifbs, by the interfaces that they serve.
    ifbs: HashMap<u32, u32>,
    pub agenda: Agenda,
    /// Those with a new goal, of which it is not yet known whether they work.
    unfinished: BTreeSet<u32>,
    remarks: BTreeMap<u32, Remark>,
    idle: BTreeMap<Idle, Remark>,
    /// Whether that may be out of date.
    recount: bool,
    news: Vec<Result<Change, String>>,
}

impl Ledger {
    /// Takes up another file. An interface whose wish is the same keeps what it has.
    pub fn want(&mut self, roster: Roster, now: Time) {
        self.coverage = Coverage::new(&roster, self.entries.values().map(|it| &it.port));
        if !roster.follows_route() {
            self.uplinks.clear();
        }
        (self.roster, self.recount) = (roster, true);
        for index in self.indices() {
            self.reconsider(index, Line::Round, now);
        }
    }

    /// Takes up the rules of the node's pods. They are no part of a wish, so what an operator has set stands.
    /// Like the kernel's news they come in bursts, and each of those takes one step.
    pub fn want_pods(&mut self, pods: Option<Arc<[Rule]>>, now: Time) {
        self.pods = pods;
        for index in self.indices() {
            if self.entries[&index].step() == Step::Inspect {
                self.stir(index, now);
            }
        }
    }

    /// Looks at every interface as soon as may be. `afresh`, it also undoes what an operator has set.
    pub fn review(&mut self, afresh: bool, now: Time) {
        for index in self.indices() {
            if afresh {
                self.restart(index, Line::Round, now);
            } else if self.entries[&index].stirred.is_none() {
                self.schedule(index, Line::Round, now);
            }
        }
    }

    /// Takes in all the interfaces that there are, at the start or after news has been lost.
    pub fn see_all(&mut self, mut ports: BTreeMap<u32, Port>, now: Time) {
        for index in self.indices() {
            self.see(index, ports.remove(&index), now);
        }
        for (index, port) in ports {
            self.update(index, port, Line::Round, now);
        }
    }

    /// Hears that an interface is like this, or has gone.
    pub fn see(&mut self, index: u32, port: Option<Port>, now: Time) {
        self.stir(index, now);
        if let Some(port) = port {
            return self.update(index, port, Line::Stirred, now);
        }
        // A device that gets its number or its name inherits nothing.
        if let Some(Entry { port, .. }) = self.entries.remove(&index) {
            self.count(index, &port, -1);
        }
        self.agenda.remove(index);
        self.uplinks.remove(&index);
        self.unfinished.remove(&index);
        self.remarks.remove(&index);
        if let Some(&ifb) = self.ifbs.get(&index) {
            self.schedule(ifb, Line::Stirred, now);
        }
    }

    /// Hears that the best default routes lead through these interfaces.
    pub fn route(&mut self, uplinks: BTreeSet<u32>, now: Time) {
        (self.has_route, self.recount) = (!uplinks.is_empty(), true);
        if self.has_route {
            let before = std::mem::replace(&mut self.uplinks, uplinks);
            for index in &before ^ &self.uplinks {
                self.reconsider(index, Line::Single, now);
            }
        }
    }

    /// Hears that something about an interface has changed. That of an ifb concerns its owner.
    pub fn stir(&mut self, index: u32, now: Time) {
        let owner = self.entries.get(&index).and_then(|it| it.port.serves);
        for index in owner.into_iter().chain([index]) {
            let Some(entry) = self.entries.get_mut(&index) else {
                continue;
            };
            let first = *entry.stirred.get_or_insert(now);
            let is_new = self.unfinished.contains(&index) && entry.reached.is_none();
            if !is_new {
                let time = (now + GRACE).min(first + LONGEST_GRACE);
                self.schedule(index, Line::Stirred, time);
            }
        }
    }

    /// The next step that is due. [`Self::finish`] must hear of it next.
    pub fn begin(&mut self, now: Time) -> Option<Job> {
        let index = self.agenda.take(now)?;
        let entry = self.entries.get_mut(&index)?;
        entry.stirred = None;
        entry.repairs.retain(|it| now < *it + REPAIRS.1);
        Some(Job {
            index,
            port: entry.port.clone(),
            name: entry.goal.name(&entry.port).into(),
            step: entry.step(),
            may_mend: entry.repairs.len() < REPAIRS.0,
            adapts: matches!(&entry.goal, Goal::Section(_, it) if it.1.adapts()),
            pods: self.pods.clone(),
        })
    }

    pub fn finish(&mut self, index: u32, outcome: Outcome, now: Time) {
        let Some(entry) = self.entries.get_mut(&index) else {
            return;
        };
        // All interfaces have their turns together, and so share one listing.
        let period = PERIOD.as_secs();
        let round = Duration::from_secs((now.as_secs() / period + 1) * period);
        let (busy, failures) = (entry.busy + 1, entry.failures + 1);
        match outcome {
            Outcome::Granted(_) => entry.reached = Some(entry.port.carrier),
            Outcome::Mended(_) => entry.repairs.push_back(now),
            _ => {}
        }
        (entry.busy, entry.failures) = (0, 0);
        let (next, remark) = match outcome {
            Outcome::Overtaken(port) => return self.see(index, port, now),
            Outcome::Granted(change) | Outcome::Mended(change) | Outcome::PodsSet(change) => {
                let known = std::mem::replace(&mut entry.reported, true);
                let is_news = !known || change.effect != Effect::Unchanged;
                self.news.extend(is_news.then_some(Ok(change)));
                self.remarks.remove(&index);
                self.schedule(index, Line::Stirred, now);
                return self.reconsider(index, Line::Stirred, now);
            }
            Outcome::Busy => {
                (entry.busy, entry.failures) = (busy, failures - 1);
                if busy < LONG_BUSY {
                    return self.schedule(index, Line::Stirred, now + GRACE);
                }
                let why = "waiting, because another rifo-user keeps changing it; end that one";
                (now + GRACE, Some((why.into(), true)))
            }
            Outcome::Failed(why) => {
                let pause = Duration::from_secs(1 << (failures - 1).min(5)).min(PERIOD);
                (entry.failures, entry.not_before) = (failures, now + pause);
                (now, Some((why, true)))
            }
            Outcome::Hindered(why) => (round, Some((why, true))),
            Outcome::Unmanaged => {
                let why = "it has RIFO and no section of the file; give it one, or detach it";
                (round, Some((why.into(), false)))
            }
            Outcome::Well => match &entry.goal {
                Goal::Torn([one, other]) => {
                    let (one, other) = (Plain(one), Plain(other));
                    let why = format!("{one} and {other} are names of one interface; keep one");
                    (round, Some((why, true)))
                }
                _ => (round, None),
            },
        };
        self.unfinished.remove(&index);
        self.remark(index, remark);
        self.schedule(index, Line::Round, next);
    }

    /// What there is to say since the last call: each change, and each new remark once.
    pub fn take_news(&mut self) -> Vec<Result<Change, String>> {
        if std::mem::take(&mut self.recount) {
            let before = std::mem::take(&mut self.idle);
            for idle in self.coverage.idle(&self.roster, self.has_route) {
                // A file for many hosts may well have a pattern that is for others.
                let remark = (idle.to_string(), !matches!(idle, Idle::NoMatch(_)));
                (self.news).extend((!before.contains_key(&idle)).then(|| Err(remark.0.clone())));
                self.idle.insert(idle, remark);
            }
        }
        std::mem::take(&mut self.news)
    }

    /// Those that keep the host from being ready, or the others, as of [`Self::take_news`].
    pub fn remarks(&self, obstacles: bool) -> impl Iterator<Item = &str> {
        let all = self.remarks.values().chain(self.idle.values());
        let chosen = all.filter(move |it| it.1 == obstacles).map(|it| &*it.0);
        chosen.chain((obstacles && !self.is_finished()).then_some(UNFINISHED))
    }

    /// Whether every interface has been tried since its goal last changed.
    pub fn is_finished(&self) -> bool {
        self.unfinished.is_empty()
    }

    fn indices(&self) -> Vec<u32> {
        self.entries.keys().copied().collect()
    }

    fn count(&mut self, index: u32, port: &Port, change: i32) {
        self.coverage.count(&self.roster, port, change);
        self.recount = true;
        match port.serves {
            Some(owner) if change > 0 => self.ifbs.insert(owner, index),
            owner => owner.and_then(|it| self.ifbs.remove(&it)),
        };
    }

    fn update(&mut self, index: u32, port: Port, line: Line, now: Time) {
        match self.entries.get(&index).map(|it| it.port.clone()) {
            Some(before) if before == port => return,
            Some(before) => self.count(index, &before, -1),
            None => {
                self.entries.insert(index, Entry::default());
                self.schedule(index, line, now);
            }
        }
        self.count(index, &port, 1);
        if let Some(entry) = self.entries.get_mut(&index) {
            entry.port = port;
        }
        self.reconsider(index, line, now);
    }

    fn reconsider(&mut self, index: u32, line: Line, now: Time) {
        let Some(entry) = self.entries.get_mut(&index) else {
            return;
        };
        let (reached, is_uplink) = (entry.reached.is_some(), self.uplinks.contains(&index));
        let goal = (entry.goal).next(reached, &self.roster, &entry.port, is_uplink);
        let same = goal.asks_the_same(&entry.goal);
        entry.goal = goal;
        if !same || reached && matches!(entry.step(), Step::Grant(_)) {
            self.restart(index, line, now);
        }
    }

    /// Has the goal reached anew.
    fn restart(&mut self, index: u32, line: Line, now: Time) {
        let Some(entry) = self.entries.get_mut(&index) else {
            return;
        };
        (entry.reached, entry.failures, entry.not_before) = (None, 0, now);
        if matches!(entry.step(), Step::Grant(_)) {
            self.unfinished.insert(index);
        }
        self.schedule(index, line, now);
    }

    fn schedule(&mut self, index: u32, line: Line, time: Time) {
        if let Some(entry) = self.entries.get(&index) {
            let single = matches!(entry.goal, Goal::Section(Claim::Name | Claim::Route, _));
            let line = if single { Line::Single } else { line };
            self.agenda.put(index, line, time.max(entry.not_before));
        }
    }

    fn remark(&mut self, index: u32, remark: Option<Remark>) {
        let Some(((why, blocks), entry)) = remark.zip(self.entries.get_mut(&index)) else {
            self.remarks.remove(&index);
            return;
        };
        let text = format!("{}: {why}", Plain(entry.goal.name(&entry.port)));
        entry.reported = false;
        let before = self.remarks.insert(index, (text.clone(), blocks));
        (self.news).extend(before.is_none_or(|it| it.0 != text).then_some(Err(text)));
    }
}
