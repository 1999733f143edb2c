//! Grades, calls and devices under `las`, at rates that the test sets.

use rifo_common::bulk::SEATS;
use rifo_common::devices::{Devices, Search};
use rifo_common::flows::share::{LinkTerms, Sums};
use rifo_common::flows::standing::Standing;
use rifo_common::flows::table::{Arrival, Bucket, Fifo};
use rifo_common::flows::usage::Meter;
use rifo_common::hint::Hint;
use rifo_common::las::{self, BACKGROUND, BRIEF, CALL_APART, FRESH, HEAVY, LIGHT, Sending};
use rifo_common::maps::Shared;
use rifo_common::queue::Queues;
use rifo_common::time::{self, Tick};

const PACKET: u32 = 1250;
/// The link carries two packets in a tick, which is 20 Mbit/s.
const LINK: u32 = 2 * PACKET;

#[derive(Clone, Copy, Default)]
struct Sender {
    bucket: Bucket,
    device: u32,
    tcp: bool,
    quic: bool,
    dscp: u8,
    /// Whether it is under the first limit.
    limited: bool,
    sequence: u32,
    credit: u32,
    /// That of its latest packet.
    rank: u16,
    /// The worst that it has had.
    worst: u16,
}

fn tcp(device: u32) -> Sender {
    Sender {
        device,
        tcp: true,
        ..Sender::default()
    }
}

fn udp(device: u32) -> Sender {
    Sender {
        device,
        ..Sender::default()
    }
}

struct Link {
    terms: LinkTerms,
    shared: Shared,
    sums: Sums,
    devices: Devices,
    now: Tick,
}

impl Link {
    fn new() -> Self {
        Self {
            terms: LinkTerms::new(u64::from(LINK) * 1000),
            shared: Shared::default(),
            sums: Sums::default(),
            devices: Devices::default(),
            // So that the tests cross the clock's wrap.
            now: Tick::MAX - 2000,
        }
    }

    fn seat(&mut self, device: u32) -> u32 {
        let (owner, mut search) = (device.wrapping_mul(0x9e37_79b9) | 1, Search::default());
        let _ =
            (0..SEATS).any(|it| search.consider(it, self.devices.suitability(owner, it, self.now)));
        self.devices.take(owner, search, SEATS, self.now)
    }

    /// The queue is always empty, which is when a flow is most easily taken to have paused.
    fn send(&mut self, sender: &mut Sender, length: u32) -> u16 {
        let (seat, now, link) = (self.seat(sender.device), self.now, &self.terms);
        let (flow, silence) = sender.bucket.claim(u64::MAX, now);
        let standing = flow.standing();
        standing.set_seat(seat);
        if sender.limited {
            standing.set_limit(0);
        }
        standing.set_hint(Hint::of_code_point(sender.dscp));
        standing.mark(Standing::QUIC * u8::from(sender.quic));
        let standing = *standing;
        self.devices.advance(standing, now, link);
        sender.sequence = sender.sequence.wrapping_add(length);
        let (tcp, sequence) = (sender.tcp, sender.sequence);
        let sending = Sending {
            silence,
            length,
            queued: 0,
            tcp,
            sequence,
            fair: true,
        };
        let favour = las::favour(flow, &self.devices, &sending, link, true);
        let fifo = Fifo {
            bytes: 0,
            enqueued: 0,
        };
        let packet = Arrival {
            now,
            silence,
            length,
            tcp,
            fifo,
        };
        let meter = Meter {
            link,
            queues: Queues::FairLanes,
            share: &mut self.shared.share,
            sums: &mut self.sums,
            budgets: &mut self.shared.budgets,
        };
        let usage = meter.charge_with(
            favour,
            &mut self.devices.of_mut(standing).new,
            flow,
            &packet,
        );
        sender.rank = las::settle(flow, &mut self.devices, (favour, usage), length, link);
        if (FRESH..=HEAVY).contains(&sender.rank) {
            self.devices.enqueue(standing, length, now);
        }
        self.sums.admitted(&packet, true, link);
        sender.worst = sender.worst.max(sender.rank);
        sender.rank
    }

