//! The tables against a plain reading of the rules, on random rules and flows.

use std::net::IpAddr;

use fastrand::Rng;
use rifo_common::census::Ends;
use rifo_common::cgroup::{hash_of, path_hash};
use rifo_common::owner::{Identity, Owner};
use rifo_common::sieve::{self, Candidates, Field, Key, Sieve};

use super::*;
use crate::settings::matches::{Device, Prefix};
use crate::settings::{MOST_LIMITS, MOST_RULES};

const ADDRESSES: [&str; 7] = [
    "10.0.0.1",
    "10.0.0.2",
    "10.0.1.0",
    "255.255.255.255",
    "::a00:1",
    "fd00::1",
    "ffff::ffff",
];
const PATHS: [&str; 5] = [
    "/",
    "/a.slice",
    "/a.slice/b.service",
    "/b.service/a.slice",
    "/a.slice/b.service/c",
];
const MARKS: [u32; 5] = [0, 1, 0x101, 0x8000_0100, u32::MAX];

#[derive(Debug)]
struct Flow {
    ends: [IpAddr; 2],
    hardware: [u8; 6],
    ports: [u16; 2],
    protocol: u8,
    dscp: u8,
    mark: u32,
    cgroup: Option<Vec<String>>,
}

fn pick<T: Copy>(rng: &mut Rng, all: &[T]) -> T {
    all[rng.usize(..all.len())]
}

fn flow(rng: &mut Rng) -> Flow {
    let family = pick(rng, &[&ADDRESSES[..4], &ADDRESSES[4..]]);
    let path: crate::settings::matches::Cgroup = pick(rng, &PATHS).parse().unwrap();
    Flow {
        ends: [0; 2].map(|_| pick(rng, family).parse().unwrap()),
        hardware: [2, 0, 0, 0, 0, rng.u8(..3)],
        ports: [0; 2].map(|_| rng.u16(..12)),
        protocol: pick(rng, &[1, 6, 17, 58]),
        dscp: rng.u8(..3),
        mark: pick(rng, &MARKS),
        cgroup: rng.bool().then_some(path.0),
    }
}

/// It has each match with a chance of one in `rarity`.
fn rule(rng: &mut Rng, place: usize, rarity: u32) -> Rule {
    fn maybe<T: std::str::FromStr>(text: &str, rng: &mut Rng, rarity: u32) -> Option<T> {
        (rng.u32(..rarity) == 0).then(|| text.parse().ok().unwrap())
    }
    let mut prefix = || {
        let address = pick(rng, &ADDRESSES);
        format!(
            "{address}/{}",
            rng.u8(..=if address.contains(':') { 128 } else { 32 })
        )
    };
    let (device, peer) = (prefix(), prefix());
    let hardware = format!("02:00:00:00:00:0{}", rng.u8(..3));
    let (port, mask) = (
        rng.u16(1..10),
        pick(rng, &[1, 0x100, 0x8000_0001, u32::MAX]),
    );
    Rule {
        name: place.to_string(),
        device: maybe(pick(rng, &[&device, &hardware]), rng, rarity),
        peer: maybe(&peer, rng, rarity),
        port: maybe(&format!("{port}-{}", port + rng.u16(..3)), rng, rarity),
        protocol: maybe(pick(rng, &["icmp", "tcp", "58"]), rng, rarity),
        dscp: maybe(&rng.u8(..3).to_string(), rng, rarity),
        mark: maybe(&format!("{}/{mask}", pick(rng, &MARKS) & mask), rng, rarity),
        service: maybe(pick(rng, &["a.slice", "b"]), rng, rarity),
        cgroup: maybe(pick(rng, &PATHS), rng, rarity),
        ..Rule::default()
    }
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(it) => it.to_bits().into(),
        IpAddr::V6(it) => it.to_bits(),
    }
}

fn holds(rule: &Rule, flow: &Flow) -> bool {
    let has = |it: Prefix, address: IpAddr| {
        it.first.is_ipv4() == address.is_ipv4() && bits(address) & !it.rest == bits(it.first)
    };
    let path = flow.cgroup.as_ref();
    rule.device.is_none_or(|it| match it {
        Device::Addresses(it) => has(it, flow.ends[0]),
        Device::Hardware(it) => it == flow.hardware,
    }) && rule.peer.is_none_or(|it| has(it, flow.ends[1]))
        && rule
            .port
            .is_none_or(|it| flow.ports.iter().any(|port| (it.0..=it.1).contains(port)))
        && rule
            .protocol
            .is_none_or(|it| it.numbers().any(|it| it == flow.protocol))
        && rule.dscp.is_none_or(|it| it.0 == flow.dscp)
        && rule.mark.is_none_or(|it| flow.mark & it.mask == it.value)
        && (rule.service.as_ref()).is_none_or(|it| path.is_some_and(|path| path.contains(&it.0)))
        && (rule.cgroup.as_ref()).is_none_or(|it| path.is_some_and(|path| path.starts_with(&it.0)))
}

struct Search<'a>(&'a Tables, &'a Flow, Candidates);

