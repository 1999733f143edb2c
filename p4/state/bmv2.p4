// The scheduler's registers and counters on BMv2. Its registers hold plain numbers, so Counter is
// the upper half of a word and the rank the lower.

#include "../scheduler/types.p4"
#include "../scheduler/track.p4"

register<bit<64>>(RIFO_PORTS) rifo_min;
register<bit<64>>(RIFO_PORTS) rifo_max;

#define RIFO_COUNTER counter(RIFO_PORTS, CounterType.packets_and_bytes)
#define RIFO_COUNT(counter, port) counter.count((bit<32>)port)

control RifoRange(
        in rifo_port_t port,
        in rifo_rank_t rank,
        in bit<32> tracking_range,
        out rifo_rank_t lowest,
        out rifo_rank_t highest) {
    bit<64> word;
    rifo_bound_t bound;

    apply {
        rifo_min.read(word, (bit<32>)port);
        bound = {word[63:32], word[31:0]};
        rifo_lower(bound, (bit<32>)rank, tracking_range);
        rifo_min.write((bit<32>)port, bound.counter ++ bound.rank);
        lowest = (rifo_rank_t)bound.rank;

        rifo_max.read(word, (bit<32>)port);
        bound = {word[63:32], word[31:0]};
        rifo_raise(bound, (bit<32>)rank, tracking_range);
        rifo_max.write((bit<32>)port, bound.counter ++ bound.rank);
        highest = (rifo_rank_t)bound.rank;
    }
}
