// Step 1 of the rule. Each function is what one stateful ALU can do: two comparisons, and one
// conditional write to each half of the register.

void rifo_lower(inout rifo_bound_t bound, in bit<32> rank, in bit<32> tracking_range) {
    if (bound.counter >= tracking_range || rank < bound.rank) {
        bound.rank = rank;
    }
    if (bound.counter >= tracking_range) {
        bound.counter = 1;
    } else {
        bound.counter = bound.counter + 1;
    }
}

void rifo_raise(inout rifo_bound_t bound, in bit<32> rank, in bit<32> tracking_range) {
    if (bound.counter >= tracking_range || rank > bound.rank) {
        bound.rank = rank;
    }
    if (bound.counter >= tracking_range) {
        bound.counter = 1;
    } else {
        bound.counter = bound.counter + 1;
    }
}
