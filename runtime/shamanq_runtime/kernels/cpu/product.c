#include "product.h"

enum {
    SMALLEST_TASK = 16 << 10, /* bytes of signs; below this a thread costs more than it saves */
    USUAL_TASK = 512 << 10,   /* above this, more tasks even out threads of unequal speed */
    TASKS_PER_THREAD = 4,
    SPARE_COLUMNS = 16, /* step_for reads a little past the group */
};

typedef struct {
    const sq_runner *runner;
    const sign_product *products;
    int count, tokens, tasks;
    int64_t work; /* bytes of signs, counted once for each block of tokens */
} product_job;

static int column_bytes_of(const sign_product *p) { return round_up(p->columns, TILE) / 8; }
static int pairs_of(const sign_product *p) { return ceil_div(p->rows, 2 * TILE); }
static int64_t tile_bytes_of(const sign_product *p) { return (int64_t)column_bytes_of(p) * TILE; }
static int64_t pair_bytes_of(const sign_product *p) { return 2 * p->planes * tile_bytes_of(p); }

static sum_tables tabulate_inputs(const kernels *k, const sign_product *p, int token, int tokens,
                                  uint8_t *scratch) {
    int bytes = column_bytes_of(p);
    float *steps = (float *)(void *)(scratch + (size_t)tokens * bytes * ENTRY_BYTES);
    sum_tables tables = {scratch, steps, bytes, ceil_div(bytes, GROUP_BYTES), tokens};
    _Alignas(64) float scaled[GROUP_COLUMNS + SPARE_COLUMNS];
    for (int t = 0; t < tokens; t++)
        for (int column = 0; column < p->columns; column += GROUP_COLUMNS) {
            const float *x = p->x + (token + t) * p->x_stride + column;
            int size = min_int(GROUP_COLUMNS, p->columns - column), whole = round_up(size, TILE);
            if (p->in_scale) k->scale(scaled, x, p->in_scale + column, NULL, size);
            else memcpy(scaled, x, size * sizeof *x);
            memset(scaled + size, 0, (whole - size + SPARE_COLUMNS) * sizeof *x);
            *steps++ = k->tabulate(scaled, whole / 8, scratch);
            scratch += whole / 8 * ENTRY_BYTES;
        }
    return tables;
}

static void write_tile(const kernels *k, const sign_product *p, int token, int tile,
                       const float *sums) {
    int row = tile * TILE, size = min_int(TILE, p->rows - row);
    float *y = p->y + token * p->y_stride + row;
    if (p->out_scale) k->scale(y, sums, p->out_scale + row, p->bias ? p->bias + row : NULL, size);
    else memcpy(y, sums, size * sizeof *y);
}

static void prefetch_outputs(const sign_product *p, int token, int tile) {
    const float *y = p->y + token * p->y_stride + tile * TILE;
    prefetch(y, 0);
    prefetch(y, 64);
    if (p->out_scale) prefetch(p->out_scale + tile * TILE, 0);
}

/* Each task builds its own tables: that is cheaper than meeting the other threads to share them. */
static void run_tiles(const kernels *k, const sign_product *p, int token, int tokens, int first,
                      int last, uint8_t *scratch) {
    /* Pairing each tile with one from the second half reads two unbroken streams. */
    int half = ceil_div(last - first, 2);
    int64_t plane_bytes = tile_bytes_of(p), tile_bytes = plane_bytes * p->planes;
    for (size_t ahead = 0; ahead < PREFETCH_BYTES; ahead += 64) {
        prefetch(p->signs, first * tile_bytes + ahead);
        prefetch(p->signs, (first + half) * tile_bytes + ahead);
    }
    for (int column = 0; p->in_scale && column < p->columns; column += TILE)
        prefetch(p->in_scale + column, 0);
    sum_tables tables = tabulate_inputs(k, p, token, tokens, scratch);
    for (int a = first; a < first + half; a++) {
        int b = a + half < last ? a + half : a;
        prefetch_outputs(p, token, a);
        prefetch_outputs(p, token, b);
        _Alignas(64) float sums[TOKEN_BLOCK][2 * TILE];
        memset(sums, 0, tokens * sizeof *sums);
        for (int plane = 0; plane < p->planes; plane++) {
            const uint8_t *signs = p->signs + plane * plane_bytes;
            k->multiply(signs + a * tile_bytes, signs + b * tile_bytes, &tables,
                        (float)(1 << plane), sums);
        }
        for (int t = 0; t < tokens; t++) {
            write_tile(k, p, token + t, a, sums[t]);
            write_tile(k, p, token + t, b, sums[t] + TILE);
        }
    }
}

