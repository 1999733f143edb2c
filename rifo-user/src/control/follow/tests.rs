//! The ledger, against a model of a host, over seeded sequences of events.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::agenda::Time;
use super::ledger::{GRACE, Job, Ledger, Outcome, PERIOD, REPAIRS};
use super::step::Step;
use crate::control::roster::Port;
use crate::control::{Change, Effect, Request, Roster, Section, Wish};
use crate::pattern::Pattern;
use crate::settings::{Options, Rate};

const NAMES: [&str; 6] = ["en0", "en1", "en22", "ppp0", "wan", "spare"];

/// A rate in Mbit/s stands for an interface's settings, and `None` for no RIFO.
type Settings = Option<u64>;

/// Patterns here are a prefix and a star.
#[derive(Clone, Debug, Default)]
struct File {
    named: BTreeMap<&'static str, Settings>,
    route: Option<u64>,
    prefixes: BTreeMap<&'static str, Settings>,
}

impl File {
    fn roster(&self) -> Roster {
        let section = |name: &str, settings: Settings| -> Section {
            let request = settings.map(|it| Request {
                rate: Some(Rate::from_bits(it * 1_000_000)),
                ..Request::default()
            });
            let interface = name.into();
            (Wish { interface, request }, Options::default(), None)
        };
        let patterns = self.prefixes.iter().map(|(prefix, it)| {
            let text = format!("{prefix}*");
            (Pattern::new(&text).unwrap(), section(&text, *it))
        });
        let route = self.route.map(|it| section("default_route", Some(it)));
        let named = self.named.iter().map(|(name, it)| section(name, *it));
        Roster::new(route, patterns.collect()).with_names(named.collect())
    }

    /// What the manual says that an interface gets, if it says anything.
    fn wants(&self, port: &Port, is_uplink: bool) -> Option<Settings> {
        let spellings = port.aliases.iter().chain([&port.name]);
        let named: Vec<_> = spellings.filter_map(|it| self.named.get(&**it)).collect();
        let mut prefixes = self.prefixes.iter().rev();
        match (&named[..], self.route) {
            ([only], _) => Some(**only),
            ([_, ..], _) => None,
            ([], Some(rate)) if is_uplink => Some(Some(rate)),
            _ => (prefixes
                .find(|it| port.name.starts_with(it.0))
                .map(|it| *it.1))
            .filter(|it| port.carrier || it.is_none()),
        }
    }
}

#[derive(Default)]
struct Device {
    port: Port,
    has: Settings,
    broken: bool,
    /// Every change to it fails, or finds it locked.
    failing: bool,
    locked: bool,
    /// The times at which a change was tried.
    changes: Vec<Time>,
}

#[derive(Default)]
struct Host {
    file: File,
    devices: BTreeMap<u32, Device>,
    uplinks: BTreeSet<u32>,
    ledger: Ledger,
    now: Time,
    /// The interface of each step.
    steps: Vec<u32>,
}

impl Host {
    fn with(file: File, names: impl IntoIterator<Item = String>) -> Self {
        let mut host = Self::default();
        host.load(file);
        for (index, name) in (1..).zip(names) {
            let port = &mut host.devices.entry(index).or_default().port;
            (port.name, port.carrier) = (name, true);
        }
        host.relist();
        host
    }

    fn load(&mut self, file: File) {
        self.ledger.want(file.roster(), self.now);
        self.file = file;
        self.tell_routes();
    }

    fn relist(&mut self) {
        let ports = self.devices.iter().map(|it| (*it.0, it.1.port.clone()));
        self.ledger.see_all(ports.collect(), self.now);
    }

    fn tell_routes(&mut self) {
        if self.file.route.is_some() {
            self.ledger.route(self.uplinks.clone(), self.now);
        }
    }

    /// Changes a device, and sends the news.
    fn change(&mut self, index: u32, change: impl FnOnce(&mut Device)) {
        let device = self.devices.entry(index).or_default();
        change(device);
        self.ledger.see(index, Some(device.port.clone()), self.now);
    }

    fn remove(&mut self, index: u32) {
        self.devices.remove(&index);
        self.uplinks.remove(&index);
        self.ledger.see(index, None, self.now);
        self.tell_routes();
    }

