//! From rules to the tables of [`rifo_common::sieve`].

use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;

use rifo_common::cgroup::{hash_of, path_hash};
use rifo_common::owner::Identity;
use rifo_common::ruling::Ruling;
use rifo_common::sieve::{Extent, Field, Index, Set, Stretch};

use super::{Numbered, Reach};
use crate::settings::Rule;
use crate::settings::matches::{Device, Prefix};

/// The values of one field that a rule allows, in rising order. `None` if it does not ask about the field.
type Allowed = Option<Vec<RangeInclusive<u128>>>;

fn each<T: Into<u128>>(values: impl IntoIterator<Item = T>) -> Vec<RangeInclusive<u128>> {
    values.into_iter().map(T::into).map(|it| it..=it).collect()
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(it) => it.to_ipv6_mapped().to_bits(),
        IpAddr::V6(it) => it.to_bits(),
    }
}

fn addresses(Prefix { first, rest }: Prefix) -> Vec<RangeInclusive<u128>> {
    let [four, last_four] =
        [Ipv4Addr::UNSPECIFIED, Ipv4Addr::BROADCAST].map(|it| it.to_ipv6_mapped().to_bits());
    let start = bits(first);
    if first.is_ipv6() && (start..=start | rest).contains(&four) {
        let mut parts = vec![start..=four - 1, last_four + 1..=start | rest];
        parts.retain(|it| !it.is_empty());
        return parts;
    }
    vec![start..=start | rest]
}

fn allowed(rule: &Rule, field: Field) -> Allowed {
    let mark = |byte: usize| {
        let [value, mask] = [rule.mark?.value, rule.mark?.mask].map(|it| it.to_le_bytes()[byte]);
        (mask != 0).then(|| each((0..=u8::MAX).filter(|it| it & mask == value)))
    };
    Some(match (field, rule.device) {
        (Field::Address, _) if let Some(pods) = &rule.pods => {
            let mut all: Vec<_> = pods.members.keys().copied().map(bits).collect();
            all.sort_unstable();
            each(all)
        }
        (Field::Address, Some(Device::Addresses(it))) => addresses(it),
        (Field::Hardware, Some(Device::Hardware(it))) => each([Identity::of_hardware(it).0]),
        (Field::Address | Field::Hardware | Field::Known, _) => return None,
        (Field::Peer, _) => addresses(rule.peer?),
        (Field::Port, _) => vec![rule.port?.0.into()..=rule.port?.1.into()],
        (Field::Protocol, _) => each(rule.protocol?.numbers()),
        (Field::Dscp, _) => each([rule.dscp?.0]),
        (Field::Mark0, _) => mark(0)?,
        (Field::Mark1, _) => mark(1)?,
        (Field::Mark2, _) => mark(2)?,
        (Field::Mark3, _) => mark(3)?,
        (Field::Unit, _) => each([hash_of(&rule.service.as_ref()?.0)]),
        (Field::Cgroup, _) => {
            let names = rule.cgroup.as_ref()?.0.iter().map(|it| hash_of(it));
            each([names.fold(path_hash(0, hash_of("")), path_hash)])
        }
    })
}

/// Downloads cannot see what outgoing packets carry, and take the other direction's word for it.
fn allowed_for_downloads(it: &Numbered, field: Field) -> Allowed {
    let Rule {
        dscp,
        mark,
        service,
        cgroup,
        ..
    } = &it.rule;
    let needs_word = dscp.is_some() || mark.is_some() || service.is_some() || cgroup.is_some();
    match field {
        Field::Address | Field::Hardware | Field::Peer | Field::Port | Field::Protocol => {
            allowed(&it.rule, field)
        }
        Field::Known => needs_word.then(|| each([it.slot])),
        _ => None,
    }
}

