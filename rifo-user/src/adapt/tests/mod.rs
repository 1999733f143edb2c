//! The controller on lines that [`world`] makes up, and on one that was recorded.

mod world;

use std::net::IpAddr;

use rifo_common::tap::{Counts, Kind, Sample};

use self::world::{CEILING, DOWN, FLOOR, History, UP, World};
use super::gauge::{Gauge, Point, Reading};
use super::pace::{Input, Pace};
use super::prober::Form;
use super::{Finder, TICK};
use crate::settings::Probes;

/// So much of the line was used, with a mean wait in the modem of at most so many milliseconds.
#[track_caller]
fn assert_serves(history: &History, [from, to]: [f64; 2], used: f64, wait: f64) {
    let score = history.score(from, to);
    assert!(
        score.0 >= used && 1e3 * score.1 <= wait,
        "{score:?} from {from} s"
    );
}

#[track_caller]
fn assert_never_throttled(history: &History) {
    assert!(history.moments.iter().all(|it| it.rate >= CEILING));
}

#[test]
fn a_steady_line_is_full_and_has_a_short_queue() {
    for (way, bits) in [UP, DOWN]
        .into_iter()
        .flat_map(|way| [5e6, 20e6, 100e6].map(|it| (way, it)))
    {
        let history = World {
            line: &|_| bits,
            ..World::new(way)
        }
        .run();
        assert_serves(&history, [5.0, 15.0], 0.95, 10.0);
        assert!(history.probes.is_empty());
    }
}

#[test]
fn after_any_steps_and_pauses_the_line_is_found_again() {
    for seed in 0..24 {
        let mut random = fastrand::Rng::with_seed(seed);
        let rates = [(); 6].map(|()| {
            if random.u8(..4) == 0 {
                0.0
            } else {
                1e6 * 60_f64.powf(random.f64())
            }
        });
        let last = 4e6 * 10_f64.powf(random.f64());
        let line = |now: f64| {
            (1..)
                .zip(rates)
                .find(|it| now < f64::from(it.0))
                .map_or(last, |it| it.1)
        };
        let peers = [(); 3].map(|()| 0.005 + 0.1 * random.f64());
        let history = World {
            line: &line,
            peers: &peers[..random.usize(1..=3)],
            is_tcp: random.u8(..3) != 0,
            seconds: 22.0,
            ..World::new(random.usize(UP..=DOWN))
        };
        let history = history.run();
        assert!(
            history
                .moments
                .iter()
                .all(|it| (FLOOR..=CEILING).contains(&it.rate))
        );
        println!("seed {seed}");
        assert_serves(&history, [16.0, 22.0], 0.9, 20.0);
    }
}

#[test]
fn a_fall_to_a_twentieth_is_over_in_two_seconds_and_so_is_most_of_a_rise() {
    for way in [UP, DOWN] {
        let line = |now| {
            if (6.0..12.0).contains(&now) {
                5e6
            } else {
                100e6
            }
        };
        let history = World {
            line: &line,
            ..World::new(way)
        }
        .run();
        assert_serves(&history, [8.0, 12.0], 0.9, 15.0);
        assert!(history.during(14.5, 15.0)[0].rate > 25e6);
    }
}

#[test]
fn a_queue_that_was_there_before_us_is_drained_too() {
    for way in [UP, DOWN] {
        let history = World {
            joins: 6.0,
            seconds: 20.0,
            ..World::new(way)
        }
        .run();
        assert!(history.score(5.0, 6.0).1 > 0.2);
        assert_serves(&history, [11.0, 20.0], 0.95, 10.0);
    }
}

#[test]
fn without_a_queue_of_ours_nothing_is_throttled() {
    for way in [UP, DOWN] {
        let fast = World {
            line: &|_| 1e10,
            seconds: 3.0,
            ..World::new(way)
        };
        assert_never_throttled(&fast.run());
        // The nearest peer has a queue of its own, which grows.
        assert_never_throttled(
            &World {
                detour: &|peer, now| if peer == 0 { 0.1 * now } else { 0.0 },
                ..fast
            }
            .run(),
        );
        // Nothing can be timed at all.
        assert_never_throttled(
            &World {
                is_tcp: false,
                answers: &|_| false,
                ..World::new(way)
            }
            .run(),
        );
    }
}

#[test]
fn a_longer_route_costs_a_moment() {
    for (way, peers) in [
        (UP, &[0.02, 0.05][..]),
        (DOWN, &[0.02, 0.05]),
        (UP, &[0.03]),
        (DOWN, &[0.03]),
    ] {
        let detour = |_, now| if now > 6.0 { 0.08 } else { 0.0 };
        let history = World {
            peers,
            detour: &detour,
            ..World::new(way)
        }
        .run();
        assert!(history.during(7.5, 15.0).iter().all(|it| it.rate > 12e6));
        assert_serves(&history, [10.0, 15.0], 0.9, 15.0);
    }
}

