//! What a port does with the packets that wait for it.

mod admission;
mod lanes;
mod ordering;

pub use self::admission::{Aifo, Fifo, Lenient, Rifo, TailDrop};
pub use self::lanes::{Packs, TwoLanes};
pub use self::ordering::{Afq, Pifo, SpPifo};
use crate::packet::Packet;

pub trait Scheduler: Clone {
    /// Takes a packet of this rank. Returns the one that is lost, which may be another.
    fn offer(&mut self, packet: Packet, rank: u64) -> Option<Packet>;
    /// The packet to send next.
    fn take(&mut self) -> Option<Packet>;
}

#[cfg(test)]
mod tests {
    use rifo_common::rule::{Arithmetic, Params};

    use super::*;

    /// Offers packets of these ranks, and then empties the queue. Returns the ranks that were lost,
    /// and those that left.
    fn trace(mut scheduler: impl Scheduler, ranks: &[u64]) -> [Vec<u64>; 2] {
        let offer = |rank: &u64| {
            scheduler.offer(
                Packet {
                    rank: *rank,
                    flow: *rank as u32,
                    bytes: 1500,
                    ..Packet::default()
                },
                *rank,
            )
        };
        let lost = ranks.iter().filter_map(offer).map(|it| it.rank).collect();
        [
            lost,
            std::iter::from_fn(|| scheduler.take())
                .map(|it| it.rank)
                .collect(),
        ]
    }

    const RULE: Params = Params {
        tracking_range: 100,
        buffer: 4,
        guaranteed: 0,
        arithmetic: Arithmetic::Exact,
    };

    #[test]
    fn tail_drop_loses_the_latest() {
        assert_eq!(
            trace(Fifo::new(TailDrop, 2), &[5, 9, 1]),
            [vec![1], vec![5, 9]]
        );
    }

    /// With ranks from 0 to 8, a queue of 1, 2 and 3 admits up to 6, 4 and 2. Rounded down to powers
    /// of two, it admits up to 7, 7 and 3.
    #[test]
    fn rifo_narrows_as_the_queue_fills() {
        let ranks = [0, 8, 7, 6, 5, 4, 3, 2, 0];
        assert_eq!(
            trace(Fifo::new(Rifo::new(RULE), 4), &ranks),
            [vec![8, 7, 5, 3, 0], vec![0, 6, 4, 2]]
        );
        let rounded = Rifo::new(Params {
            arithmetic: Arithmetic::Pow2,
            ..RULE
        });
        assert_eq!(
            trace(Fifo::new(rounded, 4), &ranks),
            [vec![8, 5, 4, 2, 0], vec![0, 7, 6, 3]]
        );
    }

    /// The same range admits up to 2, 4 and 6.
    #[test]
    fn the_lenient_rule_widens_as_the_queue_fills() {
        let ranks = [0, 8, 3, 2, 5, 4, 7, 6];
        assert_eq!(
            trace(Fifo::new(Lenient::new(RULE), 4), &ranks),
            [vec![8, 3, 5, 7], vec![0, 2, 4, 6]]
        );
    }

    /// 5 is above the whole window, with 3/4 of the queue free. 3 is above half of [1, 5], and
    /// 4 above two thirds of [1, 5, 3] with only half free. 2 is above a quarter of [1, 5, 3, 4].
    #[test]
    fn aifo_holds_the_quantile_against_the_free_share() {
        assert_eq!(
            trace(Fifo::new(Aifo::new(RULE, 4, 1), 4), &[1, 5, 3, 4, 2]),
            [vec![5, 4], vec![1, 3, 2]]
        );
        // Sampling one in three, the window is [1] until 4 has been judged.
        assert_eq!(
            trace(Fifo::new(Aifo::new(RULE, 4, 3), 4), &[1, 5, 3, 4, 2]),
            [vec![5, 3, 4], vec![1, 2]]
        );
    }

    /// The verdicts are those of one lane. 6 and 4 are in the upper part of the range.
    #[test]
    fn two_lanes_change_the_order_and_no_verdict() {
        let ranks = [0, 8, 7, 6, 5, 4, 3, 2, 0];
        assert_eq!(
            trace(TwoLanes::new(Rifo::new(RULE)), &ranks),
            [vec![8, 7, 5, 3, 0], vec![0, 2, 6, 4]]
        );
    }

    #[test]
    fn the_bulk_lane_gets_every_eighth_turn() {
        let rule = Params {
            buffer: 20,
            guaranteed: 20,
            ..RULE
        };
        let ranks = [&[0, 9, 9][..], &[0; 9]].concat();
        let [_, left] = trace(TwoLanes::new(Rifo::new(rule)), &ranks);
        assert_eq!(left, [0, 0, 0, 0, 0, 0, 0, 9, 0, 0, 0, 9]);
    }

    /// Two queues of two. 5 finds an empty window, and 1 is below all of it. 3 is above half of
    /// [5, 1] with half the room free, which only the second queue's share covers. 4 is above two
    /// thirds with a quarter free. 0 would take the first queue, which is full.
    #[test]
    fn packs_gives_each_queue_a_share_of_the_free_room() {
        assert_eq!(
            trace(Packs::new(Aifo::new(RULE, 4, 1), 2, 2), &[5, 1, 3, 4, 0]),
            [vec![4], vec![5, 1, 3, 0]]
        );
    }

    #[test]
    fn pifo_sorts_and_pushes_the_worst_out() {
        assert_eq!(
            trace(Pifo::new(3), &[5, 9, 7, 1, 8]),
            [vec![9, 8], vec![1, 5, 7]]
        );
    }

    /// 3 and 4 raise the second bound to 4. 2 sets the first, and 1 undercuts it, which lowers the
    /// second to 3. So 3 joins the second queue, and fills it.
    #[test]
    fn sp_pifo_pushes_bounds_up_and_down() {
        assert_eq!(
            trace(SpPifo::new(2, 3), &[3, 4, 2, 1, 3, 5]),
            [vec![5], vec![2, 1, 3, 4, 3]]
        );
    }

    /// Rounds of 10: 25 is in round 2, 12 and 11 in round 1, and 30 beyond the last.
    #[test]
    fn afq_sorts_by_round_only() {
        assert_eq!(
            trace(Afq::new(3, 10, 5), &[0, 25, 12, 30, 11, 3, 4]),
            [vec![30, 4], vec![0, 3, 12, 11, 25]]
        );
    }
}
