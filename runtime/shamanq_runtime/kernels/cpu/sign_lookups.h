/* The sign product of a pair of tiles. With one input, indices go from the weights straight to the
 * shuffles. With several, the first also stores them in a panel, which the others read.
 *
 * The including file first defines STEP_BYTES (column bytes taken at once), INDICES (the vectors
 * that they unpack to), MOST_LOOKUPS (whose totals fit in registers), the type pair_totals,
 * unpack_indices, add_step and add_totals; with HAS_FLAT_PARTS, add_flat_step and end_flat_part. */

#ifdef HAS_FLAT_PARTS
_Static_assert(MOST_LOOKUPS == 1, "each table has its own kind of part");
#else
#define add_flat_step add_step
#define end_flat_part(totals, offset) (void)0
#endif

enum { PART_BYTES = PART_COLUMNS / 8, LINE_BYTES = 64 / TILE, TURN_BYTES = TILE / 8 };
enum { NO_PANEL, FILLS_PANEL, READS_PANEL };

SQ_INLINE void fetch_ahead(const pair_product *p, size_t byte) {
    __builtin_prefetch((const void *)(p->ahead_a + byte * TILE));
    __builtin_prefetch((const void *)(p->ahead_b + byte * TILE));
}

/* For the part of the columns that begins at byte `first`. */
SQ_INLINE void look_up_part(const pair_product *restrict p, bvec *restrict panel, const int use,
                            int first, const lookup *lookups, const int count, const int is_flat) {
    const sum_table *tables[MOST_LOOKUPS];
    pair_totals totals[MOST_LOOKUPS];
    UNROLLED_FOR (int i = 0; i < count; i++) tables[i] = lookups[i].table;
    UNROLLED_FOR (int i = 0; i < count; i++) totals[i] = (pair_totals){0};
    const size_t last = (size_t)min_int(p->column_bytes, first + PART_BYTES);
    const int turn = MOST_LOOKUPS == 1 ? TURN_BYTES : LINE_BYTES;
    for (size_t begin = (size_t)first; begin < last; begin += (size_t)turn)
        UNROLLED_FOR (int k = 0; k < turn; k += STEP_BYTES) {
            size_t byte = begin + (size_t)k, place = byte * (INDICES / STEP_BYTES);
            bvec indices[INDICES];
            if (k % LINE_BYTES == 0 && use == NO_PANEL) fetch_ahead(p, byte);
            if (k % LINE_BYTES == 0 && use != NO_PANEL && MOST_LOOKUPS == 1) /* the next table */
                prefetch(tables[0]->entries[2 * byte], sizeof(sum_table));
            if (use != READS_PANEL) unpack_indices(indices, p->a + byte * TILE, p->b + byte * TILE);
            UNROLLED_FOR (size_t j = 0; j < INDICES; j++) {
                if (use == FILLS_PANEL) panel[place + j] = indices[j];
                if (use == READS_PANEL) indices[j] = panel[place + j];
            }
            UNROLLED_FOR (int i = 0; i < count; i++)
                (is_flat ? add_flat_step : add_step)(&totals[i], tables[i], byte, indices);
        }
    if (is_flat) end_flat_part(totals, (uint16_t)(FLAT_OFFSET * (last - (size_t)first)));
    UNROLLED_FOR (int i = 0; i < count; i++)
        add_totals(lookups[i].sums + p->first_sum, &totals[i],
                   p->weight * tables[i]->steps[first / PART_BYTES]);
}

/* Asking for all of the next signs at once would stall until most of them had come. So a share is
 * asked for before each lookup of a part, and memory works while the tables are read. */
typedef struct {
    int fetched, share; /* column bytes */
} fetch_plan;

/* For so many bytes of columns, part by part. */
SQ_INLINE void look_up(const pair_product *p, bvec *panel, const int use, fetch_plan *plan,
                       int first, int bytes, const lookup *lookups, const int count) {
    const sum_table *table = lookups->table;
    for (int end = min_int(first + bytes, p->column_bytes); first < end; first += PART_BYTES) {
        if (use != NO_PANEL)
            for (int due = min_int(plan->fetched + count * plan->share, p->column_bytes);
                 plan->fetched < due; plan->fetched += LINE_BYTES)
                fetch_ahead(p, (size_t)plan->fetched);
        if (FLAT_RATIO > 0 && table->is_flat[first / PART_BYTES])
            look_up_part(p, panel, use, first, lookups, count, 1);
        else look_up_part(p, panel, use, first, lookups, count, 0);
    }
}

/* A token's table and its remainder must be added in one order, however its neighbours make them
 * fall into calls of look_up. So where a call takes several, the parts are the outer loop. */
static void multiply(const pair_product *p) {
    if (p->count == 1) {
        look_up(p, NULL, NO_PANEL, NULL, 0, GROUP_BYTES, p->lookups, 1);
        return;
    }
    bvec panel[GROUP_BYTES / STEP_BYTES * INDICES];
    const int bytes = MOST_LOOKUPS == 1 ? GROUP_BYTES : PART_BYTES;
    fetch_plan plan = {0, ceil_div(PART_BYTES, p->count)};
    for (int first = 0; first < p->column_bytes; first += bytes)
        for (int done = 0, now; done < p->count; done += now) {
            const lookup *next = p->lookups + done;
            int left = p->count - done;
            now = !done ? 1 : left >= MOST_LOOKUPS ? MOST_LOOKUPS : left >= 2 ? 2 : 1;
            UNROLLED_FOR (size_t line = 0; line < PAIR * sizeof(float); line += 64)
                prefetch(next->sums + p->first_sum, line);
            if (!done) look_up(p, panel, FILLS_PANEL, &plan, first, bytes, next, 1);
            else if (now == 1) look_up(p, panel, READS_PANEL, &plan, first, bytes, next, 1);
            else if (now == 2) look_up(p, panel, READS_PANEL, &plan, first, bytes, next, 2);
            else look_up(p, panel, READS_PANEL, &plan, first, bytes, next, MOST_LOOKUPS);
        }
}
