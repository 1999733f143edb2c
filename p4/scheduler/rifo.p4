// RIFO as a control for any ingress pipeline.
//
// Apply it once the egress port and the length of its queue are known. A packet is ranked if
// `carried` is valid and `udp_port` is the one in the settings. The control sets `drop` for a packet
// that the rule refuses, and touches nothing else. Its tables have global names, so the scripts of
// `rifo-user tofino` find them wherever it is instantiated.
//
// Include state/tofino.p4 or state/bmv2.p4 first. Define RIFO_POW2 for that arithmetic.

#include "types.p4"
#ifdef RIFO_POW2
#include "pow2.p4"
#else
#include "exact.p4"
#endif

control Rifo(
        in rifo_h carried,
        in bit<16> udp_port,
        in rifo_port_t port,
        in rifo_length_t length,
        inout bit<1> drop) {
    RifoRange() registers;
    RifoScore() arithmetic;
    @name(".rifo_admitted") RIFO_COUNTER admitted;
    @name(".rifo_dropped_full") RIFO_COUNTER dropped_full;
    @name(".rifo_dropped_rank") RIFO_COUNTER dropped_rank;
    @name(".rifo_unranked") RIFO_COUNTER unranked;
    rifo_settings_t settings;
    rifo_rank_t lowest;
    rifo_rank_t highest;
    rifo_score_t score;
    // Only their signs matter: a match-action stage cannot compare wide fields.
    rifo_length_t over_buffer;
    rifo_length_t under_guaranteed;

    @name(".configure") action configure(
            bit<32> tracking_range,
            bit<32> buffer,
            bit<32> guaranteed,
            bit<16> header_port,
            bit<8> scale,
            bit<1> enforce) {
        settings = {tracking_range, buffer, guaranteed, header_port, scale, enforce};
    }

    // Until it is set up, it drops nothing.
    @name(".rifo_settings") table load_settings {
        actions = { configure; }
        default_action = configure(1, 1, 1, 0, 0, 0);
        size = 1;
    }

    action measure() {
        over_buffer = length - settings.buffer;
        under_guaranteed = settings.guaranteed - length;
    }

    @name(".admit") action admit() {}
    @name(".drop_full") action drop_full() {}
    @name(".drop_rank") action drop_rank() {}

    // Steps 2 to 4 of the rule, in the order of the entries' priorities.
    @name(".rifo_verdict") table verdict {
        key = {
            over_buffer[31:31] : ternary @name("below_buffer");
            under_guaranteed[31:31] : ternary @name("above_guaranteed");
            RIFO_SCORE_KEYS(score)
        }
        actions = {
            admit;
            drop_full;
            drop_rank;
        }
        const default_action = admit();
        size = RIFO_VERDICTS;
    }

    apply {
        load_settings.apply();
        if (carried.isValid() && udp_port == settings.udp_port) {
            registers.apply(port, carried.rank, settings.tracking_range, lowest, highest);
            measure();
            arithmetic.apply(carried.rank, lowest, highest, length, settings, score);
            // Branches, because a verdict written to a field could be counted only a stage later.
            switch (verdict.apply().action_run) {
                admit: {
                    RIFO_COUNT(admitted, port);
                }
                drop_full: {
                    RIFO_COUNT(dropped_full, port);
                    if (settings.enforce == 1) {
                        drop = 1;
                    }
                }
                drop_rank: {
                    RIFO_COUNT(dropped_rank, port);
                    if (settings.enforce == 1) {
                        drop = 1;
                    }
                }
            }
        } else {
            RIFO_COUNT(unranked, port);
        }
    }
}
