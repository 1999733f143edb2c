//! The program, on packets that the tests hand it.

use rifo_common::config::Config;
use rifo_common::maps::{CONTENDED, Reason};
use rifo_common::packet::vital::Kind;
use rifo_common::packet::{self, Framing, Skip};
use rifo_user::lab::frame::Datagram;
use rifo_user::lab::rig::{Context, Rig};
use rifo_user::settings::{Toggle, Tuning};

use crate::common::{assert_agree, random_trace, reproduces_every_vector};
use crate::support::{in_vm, on_two_cpus};

/// `T` is out of the way, `B` is 20 and `G` is 2.
fn tuning(rank: &str) -> Tuning {
    Tuning {
        rank: Some(rank.parse().unwrap()),
        tracking_range: Some(u32::MAX.try_into().unwrap()),
        ..Tuning::default()
    }
}

fn load(tuning: Tuning, adjust: impl FnOnce(&mut Config)) -> Rig {
    Rig::with_given_lengths(&tuning.or_paper(), adjust).expect("the kernel tests need root")
}

fn marked(mark: u32, length: u32) -> Context {
    Context {
        mark,
        priority: 0,
        length,
    }
}

/// Runs one packet, and returns the one reason that it was counted under.
fn reason(rig: &Rig, frame: &[u8], context: Context) -> Reason {
    let before = rig.tallies().unwrap();
    let passed = rig.run(frame, &context, 1).unwrap().passed;
    let after = rig.tallies().unwrap();
    let grew: Vec<_> = Reason::ALL
        .into_iter()
        .filter(|it| after[*it as usize] != before[*it as usize])
        .collect();
    let [reason] = grew[..] else {
        panic!("counted under {grew:?}")
    };
    let (after, before) = (after[reason as usize], before[reason as usize]);
    assert_eq!(
        (after.packets - before.packets, after.bytes - before.bytes),
        (1, frame.len() as u64)
    );
    assert_eq!(passed, !matches!(reason, Reason::Full | Reason::Rank));
    reason
}

#[test]
fn the_kernel_reproduces_every_vector() {
    reproduces_every_vector("kernel");
}

#[test]
fn the_kernel_agrees_with_the_model_on_random_traces() {
    for seed in 0..if in_vm() { 4 } else { 40 } {
        let (flags, trace) = random_trace(seed, u32::MAX);
        assert_agree(["kernel", "model"], seed, &flags, &trace);
    }
}

#[test]
fn the_kernel_agrees_with_the_switch_on_random_traces() {
    for seed in 100..if in_vm() { 102 } else { 140 } {
        let (flags, trace) = random_trace(seed, 4096);
        assert_agree(["kernel", "tofino"], seed, &flags, &trace);
    }
}

#[test]
fn the_kernel_parses_damaged_packets_as_the_host_does() {
    let rig = load(
        Tuning {
            tracking_range: Some(1.try_into().unwrap()),
            ..tuning("header")
        },
        |_| (),
    );
    let mut random = fastrand::Rng::with_seed(5);
    let mut ranked = 0;
    for _ in 0..2000 {
        let mut datagram = Datagram::udp(5555, &[random.u8(..); 40]);
        datagram.v6 = random.bool();
        if datagram.v6 && random.bool() {
            datagram.body = [17, 0, 0, 0, 0, 0, 0, 0]
                .iter()
                .chain(&datagram.body)
                .collect();
            datagram.protocol = 60;
        }
        let mut frame = datagram.frame().to_vec();
        frame.splice(12..12, [0x81, 0, 0, 1].repeat(random.usize(..3)));
        for _ in 0..random.usize(..3) {
            frame[random.usize(12..70)] = random.u8(..);
        }
        // The kernel runs no test packet that is shorter than its IP header.
        frame.truncate(random.usize(54..120));
        let expected =
            packet::parse(&frame[..], Framing::Ethernet, 0, Some(5555)).map(|it| it.header_rank());
        let counted = reason(&rig, &frame, Context::default());
        match expected {
            Ok(Some(rank)) => {
                assert_eq!(
                    (counted, rig.registers().unwrap().min),
                    (Reason::Rule, rank)
                );
                ranked += 1;
            }
            Err(Skip::NotIp)
                if packet::vital::kind(&frame[..], Framing::Ethernet) == Ok(Kind::Link) =>
            {
                // Beyond its budget it is a frame like any other.
                assert!(matches!(counted, Reason::Control | Reason::NoRank));
            }
            Ok(None) | Err(Skip::NotIp) => assert_eq!(counted, Reason::NoRank),
            Err(Skip::Control) => assert_eq!(counted, Reason::Control),
            Err(Skip::Malformed) => assert_eq!(counted, Reason::Malformed),
        }
    }
    assert!(ranked > 500, "{ranked}");
}