impl Sieve for Search<'_> {
    fn has(&self, field: Field) -> bool {
        self.0.index.extents[field as usize].count != 0
    }

    fn allow(&mut self, field: Field, key: Key) {
        let (extent, table) = (self.0.index.extents[field as usize], &self.0.stretches);
        self.2.allow(
            &extent
                .search(key, |it| table.get(it as usize))
                .unwrap()
                .rules,
        );
    }

    fn allow_cgroups(&mut self, field: Field) {
        let mut path = 0;
        for name in self
            .1
            .cgroup
            .iter()
            .flat_map(|it| [String::new()].into_iter().chain(it.clone()))
        {
            path = path_hash(path, hash_of(&name));
            self.allow(
                field,
                [
                    0,
                    if field == Field::Unit {
                        hash_of(&name)
                    } else {
                        path
                    },
                ],
            );
        }
    }

    fn narrow(&mut self) {
        self.2.narrow();
    }
}

/// The slot of the rule that the tables give, if the other direction has found the slot `known`.
fn slot(tables: &Tables, flow: &Flow, known: u16) -> u16 {
    let halves =
        |it: IpAddr| [bits(it) >> 64, bits(it) % (1 << 64)].map(|it| it.try_into().unwrap());
    let ends = Ends {
        destination: halves(flow.ends[1]),
        ports: flow.ports[1].into(),
        protocol: flow.protocol.into(),
        version: if flow.ends[0].is_ipv4() { 4 } else { 6 },
        ..Ends::default()
    };
    let mut owner = Owner::default();
    (owner.address, owner.port) = (halves(flow.ends[0]), flow.ports[0]);
    (owner.identity, owner.ruling.slot) = (Identity::of_hardware(flow.hardware), known);
    let mut search = Search(tables, flow, Candidates::default());
    sieve::sift(&mut search, &ends, &owner, flow.dscp.into(), flow.mark);
    tables
        .rulings
        .get(search.2.winner() as usize)
        .map_or(0, |it| it.slot)
}

#[test]
fn both_directions_find_the_first_rule_that_holds_and_it_is_never_a_hidden_one() {
    let (mut rng, mut winners, mut hiding) = (Rng::with_seed(22), HashSet::new(), 0);
    for (count, rarity) in [(1, 4), (8, 3), (70, 2)]
        .repeat(30)
        .into_iter()
        .chain([(MOST_RULES, 1)])
    {
        let rules: Vec<_> = (0..count).map(|it| rule(&mut rng, it, rarity)).collect();
        let (numbered, hidden) = (number(&rules, &[]), hidden(rules.iter()));
        let [out, down] = [false, true].map(|downloads| {
            Tables::new(
                &numbered,
                Reach {
                    downloads,
                    ..Reach::default()
                },
            )
        });
        hiding += hidden.len();
        for _ in 0..500 {
            let flow = flow(&mut rng);
            let first = numbered.iter().find(|it| holds(&it.rule, &flow));
            let wanted = first.map_or(0, |it| it.slot);
            assert_eq!(slot(&out, &flow, 0), wanted, "{flow:?}");
            assert_eq!(slot(&down, &flow, wanted), wanted, "{flow:?}");
            assert!(
                hidden
                    .iter()
                    .all(|it| Some(it.0) != first.map(|it| &it.rule))
            );
            winners.insert(wanted);
        }
    }
    assert!(
        winners.len() > 70 && hiding > 100,
        "{} and {hiding}",
        winners.len()
    );
}

#[test]
fn the_largest_field_is_searched_to_its_end() {
    let rules = (0..MOST_RULES).map(|it| Rule {
        name: it.to_string(),
        port: (2 * it + 1).to_string().parse().ok(),
        ..Rule::default()
    });
    let numbered = number(&rules.collect::<Vec<_>>(), &[]);
    let (tables, mut flow) = (
        Tables::new(&numbered, Reach::default()),
        flow(&mut Rng::with_seed(1)),
    );
    for it in &numbered {
        flow.ports = [it.rule.port.unwrap().0, 0];
        assert_eq!(slot(&tables, &flow, 0), it.slot);
        flow.ports[0] += 1;
        assert_eq!(slot(&tables, &flow, 0), 0);
    }
}

#[test]
fn a_rule_keeps_its_numbers_and_no_two_share_one() {
    let (mut rng, mut before) = (Rng::with_seed(22), Vec::new());
    for _ in 0..30 {
        let mut names: Vec<_> = (0..MOST_RULES + MOST_RULES / 8).collect();
        rng.shuffle(&mut names[MOST_LIMITS / 2..]);
        let rules = names
            .iter()
            .take(rng.usize(MOST_RULES - 2..=MOST_RULES))
            .enumerate();
        let rules = rules.map(|(place, name)| Rule {
            name: name.to_string(),
            limit: (place < MOST_LIMITS).then(|| Rate::from_bits(0)),
            ..Rule::default()
        });
        let now = number(&rules.collect::<Vec<_>>(), &before);
        let slots: HashSet<_> = now.iter().map(|it| it.slot).filter(|it| *it != 0).collect();
        let queues: HashSet<_> = now.iter().filter_map(|it| it.queues).collect();
        assert_eq!((slots.len(), queues.len()), (now.len(), MOST_LIMITS));
        let earlier: HashMap<_, &Numbered> =
            before.iter().map(|it: &Numbered| (it.slot, it)).collect();
        for (it, was) in now
            .iter()
            .filter_map(|it| Some((it, earlier.get(&it.slot)?)))
        {
            assert_eq!(it.rule.name, was.rule.name);
            assert!(it.queues.zip(was.queues).is_none_or(|(is, was)| is == was));
        }
        before = now;
    }
}
