/* One step of the Viterbi search.
 *
 * A window of signs is [leaving | middle | entering], with the oldest sign in the highest bit. The
 * state before a step is its first two parts, and the state after it the last two. Vectors run
 * along the middle, so the new costs are transposed as they are stored. */

SQ_INLINE ivec load_costs(const int32_t *at) {
    ivec costs;
    memcpy(&costs, at, sizeof costs);
    return costs;
}

/* In each four lanes: `width` lanes of a and of b in turn, from the lower or the upper half. */
SQ_INLINE ivec zip(ivec a, ivec b, const int width, const int half) {
    ivec from;
    UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
        from[lane] = lane / 4 * 4 + 2 * half + (width == 1 ? lane / 2 % 2 : lane % 2) +
                     lane / width % 2 * LANES;
#ifdef __clang__
    ivec zipped;
    UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
        zipped[lane] = from[lane] < LANES ? a[from[lane]] : b[from[lane] - LANES];
    return zipped;
#else
    return __builtin_shuffle(a, b, from);
#endif
}

SQ_INLINE void store_quads(int32_t *to, size_t stride, ivec v) {
    union {
        ivec whole;
        int32_t __attribute__((vector_size(16))) quads[LANES / 4];
    } parts = {v};
    UNROLLED_FOR (int i = 0; i < LANES / 4; i++) memcpy(to + 4 * i * stride, &parts.quads[i], 16);
}

SQ_INLINE void store_transposed(int32_t *to, const ivec *costs, const size_t entering) {
    UNROLLED_FOR (int half = 0; half < 2; half++) {
        ivec early = zip(costs[0], costs[1], 1, half);
        if (entering == 2) store_quads(to + 4 * half, 2, early);
        else
            UNROLLED_FOR (int odd = 0; odd < 2; odd++)
                store_quads(to + (2 * half + odd) * entering, entering,
                            zip(early, zip(costs[2], costs[3], 1, half), 2, odd));
    }
}

/* For up to four neighbouring values of the entering signs, and so many vectors at a time. */
SQ_INLINE void advance_some(const trellis_step *step, int first, const int leaving,
                            const size_t entering, const int vectors) {
    const size_t middles = (size_t)step->middles;
    const int count = entering == 2 ? 2 : 4;
    const int32_t *restrict before = step->before, *restrict across = step->across + first,
                            *restrict within = step->within + first * middles;
    int32_t *restrict after = step->after + first;
    for (size_t middle = 0; middle < middles; middle += vectors * LANES) {
        ivec least[2][4];
        UNROLLED_FOR (int v = 0; v < vectors; v++)
            UNROLLED_FOR (int n = 0; n < count; n++)
                least[v][n] = load_costs(before + middle + v * LANES) + across[n];
        _Pragma("GCC unroll 4") for (int k = 1; k < leaving; k++)
            UNROLLED_FOR (int n = 0; n < count; n++) UNROLLED_FOR (int v = 0; v < vectors; v++) {
            ivec cost = load_costs(before + k * middles + middle + v * LANES);
            least[v][n] = lesser(least[v][n], cost + across[k * entering + n]);
        }
        UNROLLED_FOR (int v = 0; v < vectors; v++) {
            size_t at = middle + v * LANES;
            UNROLLED_FOR (int n = 0; n < count; n++)
                least[v][n] += load_costs(within + n * middles + at);
            store_transposed(after + at * entering, least[v], entering);
        }
    }
}

SQ_INLINE void advance_all(const trellis_step *step, const int leaving, const int entering) {
    _Pragma("GCC unroll 1") for (int first = 0; first < entering; first += 4)
        advance_some(step, first, leaving, entering, 2);
}

/* The numbers of leaving and entering signs differ by one at the most. */
static void advance(const trellis_step *step) {
    int leaving = step->leaving, entering = step->entering;
    if (step->middles < LANES) sq_portable.advance(step);
    else if (step->middles == LANES)
        for (int first = 0; first < entering; first += 4)
            entering == 2 ? advance_some(step, first, leaving, 2, 1)
                          : advance_some(step, first, leaving, entering, 1);
    else if (entering == 2) leaving == 2 ? advance_all(step, 2, 2) : advance_all(step, 4, 2);
    else if (leaving == 2) advance_all(step, 2, 4);
    else if (entering == 4) leaving == 4 ? advance_all(step, 4, 4) : advance_all(step, 8, 4);
    else if (leaving == 4) advance_all(step, 4, 8);
    else if (entering == 8) leaving == 8 ? advance_all(step, 8, 8) : advance_all(step, 16, 8);
    else if (entering == 16) advance_all(step, leaving, 16);
    else advance_all(step, leaving, entering);
}