#[test]
fn arp_and_neighbour_discovery_pass_a_full_queue_whatever_their_mark() {
    let arp = [&[0xff; 12][..], &[8, 6], &[0; 28]].concat();
    let mut solicitation = Datagram::udp(0, &[0; 16]);
    (solicitation.v6, solicitation.protocol, solicitation.body[0]) = (true, 58, 135);
    let context = Context {
        mark: 9,
        priority: 9,
        length: 1000,
    };
    for rank in ["las", "stfq", "mark", "priority", "dscp", "header"] {
        let rig = load(tuning(rank), |_| ());
        assert_eq!(reason(&rig, &arp, context), Reason::Control, "{rank}");
        assert_eq!(
            reason(&rig, &solicitation.frame(), context),
            Reason::Control,
            "{rank}"
        );
        assert_eq!(rig.registers().unwrap().counter, 0);
        assert_eq!(
            reason(&rig, &Datagram::udp(5555, &[0; 9]).frame(), context),
            Reason::Full,
            "{rank}"
        );
    }
}

#[test]
fn ecn_marks_only_what_allows_it_and_only_for_rank() {
    let rig = load(
        Tuning {
            ecn: Some(Toggle::On),
            ..tuning("mark")
        },
        |_| (),
    );
    for v6 in [false, true] {
        let frame = |traffic_class| {
            Datagram {
                v6,
                traffic_class,
                ..Datagram::udp(9, &[0; 99])
            }
            .frame()
        };
        assert_eq!(reason(&rig, &frame(2), marked(1, 10)), Reason::Rule);
        assert_eq!(reason(&rig, &frame(0), marked(9, 10)), Reason::Rank);
        assert_eq!(reason(&rig, &frame(1), marked(9, 10)), Reason::Ecn);
        assert_eq!(reason(&rig, &frame(2), marked(9, 20)), Reason::Full);
        // The whole frame, so the IPv4 checksum too.
        assert_eq!(
            rig.run(&frame(2), &marked(9, 10), 1).unwrap().frame,
            frame(3)
        );
        assert_eq!(
            rig.run(&frame(2), &marked(1, 10), 1).unwrap().frame,
            frame(2)
        );
    }
}

#[test]
fn observing_counts_and_touches_nothing() {
    let rig = load(
        Tuning {
            ecn: Some(Toggle::On),
            observe: Some(Toggle::On),
            ..tuning("mark")
        },
        |_| (),
    );
    let frame = Datagram {
        traffic_class: 2,
        ..Datagram::udp(9, &[0; 99])
    }
    .frame();
    assert_eq!(reason(&rig, &frame, marked(1, 20)), Reason::ObservedFull);
    assert_eq!(reason(&rig, &frame, marked(9, 10)), Reason::ObservedRank);
    assert_eq!(rig.run(&frame, &marked(9, 10), 1).unwrap().frame, frame);
}

#[test]
fn chosen_ranks_spare_tcp_and_stay_strict_for_udp() {
    let buffer = Some("100kb".parse().unwrap());
    let rig = load(
        Tuning {
            spare: Some(Toggle::On),
            buffer,
            ..tuning("mark")
        },
        |_| (),
    );
    let (tcp, udp) = (
        Datagram::tcp(9, &[0; 1460]).frame(),
        Datagram::udp(9, &[0; 1460]).frame(),
    );
    assert_eq!(reason(&rig, &udp, marked(1, 30_000)), Reason::Rule);
    assert_eq!(reason(&rig, &udp, marked(9, 30_000)), Reason::Rank);
    let fates = [0, 1, 2, 3].map(|queued| reason(&rig, &tcp, marked(9, 30_000 + 1514 * queued)));
    assert_eq!(
        [fates[0], fates[1], fates[3]],
        [Reason::Spared, Reason::Spared, Reason::Rank]
    );
}

#[test]
fn a_flow_is_urgent_for_its_allowance_and_greedy_far_beyond_it() {
    let rig = load(tuning("las"), |_| ());
    let frame = Datagram::udp(1, &[0; 1400]).frame();
    rig.run(&frame, &Context::default(), 1000).unwrap();
    assert_eq!(rig.registers().unwrap().max, 0);
    rig.run(&frame, &marked(0, 1), 200_000).unwrap();
    assert_eq!(rig.registers().unwrap().max, u16::MAX);
}

#[test]
fn two_cpus_lose_no_update_uncounted() {
    let frame = Datagram::udp(9, &[]).frame();
    for attempts in [8, 1] {
        let rig = load(tuning("mark"), |config| config.swap_attempts = attempts);
        on_two_cpus(|cpu| drop(rig.run(&frame, &marked([10, 40][cpu], 0), 200_000).unwrap()));
        let (registers, tallies) = (rig.registers().unwrap(), rig.tallies().unwrap());
        assert_eq!(tallies[Reason::Rule as usize].packets, 400_000);
        assert_eq!(
            u64::from(registers.counter) + tallies[CONTENDED as usize].packets,
            400_000
        );
        assert_eq!((registers.min, registers.max), (10, 40));
    }
}

#[test]
fn a_packet_that_cannot_swap_is_still_judged() {
    let rig = load(tuning("mark"), |config| config.swap_attempts = 0);
    let frame = Datagram::udp(9, &[]).frame();
    assert_eq!(reason(&rig, &frame, marked(5, 19)), Reason::Rule);
    assert_eq!(reason(&rig, &frame, marked(5, 20)), Reason::Full);
    assert_eq!(rig.tallies().unwrap()[CONTENDED as usize].packets, 2);
    assert_eq!(rig.registers().unwrap().counter, 0);
}
