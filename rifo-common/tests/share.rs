//! The flow engine, the default ranks and the lanes, on a model of a link with two lanes in strict
//! order.

use std::collections::VecDeque;

use rifo_common::flows::share::{LinkTerms, Sums};
use rifo_common::flows::table::{Arrival, Bucket, Fifo};
use rifo_common::flows::usage::Meter;
use rifo_common::lane::{Lane, Span};
use rifo_common::las;
use rifo_common::maps::Shared;
use rifo_common::queue::Queues;
use rifo_common::time::Tick;

const PACKET: u32 = 1500;

#[derive(Default)]
struct Sender {
    bucket: Bucket,
    queued: u32,
    /// Bytes by lane, urgent first.
    sent: [u32; 2],
    /// Its packets in the bulk lane.
    behind: u32,
    overtook: u32,
}

struct Link {
    bytes_a_tick: u32,
    terms: LinkTerms,
    shared: Shared,
    sums: Sums,
    now: Tick,
    credit: u32,
    /// Whether every eighth packet is the bulk lane's, as under `htb`, and how many have left.
    reserved: Option<u32>,
    lanes: [VecDeque<(usize, u32)>; 2],
    senders: Vec<Sender>,
}

impl Link {
    fn new(megabits: u32) -> Self {
        Self {
            bytes_a_tick: megabits * 125,
            terms: LinkTerms::new(u64::from(megabits) * 125_000),
            shared: Shared::default(),
            sums: Sums::default(),
            // So that every test crosses the clock's wrap.
            now: Tick::MAX - 3000,
            credit: 0,
            reserved: None,
            lanes: Default::default(),
            senders: Vec::new(),
        }
    }

    fn open(&mut self) -> usize {
        self.senders.push(Sender::default());
        self.senders.len() - 1
    }

    fn queued(&self) -> u32 {
        self.lanes.iter().flatten().map(|it| it.1).sum()
    }

    /// The lane of a packet, or `None` for one of a flood, which the link drops.
    fn offer(&mut self, who: usize, length: u32, tcp: bool, rank: Option<u16>) -> Option<Lane> {
        let queues = self
            .reserved
            .map_or(Queues::FairLanes, |_| Queues::FifoLanes);
        let (now, bytes, shared) = (self.now, self.queued(), &mut self.shared);
        if self.sums.is_behind(now) {
            (shared.share).advance(&mut self.sums, now, bytes, &self.terms);
            shared.budgets.drain(now, &shared.share, queues);
        }
        let (sender, enqueued) = (&mut self.senders[who], shared.enqueued);
        let (flow, silence) = sender.bucket.claim(u64::MAX, now);
        let packet = Arrival {
            now,
            silence,
            length,
            tcp,
            fifo: Fifo { bytes, enqueued },
        };
        let meter = Meter {
            link: &self.terms,
            queues,
            share: &mut shared.share,
            sums: &mut self.sums,
            budgets: &mut shared.budgets,
        };
        let usage = meter.charge(flow, &packet);
        let rank = rank.unwrap_or(las::of_usage(usage));
        let lane = flow.steer(Lane::of(rank, 50, &mut shared.span), &packet, &self.terms);
        if rank == las::FLOOD {
            return None;
        }
        self.sums.admitted(&packet, bytes == 0, &self.terms);
        if lane == Lane::Bulk {
            shared.enqueued = enqueued.wrapping_add(length);
            flow.waiting.position = shared.enqueued;
            sender.behind += 1;
        } else {
            sender.overtook += u32::from(sender.behind != 0);
        }
        sender.queued += length;
        sender.sent[lane as usize] += length;
        self.lanes[lane as usize].push_back((who, length));
        Some(lane)
    }

    fn next_lane(&self) -> Option<usize> {
        let first = usize::from(self.reserved.is_some_and(|it| it % 8 == 0));
        ([first, 1 - first].into_iter()).find(|it| !self.lanes[*it].is_empty())
    }

    /// Uploads keep four packets queued each, and `also` sends the rest.
    fn run(&mut self, ticks: Tick, uploads: &[usize], mut also: impl FnMut(&mut Self, Tick)) {
        for tick in 0..ticks {
            for upload in uploads {
                while self.senders[*upload].queued < 4 * PACKET
                    && self.offer(*upload, PACKET, true, None).is_some()
                {}
            }
            also(self, tick);
            self.now = self.now.wrapping_add(1);
            self.credit = self.credit.min(PACKET) + self.bytes_a_tick;
            while let Some(lane) = self.next_lane()
                && self.lanes[lane][0].1 <= self.credit
            {
                let (who, length) = self.lanes[lane].pop_front().unwrap();
                self.credit -= length;
                self.reserved = self.reserved.map(|it| it + 1);
                self.senders[who].queued -= length;
                self.senders[who].behind -= u32::from(lane == 1);
            }
        }
    }

