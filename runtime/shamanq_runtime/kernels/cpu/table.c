/* A token table as embedding and as head. A low-bit table is filtered signs, or grids of bit
 * planes. */
#include "table.h"

#include "filtered.h"
#include "finalists.h"

enum {
    DENSE_TASK_BYTES = 256 << 10,
    TILES_PER_BEST = 4, /* with fewer, a shortlist would finish most tiles anyway */
};

static void lookup_filtered(const sq_table *table, int32_t id, float *y) {
    filtered_row(&table->filtered, table->places[id], y);
    for (int column = 0; column < table->columns; column++) y[column] += table->mean[column];
}

static void lookup_in_grid(const sq_table *table, int32_t id, float *y) {
    const sq_grid *grid = table->grids;
    size_t row = table->places[id];
    while (row >= (size_t)grid->rows) row -= grid++->rows;
    size_t plane_bytes = (size_t)round_up(table->columns, TILE) / 8 * TILE;
    const uint8_t *planes = grid->planes + row / TILE * grid->bits * plane_bytes + row % TILE;
    float scale = from_half(grid->scale[row]);
    for (int column = 0; column < table->columns; column++) {
        int code = 0;
        for (int plane = 0; plane < grid->bits; plane++)
            code |= (planes[plane * plane_bytes + column / 8 * TILE] >> column % 8 & 1) << plane;
        float level = (float)(2 * code + 1 - (1 << grid->bits));
        y[column] = level * scale * table->column_scale[column] + table->mean[column];
    }
}

void sq_table_lookup(const sq_table *table, const int32_t *ids, int32_t tokens, float *y) {
    for (int t = 0; t < tokens; t++, y += table->columns) {
        if (!table->dense.weights) {
            (table->grid_count ? lookup_in_grid : lookup_filtered)(table, ids[t], y);
            continue;
        }
        const uint16_t *row = table->dense.weights + (size_t)ids[t] * table->columns;
        for (int i = 0; i < table->columns; i++)
            y[i] = table->dense.is_bfloat ? from_bfloat(row[i]) : from_half(row[i]);
    }
}

typedef struct {
    const kernels *kernels;
    const sq_table *table;
    const float *x;
    float *y;
    int tokens, rows_each;
} dense_job;

static void run_dense_task(void *argument, int task, int thread) {
    const dense_job *job = argument;
    int first = task * job->rows_each, last = min_int(first + job->rows_each, job->table->rows);
    job->kernels->dense_rows(&job->table->dense, first, last, job->x, job->tokens, job->y);
    (void)thread;
}

float prepare_head_input(const sq_table *table, const float *x, float *scaled) {
    double shared = 0;
    for (int i = 0; i < table->columns; i++) {
        scaled[i] = table->column_scale ? x[i] * table->column_scale[i] : x[i];
        shared += (double)x[i] * table->mean[i];
    }
    return (float)shared;
}

typedef struct {
    const sq_table *table;
    const float *by_place, *shared;
    size_t places;
    float *y;
} gather_job;

static void gather_token(void *argument, int token, int thread) {
    const gather_job *job = argument;
    const float *by_place = job->by_place + token * job->places, added = job->shared[token];
    float *y = job->y + (size_t)token * job->table->rows;
    for (int row = 0; row < job->table->rows; row++)
        y[row] = by_place[job->table->places[row]] + added;
    (void)thread;
}

static sign_matrix matrix_of(const sq_table *table, const sq_grid *grid) {
    return (sign_matrix){grid->planes, grid->rows, table->columns, grid->bits};
}

static int apply_low_bit(sq_runner *runner, const sq_table *table, const float *x, int tokens,
                         float *y) {
    size_t columns = table->columns, places = table->filtered.rows;
    for (int i = 0; i < table->grid_count; i++) places += table->grids[i].rows;
    if (reserve(&runner->intermediate, tokens * (columns + places + 1) * sizeof *x)) return -1;
    float *scaled = runner->intermediate.data, *shared = scaled + tokens * columns,
          *by_place = shared + tokens, *next = by_place;
    for (int t = 0; t < tokens; t++)
        shared[t] = prepare_head_input(table, x + t * columns, scaled + t * columns);
    sign_product products[SQ_MOST_TIERS];
    int count = max_int(table->grid_count, 1);
    for (int i = 0; i < count; next += table->grids[i++].rows) {
        sign_product *p = &products[i];
        *p = table->grid_count ? (sign_product){.matrix = matrix_of(table, &table->grids[i]),
                                                .out_scale = table->grids[i].scale}
                               : filtered_product(&table->filtered, 0);
        p->x = scaled, p->x_stride = columns;
        p->y = next, p->y_stride = places;
        p->fine = 1;
    }
    if (run_products(runner, products, count, tokens)) return -1;
    run_job(runner, tokens, gather_token, &(gather_job){table, by_place, shared, places, y});
    return 0;
}

int32_t sq_table_apply(sq_runner *runner, const sq_table *table, const float *x, int32_t tokens,
                       float *y) {
    if (!tokens) return 0;
    if (!table->dense.weights) return apply_low_bit(runner, table, x, tokens, y);
    int rows_each = round_up(ceil_div(DENSE_TASK_BYTES / 2, table->columns), 16);
    dense_job job = {runner->kernels, table, x, y, tokens, rows_each};
    run_job(runner, ceil_div(table->rows, rows_each), run_dense_task, &job);
    return 0;
}

int is_worth_a_shortlist(const sq_table *table, int best) {
    return table->filtered.rows && best && best <= MOST_BEST &&
           max_int(best, FEWEST_BEST) * TILES_PER_BEST <= table->rows / TILE;
}
