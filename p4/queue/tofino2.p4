// Queue lengths on Tofino 2, whose traffic manager reports each change to a ghost thread.
//
// That thread runs beside ingress, and the two cannot use one register in the same cycle. So there
// are two, and the hardware's `ping_pong` bit says which is the ghost's for now.

#include "../scheduler/types.p4"

// If a flushed queue reported nothing and its last length were B, no packet would get in to correct
// it. So a length counts as 0 once packets have read it for this long with no report: 1.05 ms, in
// units of 65536 ns.
#define RIFO_LONGEST_SILENCE 16

struct rifo_report_t {
    // When a packet first read it, or 0. The ghost thread has no clock.
    bit<32> first_read;
    // The length, under the name that the driver gives the one field of Tofino 1's register.
    rifo_length_t f1;
}

Register<rifo_report_t, rifo_port_t>(RIFO_PORTS) rifo_lengths;
Register<rifo_report_t, rifo_port_t>(RIFO_PORTS) rifo_lengths_pong;

control RifoQueueIngress(
        in ghost_intrinsic_metadata_t ghost,
        in bit<48> nanoseconds,
        in rifo_port_t port,
        out rifo_length_t length) {
    bit<32> now;

#define RIFO_LOAD(register_, name_)                                                     \
    RegisterAction<rifo_report_t, rifo_port_t, rifo_length_t>(register_) name_ = {      \
        void apply(inout rifo_report_t stored, out rifo_length_t result) {              \
            if (stored.first_read == 0) {                                               \
                stored.first_read = now;                                                \
            } else if (now - stored.first_read > RIFO_LONGEST_SILENCE) {                \
                stored.f1 = 0;                                                          \
            }                                                                           \
            result = stored.f1;                                                         \
        }                                                                               \
    };

    RIFO_LOAD(rifo_lengths, load_ping)
    RIFO_LOAD(rifo_lengths_pong, load_pong)

    apply {
        now = nanoseconds[47:16];
        if (ghost.ping_pong == 0) {
            length = load_ping.execute(port);
        } else {
            length = load_pong.execute(port);
        }
    }
}

control RifoGhost(in ghost_intrinsic_metadata_t ghost) {
    rifo_port_t port;
    // A stateful ALU takes whole words, and the report shares its word with other fields.
    rifo_length_t cells;

#define RIFO_STORE(register_, name_)                                                    \
    RegisterAction<rifo_report_t, rifo_port_t, rifo_length_t>(register_) name_ = {      \
        void apply(inout rifo_report_t stored) {                                        \
            stored.first_read = 0;                                                      \
            stored.f1 = cells;                                                          \
        }                                                                               \
    };

    RIFO_STORE(rifo_lengths, store_ping)
    RIFO_STORE(rifo_lengths_pong, store_pong)

    @name(".watch_queue") action watch_queue(rifo_port_t watched) {
        port = watched;
        cells = (rifo_length_t)ghost.qlength;
    }

    // No port has this number.
    @name(".ignore_queue") action ignore_queue() {
        port = 510;
        cells = 0;
    }

    @name(".rifo_queues") table queues {
        key = {
            ghost.pipe_id : exact @name("pipe_id");
            ghost.qid : exact @name("queue");
        }
        actions = {
            watch_queue;
            @defaultonly ignore_queue;
        }
        const default_action = ignore_queue();
        size = RIFO_PORTS;
    }

    apply {
        queues.apply();
        if (ghost.ping_pong == 1) {
            store_ping.execute(port);
        } else {
            store_pong.execute(port);
        }
    }
}
