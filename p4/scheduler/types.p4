// What the scheduler's parts share. `rifo-user tofino` knows these widths.

#ifndef RIFO_TYPES_P4
#define RIFO_TYPES_P4

#define RIFO_PORTS 512

// For macros that build a name.
#define RIFO_NAME(name_) @name(#name_)

typedef bit<9> rifo_port_t;
typedef bit<16> rifo_rank_t;
// In cells on Tofino, and in packets on BMv2.
typedef bit<32> rifo_length_t;

// The first two bytes of the UDP payload.
header rifo_h {
    rifo_rank_t rank;
}

// One table entry holds them all, so a packet never sees half of a change.
struct rifo_settings_t {
    bit<32> tracking_range;
    rifo_length_t buffer;
    rifo_length_t guaranteed;
    bit<16> udp_port;
    // For the score test: the bank of tables to use under exact, log2(B - G) under pow2.
    bit<8> scale;
    // 0 to observe only.
    bit<1> enforce;
}

// Min or Max. Each has a copy of Counter, so that neither waits a stage to learn of a reset. Both
// copies see the same packets and the same T, and so stay equal.
struct rifo_bound_t {
    bit<32> counter;
    bit<32> rank;
}

#endif