#[test]
fn jitter_does_not_hide_that_a_longer_route_is_no_queue() {
    for way in [UP, DOWN] {
        let detour =
            |_, now: f64| 0.008 * (1.0 + (40.0 * now).sin()) + if now > 6.0 { 0.06 } else { 0.0 };
        let history = World {
            peers: &[0.03],
            detour: &detour,
            seconds: 20.0,
            ..World::new(way)
        }
        .run();
        assert!(history.during(6.5, 8.0).iter().any(|it| it.rate > 15e6));
        assert_serves(&history, [11.0, 20.0], 0.65, 30.0);
    }
}

#[test]
fn probes_go_on_after_an_outage() {
    let line = |now| if (5.0..9.0).contains(&now) { 0.0 } else { 20e6 };
    let world = World {
        line: &line,
        peers: &[0.03],
        is_tcp: false,
        seconds: 22.0,
        ..World::new(UP)
    };
    assert_serves(&world.run(), [16.0, 22.0], 0.9, 15.0);
}

#[test]
fn neither_a_stray_packet_nor_a_neighbour_is_probed_or_heard() {
    let mut finder = Finder::new(0.0, Counts::default(), Probes::Peers, 1);
    finder.paces[UP] = Some(Pace::new(FLOOR, CEILING));
    let (server, stranger, neighbour) = (0xc000_0201, 0xc000_0209, 0xc0a8_0101);
    for step in 1..200_u32 {
        let sample = |peer: u64, kind: Kind| Sample {
            peer: [0, 0xffff << 32 | peer],
            times: [u64::from(step) * 25_000_000; 2],
            kind: kind as u32,
            ..Sample::default()
        };
        let mut samples = vec![
            sample(server, Kind::Sighting),
            sample(neighbour, Kind::Sighting),
            sample(neighbour, Kind::Tcp),
        ];
        samples.extend((step % 20 == 10).then(|| sample(stranger, Kind::Sighting)));
        let bytes = [u64::from(step) * 50_000, 0];
        let probe = finder.step(
            f64::from(step) * TICK,
            &samples,
            Counts {
                bytes,
                large: bytes,
            },
        );
        assert!(
            probe.is_none_or(|it| it.to == IpAddr::from([192, 0, 2, 1]))
                && finder.reading(UP).is_none()
        );
        assert!(step != 1 || probe.is_some());
    }
}

#[test]
fn a_radio_that_pauses_keeps_its_rate() {
    for way in [UP, DOWN] {
        let line = |now| if now % 3.0 < 0.2 { 0.0 } else { 20e6 };
        assert_serves(
            &World {
                line: &line,
                ..World::new(way)
            }
            .run(),
            [5.0, 15.0],
            0.95,
            25.0,
        );
    }
}

#[test]
fn a_delay_that_wanders_by_itself_neither_throttles_the_line_nor_hides_its_queue() {
    for (way, (most, each_second)) in [UP, DOWN]
        .into_iter()
        .flat_map(|way| [(0.015, 5), (0.03, 2), (0.03, 20)].map(|it| (way, it)))
    {
        let mut random = fastrand::Rng::with_seed(1);
        let points: Vec<_> = (0..1000)
            .map(|it| (f64::from(it) / f64::from(each_second), most * random.f64()))
            .collect();
        let detour = |_, now| {
            let next = points.partition_point(|it| it.0 <= now);
            let (from, to) = (points[next - 1], points[next]);
            from.1 + (to.1 - from.1) * (now - from.0) / (to.0 - from.0)
        };
        let world = World {
            peers: &[0.03],
            detour: &detour,
            seconds: 40.0,
            ..World::new(way)
        };
        assert_serves(&world.run(), [10.0, 40.0], 0.85, 25.0);
    }
}

#[test]
fn a_lone_peer_whose_delay_does_not_follow_us_cannot_hold_the_rate_down() {
    for way in [UP, DOWN] {
        let detour = |_, now: f64| 0.02 * (now % 3.0);
        let history = World {
            peers: &[0.03],
            detour: &detour,
            seconds: 30.0,
            ..World::new(way)
        }
        .run();
        assert_serves(&history, [5.0, 30.0], 0.9, 500.0);
    }
}

#[test]
fn timestamps_that_lie_or_are_missing_change_nothing() {
    let clocks: [fn(f64) -> Option<f64>; 7] = [
        |_| None,
        |_| Some(5.0),
        |now| Some(0.1 * now),
        |now| Some(1.024 * now),
        |now| Some(1000.0 * now),
        |now| Some(-now),
        |now| Some(now + 100.0 * now.floor()),
    ];
    for (way, clock) in [UP, DOWN]
        .into_iter()
        .flat_map(|way| clocks.map(|it| (way, it)))
    {
        for liars in [1, 3] {
            let clock = |peer, now| if peer < liars { clock(now) } else { Some(now) };
            assert_serves(
                &World {
                    clock: &clock,
                    ..World::new(way)
                }
                .run(),
                [5.0, 15.0],
                0.95,
                10.0,
            );
        }
    }
}