    /// Starts uploads, lets them settle, and forgets what they have sent so far.
    fn fill(&mut self, count: usize) -> Vec<usize> {
        let uploads: Vec<_> = (0..count).map(|_| self.open()).collect();
        self.run(4000, &uploads, |_, _| {});
        for sender in &mut self.senders {
            sender.sent = [0; 2];
        }
        uploads
    }

    /// One tick of 30 Mbit/s, in flows of nine packets.
    fn flood_of_new_flows(&mut self, newest: &mut usize, tick: Tick) {
        if tick.is_multiple_of(3) {
            *newest = self.open();
        }
        for _ in 0..3 {
            self.offer(*newest, 1242, false, None);
        }
    }

    fn urgent_percent(&self, senders: &[usize]) -> u32 {
        let sum =
            |lane: usize| -> u32 { senders.iter().map(|it| self.senders[*it].sent[lane]).sum() };
        sum(0) / ((sum(0) + sum(1)) / 100)
    }
}

#[test]
fn uploads_are_bulk_however_many_and_however_slow() {
    for (megabits, count) in [(5, 1), (5, 40), (20, 3), (20, 40), (50, 2)] {
        let mut link = Link::new(megabits);
        let uploads = link.fill(count);
        link.run(4000, &uploads, |_, _| {});
        let urgent = link.urgent_percent(&uploads);
        assert!(urgent <= 5, "{count} at {megabits}: {urgent}%");
    }
}

#[test]
fn uploads_are_bulk_on_a_link_that_falls_short_of_its_rate() {
    for (percent, count) in [(80, 4), (60, 8), (30, 16)] {
        let mut link = Link::new(20);
        link.bytes_a_tick = link.bytes_a_tick * percent / 100;
        let uploads = link.fill(count);
        link.run(4000, &uploads, |_, _| {});
        let urgent = link.urgent_percent(&uploads);
        assert!(urgent <= 5, "{count} at {percent}%: {urgent}%");
    }
}

#[test]
fn an_upload_that_starves_in_the_bulk_lane_does_not_keep_the_others_urgent() {
    for count in [3, 5, 7] {
        let mut link = Link::new(20);
        link.reserved = Some(0);
        let mut uploads = link.fill(1);
        uploads.extend((0..count).map(|_| link.open()));
        link.run(3000, &uploads, |_, _| {});
        for sender in &mut link.senders {
            sender.sent = [0; 2];
        }
        link.run(1000, &uploads, |_, _| {});
        let urgent = link.urgent_percent(&uploads);
        assert!(urgent <= 5, "beside {count}: {urgent}%");
    }
}

#[test]
fn a_call_under_its_share_stays_urgent_with_whole_frames() {
    let mut link = Link::new(20);
    let (uploads, call) = (link.fill(3), link.open());
    link.run(10_000, &uploads, |link, tick| {
        let packets = if tick % 1980 == 0 { 26 } else { 9 };
        for _ in 0..packets * u32::from(tick % 33 == 0) {
            link.offer(call, 1242, false, None);
        }
    });
    assert_eq!(link.senders[call].sent[1], 0);
    assert!(link.senders[call].sent[0] > 3_000_000);
}

#[test]
fn a_quiet_connection_is_urgent_again_and_overtakes_nothing() {
    let mut link = Link::new(20);
    let mut uploads = link.fill(4);
    let connection = uploads.pop().unwrap();
    link.run(1000, &uploads, |_, _| {});
    link.run(3000, &uploads, |link, tick| {
        for _ in 0..34 * u32::from(tick % 250 == 0) {
            link.offer(connection, PACKET, true, None);
        }
    });
    let sender = &link.senders[connection];
    assert_eq!((sender.sent, sender.overtook), ([12 * 34 * PACKET, 0], 0));
}

#[test]
fn a_flood_of_new_flows_loses_the_lane_and_a_call_keeps_it() {
    let mut link = Link::new(12);
    let (uploads, call) = (link.fill(2), link.open());
    let (mut newest, mut dropped) = (call, 0);
    link.run(5000, &uploads, |link, tick| {
        if tick % 20 == 0 {
            assert_eq!(link.offer(call, 200, false, None), Some(Lane::Urgent));
        }
        if tick >= 1000 && tick % 5 == 0 {
            newest = link.open();
        }
        for _ in 0..2 * u32::from(tick >= 1000) {
            dropped += u32::from(link.offer(newest, PACKET, false, None).is_none());
        }
    });
    assert!(dropped > 7600, "{dropped} of 8000");
}

