//! The event loop: ports send, links deliver, flows answer, and timers run out.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use crate::agenda::{Agenda, HORIZON};
use crate::fabric::{BACK, Fabric, HOST, Route};
use crate::packet::{NEVER, Packet, Time};
use crate::report::{Completion, Counts};
use crate::scheduler::Scheduler;
use crate::transport::{Receiver, Sender, Timeout, Transport};
use crate::workload::Arrival;

/// Where ranks come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ranking {
    /// The sender's bytes remaining.
    Remaining,
    /// Each port's start tags.
    Start,
    /// How far a start tag is ahead of the port's virtual time, which unlike the tag stays small.
    Lead,
}

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub transport: (Transport, Timeout),
    pub accept_early_data: bool,
    pub ranking: Ranking,
    pub rank_shift: u8,
    /// A packet that finds this many bytes queued is marked.
    pub mark_from: u64,
}

struct Port<S> {
    scheduler: S,
    /// The packet on its way out, which is no longer in the queue.
    sending: Option<Packet>,
    queued_bytes: u64,
    byte_time: f64,
    /// The start tag of the latest packet to be sent.
    virtual_time: u64,
}

struct Flow {
    route: Route,
    sender: Sender,
    receiver: Receiver,
    /// The time of its entry in `timers`. A later deadline waits until that entry comes up.
    alarm: Time,
    started: Time,
    finished: Option<Time>,
    /// Its finish tag at each port of its route.
    tags: [u64; 2 * BACK as usize],
}

pub struct Network<S> {
    policy: Policy,
    delay: Time,
    now: Time,
    ports: Vec<Port<S>>,
    flows: Vec<Flow>,
    agenda: Agenda,
    /// Every link has the same delay, so packets arrive in the order in which they left.
    on_links: VecDeque<(Time, Packet)>,
    timers: BinaryHeap<Reverse<(Time, u32)>>,
    outbox: Vec<Packet>,
    pub counts: Counts,
}

impl<S: Scheduler> Network<S> {
    /// Every port gets a copy of `scheduler`, those of the hosts too.
    pub fn new(fabric: &Fabric, scheduler: &S, policy: Policy) -> Self {
        let port = |byte_time| Port {
            scheduler: scheduler.clone(),
            sending: None,
            queued_bytes: 0,
            byte_time,
            virtual_time: 0,
        };
        let ports: Vec<_> = fabric.byte_times().map(port).collect();
        Self {
            policy,
            delay: fabric.link_delay(),
            now: 0,
            agenda: Agenda::new(ports.len()),
            ports,
            flows: Vec::new(),
            on_links: VecDeque::new(),
            timers: BinaryHeap::new(),
            outbox: Vec::new(),
            counts: Counts::default(),
        }
    }

    /// Runs up to the flow's time, and starts it.
    pub fn start(&mut self, arrival: &Arrival) {
        self.run_until(arrival.time);
        let number = self.flows.len() as u32;
        self.flows.push(Flow {
            route: arrival.route,
            sender: Sender::open(
                number,
                arrival.bytes,
                self.policy.transport,
                self.now,
                &mut self.outbox,
            ),
            receiver: Receiver::new(self.policy.accept_early_data),
            alarm: NEVER,
            started: self.now,
            finished: None,
            tags: Default::default(),
        });
        self.after_sender(number);
    }

    /// `end` is below [`HORIZON`].
    pub fn run_until(&mut self, end: Time) {
        loop {
            let (sent, port) = self.agenda.first();
            let arrives = self.on_links.front().map_or(NEVER, |(time, _)| *time);
            let rings = self.timers.peek().map_or(NEVER, |Reverse((time, _))| *time);
            self.now = sent.min(arrives).min(rings).min(end);
            if self.now == sent {
                self.finish_sending(port);
            } else if self.now == arrives
                && let Some((_, packet)) = self.on_links.pop_front()
            {
                self.arrive(packet);
            } else if self.now == rings
                && let Some(Reverse((_, flow))) = self.timers.pop()
            {
                self.ring(flow);
            } else {
                return;
            }
        }
    }