    fn perform(&mut self, job: &Job) -> Outcome {
        let device = self
            .devices
            .get_mut(&job.index)
            .expect("a step for a device that has gone");
        assert_eq!(device.port, job.port);
        let change = |effect| Change::new(&job.name, effect, None, &[]);
        let wanted = match &job.step {
            Step::Grant(section) => section
                .0
                .request
                .and_then(|it| it.rate)
                .map(|it| it.bits() / 1_000_000),
            Step::Survey if device.has.is_some() => return Outcome::Unmanaged,
            Step::Inspect if device.broken && job.may_mend => device.has,
            Step::Inspect if device.broken => return Outcome::Hindered("broken".into()),
            _ => return Outcome::Well,
        };
        if device.has == wanted && !device.broken {
            return Outcome::Granted(change(Effect::Unchanged));
        } else if device.locked {
            return Outcome::Busy;
        }
        device.changes.push(self.now);
        if device.failing {
            return Outcome::Failed("failed".into());
        }
        (device.has, device.broken) = (wanted, false);
        match job.step {
            Step::Inspect => Outcome::Mended(change(Effect::Changed)),
            _ => Outcome::Granted(change(Effect::Changed)),
        }
    }

    /// Returns whether one was due. A change sends news of itself, as the kernel would.
    fn step(&mut self) -> bool {
        let Some(job) = self.ledger.begin(self.now) else {
            return false;
        };
        let before = self.devices[&job.index].changes.len();
        let outcome = self.perform(&job);
        self.ledger.finish(job.index, outcome, self.now);
        if self.devices[&job.index].changes.len() != before {
            self.ledger.stir(job.index, self.now);
        }
        self.steps.push(job.index);
        true
    }

    fn run(&mut self, time: Duration) {
        let (end, most) = (self.now + time, self.steps.len() + 100_000);
        while let Some(next) = self.ledger.agenda.earliest().filter(|it| *it <= end) {
            self.now = self.now.max(next);
            assert!(
                self.step() && self.steps.len() < most,
                "it never comes to rest"
            );
        }
        self.now = end;
    }

    fn obstacles(&mut self) -> Vec<String> {
        self.ledger.take_news();
        self.ledger.remarks(true).map(String::from).collect()
    }

    fn changes(&self) -> usize {
        self.devices.values().map(|it| it.changes.len()).sum()
    }

    fn happen(&mut self, random: &mut fastrand::Rng) {
        let index = random.u32(1..=5);
        let taken = |name: &&str| {
            let ports = self.devices.values().map(|it| &it.port);
            ports
                .flat_map(|it| it.aliases.iter().chain([&it.name]))
                .any(|it| it == name)
        };
        let free = random.choice(
            NAMES
                .into_iter()
                .filter(|it| !taken(it))
                .collect::<Vec<_>>(),
        );
        match (random.u8(..11), self.devices.contains_key(&index), free) {
            (0, ..) => self.load(random_file(random)),
            (1, true, _) => self.remove(index),
            (2, true, Some(name)) | (_, false, Some(name)) => {
                self.change(index, |it| it.port.name = name.into());
            }
            (3, true, Some(name)) => self.change(index, |it| {
                it.port.aliases = vec![std::mem::replace(&mut it.port.name, name.into())];
            }),
            (4, true, _) => self.change(index, |it| it.port.carrier ^= true),
            (5, true, _) => self.change(index, |it| it.broken = it.has.is_some()),
            (6, true, _) => self.change(index, |it| it.failing ^= true),
            (7, true, _) => self.change(index, |it| it.locked ^= true),
            (8, ..) => self.relist(),
            _ => {
                self.uplinks = (self.devices.keys().copied())
                    .filter(|_| random.u8(..3) == 0)
                    .collect();
                self.tell_routes();
            }
        }
    }
}

fn random_file(random: &mut fastrand::Rng) -> File {
    let mut some = |names: &[&'static str]| {
        let mut all = BTreeMap::new();
        for name in names {
            if random.u8(..3) == 0 {
                all.insert(*name, Some(random.u64(..4)).filter(|it| *it != 0));
            }
        }
        all
    };
    File {
        named: some(&NAMES),
        prefixes: some(&["", "en", "en2", "ppp"]),
        route: random.bool().then(|| random.u64(7..9)),
    }
}

fn for_pattern(rate: u64) -> File {
    File {
        prefixes: [("en", Some(rate))].into(),
        named: [("wan", Some(9))].into(),
        ..File::default()
    }
}

fn thousand() -> impl Iterator<Item = String> {
    (1..1000).map(|it| format!("en{it}")).chain(["wan".into()])
}

