//! Debts and lanes, on a model of a link with two lanes in strict order.

use std::collections::VecDeque;

use rifo_common::flow::share::{Arrival, Shares, Sums, Terms, Ticket};
use rifo_common::flow::{Fifo, Flow, Tick};
use rifo_common::lane::{Lane, Span};

const PACKET: u32 = 1500;

#[derive(Default)]
struct Sender {
    flow: Flow,
    queued: u32,
    /// Bytes by lane, urgent first.
    sent: [u32; 2],
    /// Its packets in the bulk lane.
    behind: u32,
    overtook: u32,
}

struct Link {
    bytes_a_tick: u32,
    terms: Terms,
    shares: Shares,
    sums: Sums,
    now: Tick,
    enqueued: u32,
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
            terms: Terms::new(u64::from(megabits) * 125_000).with_lanes(true),
            shares: Shares::default(),
            sums: Sums::default(),
            // So that every test crosses the clock's wrap.
            now: Tick::MAX - 3000,
            enqueued: 0,
            credit: 0,
            reserved: None,
            lanes: Default::default(),
            senders: Vec::new(),
        }
    }

    fn open(&mut self) -> usize {
        let mut sender = Sender::default();
        sender.flow.seen = self.now;
        self.senders.push(sender);
        self.senders.len() - 1
    }

    fn queued(&self) -> u32 {
        self.lanes.iter().flatten().map(|it| it.1).sum()
    }

    fn offer(&mut self, who: usize, length: u32, tcp: bool, rank: Option<u16>) -> Ticket {
        let (now, bytes, enqueued) = (self.now, self.queued(), self.enqueued);
        if self.sums.is_behind(now) {
            self.shares.advance(&mut self.sums, now, bytes, &self.terms);
        }
        let packet = Arrival {
            now,
            length,
            tcp,
            fifo: Fifo { bytes, enqueued },
        };
        let (sender, shares) = (&mut self.senders[who], &mut self.shares);
        let ticket = match rank {
            None => shares.by_history((&mut sender.flow, &mut self.sums), packet, &self.terms),
            Some(rank) => shares.by_rank(
                (&mut sender.flow, &mut self.sums),
                packet,
                (rank, Some(50)),
                &self.terms,
            ),
        };
        if ticket.greedy {
            return ticket;
        }
        self.sums.admitted(packet, &self.terms);
        if ticket.lane == Lane::Bulk {
            self.enqueued = enqueued.wrapping_add(length);
            sender.flow.position = self.enqueued;
            sender.behind += 1;
        } else {
            sender.overtook += u32::from(sender.behind != 0);
        }
        sender.queued += length;
        sender.sent[ticket.lane as usize] += length;
        self.lanes[ticket.lane as usize].push_back((who, length));
        ticket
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
                    && !self.offer(*upload, PACKET, true, None).greedy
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
        (link.reserved, link.terms) = (Some(0), link.terms.with_lanes(false));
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
    let (mut newest, mut greedy) = (call, 0);
    link.run(5000, &uploads, |link, tick| {
        if tick % 20 == 0 {
            assert_eq!(link.offer(call, 200, false, None).lane, Lane::Urgent);
        }
        if tick >= 1000 && tick % 5 == 0 {
            newest = link.open();
        }
        for _ in 0..2 * u32::from(tick >= 1000) {
            greedy += u32::from(link.offer(newest, PACKET, false, None).greedy);
        }
    });
    assert!(greedy > 7600, "{greedy} of 8000");
}

#[test]
fn one_flow_that_ignores_congestion_turns_greedy() {
    let mut link = Link::new(12);
    let (uploads, flood) = (link.fill(2), link.open());
    let mut greedy = 0;
    link.run(2000, &uploads, |link, _| {
        greedy += (0..2)
            .filter(|_| link.offer(flood, PACKET, false, None).greedy)
            .count();
    });
    assert!(greedy > 3000, "{greedy} of 4000");
}

#[test]
fn tcp_whose_rank_improves_waits_for_its_own_packets() {
    let mut link = Link::new(12);
    let connection = link.open();
    for _ in 0..40 {
        assert_eq!(
            link.offer(connection, PACKET, true, Some(90)).lane,
            Lane::Bulk
        );
    }
    assert_eq!(
        link.offer(connection, PACKET, true, Some(10)).lane,
        Lane::Bulk
    );
    link.run(50, &[], |_, _| {});
    assert_eq!(
        link.offer(connection, PACKET, true, Some(10)).lane,
        Lane::Urgent
    );
    assert_eq!(link.senders[connection].overtook, 0);
}

#[test]
fn ranks_that_someone_chose_split_in_the_middle_of_the_recent_range() {
    let mut span = Span::default();
    assert_eq!(span.lane(40), Lane::Urgent);
    let lanes = [10, 20, 30, 40].map(|rank| span.lane(rank));
    assert_eq!(lanes, [Lane::Urgent, Lane::Urgent, Lane::Bulk, Lane::Bulk]);
    span.turn();
    assert_eq!(span.lane(30), Lane::Bulk);
    span.turn();
    assert_eq!(span.lane(30), Lane::Urgent);
}
