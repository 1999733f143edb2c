// The exact score test, on a chip that cannot multiply.
//
//     (r - Min) * B <= (B - l) * (Max - Min)     is the same as     l * (Max - Min) <= B * (Max - r)
//
// Tables hold the products of the factors' pieces, already shifted, and three stages add them up.
// Those on the left never change. Those on the right depend on B and have two banks, so that one
// can be rewritten while packets use the other. A queue of 4096 or more is full whatever B is, so
// twelve bits of l are enough.

struct rifo_score_t {
    // The right side less the left.
    bit<32> margin;
}

#define RIFO_SCORE_KEYS(score) score.margin[31:31] : ternary @name("negative");
#define RIFO_VERDICTS 4

#define RIFO_PRODUCT(name_, term, first, second, entries_)            \
    RIFO_NAME(.set_##name_) action set_##name_(bit<32> product) {     \
        term = product;                                               \
    }                                                                 \
    RIFO_NAME(.rifo_##name_) table name_ {                            \
        key = {                                                       \
            first : exact @name("first");                             \
            second : exact @name("second");                           \
        }                                                             \
        actions = { set_##name_; }                                    \
        const default_action = set_##name_(0);                        \
        size = entries_;                                              \
    }

control RifoScore(
        in rifo_rank_t rank,
        in rifo_rank_t lowest,
        in rifo_rank_t highest,
        in rifo_length_t length,
        in rifo_settings_t settings,
        out rifo_score_t score) {
    rifo_rank_t span;
    rifo_rank_t lead;
    bit<32> left_0;
    bit<32> left_1;
    bit<32> left_2;
    bit<32> left_3;
    bit<32> right_0;
    bit<32> right_1;

    action subtract() {
        span = highest - lowest;
        lead = highest - rank;
    }

    RIFO_PRODUCT(left_low_low, left_0, length[5:0], span[7:0], 16384)
    RIFO_PRODUCT(left_low_high, left_1, length[5:0], span[15:8], 16384)
    RIFO_PRODUCT(left_high_low, left_2, length[11:6], span[7:0], 16384)
    RIFO_PRODUCT(left_high_high, left_3, length[11:6], span[15:8], 16384)
    RIFO_PRODUCT(right_low, right_0, settings.scale[0:0], lead[7:0], 512)
    RIFO_PRODUCT(right_high, right_1, settings.scale[0:0], lead[15:8], 512)

    action add_pairs() {
        left_0 = left_0 + left_1;
        left_2 = left_2 + left_3;
        right_0 = right_0 + right_1;
    }

    action add_left() {
        left_0 = left_0 + left_2;
    }

    action compare() {
        score.margin = right_0 - left_0;
    }

    apply {
        subtract();
        left_low_low.apply();
        left_low_high.apply();
        left_high_low.apply();
        left_high_high.apply();
        right_low.apply();
        right_high.apply();
        add_pairs();
        add_left();
        compare();
    }
}