    fn finish_sending(&mut self, number: u16) {
        let port = &mut self.ports[usize::from(number)];
        if let Some(mut packet) = port.sending.take() {
            packet.hop += 1;
            self.on_links.push_back((self.now + self.delay, packet));
            self.counts.transmissions += 1;
        }
        self.send_next(number);
    }

    fn send_next(&mut self, number: u16) {
        let port = &mut self.ports[usize::from(number)];
        port.sending = port.scheduler.take();
        let done = port.sending.map_or(HORIZON, |packet| {
            port.queued_bytes -= u64::from(packet.bytes);
            port.virtual_time = packet.rank;
            (self.now + Time::from((f64::from(packet.bytes) * port.byte_time) as u32)).min(HORIZON)
        });
        self.agenda.set(number, done);
    }

    fn arrive(&mut self, packet: Packet) {
        let flow = &mut self.flows[packet.flow as usize];
        if flow.route[usize::from(packet.hop)] != HOST {
            return self.enqueue(packet);
        }
        self.counts.delivered += 1;
        if flow.finished.is_some() {
            return;
        }
        if packet.hop > BACK {
            flow.sender.receive(&packet, self.now, &mut self.outbox);
            flow.finished = flow.sender.is_done().then_some(self.now);
            self.after_sender(packet.flow);
        } else if let Some(answer) = flow.receiver.answer(&packet) {
            self.counts.sent += 1;
            self.enqueue(Packet {
                hop: BACK,
                ..answer
            });
        }
    }

    fn enqueue(&mut self, mut packet: Packet) {
        let (flow, hop) = (
            &mut self.flows[packet.flow as usize],
            usize::from(packet.hop),
        );
        let number = flow.route[hop];
        let port = &mut self.ports[usize::from(number)];
        let Policy {
            ranking,
            rank_shift,
            mark_from,
            ..
        } = self.policy;
        if ranking != Ranking::Remaining {
            packet.rank = flow.tags[hop].max(port.virtual_time);
            flow.tags[hop] = packet.rank + u64::from(packet.bytes);
        }
        let origin = if ranking == Ranking::Lead {
            port.virtual_time
        } else {
            0
        };
        packet.marked |= packet.hop < BACK && port.queued_bytes >= mark_from;
        port.queued_bytes += u64::from(packet.bytes);
        if let Some(lost) = port
            .scheduler
            .offer(packet, (packet.rank - origin) >> rank_shift)
        {
            port.queued_bytes -= u64::from(lost.bytes);
            // A flow is not charged for service that it did not get.
            let tag = &mut self.flows[lost.flow as usize].tags[usize::from(lost.hop)];
            *tag = tag.saturating_sub(lost.bytes.into());
            self.counts.dropped += 1;
        }
        if port.sending.is_none() {
            self.send_next(number);
        }
    }

    fn ring(&mut self, number: u32) {
        let flow = &mut self.flows[number as usize];
        if flow.alarm != self.now {
            return;
        }
        flow.alarm = NEVER;
        if flow.sender.deadline <= self.now {
            self.counts.timeouts += 1;
            flow.sender.time_out(self.now, &mut self.outbox);
        }
        self.after_sender(number);
    }

    /// Sends what the sender has made, and sees to its timer.
    fn after_sender(&mut self, number: u32) {
        for index in 0..self.outbox.len() {
            self.counts.sent += 1;
            self.enqueue(self.outbox[index]);
        }
        self.outbox.clear();
        let flow = &mut self.flows[number as usize];
        if flow.sender.deadline < flow.alarm {
            flow.alarm = flow.sender.deadline;
            self.timers.push(Reverse((flow.alarm, number)));
        }
    }

    pub fn completions(&self) -> Vec<Completion> {
        let of = |flow: &Flow| Completion {
            bytes: flow.sender.bytes,
            took: flow.finished.map(|end| end - flow.started),
        };
        self.flows.iter().map(of).collect()
    }

    /// Counts the packets that are still in the fabric, by taking them out of it.
    pub fn into_counts(mut self) -> Counts {
        let held = |port: &mut Port<S>| {
            port.sending.iter().count() + std::iter::from_fn(|| port.scheduler.take()).count()
        };
        let in_flight = self.ports.iter_mut().map(held).sum::<usize>() + self.on_links.len();
        Counts {
            in_flight: in_flight as u64,
            ..self.counts
        }
    }
}
