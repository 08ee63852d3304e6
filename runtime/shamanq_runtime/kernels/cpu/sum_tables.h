/* Tables of signed sums as bytes, for the instruction sets that have a byte shuffle.
 *
 * A sum is entry * multiplier * step. A unit of 4 or 8 columns has a small whole multiplier of its
 * own, so a large input coarsens only its unit; a part of the group shares the step. Sums are
 * first made with seven more bits, and a second table can hold that remainder.
 *
 * Where the units of a part are of much the same size, as after a rotation, the part may be flat:
 * it has no multipliers, and each unit's two entries add up to its sum plus FLAT_OFFSET.
 *
 * The including file first defines UNIT_COLUMNS, PART_COLUMNS, MULTIPLIER_BYTES (for a unit),
 * MOST_MULTIPLIER, the types bvec and wvec, each_16_bytes, shuffle_bytes, unit_magnitudes and
 * store_multipliers; and HAS_FLAT_PARTS if those are faster. */

enum {
    ENTRY_LIMIT = 126, /* for the entries of one unit together, with room to round */
    REMAINDER_BITS = 7,
    OUTLIER_RATIO = 4, /* of the inputs' root mean square to their mean size; Gaussian is 1.25 */
    FLAT_OFFSET = 128,
};

/* Of a flat part's highest peak to their mean, at the most. Its error grows as much. */
#ifdef HAS_FLAT_PARTS
#define FLAT_RATIO 1.9f
#else
#define FLAT_RATIO 0.0f
#endif

typedef struct {
    _Alignas(64) uint8_t entries[GROUP_COLUMNS / 4][16];
    uint8_t multipliers[GROUP_COLUMNS / UNIT_COLUMNS][MULTIPLIER_BYTES];
    float steps[GROUP_COLUMNS / PART_COLUMNS];
    uint8_t is_flat[GROUP_COLUMNS / PART_COLUMNS];
} sum_table;

typedef int16_t signed_wvec __attribute__((vector_size(sizeof(vec))));

#define BYTES(...) each_16_bytes((const uint8_t[16]){__VA_ARGS__})
#define WORDS(...) ((wvec)each_16_bytes((const int16_t[8]){__VA_ARGS__}))
#define WORD(i) 2 * i, 2 * i + 1
#define PICK_WORDS(v, a, b, c, d, e, f, g, h)                                                      \
    ((wvec)shuffle_bytes(                                                                          \
        (bvec)(v), BYTES(WORD(a), WORD(b), WORD(c), WORD(d), WORD(e), WORD(f), WORD(g), WORD(h))))

/* Each lane gets the largest sum that its unit can give. */
SQ_INLINE vec unit_peaks(const float *x, int column) {
    vec sizes = unit_magnitudes(x, column);
    sizes += (vec)PICK_WORDS(sizes, 2, 3, 0, 1, 6, 7, 4, 5);
    return sizes + (vec)PICK_WORDS(sizes, 4, 5, 6, 7, 0, 1, 2, 3);
}

/* From integers a, b, c, d in the low words of four lanes: the eight sums ±a ±b ±c - d. */
SQ_INLINE wvec half_of_the_sums(vec fixed) {
    wvec pairs = PICK_WORDS(fixed, 0, 0, 0, 0, 4, 4, 4, 4) * WORDS(-1, 1, -1, 1, -1, 1, -1, 1) +
                 PICK_WORDS(fixed, 2, 2, 2, 2, 6, 6, 6, 6) * WORDS(-1, -1, 1, 1, -1, -1, -1, -1);
    return PICK_WORDS(pairs, 0, 1, 2, 3, 0, 1, 2, 3) + PICK_WORDS(pairs, 4, 4, 4, 4, 5, 5, 5, 5);
}

/* Opposite signs give the opposite sum, so rounding has no bias. */
SQ_INLINE bvec entries_of(wvec half) {
    bvec mirrored =
        shuffle_bytes((bvec)half, BYTES(0, 2, 4, 6, 8, 10, 12, 14, 14, 12, 10, 8, 6, 4, 2, 0));
    bvec negated = (bvec)WORDS(0, 0, 0, 0, -1, -1, -1, -1);
    return (mirrored ^ negated) - negated;
}

SQ_INLINE void store_entries(uint8_t *to, bvec entries) { memcpy(to, &entries, sizeof entries); }

SQ_INLINE wvec without_remainder(wvec sums) {
    return (wvec)((signed_wvec)(sums + (1 << (REMAINDER_BITS - 1))) >> REMAINDER_BITS);
}

/* The peak that a multiplier of 1 covers. Parts with units of 8 columns are summed in 16 bits, so
 * their multipliers must add up to 256 at most. */
