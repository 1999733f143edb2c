// The pow2 score test. With e(v) = floor(log2(v)), it is
//
//     e(r - Min) + [e(B - G) - e(B - l)] <= e(Max - Min)
//
// Three tables find the exponents. The last is given in unary, so that "at least n" is one bit, and
// the verdict table needs one entry for each pair of the other two. No entry depends on a setting.

struct rifo_score_t {
    // e(r - Min) + 1, or 0 for 0.
    bit<8> position_bits;
    // e(B - G) - e(B - l).
    bit<8> shortfall;
    // Bit n is set if e(Max - Min) >= n.
    bit<16> span_unary;
}

#define RIFO_SCORE_KEYS(score)                                     \
    score.position_bits[4:0] : ternary @name("position_bits");     \
    score.shortfall[3:0] : ternary @name("shortfall");             \
    score.span_unary : ternary @name("span_unary");
#define RIFO_VERDICTS 128

control RifoScore(
        in rifo_rank_t rank,
        in rifo_rank_t lowest,
        in rifo_rank_t highest,
        in rifo_length_t length,
        in rifo_settings_t settings,
        out rifo_score_t score) {
    rifo_rank_t position;
    rifo_rank_t span;
    rifo_length_t room;

    action subtract() {
        position = rank - lowest;
        span = highest - lowest;
        room = settings.buffer - length;
    }

    @name(".set_position_log") action set_position_log(bit<8> result) {
        score.position_bits = result;
    }

    @name(".rifo_position_log") table position_log {
        key = { position : lpm @name("number"); }
        actions = { set_position_log; }
        const default_action = set_position_log(0);
        size = 16;
    }

    @name(".set_span_log") action set_span_log(bit<16> result) {
        score.span_unary = result;
    }

    @name(".rifo_span_log") table span_log {
        key = { span : lpm @name("number"); }
        actions = { set_span_log; }
        const default_action = set_span_log(0);
        size = 16;
    }

    // The entry holds the exponent negated, because an ALU cannot subtract action data.
    @name(".set_room_log") action set_room_log(bit<8> result) {
        score.shortfall = settings.scale + result;
    }

    @name(".rifo_room_log") table room_log {
        key = { room[15:0] : lpm @name("number"); }
        actions = { set_room_log; }
        const default_action = set_room_log(0);
        size = 16;
    }

    apply {
        subtract();
        position_log.apply();
        span_log.apply();
        room_log.apply();
    }
}