#[test]
fn a_call_that_begins_amid_a_flood_of_new_flows_gets_the_lane_once_it_is_no_longer_new() {
    let mut link = Link::new(20);
    let (uploads, call) = (link.fill(2), link.open());
    let mut newest = call;
    link.run(5000, &uploads, |link, tick| {
        link.flood_of_new_flows(&mut newest, tick);
        for _ in 0..9 * u32::from(tick >= 1000 && tick % 33 == 0) {
            link.offer(call, 1242, false, None);
        }
        if tick == 2500 {
            link.senders[call].sent = [0; 2];
        }
    });
    assert_eq!(link.urgent_percent(&[call]), 100);
}

#[test]
fn a_call_that_was_heavy_for_a_moment_is_not_kept_down_by_a_flood_of_new_flows() {
    let mut link = Link::new(20);
    let (uploads, call) = (link.fill(2), link.open());
    let mut newest = call;
    link.run(8000, &uploads, |link, tick| {
        link.flood_of_new_flows(&mut newest, tick);
        let packets = if tick == 990 { 80 } else { 9 };
        for _ in 0..packets * u32::from(tick % 33 == 0) {
            link.offer(call, 1242, false, None);
        }
        if tick == 4000 {
            assert_ne!(link.senders[call].sent[1], 0);
            link.senders[call].sent = [0; 2];
        }
    });
    assert_eq!(link.urgent_percent(&[call]), 100);
}

#[test]
fn one_flow_that_ignores_congestion_is_a_flood() {
    let mut link = Link::new(12);
    let (uploads, flood) = (link.fill(2), link.open());
    let mut dropped = 0;
    link.run(2000, &uploads, |link, _| {
        dropped += (0..2)
            .filter(|_| link.offer(flood, PACKET, false, None).is_none())
            .count();
    });
    assert!(dropped > 3000, "{dropped} of 4000");
}

#[test]
fn tcp_whose_rank_improves_waits_for_its_own_packets() {
    let mut link = Link::new(12);
    let connection = link.open();
    for _ in 0..40 {
        assert_eq!(
            link.offer(connection, PACKET, true, Some(90)),
            Some(Lane::Bulk)
        );
    }
    assert_eq!(
        link.offer(connection, PACKET, true, Some(10)),
        Some(Lane::Bulk)
    );
    link.run(50, &[], |_, _| {});
    assert_eq!(
        link.offer(connection, PACKET, true, Some(10)),
        Some(Lane::Urgent)
    );
    assert_eq!(link.senders[connection].overtook, 0);
}

#[test]
fn a_call_whose_rank_improves_leaves_a_standing_queue_after_half_a_second() {
    let mut link = Link::new(12);
    let (uploads, call) = (link.fill(8), link.open());
    link.offer(call, 200, false, Some(90));
    let mut moved = None;
    link.run(1000, &uploads, |link, tick| {
        if tick % 20 == 0 && link.offer(call, 200, false, Some(10)) == Some(Lane::Urgent) {
            moved.get_or_insert(tick);
        }
    });
    assert!(matches!(moved, Some(500..=540)), "{moved:?}");
}

#[test]
fn light_flows_leave_the_bulk_lane_its_part() {
    let mut link = Link::new(12);
    let upload = link.fill(1);
    let many: Vec<_> = (0..150).map(|_| link.open()).collect();
    let round = |link: &mut Link, tick| {
        link.offer(many[tick as usize % many.len()], PACKET, false, None);
    };
    link.run(6000, &upload, round);
    for sender in &mut link.senders {
        sender.sent = [0; 2];
    }
    link.run(6000, &upload, round);
    let urgent: u32 = link.senders.iter().map(|it| it.sent[0]).sum();
    let percent = urgent / (6000 * link.bytes_a_tick / 100);
    assert!((1..=88).contains(&percent), "{percent}%");
}

#[test]
fn heavy_flows_alone_keep_the_range_of_ranks_open() {
    let ranks: Vec<_> = (0..8).map(|it| las::stepped(las::HEAVY, it)).collect();
    assert_eq!(ranks[..2], [las::HEAVY - 1, las::HEAVY]);
    assert!(ranks[1..].iter().all(|it| *it == las::HEAVY));
}

#[test]
fn ranks_that_someone_chose_split_in_the_middle_of_the_recent_range() {
    let mut span = Span::default();
    assert_eq!(span.lane(40), Lane::Urgent);
    let lanes = [10, 20, 30, 40].map(|rank| span.lane(rank));
    assert_eq!(lanes, [Lane::Urgent, Lane::Urgent, Lane::Bulk, Lane::Bulk]);
    // The second is from a CPU that read the clock a moment before.
    for now in [8192, 8191, 16_000] {
        span.advance(now);
    }
    assert_eq!(span.lane(30), Lane::Bulk);
    span.advance(2 * 8192);
    assert_eq!(span.lane(30), Lane::Urgent);
}