#[test]
fn whatever_happens_each_interface_ends_as_the_file_says_and_is_then_left_alone() {
    let mut checked = 0;
    for seed in 0..400 {
        let (mut random, mut host) = (fastrand::Rng::with_seed(seed), Host::default());
        for _ in 0..random.usize(..80) {
            host.happen(&mut random);
            for _ in 0..random.u8(..3) {
                host.step();
            }
            host.run(Duration::from_millis(random.u64(..4) * random.u64(..300)) * random.u32(..2));
        }
        // Those that fail or are locked stay so, and must hold up no other.
        host.run(REPAIRS.1 + 2 * PERIOD);
        let obstacles = host.obstacles();
        for (index, it) in &host.devices {
            let is_known = host.file.route.is_none() || !host.uplinks.is_empty();
            let wanted = host.file.wants(&it.port, host.uplinks.contains(index));
            let Some(wanted) = wanted.filter(|_| is_known) else {
                continue;
            };
            let is_named = |line: &String| {
                let mut names = it.port.aliases.iter().chain([&it.port.name]);
                names.any(|name| line.starts_with(&format!("{name}: ")))
            };
            let is_right = it.has == wanted && !it.broken;
            assert!(
                is_right || it.failing || it.locked,
                "seed {seed}: {index} has {:?}",
                it.has
            );
            assert_eq!(
                obstacles.iter().any(is_named),
                !is_right,
                "seed {seed}: {index}, {obstacles:?}"
            );
            checked += 1;
        }
        host.devices
            .values_mut()
            .for_each(|it| (it.failing, it.locked) = (false, false));
        host.run(2 * PERIOD);
        let (changes, _) = (host.changes(), host.ledger.take_news());
        host.relist();
        host.load(host.file.clone());
        host.run(2 * PERIOD);
        assert_eq!(host.changes(), changes, "seed {seed}");
        assert!(
            host.ledger.take_news().is_empty() && host.ledger.is_finished(),
            "seed {seed}"
        );
    }
    assert!(checked > 500, "only {checked}");
}

#[test]
fn news_of_one_interface_in_a_thousand_is_work_on_that_one() {
    let mut host = Host::with(for_pattern(1), thousand());
    host.run(Duration::from_secs(2));
    assert_eq!((host.changes(), host.obstacles()), (1000, Vec::new()));
    host.steps.clear();
    host.change(500, |it| it.broken = true);
    host.run(Duration::from_secs(2));
    assert_eq!(
        (host.changes(), BTreeSet::from_iter(host.steps)),
        (1001, [500].into())
    );
}

#[test]
fn neither_a_named_interface_nor_a_repair_waits_for_a_thousand_others() {
    let mut host = Host::with(for_pattern(1), thousand());
    (0..3).for_each(|_| assert!(host.step()));
    assert_eq!(host.devices[&1000].has, Some(9));
    host.run(Duration::from_secs(2));

    let mut file = for_pattern(2);
    file.prefixes.insert("en999", Some(1));
    host.load(file);
    host.change(999, |it| it.broken = true);
    host.now += GRACE;
    (0..3).for_each(|_| assert!(host.step()));
    assert!(!host.devices[&999].broken);
}

#[test]
fn a_failure_is_tried_again_ever_more_slowly_and_a_new_device_at_once() {
    let mut host = Host::with(for_pattern(1), ["wan".into()]);
    host.change(1, |it| it.failing = true);
    host.run(Duration::from_secs(100));
    let seconds: Vec<_> = host.devices[&1]
        .changes
        .iter()
        .map(Duration::as_secs)
        .collect();
    assert_eq!(seconds, [0, 1, 3, 7, 15, 31, 61, 91]);
    host.remove(1);
    host.change(1, |it| it.port.name = "wan".into());
    host.run(Duration::ZERO);
    assert_eq!(host.devices[&1].has, Some(9));
}

#[test]
fn settings_move_with_the_route_and_stay_through_a_rename_or_while_there_is_none() {
    let route = File {
        route: Some(7),
        ..File::default()
    };
    let mut host = Host::with(route, ["en0".into(), "ppp0".into()]);
    let mut after = |uplinks: &[u32], name: &str| {
        host.uplinks = uplinks.iter().copied().collect();
        host.tell_routes();
        host.change(1, |it| it.port.name = name.into());
        host.run(PERIOD);
        ([1, 2].map(|it| host.devices[&it].has), host.changes())
    };
    assert_eq!(after(&[1], "en0"), ([Some(7), None], 1));
    assert_eq!(after(&[], "wan"), ([Some(7), None], 1));
    assert_eq!(after(&[1], "en1"), ([Some(7), None], 1));
    assert_eq!(after(&[2], "en0"), ([None, Some(7)], 3));
}

#[test]
fn what_an_operator_sets_stands_until_its_section_changes_or_the_file_is_insisted_on() {
    let mut host = Host::with(for_pattern(1), ["wan".into()]);
    host.run(PERIOD);
    host.change(1, |it| it.has = Some(5));
    host.load(for_pattern(2));
    host.run(PERIOD);
    assert_eq!(host.devices[&1].has, Some(5));
    host.ledger.review(true, host.now);
    host.run(Duration::ZERO);
    assert_eq!(host.devices[&1].has, Some(9));
}
