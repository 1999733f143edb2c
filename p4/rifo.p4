// RIFO for Tofino 1 and Tofino 2, in a switch that does nothing else but forward.
// docs/tofino.md says how to compile it and set it up.

#include <core.p4>
#if __TARGET_TOFINO__ == 1
#include <tna.p4>
#include "queue/tofino1.p4"
#else
#include <t2na.p4>
#include "queue/tofino2.p4"
#endif

#include "state/tofino.p4"
#include "scheduler/rifo.p4"
#include "frame/entry.p4"
#include "frame/forward.p4"

parser IngressParser(
        packet_in packet,
        out headers_t headers,
        out metadata_t meta,
        out ingress_intrinsic_metadata_t intrinsic) {
    Entry() entry;

    state start {
        packet.extract(intrinsic);
        packet.advance(PORT_METADATA_SIZE);
        entry.apply(packet, intrinsic.ingress_port, headers);
        transition accept;
    }
}

control Ingress(
        inout headers_t headers,
        inout metadata_t meta,
        in ingress_intrinsic_metadata_t intrinsic,
        in ingress_intrinsic_metadata_from_parser_t from_parser,
        inout ingress_intrinsic_metadata_for_deparser_t for_deparser,
        inout ingress_intrinsic_metadata_for_tm_t for_tm
#if __TARGET_TOFINO__ != 1
        , in ghost_intrinsic_metadata_t ghost
#endif
        ) {
    Forward() forward;
    RifoQueueIngress() queue;
    Rifo() rifo;
    rifo_length_t length;

#define PORT for_tm.ucast_egress_port
#define DROP for_deparser.drop_ctl[0:0]

#if __TARGET_TOFINO__ == 1
    RifoWorkerRoute() route_worker;

    apply {
        if (headers.worker.isValid()) {
            route_worker.apply(headers.worker, intrinsic.ingress_port, PORT, DROP);
        } else {
            forward.apply(headers.frame, PORT, DROP);
        }
        queue.apply(headers.worker, PORT, length);
#else
    apply {
        forward.apply(headers.frame, PORT, DROP);
        queue.apply(ghost, from_parser.global_tstamp, PORT, length);
#endif
        rifo.apply(headers.frame.rifo, headers.frame.udp.destination_port, PORT, length, DROP);
    }
}

control IngressDeparser(
        packet_out packet,
        inout headers_t headers,
        in metadata_t meta,
        in ingress_intrinsic_metadata_for_deparser_t for_deparser) {
    apply {
        packet.emit(headers);
    }
}

struct egress_headers_t {
#if __TARGET_TOFINO__ == 1
    rifo_worker_h worker;
#endif
}

parser EgressParser(
        packet_in packet,
        out egress_headers_t headers,
        out metadata_t meta,
        out egress_intrinsic_metadata_t intrinsic) {
    state start {
        packet.extract(intrinsic);
#if __TARGET_TOFINO__ == 1
        transition select(intrinsic.egress_port) {
            RIFO_WORKER_PORT &&& 0x7f : parse_worker;
            default : accept;
        }
    }

    state parse_worker {
        packet.extract(headers.worker);
#endif
        transition accept;
    }
}

control Egress(
        inout egress_headers_t headers,
        inout metadata_t meta,
        in egress_intrinsic_metadata_t intrinsic,
        in egress_intrinsic_metadata_from_parser_t from_parser,
        inout egress_intrinsic_metadata_for_deparser_t for_deparser,
        inout egress_intrinsic_metadata_for_output_port_t for_port) {
#if __TARGET_TOFINO__ == 1
    RifoQueueEgress() queue;

    apply {
        queue.apply(headers.worker, intrinsic);
    }
#else
    apply {}
#endif
}

control EgressDeparser(
        packet_out packet,
        inout egress_headers_t headers,
        in metadata_t meta,
        in egress_intrinsic_metadata_for_deparser_t for_deparser) {
    apply {
        packet.emit(headers);
    }
}

Pipeline(
    IngressParser(), Ingress(), IngressDeparser(),
    EgressParser(), Egress(), EgressDeparser()
#if __TARGET_TOFINO__ != 1
    , RifoGhost()
#endif
) pipe;

Switch(pipe) main;
