//! `NewReno` with a handshake and selective acknowledgements, counted in segments.
//!
//! It behaves as the transport of Netbench does, so that figures can be compared. Where that is
//! not what the RFCs say, a comment points it out.

use crate::packet::{HEADERS, Kind, MSS, NEVER, Packet, Time};

/// 65535 bytes.
const LARGEST_WINDOW: f64 = 65_535.0 / MSS as f64;
const FIRST_THRESHOLD: f64 = 30.0;
const LEAST_THRESHOLD: f64 = 2.0;
/// The weight of the latest window in DCTCP's estimate.
const GAIN: f64 = 1.0 / 16.0;
/// A second, so that doubling cannot overflow.
const LONGEST_TIMEOUT: Time = crate::packet::SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Transport {
    /// Starts with a window of 30 segments and a timeout of 96.384 us
    Pfabric,
    /// Starts with a window of 3 segments and a timeout of 300 us
    Newreno,
    /// As newreno, and cuts its window in step with the share of packets marked
    Dctcp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Timeout {
    /// Follows the round trip with no lower bound, and doubles when it runs out
    Adaptive,
    /// Keeps its first value
    Fixed,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Receiver {
    /// Netbench discards data that overtakes the handshake's third packet. Under SRPT a PIFO makes
    /// that the rule, since later segments have lower ranks.
    established: bool,
    expected: u32,
    received: u64,
}

impl Receiver {
    pub fn new(accepts_early_data: bool) -> Self {
        Self {
            established: accepts_early_data,
            ..Self::default()
        }
    }

    pub fn answer(&mut self, packet: &Packet) -> Option<Packet> {
        self.established |= packet.kind == Kind::Established;
        let kind = match packet.kind {
            Kind::Syn => Kind::SynAck,
            Kind::Data if self.established => Kind::Ack,
            _ => return None,
        };
        if kind == Kind::Ack && packet.sequence >= self.expected {
            self.received |= 1 << (packet.sequence - self.expected);
            let in_order = self.received.trailing_ones();
            self.expected += in_order;
            self.received = self.received.unbounded_shr(in_order);
        }
        Some(Packet {
            kind,
            rank: 0,
            bytes: HEADERS,
            sequence: self.expected,
            received: self.received,
            ..*packet
        })
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Marks {
    share: f64,
    acknowledged: u32,
    marked: u32,
    window_end: u32,
}

#[derive(Debug)]
pub struct Sender {
    pub bytes: u64,
    /// When the retransmission timer runs out.
    pub deadline: Time,
    flow: u32,
    segments: u32,
    established: bool,
    /// The first segment that is not acknowledged, the next to send, and the end of all sent.
    oldest: u32,
    next: u32,
    highest: u32,
    /// Bit `n` says that segment `oldest + n` has arrived.
    received: u64,
    window: f64,
    threshold: f64,
    duplicates: u32,
    recovering: bool,
    /// `highest` when the latest fast recovery began.
    recover: u32,
    /// The smoothed round trip, and its deviation.
    round_trip: Option<(f64, f64)>,
    timeout: Time,
    adaptive: bool,
    marks: Option<Marks>,
}

impl Sender {
    /// Sends the SYN.
    pub fn open(
        flow: u32,
        bytes: u64,
        kind: (Transport, Timeout),
        now: Time,
        out: &mut Vec<Packet>,
    ) -> Self {
        let (window, timeout) = match kind.0 {
            Transport::Pfabric => (FIRST_THRESHOLD, 96_384_000),
            Transport::Newreno | Transport::Dctcp => (3.0, 300_000_000),
        };
        let mut sender = Self {
            bytes,
            deadline: NEVER,
            flow,
            segments: bytes.div_ceil(MSS) as u32,
            established: false,
            oldest: 0,
            next: 0,
            highest: 0,
            received: 0,
            window,
            threshold: FIRST_THRESHOLD,
            duplicates: 0,
            recovering: false,
            recover: 0,
            round_trip: None,
            timeout,
            adaptive: kind.1 == Timeout::Adaptive,
            marks: (kind.0 == Transport::Dctcp).then(Marks::default),
        };
        sender.send(Kind::Syn, 0, now, out);
        sender
    }

    pub fn is_done(&self) -> bool {
        self.oldest == self.segments
    }

    /// Every packet restarts the timer.
    fn send(&mut self, kind: Kind, sequence: u32, now: Time, out: &mut Vec<Packet>) {
        let rank = self.bytes - u64::from(sequence) * MSS;
        let payload = if kind == Kind::Data {
            rank.min(MSS) as u16
        } else {
            0
        };
        out.push(Packet {
            rank,
            sent: now,
            flow: self.flow,
            sequence,
            bytes: HEADERS + payload,
            kind,
            ..Packet::default()
        });
        self.deadline = now + self.timeout;
    }

    /// Sends the next segment that has not arrived, if it is within `room` of the oldest.
    fn send_next(&mut self, room: u32, now: Time, out: &mut Vec<Packet>) -> bool {
        self.next += self
            .received
            .unbounded_shr(self.next - self.oldest)
            .trailing_ones();
        let fits = self.next < self.segments.min(self.oldest + room);
        if fits {
            self.send(Kind::Data, self.next, now, out);
            self.next += 1;
            self.highest = self.highest.max(self.next);
        }
        fits
    }

    fn fill_window(&mut self, now: Time, out: &mut Vec<Packet>) {
        while self.send_next(self.window.min(LARGEST_WINDOW) as u32, now, out) {}
    }

    fn halve_threshold(&mut self) {
        self.threshold = (f64::from(self.next - self.oldest) / 2.0).max(LEAST_THRESHOLD);
    }

    pub fn time_out(&mut self, now: Time, out: &mut Vec<Packet>) {
        self.halve_threshold();
        (self.window, self.recovering, self.round_trip) = (1.0, false, None);
        if self.adaptive {
            self.timeout = (2 * self.timeout).min(LONGEST_TIMEOUT);
        }
        if self.established {
            if self.oldest == 0 && self.received == 0 {
                // It may be what was lost. This stands in for the receiver's own timer.
                self.send(Kind::Established, 0, now, out);
            }
            self.next = self.oldest;
            self.fill_window(now, out);
        } else {
            self.send(Kind::Syn, 0, now, out);
        }
    }

    pub fn receive(&mut self, packet: &Packet, now: Time, out: &mut Vec<Packet>) {
        if packet.kind == Kind::SynAck {
            if !std::mem::replace(&mut self.established, true) {
                self.send(Kind::Established, 0, now, out);
                self.fill_window(now, out);
            }
            return;
        }
        self.measure((now - packet.sent) as f64);
        let newly = packet.sequence.saturating_sub(self.oldest);
        let late = self.oldest.saturating_sub(packet.sequence);
        self.received = self.received.unbounded_shr(newly) | packet.received.unbounded_shr(late);
        if newly > 0 {
            self.advance(packet, newly, now, out);
        } else if late == 0 && self.oldest > 0 {
            // Netbench counts no duplicates until some data is acknowledged.
            self.duplicate(now, out);
        }
        self.heed_marks(packet.marked, newly);
        self.fill_window(now, out);
        if self.is_done() {
            self.deadline = NEVER;
        } else if newly > 0 && !self.recovering {
            self.deadline = now + self.timeout;
        }
    }

    fn measure(&mut self, sample: f64) {
        let (mean, deviation) =
            self.round_trip
                .map_or((sample, sample / 2.0), |(mean, deviation)| {
                    (
                        0.875 * mean + 0.125 * sample,
                        0.75 * deviation + 0.25 * (mean - sample).abs(),
                    )
                });
        self.round_trip = Some((mean, deviation));
        if self.adaptive {
            self.timeout = (mean + 4.0 * deviation) as Time;
        }
    }

    fn advance(&mut self, packet: &Packet, newly: u32, now: Time, out: &mut Vec<Packet>) {
        let flight = f64::from(self.next - self.oldest);
        self.oldest = packet.sequence;
        self.next = self.next.max(self.oldest);
        self.duplicates = 0;
        if self.recovering && self.oldest < self.recover {
            self.window = (self.window - f64::from(newly) + 1.0).max(1.0);
            return self.send(Kind::Data, self.oldest, now, out);
        }
        if std::mem::take(&mut self.recovering) {
            self.window = self.threshold.min(flight + 1.0);
        }
        if !(packet.marked && self.marks.is_some()) {
            let step = if self.window < self.threshold {
                1.0
            } else {
                1.0 / self.window
            };
            self.window = (self.window + step).min(LARGEST_WINDOW);
        }
    }

    fn duplicate(&mut self, now: Time, out: &mut Vec<Packet>) {
        self.duplicates += 1;
        if self.recovering {
            self.window += 1.0;
        } else if self.duplicates < 3 {
            self.send_next(u64::BITS, now, out);
        } else if self.duplicates == 3 && self.oldest > self.recover {
            self.halve_threshold();
            (self.window, self.recovering, self.recover) =
                (self.threshold + 3.0, true, self.highest);
            self.send(Kind::Data, self.oldest, now, out);
        }
    }

    fn heed_marks(&mut self, marked: bool, newly: u32) {
        let Some(marks) = &mut self.marks else { return };
        marks.acknowledged += newly;
        marks.marked += u32::from(marked) * newly;
        if self.oldest >= marks.window_end && marks.acknowledged > 0 {
            let latest = f64::from(marks.marked) / f64::from(marks.acknowledged);
            let share = (1.0 - GAIN) * marks.share + GAIN * latest;
            *marks = Marks {
                share,
                window_end: self.oldest + self.window as u32,
                ..Marks::default()
            };
        }
        // Netbench cuts for every echo, where RFC 8257 cuts once a window.
        if marked {
            self.window = (self.window * (1.0 - marks.share / 2.0)).max(1.0);
            self.threshold = self.window.max(LEAST_THRESHOLD);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The segments of a flow in the order sent, over a path that keeps order and loses the first
    /// copies of `lost`; and the number of timeouts.
    fn transfer(segments: u64, lost: &[u32]) -> (Vec<u32>, u32) {
        let (mut wire, mut receiver, mut lost) = (Vec::new(), Receiver::default(), lost.to_vec());
        let mut sender = Sender::open(
            0,
            segments * MSS,
            (Transport::Newreno, Timeout::Fixed),
            0,
            &mut wire,
        );
        let (mut order, mut timeouts) = (Vec::new(), 0);
        while !sender.is_done() {
            if wire.is_empty() {
                timeouts += 1;
                sender.time_out(0, &mut wire);
            }
            let packet = wire.remove(0);
            order.extend((packet.kind == Kind::Data).then_some(packet.sequence));
            if packet.kind == Kind::Data && lost.contains(&packet.sequence) {
                lost.retain(|it| *it != packet.sequence);
            } else if let Some(answer) = receiver.answer(&packet) {
                sender.receive(&answer, 0, &mut wire);
            }
        }
        (order, timeouts)
    }

    #[test]
    fn three_duplicates_repair_a_loss_and_the_timer_repairs_the_tail() {
        assert_eq!(transfer(7, &[]), (vec![0, 1, 2, 3, 4, 5, 6], 0));
        assert_eq!(transfer(7, &[2]), (vec![0, 1, 2, 3, 4, 5, 6, 2], 0));
        assert_eq!(transfer(7, &[2, 4]), (vec![0, 1, 2, 3, 4, 5, 6, 2, 4], 0));
        assert_eq!(transfer(7, &[4]), (vec![0, 1, 2, 3, 4, 5, 6, 4], 1));
    }

    #[test]
    fn a_mark_costs_dctcp_half_its_estimate_and_newreno_nothing() {
        let window = |transport| {
            let mut sender =
                Sender::open(0, 99 * MSS, (transport, Timeout::Fixed), 0, &mut Vec::new());
            for (kind, sequence) in [(Kind::SynAck, 0), (Kind::Ack, 1)] {
                sender.receive(
                    &Packet {
                        kind,
                        sequence,
                        marked: true,
                        ..Packet::default()
                    },
                    0,
                    &mut Vec::new(),
                );
            }
            (sender.window * 32.0) as u32
        };
        assert_eq!(
            [Transport::Newreno, Transport::Dctcp].map(window),
            [4 * 32, 3 * 31]
        );
    }
}