    /// Each sender takes so many thousandths of the link.
    fn run(&mut self, ticks: Tick, senders: &mut [(Sender, u32)]) {
        for _ in 0..ticks {
            self.now = self.now.wrapping_add(1);
            let Shared { share, budgets, .. } = &mut self.shared;
            share.advance(&mut self.sums, self.now, 0, &self.terms);
            budgets.drain(self.now, share, Queues::FairLanes);
            self.devices.company.advance(self.now, share);
            for (sender, part) in &mut *senders {
                sender.credit += LINK * *part / 1000;
                while sender.credit >= PACKET {
                    sender.credit -= PACKET;
                    self.send(sender, PACKET);
                }
            }
        }
    }

    /// Device 1 fills half of the link with flows of 50 KB, beside a long transfer of device 2.
    /// Returns the rank of the last packet of the last flow.
    fn swarm(&mut self, ticks: Tick, long: &mut Sender) -> u16 {
        let mut rank = 0;
        for _ in 0..ticks / 20 {
            let mut senders = [(tcp(1), 940), (*long, 60)];
            self.run(20, &mut senders);
            (rank, *long) = (senders[0].0.rank, senders[1].0);
        }
        rank
    }
}

fn long_transfer(link: &mut Link, sender: Sender) -> Sender {
    let mut senders = [(sender, 1000)];
    link.run(4000, &mut senders);
    assert_eq!(senders[0].0.rank, HEAVY);
    senders[0].0
}

#[test]
fn a_transfer_is_brief_then_fresh_then_long_and_quic_is_like_tcp() {
    for sender in [
        tcp(1),
        Sender {
            quic: true,
            ..udp(1)
        },
    ] {
        let (mut link, mut senders) = (Link::new(), [(sender, 1000)]);
        let ranks = [10, 200, 2600, 500].map(|ticks| {
            link.run(ticks, &mut senders);
            senders[0].0.rank
        });
        assert_eq!(ranks, [BRIEF, FRESH, FRESH, HEAVY]);
    }
}

#[test]
fn many_slow_transfers_become_long_by_time_alone() {
    let (mut link, mut senders) = (Link::new(), [(tcp(1), 12); 80]);
    link.run(3500, &mut senders);
    assert!(senders.iter().all(|it| it.0.rank == HEAVY));
}

#[test]
fn a_long_transfer_starts_afresh_after_a_pause_but_not_after_being_starved() {
    let mut link = Link::new();
    let mut senders = [(long_transfer(&mut link, tcp(1)), 5)];
    link.run(3000, &mut senders);
    let mut sender = senders[0].0;
    link.run(300, &mut []);
    assert_eq!(
        [100, 100, PACKET].map(|it| link.send(&mut sender, it)),
        [HEAVY; 3]
    );
    for timeout in [1200, 5000] {
        link.run(timeout, &mut []);
        sender.sequence -= 3 * PACKET;
        assert_eq!(link.send(&mut sender, PACKET), HEAVY);
    }
    link.run(1200, &mut []);
    assert_eq!(link.send(&mut sender, PACKET), BRIEF);
}

#[test]
fn a_login_is_urgent_again_after_a_long_transfer_on_its_connection() {
    let mut link = Link::new();
    let mut sender = long_transfer(&mut link, tcp(1));
    for _ in 0..8 {
        link.run(150, &mut []);
        link.send(&mut sender, 100);
    }
    assert_eq!(sender.rank, BRIEF);
}

#[test]
fn a_call_of_a_quarter_of_the_line_stays_light_beside_its_own_devices_uploads() {
    let marked = Sender { dscp: 34, ..tcp(1) };
    for (call, part, survives) in [
        (udp(1), 290, true),
        (udp(1), 450, false),
        (marked, 450, true),
    ] {
        let mut senders = vec![(tcp(1), (1000 - part) / 12); 12];
        senders.push((call, part));
        Link::new().run(8000, &mut senders);
        assert_eq!(senders[12].0.worst == LIGHT, survives, "{part}");
    }
}