SQ_INLINE float reach_for(float highest_peak, float all_peaks, int columns) {
    float share = UNIT_COLUMNS == 8 ? 1 / (255.5f - (float)(columns / 8)) : 0;
    return greater(highest_peak / (MOST_MULTIPLIER - 0.6f), all_peaks * share); /* keeps a NaN */
}

SQ_INLINE void fill_part(const float *x, const float *peaks, int first, int last, float reach,
                         sum_table *table, sum_table *remainder, const int fine) {
    const float inverse = reach > 1e-33f ? 1 / reach : 0,
                gain = inverse * (ENTRY_LIMIT << REMAINDER_BITS);
    const int half = 1 << (REMAINDER_BITS - 1);
    table->steps[first / PART_COLUMNS] = reach / ENTRY_LIMIT;
    if (fine) remainder->is_flat[first / PART_COLUMNS] = 0;
    if (fine) remainder->steps[first / PART_COLUMNS] = reach / (ENTRY_LIMIT << REMAINDER_BITS);
    for (int i = first; i < last; i += LANES) {
        vec multipliers = (load(peaks + i) * inverse + 0.501f) + ROUNDER; /* rounds up */
        wvec sums = half_of_the_sums(load(x + i) * (gain / (multipliers - ROUNDER)) + ROUNDER);
        wvec entries = without_remainder(sums);
        store_multipliers(table->multipliers[i / UNIT_COLUMNS], (bvec)multipliers);
        store_entries(table->entries[i / 4], entries_of(entries));
        if (!fine) continue;
        wvec rest = sums - (entries << REMAINDER_BITS);
        store_multipliers(remainder->multipliers[i / UNIT_COLUMNS], (bvec)multipliers);
        /* Two mirrored entries of -64 would not fit a byte together. */
        store_entries(remainder->entries[i / 4],
                      entries_of(rest - (wvec)(rest == (uint16_t)-half)));
    }
}

SQ_INLINE void fill_flat_part(const float *x, int first, int last, float peak, sum_table *table) {
    const float gain = (ENTRY_LIMIT << REMAINDER_BITS) / peak;
    bvec offsets = {0};
    UNROLLED_FOR (int line = 0; line < (int)sizeof offsets; line += 32)
        UNROLLED_FOR (int i = 0; i < 16; i++) offsets[line + i] = FLAT_OFFSET;
    table->steps[first / PART_COLUMNS] = peak / ENTRY_LIMIT;
    for (int i = first; i < last; i += LANES) {
        wvec sums = half_of_the_sums(load(x + i) * gain + ROUNDER);
        store_entries(table->entries[i / 4], entries_of(without_remainder(sums)) + offsets);
    }
}

static int tabulate(const float *x, int columns, precision wanted, void *table, void *remainder) {
    _Alignas(64) float peaks[GROUP_COLUMNS];
    float reaches[GROUP_COLUMNS / PART_COLUMNS] = {0}, size = 0;
    float flat_peaks[GROUP_COLUMNS / PART_COLUMNS] = {0};
    vec squares = splat(0);
    for (int first = 0; first < columns; first += PART_COLUMNS) {
        int last = min_int(columns, first + PART_COLUMNS);
        vec highest = splat(0), all = splat(0);
        for (int i = first; i < last; i += LANES) {
            vec peak = unit_peaks(x, i);
            store(peaks + i, peak);
            highest = larger(highest, peak);
            all += peak;
            squares += load(x + i) * load(x + i);
        }
        float all_peaks = sum_of(all) / UNIT_COLUMNS;
        reaches[first / PART_COLUMNS] = reach_for(max_of(highest), all_peaks, last - first);
        if (max_of(highest) * (float)((last - first) / UNIT_COLUMNS) < FLAT_RATIO * all_peaks)
            flat_peaks[first / PART_COLUMNS] = max_of(highest);
        size += all_peaks;
    }
    int fine = wanted == FINE ||
               sum_of(squares) * (float)columns > OUTLIER_RATIO * OUTLIER_RATIO * size * size;
    for (int first = 0; first < columns; first += PART_COLUMNS) {
        int last = min_int(columns, first + PART_COLUMNS);
        int part = first / PART_COLUMNS,
            is_flat = wanted == FLAT && !fine && flat_peaks[part] > 1e-30f;
        float reach = reaches[part];
        ((sum_table *)table)->is_flat[part] = (uint8_t)is_flat;
        if (is_flat) fill_flat_part(x, first, last, flat_peaks[part], table);
        else if (fine) fill_part(x, peaks, first, last, reach, table, remainder, 1);
        else fill_part(x, peaks, first, last, reach, table, NULL, 0);
    }
    return fine;
}
