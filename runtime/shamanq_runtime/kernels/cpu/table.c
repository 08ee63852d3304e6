/* A token table as embedding and as head. A low-bit table is a stack of sign matrices. */
#include "table.h"

#include <stdlib.h>

enum { DENSE_TASK_BYTES = 256 << 10 };

static int compare_ids(const void *a, const void *b) {
    return *(const int32_t *)a - *(const int32_t *)b;
}

static void lookup_low_bit(const sq_table *table, int32_t id, float *y) {
    const int32_t *frequent =
        !table->frequent.rows
            ? NULL
            : bsearch(&id, table->frequent_ids, table->frequent.rows, sizeof id, compare_ids);
    const sq_grid *grid = frequent ? &table->frequent : &table->all;
    size_t row = frequent ? (size_t)(frequent - table->frequent_ids) : (size_t)id;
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
        if (!table->dense) {
            lookup_low_bit(table, ids[t], y);
            continue;
        }
        const uint16_t *row = table->dense + (size_t)ids[t] * table->columns;
        for (int i = 0; i < table->columns; i++)
            y[i] = table->is_bfloat ? from_bfloat(row[i]) : from_half(row[i]);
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
    job->kernels->dense_rows(job->table, first, last, job->x, job->tokens, job->y);
    (void)thread;
}

float prepare_head_input(const sq_table *table, const float *x, float *scaled) {
    double shared = 0;
    for (int i = 0; i < table->columns; i++) {
        scaled[i] = x[i] * table->column_scale[i];
        shared += (double)x[i] * table->mean[i];
    }
    return (float)shared;
}

static sign_product grid_product(const sq_table *table, const sq_grid *grid, const float *x,
                                 float *y) {
    return (sign_product){.matrix = matrix_of(table, grid),
                          .out_scale = grid->scale,
                          .x = x,
                          .x_stride = table->columns,
                          .y = y,
                          .y_stride = grid->rows,
                          .fine = 1};
}

static int apply_low_bit(sq_runner *runner, const sq_table *table, const float *x, int tokens,
                         float *y) {
    size_t columns = table->columns, frequent_rows = table->frequent.rows;
    if (reserve(&runner->intermediate, tokens * (columns + frequent_rows + 1) * sizeof *x))
        return -1;
    float *scaled = runner->intermediate.data, *shared = scaled + tokens * columns,
          *frequent = shared + tokens;
    for (int t = 0; t < tokens; t++)
        shared[t] = prepare_head_input(table, x + t * columns, scaled + t * columns);
    sign_product products[2] = {grid_product(table, &table->all, scaled, y),
                                grid_product(table, &table->frequent, scaled, frequent)};
    if (run_products(runner, products, frequent_rows ? 2 : 1, tokens)) return -1;
    for (int t = 0; t < tokens; t++, y += table->rows, frequent += frequent_rows) {
        for (size_t i = 0; i < frequent_rows; i++) y[table->frequent_ids[i]] = frequent[i];
        const float added = shared[t];
        for (int row = 0; row < table->rows; row++) y[row] += added;
    }
    return 0;
}

int32_t sq_table_apply(sq_runner *runner, const sq_table *table, const float *x, int32_t tokens,
                       float *y) {
    if (!tokens) return 0;
    if (!table->dense) return apply_low_bit(runner, table, x, tokens, y);
    int rows_each = round_up(ceil_div(DENSE_TASK_BYTES / 2, table->columns), 16);
    dense_job job = {runner->kernels, table, x, y, tokens, rows_each};
    run_job(runner, ceil_div(table->rows, rows_each), run_dense_task, &job);
    return 0;
}
