// Queue lengths on Tofino 1: the two registers that workers connect.

#include "workers.p4"

// A queue that is flushed reports nothing, and if its last length were B, no packet would get in to
// correct it. So a length counts as 0 once this many workers have read it: after 1 ms by default.
#define RIFO_MOST_READS 1000

struct rifo_depth_t {
    bit<32> reads;
    rifo_length_t length;
}

// At egress, the length as the latest packet left.
Register<rifo_depth_t, rifo_port_t>(RIFO_PORTS) rifo_depths;
// At ingress, the copy that the latest worker brought.
Register<rifo_length_t, rifo_port_t>(RIFO_PORTS) rifo_lengths;

control RifoQueueIngress(in rifo_worker_h worker, in rifo_port_t port, out rifo_length_t length) {
    RegisterAction<rifo_length_t, rifo_port_t, rifo_length_t>(rifo_lengths) load = {
        void apply(inout rifo_length_t stored, out rifo_length_t result) {
            result = stored;
        }
    };

    RegisterAction<rifo_length_t, rifo_port_t, rifo_length_t>(rifo_lengths) store = {
        void apply(inout rifo_length_t stored) {
            stored = worker.length;
        }
    };

    apply {
        if (!worker.isValid()) {
            length = load.execute(port);
        } else {
            length = 0;
            if (worker.filled == 1) {
                store.execute(worker.port);
            }
        }
    }
}

control RifoQueueEgress(inout rifo_worker_h worker, in egress_intrinsic_metadata_t intrinsic) {
    RegisterAction<rifo_depth_t, rifo_port_t, rifo_length_t>(rifo_depths) load = {
        void apply(inout rifo_depth_t stored, out rifo_length_t result) {
            if (stored.reads >= RIFO_MOST_READS) {
                stored.length = 0;
            } else {
                stored.reads = stored.reads + 1;
            }
            result = stored.length;
        }
    };

    RegisterAction<rifo_depth_t, rifo_port_t, rifo_length_t>(rifo_depths) store = {
        void apply(inout rifo_depth_t stored) {
            stored.reads = 0;
            stored.length = (rifo_length_t)intrinsic.deq_qdepth;
        }
    };

    action fill() {
        worker.length = load.execute(worker.port);
        worker.filled = 1;
    }

    apply {
        if (!worker.isValid()) {
            store.execute(intrinsic.egress_port);
        } else if (worker.filled == 0) {
            fill();
        }
    }
}
