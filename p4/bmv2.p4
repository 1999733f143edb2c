// The same parser, routes and scheduler on BMv2's simple_switch, for people with no Tofino.

#include <core.p4>
#include <v1model.p4>

#include "queue/bmv2.p4"
#include "state/bmv2.p4"
#include "scheduler/rifo.p4"
#include "frame/entry.p4"
#include "frame/forward.p4"

parser SwitchParser(
        packet_in packet,
        out headers_t headers,
        inout metadata_t meta,
        inout standard_metadata_t standard) {
    Entry() entry;

    state start {
        entry.apply(packet, standard.ingress_port, headers);
        transition accept;
    }
}

control SwitchIngress(
        inout headers_t headers,
        inout metadata_t meta,
        inout standard_metadata_t standard) {
    RifoWorkerRoute() route_worker;
    Forward() forward;
    RifoQueueIngress() queue;
    Rifo() rifo;
    rifo_port_t port;
    rifo_length_t length;
    bit<1> drop = 0;

    apply {
        if (headers.worker.isValid()) {
            route_worker.apply(headers.worker, standard.ingress_port, port, drop);
        } else {
            forward.apply(headers.frame, port, drop);
        }
        queue.apply(headers.worker, port, length);
        rifo.apply(headers.frame.rifo, headers.frame.udp.destination_port, port, length, drop);
        standard.egress_spec = port;
        if (drop == 1) {
            mark_to_drop(standard);
        }
    }
}

control SwitchEgress(
        inout headers_t headers,
        inout metadata_t meta,
        inout standard_metadata_t standard) {
    RifoQueueEgress() queue;

    apply {
        queue.apply(headers.worker, standard);
    }
}

control NoChecksums(inout headers_t headers, inout metadata_t meta) {
    apply {}
}

control SwitchDeparser(packet_out packet, in headers_t headers) {
    apply {
        packet.emit(headers);
    }
}

V1Switch(
    SwitchParser(), NoChecksums(), SwitchIngress(), SwitchEgress(), NoChecksums(), SwitchDeparser()
) main;
