/* The highest logits of a head of filtered signs, for half of the lookups.
 *
 * Every row is estimated from sums without their remainders. A row that could still be among the
 * best is then computed exactly, from the few tiles of signs that its filter reads. */
#include "filtered_shortlist.h"

#include <float.h>

#include "filtered.h"
#include "finalists.h"
#include "table.h"

typedef struct {
    sq_runner *runner;
    const sq_table *table;
    const sq_shortlist *wanted;
    const float *x, *estimates; /* [tokens][columns], and [tokens][rows] by place */
    float *y;
} shortlist_job;

static int counts(const sq_shortlist *wanted, int row) {
    return row < wanted->among &&
           (!wanted->allowed || wanted->allowed[row / TILE] >> row % TILE & 1);
}

/* The first place from here on whose estimate reaches the bound, or else `end`. */
static int next_reaching(const float *estimates, int place, int end, float bound) {
    for (; place < end && place % PAIR; place++)
        if (estimates[place] >= bound) return place;
    for (; place + PAIR <= end; place += PAIR) {
        int found = 0;
        for (int i = 0; i < PAIR; i++) found |= estimates[place + i] >= bound;
        if (found) break;
    }
    while (place < end && !(estimates[place] >= bound)) place++;
    return place;
}

static float largest_scale(const sq_linear *matrix) {
    int16_t largest = 0; /* halves without their signs are in the order of their bits */
    for (int row = 0; row < matrix->rows; row++) {
        int16_t size = (int16_t)(matrix->s1[row] & 0x7fff);
        largest = size > largest ? size : largest;
    }
    return from_half((sq_half)largest);
}

/* The least that the last of the best rows can be. `margin` is for a scale of 1. */
static float find_floor(const sq_table *table, const sq_shortlist *wanted, const float *estimates,
                        float margin) {
    float heap[MOST_BEST];
    const int best = max_int(wanted->best, FEWEST_BEST);
    heap[0] = -FLT_MAX;
    for (int i = 1; i < best; i++) heap[i] = -FLT_MAX;
    for (int place = 0;
         (place = next_reaching(estimates, place, table->rows, heap[0])) < table->rows; place++) {
        if (!counts(wanted, table->ids[place])) continue;
        float least = estimates[place] - margin * fabsf(from_half(table->filtered.s1[place]));
        if (least > heap[0]) replace_least(heap, best, least);
    }
    return heap[0];
}

/* Bit for bit what the whole head gives. */
static float exact_logit(const kernels *k, const sq_linear *matrix, const input_tables *inputs,
                         int place) {
    const sq_filter *f = matrix->filter;
    const sq_segment *segment = &f->segments[place / SEGMENT_ROWS];
    const sign_matrix signs = filtered_product(matrix, 0).matrix;
    const int row = place % SEGMENT_ROWS, first_tile = segment->first_sign / TILE;
    int tiles[MOST_TAPS + 1], count = 0;
    for (int tap = 0; tap < f->length; tap++) {
        int tile = (row * segment->rate / PHASES + tap) % signs_of(segment) / TILE;
        if (!count || tiles[count - 1] != tile) tiles[count++] = tile;
    }
    _Alignas(64) float sums[MOST_SEGMENT_SIGNS + MOST_TAPS] = {0}, pair[PAIR], y[SEGMENT_ROWS];
    for (int i = 0; i < count; i += 2) {
        int a = tiles[i], b = tiles[min_int(i + 1, count - 1)];
        multiply_tiles(&(tile_pairs){.matrix = &signs,
                                     .inputs = inputs,
                                     .tokens = 1,
                                     .a = first_tile + a,
                                     .b = first_tile + b,
                                     .pairs = 1,
                                     .next_a = first_tile + a + 1},
                       pair);
        memcpy(sums + a * TILE, pair, TILE * sizeof *sums);
        memcpy(sums + b * TILE, pair + TILE, TILE * sizeof *sums);
    }
    filter_segment(k, f, segment, sums, y);
    k->scale(y, y + row, matrix->s1 + place, NULL, 1);
    return y[0];
}

static void finish_token(void *argument, int token, int thread) {
    const shortlist_job *job = argument;
    const kernels *k = job->runner->kernels;
    const sq_table *table = job->table;
    const sq_linear *matrix = &table->filtered;
    const sq_shortlist *wanted = job->wanted + token;
    const float *x = job->x + (size_t)token * table->columns;
    const float *estimates = job->estimates + (size_t)token * matrix->rows;
    float *scaled = scratch_of(job->runner, thread), size = 0;
    const float shared = prepare_head_input(table, x, scaled);
    k->scale(scaled, x, matrix->s2, NULL, table->columns);
    for (int i = 0; i < table->columns; i++) size += scaled[i] * scaled[i];
    const input_tables inputs =
        input_tables_in(scaled + round_up(table->columns, TILE), k, table->columns, 1);
    for (int group = 0; group < inputs.groups; group++)
        tabulate_group(&inputs, group, 0, x, matrix->s2, matrix->filter->in_rotation, 1);
    const float margin = MARGIN * TABLE_ERROR * sqrtf(size);
    const float floor = find_floor(table, wanted, estimates, margin);
    const float hopeless = floor - margin * largest_scale(matrix);
    finalist list[MOST_BEST];
    for (int i = 0; i < wanted->best; i++) list[i] = (finalist){0, -INFINITY};
    for (int place = 0;
         (place = next_reaching(estimates, place, table->rows, hopeless)) < table->rows; place++) {
        int row = table->ids[place];
        if (!counts(wanted, row)) continue;
        if (estimates[place] + margin * fabsf(from_half(matrix->s1[place])) < floor) continue;
        enter(list, wanted->best, (finalist){row, exact_logit(k, matrix, &inputs, place) + shared});
    }
    write_finalists(list, wanted, job->y + (size_t)token * table->rows);
}

int filtered_shortlist(sq_runner *runner, const sq_table *table, const float *x,
                       const sq_shortlist *wanted, int tokens, float *y) {
    sign_product rough = filtered_product(&table->filtered, 0);
    rough.x = x, rough.x_stride = table->columns, rough.y_stride = table->filtered.rows;
    if (reserve(&runner->intermediate, tokens * rough.y_stride * sizeof *y)) return -1;
    rough.y = runner->intermediate.data;
    if (run_products(runner, &rough, 1, tokens) ||
        reserve_scratch(runner, round_up(table->columns, TILE) * sizeof *x +
                                    input_tables_size(runner->kernels, table->columns, 1)))
        return -1;
    run_job(runner, tokens, finish_token, &(shortlist_job){runner, table, wanted, x, rough.y, y});
    return 0;
}
