// Tells workers from frames, on the targets that have workers.

#include "parser.p4"

struct headers_t {
#ifdef RIFO_WORKER_PORT
    rifo_worker_h worker;
#endif
    frame_t frame;
}

struct metadata_t {}

parser Entry(packet_in packet, in rifo_port_t ingress_port, out headers_t headers) {
    FrameParser() frame_parser;

    state start {
        transition select(ingress_port) {
#ifdef RIFO_WORKER_PORT
            RIFO_WORKER_PORT &&& 0x7f : parse_worker;
#endif
            default : parse_frame;
        }
    }

#ifdef RIFO_WORKER_PORT
    state parse_worker {
        packet.extract(headers.worker);
        transition accept;
    }
#endif

    state parse_frame {
        frame_parser.apply(packet, headers.frame);
        transition accept;
    }
}