/* The pairs of tiles of every product and token block lie in a line; a task takes a stretch. */
static void run_task(void *argument, int task, int thread) {
    const product_job *job = argument;
    int64_t begin = job->work * task / job->tasks, end = job->work * (task + 1) / job->tasks;
    for (const sign_product *p = job->products; p < job->products + job->count; p++) {
        int64_t each = pair_bytes_of(p), all = each * pairs_of(p);
        for (int token = 0; token < job->tokens; token += TOKEN_BLOCK, begin -= all, end -= all) {
            if (end <= 0) return;
            if (begin >= all) continue;
            int first = begin > 0 ? (int)((begin + each / 2) / each) : 0;
            int last = end < all ? (int)((end + each / 2) / each) : pairs_of(p);
            if (first < last)
                run_tiles(job->runner->kernels, p, token, min_int(TOKEN_BLOCK, job->tokens - token),
                          2 * first, min_int(2 * last, ceil_div(p->rows, TILE)),
                          scratch_of(job->runner, thread));
        }
    }
}

static int tasks_for(int64_t work, int threads) {
    if (work < (int64_t)threads * SMALLEST_TASK) return max_int(1, (int)(work / SMALLEST_TASK));
    int64_t each = work / threads / USUAL_TASK;
    if (threads == 1 || each < 1) return threads;
    return threads * (each > TASKS_PER_THREAD ? TASKS_PER_THREAD : (int)each);
}

int run_products(sq_runner *runner, const sign_product *products, int count, int tokens) {
    product_job job = {runner, products, count, tokens, 0, 0};
    for (const sign_product *p = products; p < products + count; p++) {
        job.work += pair_bytes_of(p) * pairs_of(p) * ceil_div(tokens, TOKEN_BLOCK);
        size_t tables = (size_t)TOKEN_BLOCK * column_bytes_of(p) * (ENTRY_BYTES + sizeof(float));
        if (reserve_scratch(runner, tables)) return -1;
    }
    job.tasks = tasks_for(job.work, runner->threads);
    pool_run(runner->pool, job.tasks, run_task, &job);
    return 0;
}

int run_linears(sq_runner *runner, const sq_linear *layers, int count, const float *x,
                size_t x_stride, int tokens, float *y) {
    size_t ranks = 0, rows = 0;
    for (int i = 0; i < count; i++) {
        ranks += layers[i].rank;
        rows += layers[i].rows;
    }
    if (reserve(&runner->intermediate, tokens * ranks * sizeof *x)) return -1;
    float *middle = runner->intermediate.data;
    sign_product down[MOST_PRODUCTS], up[MOST_PRODUCTS];
    for (int i = 0; i < count; i++) {
        const sq_linear *l = &layers[i];
        down[i] = (sign_product){.signs = l->vt,
                                 .rows = l->rank,
                                 .columns = l->columns,
                                 .planes = 1,
                                 .in_scale = l->s2,
                                 .x = x,
                                 .x_stride = x_stride,
                                 .y = middle,
                                 .y_stride = ranks};
        up[i] = (sign_product){.signs = l->u,
                               .rows = l->rows,
                               .columns = l->rank,
                               .planes = 1,
                               .out_scale = l->s1,
                               .bias = l->bias,
                               .x = middle,
                               .x_stride = ranks,
                               .y = y,
                               .y_stride = rows};
        middle += l->rank;
        y += l->rows;
    }
    if (run_products(runner, down, count, tokens)) return -1;
    return run_products(runner, up, count, tokens);
}

int32_t sq_linear_apply(sq_runner *runner, const sq_linear *layer, const float *x, int32_t tokens,
                        float *y) {
    return run_linears(runner, layer, 1, x, layer->columns, tokens, y);
}
