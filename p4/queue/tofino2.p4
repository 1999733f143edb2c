// Queue lengths on Tofino 2, whose traffic manager reports each change to a ghost thread.
//
// That thread runs beside ingress, and the two cannot use one register in the same cycle. So there
// are two, and the hardware's `ping_pong` bit says which is the ghost's for now.

#include "../scheduler/types.p4"

Register<rifo_length_t, rifo_port_t>(RIFO_PORTS) rifo_lengths;
Register<rifo_length_t, rifo_port_t>(RIFO_PORTS) rifo_lengths_pong;

control RifoQueueIngress(
        in ghost_intrinsic_metadata_t ghost,
        in rifo_port_t port,
        out rifo_length_t length) {
#define RIFO_LOAD(register_, name_)                                                     \
    RegisterAction<rifo_length_t, rifo_port_t, rifo_length_t>(register_) name_ = {      \
        void apply(inout rifo_length_t stored, out rifo_length_t result) {              \
            result = stored;                                                            \
        }                                                                               \
    };

    RIFO_LOAD(rifo_lengths, load_ping)
    RIFO_LOAD(rifo_lengths_pong, load_pong)

    apply {
        if (ghost.ping_pong == 0) {
            length = load_ping.execute(port);
        } else {
            length = load_pong.execute(port);
        }
    }
}

control RifoGhost(in ghost_intrinsic_metadata_t ghost) {
    rifo_port_t port;

#define RIFO_STORE(register_, name_)                                                    \
    RegisterAction<rifo_length_t, rifo_port_t, rifo_length_t>(register_) name_ = {      \
        void apply(inout rifo_length_t stored) {                                        \
            stored = (rifo_length_t)ghost.qlength;                                      \
        }                                                                               \
    };

    RIFO_STORE(rifo_lengths, store_ping)
    RIFO_STORE(rifo_lengths_pong, store_pong)

    @name(".watch_queue") action watch_queue(rifo_port_t watched) {
        port = watched;
    }

    // No port has this number.
    @name(".ignore_queue") action ignore_queue() {
        port = 510;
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