/// The stretches of one field, from what each rule allows.
fn cut(rules: &[Allowed]) -> Vec<Stretch> {
    let ranges = rules.iter().flatten().flatten();
    let edges = ranges.flat_map(|it| [Some(*it.start()), it.end().checked_add(1)]);
    let mut edges: Vec<_> = edges.flatten().chain([0]).collect();
    edges.sort_unstable();
    edges.dedup();
    let mut everywhere = Set::default();
    for (place, _) in rules.iter().enumerate().filter(|it| it.1.is_none()) {
        everywhere.insert(place);
    }
    #[expect(clippy::cast_possible_truncation, reason = "each cast picks a half")]
    let stretch = |edge: &u128| Stretch {
        from: [(edge >> 64) as u64, *edge as u64],
        rules: everywhere,
    };
    let mut stretches: Vec<_> = edges.iter().map(stretch).collect();
    for (place, allowed) in rules.iter().enumerate() {
        for range in allowed.iter().flatten() {
            let within = edges.partition_point(|it| it < range.start())
                ..edges.partition_point(|it| it <= range.end());
            for stretch in &mut stretches[within] {
                stretch.rules.insert(place);
            }
        }
    }
    stretches
}

/// What one program is given.
#[derive(Debug, Default)]
pub struct Tables {
    pub index: Index,
    pub stretches: Vec<Stretch>,
    pub rulings: Vec<Ruling>,
}

impl Tables {
    pub fn new(rules: &[Numbered], reach: Reach) -> Self {
        let count = |length: usize| u32::try_from(length).unwrap_or(u32::MAX);
        let mut tables = Self::default();
        tables.index.count = count(rules.len());
        tables.rulings = rules.iter().map(|it| it.ruling(reach)).collect();
        for field in Field::ALL {
            let of = |it: &Numbered| {
                if reach.downloads {
                    allowed_for_downloads(it, field)
                } else {
                    allowed(&it.rule, field)
                }
            };
            let all: Vec<_> = rules.iter().map(of).collect();
            if all.iter().any(Option::is_some) {
                let stretches = cut(&all);
                tables.index.extents[field as usize] = Extent {
                    start: count(tables.stretches.len()),
                    count: count(stretches.len()),
                };
                tables.stretches.extend(stretches);
            }
        }
        tables
    }
}

/// Whether the first rule allows in one field all that the second does.
fn covers(field: Field, rules: [&Rule; 2], allowed: [&Allowed; 2]) -> bool {
    let path = rules[1].cgroup.as_ref().map(|it| &it.0);
    match (field, &rules[0].service, &rules[0].cgroup, allowed) {
        (.., [None, _]) => true,
        (Field::Unit, Some(unit), ..) if path.is_some_and(|it| it.contains(&unit.0)) => true,
        (Field::Cgroup, _, Some(above), _) => match path {
            Some(path) => path.starts_with(&above.0),
            None => above.0.is_empty() && rules[1].service.is_some(),
        },
        (.., [Some(_), None]) => false,
        (.., [Some(outer), Some(inner)]) => (inner.iter()).all(|it| {
            outer
                .iter()
                .any(|outer| outer.contains(it.start()) && outer.contains(it.end()))
        }),
    }
}

/// Each rule that can match nothing, with the earlier one that takes all its flows.
pub fn hidden<'a>(rules: impl Iterator<Item = &'a Rule>) -> Vec<(&'a Rule, &'a Rule)> {
    let all: Vec<_> = rules
        .filter(|it| it.pods.as_ref().is_none_or(|it| !it.members.is_empty()))
        .map(|rule| (rule, Field::ALL.map(|it| allowed(rule, it))))
        .collect();
    let hider = |(place, (rule, inner)): (usize, &(&'a Rule, [Allowed; 13]))| {
        let hides = |(earlier, outer): &&(&Rule, [Allowed; 13])| {
            (Field::ALL.into_iter()).all(|it| {
                covers(
                    it,
                    [earlier, rule],
                    [&outer[it as usize], &inner[it as usize]],
                )
            })
        };
        all[..place].iter().find(hides).map(|it| (*rule, it.0))
    };
    all.iter().enumerate().filter_map(hider).collect()
}
