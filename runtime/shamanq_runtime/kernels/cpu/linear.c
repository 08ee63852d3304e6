#include "linear.h"

enum {
    SMALL_LAYER = 1 << 16, /* weights; too few to be worth a shortcut */
    DENSE_TASK = 1 << 13,  /* weights; few, so that the threads share even a small router */
};

/* A call's first stage writes its output. The others write aside, and are added to it. */
typedef struct {
    const kernels *kernels;
    const linear_call *calls;
    int count;
    const float *aside;
    size_t aside_stride;
} adding_job;

static void add_stages(void *argument, int token, int thread) {
    const adding_job *job = argument;
    const float *aside = job->aside + token * job->aside_stride;
    for (const linear_call *c = job->calls; c < job->calls + job->count; c++)
        for (int stage = 1; stage < c->layer->stages; stage++, aside += c->layer->rows)
            job->kernels->blend(c->y + token * c->y_stride, 1, aside, 1, c->layer->rows);
    (void)thread;
}

static sign_matrix matrix_at(const uint8_t *signs, size_t index, int rows, int columns) {
    sign_matrix m = {signs, rows, columns, 1};
    m.signs += index * tiles_of(&m) * tile_bytes_of(&m);
    return m;
}

static int is_always_fine(const linear_call *c) {
    return !c->exact || (int64_t)c->layer->rows * c->layer->columns <= SMALL_LAYER;
}

static sign_product product_of_filtered(const linear_call *c) {
    sign_product p = filtered_product(c->layer, c->expert);
    p.x = c->x, p.x_stride = c->x_stride;
    p.y = c->y, p.y_stride = c->y_stride;
    p.fine = is_always_fine(c), p.fine_tokens = c->exact;
    return p;
}

/* Filtered layers need one product, which goes with the first of the factors' two. */
static int run_together(sq_runner *runner, const linear_call *calls, int count, int tokens) {
    size_t ranks = 0, aside_rows = 0;
    for (const linear_call *c = calls; c < calls + count; c++) {
        ranks += (size_t)c->layer->stages * c->layer->rank;
        aside_rows += (size_t)max_int(c->layer->stages - 1, 0) * c->layer->rows;
    }
    size_t each = (ranks + aside_rows) * sizeof(float) + MOST_PRODUCTS;
    if (reserve(&runner->intermediate, tokens * each)) return -1;
    float *middle = runner->intermediate.data, *aside = middle + tokens * ranks;
    uint8_t *outliers = (uint8_t *)(aside + tokens * aside_rows);
    adding_job adding = {runner->kernels, calls, count, aside, aside_rows};
    sign_product down[MOST_PRODUCTS], up[MOST_PRODUCTS];
    int products = 0, filtered = 0;
    for (const linear_call *c = calls; c < calls + count; c++)
        for (int stage = 0; stage < c->layer->stages; stage++, products++, outliers += tokens) {
            const sq_linear *l = c->layer;
            size_t index = (size_t)c->expert * l->stages + stage;
            down[products] = (sign_product){.matrix = matrix_at(l->vt, index, l->rank, l->columns),
                                            .in_scale = l->s2 + index * l->columns,
                                            .x = c->x,
                                            .x_stride = c->x_stride,
                                            .y = middle,
                                            .y_stride = ranks,
                                            .fine = is_always_fine(c),
                                            .fine_tokens = c->exact,
                                            .found_outliers = outliers};
            /* The first product spreads an outlier over all of the second's input, where it no
             * longer shows. */
            up[products] = (sign_product){
                .matrix = matrix_at(l->u, index, l->rows, l->rank),
                .out_scale = l->s1 + index * l->rows,
                .bias = l->bias && !stage ? l->bias + (size_t)c->expert * l->rows : NULL,
                .x = middle,
                .x_stride = ranks,
                .y = stage ? aside : c->y,
                .y_stride = stage ? aside_rows : c->y_stride,
                .fine_tokens = outliers};
            middle += l->rank;
            aside += stage ? l->rows : 0;
        }
    for (const linear_call *c = calls; c < calls + count; c++)
        if (c->layer->filter) down[products + filtered++] = product_of_filtered(c);
    if (run_products(runner, down, products + filtered, tokens) ||
        (products && run_products(runner, up, products, tokens)))
        return -1;
    if (aside_rows) run_job(runner, tokens, add_stages, &adding);
    return 0;
}

typedef struct {
    const kernels *kernels;
    const linear_call *call;
    int parts, rows_each;
} dense_job;

static void run_dense_part(void *argument, int task, int thread) {
    const dense_job *job = argument;
    const linear_call *c = job->call;
    int token = task / job->parts, first = task % job->parts * job->rows_each;
    int last = min_int(first + job->rows_each, c->layer->rows);
    float *y = c->y + token * c->y_stride;
    job->kernels->dense_rows(&c->layer->dense, first, last, c->x + token * c->x_stride, 1, y);
    if (c->layer->bias) job->kernels->blend(y + first, 1, c->layer->bias + first, 1, last - first);
    (void)thread;
}

static void run_dense(sq_runner *runner, const linear_call *call, int tokens) {
    int rows_each = round_up(ceil_div(DENSE_TASK, call->layer->columns), 16);
    dense_job job = {runner->kernels, call, ceil_div(call->layer->rows, rows_each), rows_each};
    run_job(runner, tokens * job.parts, run_dense_part, &job);
}

static int products_of(const sq_linear *layer) { return layer->filter ? 1 : layer->stages; }

int run_calls(sq_runner *runner, const linear_call *calls, int count, int tokens) {
    for (int taken; count; calls += taken, count -= taken) {
        int products = 0;
        for (taken = 0; taken < count && products_of(calls[taken].layer); taken++)
            if ((products += products_of(calls[taken].layer)) > MOST_PRODUCTS) break;
        if (!taken) run_dense(runner, &calls[taken++], tokens);
        else if (run_together(runner, calls, taken, tokens)) return -1;
    }
    return 0;
}

int run_linears(sq_runner *runner, const sq_linear *layers, int count, const float *x,
                size_t x_stride, int tokens, const uint8_t *exact, float *y) {
    linear_call calls[MOST_PRODUCTS];
    size_t rows = rows_of(layers, count);
    for (int i = 0; i < count; y += layers[i++].rows)
        calls[i] = (linear_call){&layers[i], 0, x, y, x_stride, rows, exact};
    return run_calls(runner, calls, count, tokens);
}

int32_t sq_linear_apply(sq_runner *runner, const sq_linear *layer, const float *x, int32_t tokens,
                        float *y) {
    return tokens ? run_linears(runner, layer, 1, x, layer->columns, tokens, NULL, y) : 0;
}
