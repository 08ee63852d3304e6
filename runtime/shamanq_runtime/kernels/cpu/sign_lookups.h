/* The sign product of a pair of tiles. With one input, indices go from the weights straight to the
 * shuffles. With several, they are unpacked once into a panel, as in a dense matrix product.
 *
 * The including file first defines STEP_BYTES (column bytes taken at once), INDICES (the vectors
 * that they unpack to), MOST_LOOKUPS (whose totals fit in registers), the type pair_totals,
 * unpack_indices, add_step and add_totals. */

SQ_INLINE void fetch_ahead(const pair_product *p, int byte) {
    __builtin_prefetch((const void *)(p->ahead_a + (uintptr_t)byte * TILE));
    __builtin_prefetch((const void *)(p->ahead_b + (uintptr_t)byte * TILE));
}

enum { PART_BYTES = PART_COLUMNS / 8 };

/* For the part of the columns that begins at byte `first`. */
SQ_INLINE void look_up(const pair_product *restrict p, const bvec *panel, int first,
                       const lookup *lookups, const int count) {
    const sum_table *tables[MOST_LOOKUPS];
    pair_totals totals[MOST_LOOKUPS];
    UNROLLED_FOR (int i = 0; i < count; i++) tables[i] = lookups[i].table;
    UNROLLED_FOR (int i = 0; i < count; i++) totals[i] = (pair_totals){0};
    size_t last = (size_t)min_int(p->column_bytes, first + PART_BYTES);
    for (size_t line = (size_t)first; line < last; line += 2) {
        if (!panel) fetch_ahead(p, (int)line);
        UNROLLED_FOR (int k = 0; k < 2; k += STEP_BYTES) {
            size_t byte = line + (size_t)k;
            bvec indices[INDICES];
            if (!panel) unpack_indices(indices, p->a + byte * TILE, p->b + byte * TILE);
            else
                UNROLLED_FOR (int j = 0; j < INDICES; j++)
                    indices[j] = panel[byte * (INDICES / STEP_BYTES) + (size_t)j];
            UNROLLED_FOR (int i = 0; i < count; i++) add_step(&totals[i], tables[i], byte, indices);
        }
    }
    UNROLLED_FOR (int i = 0; i < count; i++)
        add_totals(lookups[i].sums + p->first_sum, &totals[i],
                   p->weight * tables[i]->steps[first / PART_BYTES]);
}

/* Parts are the outer loop. So a token's table and its remainder are added in the same order,
 * however its neighbours make them fall into calls of look_up. */
static void multiply(const pair_product *p) {
    if (p->count == 1) {
        for (int first = 0; first < p->column_bytes; first += PART_BYTES)
            look_up(p, NULL, first, p->lookups, 1);
        return;
    }
    bvec panel[GROUP_BYTES / STEP_BYTES * INDICES];
    for (int byte = 0; byte < p->column_bytes; byte += STEP_BYTES) {
        if (byte % 2 == 0) fetch_ahead(p, byte);
        unpack_indices(panel + byte / STEP_BYTES * INDICES, p->a + byte * TILE, p->b + byte * TILE);
    }
    for (int first = 0; first < p->column_bytes; first += PART_BYTES)
        for (int done = 0, now; done < p->count; done += now) {
            int left = p->count - done;
            now = left >= MOST_LOOKUPS ? MOST_LOOKUPS : left >= 2 ? 2 : 1;
            if (now == MOST_LOOKUPS) look_up(p, panel, first, p->lookups + done, MOST_LOOKUPS);
            else if (now == 2) look_up(p, panel, first, p->lookups + done, 2);
            else look_up(p, panel, first, p->lookups + done, 1);
        }
}