#[test]
fn many_flows_that_look_like_calls_do_not_all_get_a_calls_rate() {
    for sender in [udp(1), Sender { dscp: 46, ..tcp(1) }] {
        let mut senders = [[(sender, 120); 6], [(tcp(2), 23); 6], [(tcp(2), 23); 6]].concat();
        Link::new().run(10_000, &mut senders);
        let light = senders.iter().filter(|it| it.0.rank == LIGHT).count();
        assert!(light <= 4, "{light}");
    }
}

#[test]
fn new_connections_all_the_time_use_up_a_devices_head_start_and_a_rest_restores_it() {
    let mut link = Link::new();
    let mut long = long_transfer(&mut link, tcp(2));
    assert!(link.swarm(2000, &mut long) <= FRESH);
    assert_eq!(link.swarm(2000, &mut long), HEAVY);
    // Its small packets, and the new flows of the other device, are not held back.
    assert_eq!(link.send(&mut tcp(1), 100), BRIEF);
    assert_eq!(link.send(&mut tcp(2), PACKET), BRIEF);
    let mut senders = [(long, 1000)];
    link.run(5000, &mut senders);
    assert!(link.swarm(200, &mut senders[0].0) <= FRESH);
}

#[test]
fn only_cs1_and_le_are_background_however_little_they_send() {
    let is_background = |dscp: &u8| {
        let mut link = Link::new();
        link.run(1, &mut []);
        link.send(
            &mut Sender {
                dscp: *dscp,
                ..tcp(1)
            },
            60,
        ) > BRIEF
    };
    assert_eq!((0..64).filter(is_background).collect::<Vec<_>>(), [1, 8]);
}

#[test]
fn busy_devices_keep_their_seats_and_ten_times_as_many_share_them() {
    let mut link = Link::new();
    let mut senders: Vec<_> = (1..=SEATS).map(|it| (tcp(it), 31)).collect();
    link.run(4000, &mut senders);
    let seats = |link: &mut Link, devices: std::ops::RangeInclusive<u32>| {
        let mut counts = [0; SEATS as usize];
        devices.for_each(|it| counts[link.seat(it) as usize] += 1);
        counts
    };
    assert_eq!(seats(&mut link, 1..=SEATS), [1; SEATS as usize]);
    let guests = seats(&mut link, SEATS + 1..=10 * SEATS);
    assert!(guests.iter().all(|it| (1..=20).contains(it)), "{guests:?}");
    assert_eq!(seats(&mut link, 1..=SEATS), [1; SEATS as usize]);
    // Once they are idle, others have their seats.
    link.run(1000, &mut []);
    assert_eq!(seats(&mut link, 1001..=1000 + SEATS), [1; SEATS as usize]);
}

#[test]
fn the_clock_keeps_time_whatever_the_length_of_a_jiffy() {
    for hertz in [100, 250, 300, 1000, 1024] {
        let fine = time::fine_jiffy(1_000_000_000 / hertz);
        // The kernel starts its count just below where 32 bits wrap.
        let [start, end] =
            [0, 100 * hertz].map(|it| time::ticks(u64::from(u32::MAX) - 99 + u64::from(it), fine));
        assert!(end.wrapping_sub(start).abs_diff(100_000) <= 2, "{hertz}");
    }
}

#[test]
fn under_a_limit_or_in_the_background_a_flow_is_still_a_call_fresh_or_long() {
    // Each has the thousandths of the link that its group's rate is.
    for (limited, dscp, rate, long) in [(true, 0, 100, HEAVY), (false, 8, 1000, BACKGROUND)] {
        let mut link = Link::new();
        link.terms.set_limit(0, u64::from(LINK * rate));
        let member = |it: Sender| Sender {
            dscp,
            limited,
            ..it
        };
        let mut senders =
            [(tcp(1), rate / 8), (udp(1), rate / 4), (udp(1), rate)].map(|it| (member(it.0), it.1));
        link.run(2000, &mut senders);
        assert_eq!(senders.map(|it| it.0.rank), [FRESH, CALL_APART, long]);
        link.run(9000, &mut senders);
        assert_eq!(senders.map(|it| it.0.worst), [long, CALL_APART, long]);
        link.run(1500, &mut []);
        link.run(500, &mut senders[..1]);
        assert_eq!(
            (senders[0].0.rank, link.devices.company.besides(1)),
            (FRESH, 0)
        );
    }
}
