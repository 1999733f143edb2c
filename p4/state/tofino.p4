// The scheduler's registers and counters on Tofino. Each pipe has its own.

#include "../scheduler/types.p4"
#include "../scheduler/track.p4"

Register<rifo_bound_t, rifo_port_t>(RIFO_PORTS) rifo_min;
Register<rifo_bound_t, rifo_port_t>(RIFO_PORTS) rifo_max;

#define RIFO_COUNTER Counter<bit<64>, rifo_port_t>(RIFO_PORTS, CounterType_t.PACKETS_AND_BYTES)
#define RIFO_COUNT(counter, port) counter.count(port)

control RifoRange(
        in rifo_port_t port,
        in rifo_rank_t rank,
        in bit<32> tracking_range,
        out rifo_rank_t lowest,
        out rifo_rank_t highest) {
    RegisterAction<rifo_bound_t, rifo_port_t, bit<32>>(rifo_min) lower = {
        void apply(inout rifo_bound_t bound, out bit<32> result) {
            rifo_lower(bound, (bit<32>)rank, tracking_range);
            result = bound.rank;
        }
    };

    RegisterAction<rifo_bound_t, rifo_port_t, bit<32>>(rifo_max) raise = {
        void apply(inout rifo_bound_t bound, out bit<32> result) {
            rifo_raise(bound, (bit<32>)rank, tracking_range);
            result = bound.rank;
        }
    };

    action track_min() {
        lowest = (rifo_rank_t)lower.execute(port);
    }

    action track_max() {
        highest = (rifo_rank_t)raise.execute(port);
    }

    apply {
        track_min();
        track_max();
    }
}
