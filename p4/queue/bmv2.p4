// Queue lengths on BMv2. Ingress can read a register that egress writes, so it needs no workers.
// It serves them all the same, so that their logic runs somewhere other than on a switch.

#include "workers.p4"

register<rifo_length_t>(RIFO_PORTS) rifo_lengths;

control RifoQueueIngress(in rifo_worker_h worker, in rifo_port_t port, out rifo_length_t length) {
    apply {
        rifo_lengths.read(length, (bit<32>)port);
        if (worker.isValid() && worker.filled == 1) {
            rifo_lengths.write((bit<32>)worker.port, worker.length);
        }
    }
}

control RifoQueueEgress(inout rifo_worker_h worker, in standard_metadata_t standard) {
    @name(".watch_port") action watch_port() {
        rifo_lengths.write((bit<32>)standard.egress_port, (rifo_length_t)standard.deq_qdepth);
    }

    @name(".rifo_ports") table ports {
        key = { standard.egress_port : exact @name("port"); }
        actions = {
            watch_port;
            @defaultonly NoAction;
        }
        const default_action = NoAction();
        size = RIFO_PORTS;
    }

    apply {
        if (!worker.isValid()) {
            ports.apply();
        } else if (worker.filled == 0) {
            rifo_lengths.read(worker.length, (bit<32>)worker.port);
            worker.filled = 1;
        }
    }
}
