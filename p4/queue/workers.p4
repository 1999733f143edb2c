// Tofino 1 knows a queue's length only at egress, so worker packets carry it to ingress.
//
// Each pipe's packet generator makes one worker for every watched port, again and again. In the
// port's own pipe the worker goes out through the recirculation port, and egress fills in the
// length. It then visits the ingress of each pipe in turn, and the last one drops it. A worker that
// is lost costs one update.
//
// Nothing in a packet makes it a worker: only its arrival on a recirculation port does.

#include "../scheduler/types.p4"

// The low seven bits of each pipe's recirculation port, which is also the generator's.
#define RIFO_WORKER_PORT 68

header rifo_worker_h {
    // The generator's own header, whose last field counts the packets of a batch.
    bit<32> generator;
    bit<16> number;
    // The rest starts out as zeros.
    bit<8> filled;
    bit<7> unused;
    rifo_port_t port;
    rifo_length_t length;
}

control RifoWorkerRoute(
        inout rifo_worker_h worker,
        in rifo_port_t ingress_port,
        out rifo_port_t egress_port,
        inout bit<1> drop) {
    @name(".send_worker") action send_worker(rifo_port_t watched, rifo_port_t via) {
        worker.port = watched;
        egress_port = via;
    }

    @name(".retire_worker") action retire_worker() {
        egress_port = ingress_port;
        drop = 1;
    }

    @name(".rifo_workers") table workers {
        key = {
            ingress_port : exact @name("arrived_on");
            worker.number[8:0] : exact @name("number");
            worker.filled[0:0] : exact @name("filled");
        }
        actions = {
            send_worker;
            @defaultonly retire_worker;
        }
        const default_action = retire_worker();
        size = 2048;
    }

    apply {
        workers.apply();
    }
}