#[test]
fn a_slow_handshake_casts_no_doubt_on_a_peers_clock() {
    let mut gauge = Gauge::default();
    // The first had to wait for a neighbour to be found, and the last has waited on its way down.
    for (sent, there, back) in [
        (0, None, 100),
        (100, Some(110), 120),
        (120, Some(130), 140),
        (140, Some(150), 200),
    ] {
        let sample = Sample {
            times: [sent, back].map(|it| it * 1_000_000),
            stamp: there.unwrap_or(0),
            has_stamp: there.is_some().into(),
            kind: Kind::Tcp as u32,
            ..Sample::default()
        };
        gauge.read(0.2);
        gauge.add(&sample, 8.0);
    }
    let delays = gauge
        .read(0.2)
        .map(|it| format!("{:.0} ms", 1e3 * it.unwrap().delay));
    assert_eq!(delays, ["0 ms", "40 ms"]);
}

#[test]
fn probes_stand_in_for_traffic_that_cannot_be_timed() {
    let forms: [fn(Form) -> bool; 3] = [|_| true, |it| it == Form::Echo, |it| it == Form::Hop(3)];
    for (way, answers) in [UP, DOWN]
        .into_iter()
        .flat_map(|way| forms.map(|it| (way, it)))
    {
        let history = World {
            is_tcp: false,
            answers: &answers,
            ..World::new(way)
        }
        .run();
        assert_serves(&history, [5.0, 15.0], 0.9, 15.0);
        assert!(history.probes.len() <= 20 * 15);
    }
}

#[test]
fn probes_go_only_where_they_may_and_only_while_there_is_traffic() {
    let quiet = World {
        is_tcp: false,
        sends: &|_, now| now < 5.0,
        ..World::new(UP)
    };
    let host = [192, 0, 2, 1].into();
    let named = World {
        probes: Probes::Host(host),
        ..quiet
    }
    .run()
    .probes;
    assert!(named.len() > 20 && named.iter().all(|it| it.1.to == host && it.0 < 7.0));
    assert!(
        World {
            probes: Probes::Off,
            ..quiet
        }
        .run()
        .probes
        .is_empty()
    );
    let unanswered = World {
        is_tcp: false,
        answers: &|_| false,
        ..World::new(UP)
    };
    assert!(unanswered.run().probes.len() <= 3 * 18);
}

#[test]
fn a_rate_that_was_low_for_a_moment_does_not_outlast_a_pause_in_the_traffic() {
    let history = World {
        line: &|now| if now > 5.0 { 2e6 } else { 20e6 },
        sends: &|_, now| now < 9.0,
        seconds: 620.0,
        ..World::new(UP)
    };
    let history = history.run();
    let rate = |at| history.during(at, at + 0.1)[0].rate;
    assert!(rate(8.5) < 3e6 && (15e6..20e6).contains(&rate(20.0)) && rate(619.0) >= CEILING);
}

#[test]
fn a_delay_that_is_not_ours_does_not_hold_the_rate_at_a_floor_above_the_load() {
    let mut pace = Pace::new(10e6, CEILING);
    let rates = (0..80).map(|step| {
        let (now, elapsed, bits) = (f64::from(step) * TICK, TICK, 5e6 * TICK);
        let point = Point {
            time: now,
            bits: 5e6 * now,
        };
        let witness = [192, 0, 2, 1].into();
        let reading = Some(Reading {
            delay: 0.06,
            round_trip: 0.02,
            point,
            peers: 2,
            fall: 0.0,
            witness,
        });
        (
            pace.step(&Input {
                now,
                elapsed,
                bits,
                large_bits: bits,
                reading,
            }),
            pace.rate,
        )
    });
    let excused = rates.skip_while(|it| it.1 >= CEILING).find(|it| !it.0);
    assert_eq!(excused, Some((false, CEILING)));
}

/// From `adapt --record` on a real kernel: three CUBIC uploads, as the line falls from 100 to 5 Mbit/s.
#[test]
fn a_recorded_fall_is_measured_although_the_modem_overflows() {
    let mut pace = Pace::new(FLOOR, CEILING);
    let mut found = Vec::new();
    for line in include_str!("fall.jsonl").lines() {
        let input: Input = serde_json::from_str(line).unwrap();
        let had_queue = pace.has_queue();
        assert!(pace.step(&input));
        if had_queue && !pace.has_queue() {
            found.extend(pace.capacity);
        }
    }
    let is_near = |it: &f64, bits: f64| (it / bits - 1.0).abs() < 0.15;
    let (before, after) = found.split_at(found.partition_point(|it| is_near(it, 100e6)));
    assert!(
        !before.is_empty() && !after.is_empty() && after.iter().all(|it| is_near(it, 5e6)),
        "{found:?}"
    );
}
