#include "product.h"

#include "filtered.h"

enum {
    SMALLEST_TASK = 16 << 10, /* bytes of signs; below this a thread costs more than it saves */
    USUAL_TASK = 512 << 10,   /* above this, more tasks even out threads of unequal speed */
    TASKS_PER_THREAD = 16,
    TABLE_ROWS = 100,        /* making a table costs as much as looking up so many rows in it */
    MOST_REPEATED = 10,      /* percent of a job, beyond which its threads share their tables */
    SMALLEST_TABLE_TASK = 2, /* groups */
    STREAMED_TOKENS = 12, /* up to here, reading the weights matters more than reading the tables */
    MOST_PAIRS = 4,
    UNFILTERED_SUMS = TOKEN_BLOCK * MOST_SEGMENT_SIGNS, /* that a task holds at once */
    STREAMED_SIGNS = 3072, /* rows; the sums of many more would leave the nearest cache */
};

/* Which tables a thread's scratch holds, so that its next task need not make them again. */
typedef struct {
    _Alignas(64) int input;
    int block, tokens;
} held_tables;

typedef struct {
    sq_runner *runner;
    const sign_product *products;
    int count, tokens, blocks, tasks;
    int64_t work;         /* bytes of signs, counted once for each block of tokens */
    input_tables *shared; /* [count], if they are */
    held_tables *held;    /* [threads], if they are not */
    int tables, table_tasks;
    uint8_t input_of[MOST_PRODUCTS]; /* the first of the neighbours that have the same one */
    size_t unfiltered;               /* floats of each thread's scratch */
} product_job;

static int pairs_of(const sign_product *p) { return ceil_div(p->matrix.rows, PAIR); }
static int64_t pair_bytes_of(const sign_product *p) {
    return 2 * (int64_t)tile_bytes_of(&p->matrix);
}
static int first_token_of(const product_job *job, int block) {
    return (int)((int64_t)job->tokens * block / job->blocks);
}

static int rotation_of(const sign_product *p) { return p->filter ? p->filter->in_rotation : 0; }

static int have_the_same_input(const sign_product *a, const sign_product *b) {
    return a->filter && rotation_of(a) == rotation_of(b) && a->x == b->x && a->fine == b->fine &&
           a->fine_tokens == b->fine_tokens && a->matrix.columns == b->matrix.columns &&
           !memcmp(a->in_scale, b->in_scale, a->matrix.columns * sizeof *a->in_scale);
}

static void tabulate(const product_job *job, const sign_product *p, const input_tables *inputs,
                     int group, int slot, int token) {
    int fine = p->fine || (p->fine_tokens && p->fine_tokens[token]);
    tabulate_group(inputs, group, slot, p->x + token * p->x_stride, p->in_scale, rotation_of(p),
                   fine);
    if (job->runner->tally)
        __atomic_fetch_add(&job->runner->tally->tabulated,
                           min_int(GROUP_COLUMNS, inputs->columns - group * GROUP_COLUMNS),
                           __ATOMIC_RELAXED);
}

static void tabulate_shared(void *argument, int task, int thread) {
    const product_job *job = argument;
    int first = (int)((int64_t)job->tables * task / job->table_tasks);
    int last = (int)((int64_t)job->tables * (task + 1) / job->table_tasks);
    for (int i = 0; i < job->count; i++) {
        int own = job->input_of[i] != i ? 0 : job->shared[i].groups * job->tokens;
        for (int table = max_int(first, 0); table < min_int(last, own); table++)
            tabulate(job, &job->products[i], &job->shared[i], table / job->tokens,
                     table % job->tokens, table % job->tokens);
        first -= own;
        last -= own;
    }
    (void)thread;
}

static void write_rows(const kernels *k, const sign_product *p, int token, int tile, int tiles,
                       const float *sums) {
    int row = tile * TILE, size = min_int(tiles * TILE, p->matrix.rows - row);
    float *y = p->y + token * p->y_stride + row;
    if (p->out_scale) k->scale(y, sums, p->out_scale + row, p->bias ? p->bias + row : NULL, size);
    else memcpy(y, sums, size * sizeof *y);
}

static void prefetch_outputs(const sign_product *p, int token, int tile, int tiles) {
    for (int row = tile * TILE; row < (tile + tiles) * TILE; row += 16)
        prefetch(p->y + token * p->y_stride, row * sizeof(float));
    if (p->out_scale) prefetch(p->out_scale, tile * TILE * sizeof *p->out_scale);
}

/* For few tokens. Pairing each tile with one from the second half reads two unbroken streams. */
static void stream_tiles(const kernels *k, const sign_product *p, tile_pairs pairs, int token,
                         int first, int last, float *sums) {
    int half = ceil_div(last - first, 2);
    pairs.pairs = 1;
    for (pairs.a = first; pairs.a < first + half; pairs.a++) {
        pairs.b = pairs.a + half;
        pairs.next_a = min_int(pairs.a + 1, first + half - 1); /* not past this task's tiles */
        pairs.next_b = pairs.next_a + half;
        for (int t = 0; t < pairs.tokens; t++) {
            prefetch_outputs(p, token + t, pairs.a, 1);
            prefetch_outputs(p, token + t, pairs.b, 1);
        }
        multiply_tiles(&pairs, sums);
        for (int t = 0; t < pairs.tokens; t++) {
            write_rows(k, p, token + t, pairs.a, 1, sums + t * PAIR);
            if (pairs.b < last) write_rows(k, p, token + t, pairs.b, 1, sums + t * PAIR + TILE);
        }
    }
}

/* For many tokens: several neighbouring pairs go through a group's tables while those are at hand.
 */
static void block_tiles(const kernels *k, const sign_product *p, tile_pairs pairs, int token,
                        int first, int last, float *sums) {
    for (pairs.a = first; pairs.a < last; pairs.a += 2 * MOST_PAIRS) {
        int tiles = min_int(2 * MOST_PAIRS, last - pairs.a);
        pairs.b = pairs.a + 1;
        pairs.pairs = ceil_div(tiles, 2);
        pairs.next_a = pairs.a + tiles;
        pairs.next_b = pairs.b + tiles;
        multiply_tiles(&pairs, sums);
        for (int t = 0; t < pairs.tokens; t++) {
            if (t + 2 < pairs.tokens) prefetch_outputs(p, token + t + 2, pairs.a, tiles);
            write_rows(k, p, token + t, pairs.a, tiles, sums + t * pairs.pairs * PAIR);
        }
    }
}

static void multiply_rows(const kernels *k, const sign_product *p, tile_pairs pairs, int token,
                          int first, int last, float *sums) {
    pairs.matrix = &p->matrix;
    (pairs.tokens > STREAMED_TOKENS ? block_tiles : stream_tiles)(k, p, pairs, token, first, last,
                                                                  sums);
}

/* As many segments at once as `unfiltered` holds, so that the signs are read in long streams. */
static void multiply_segments(const kernels *k, const sign_product *p, tile_pairs pairs, int token,
                              int first, int last, float *sums, float *unfiltered) {
    const sq_segment *next = p->filter->segments + first, *end = p->filter->segments + last;
    const int most_signs = min_int(UNFILTERED_SUMS / pairs.tokens, STREAMED_SIGNS);
    while (next < end) {
        const sq_segment *begin = next++;
        while (next < end && end_of(next) - begin->first_sign <= most_signs) next++;
        for (int row = begin->first_row; row < next[-1].first_row + next[-1].rows; row += TILE)
            prefetch(p->out_scale, row * sizeof *p->out_scale);
        sign_product signs = {.matrix = p->matrix, .y = unfiltered};
        signs.matrix.signs += begin->first_sign / TILE * tile_bytes_of(&p->matrix);
        signs.matrix.rows = end_of(next - 1) - begin->first_sign;
        signs.y_stride = signs.matrix.rows + MOST_TAPS;
        multiply_rows(k, &signs, pairs, 0, 0, tiles_of(&signs.matrix), sums);
        for (int t = 0; t < pairs.tokens; t++)
            for (ptrdiff_t left = next - begin; left; left--) {
                const sq_segment *s = begin + left - 1; /* each spoils the next one's sums */
                _Alignas(64) float y[SEGMENT_ROWS];
                size_t at = t * signs.y_stride + s->first_sign - begin->first_sign;
                prefetch_outputs(p, token + t, s->first_row / TILE, s->rows / TILE);
                filter_segment(k, p->filter, s, unfiltered + at, y);
                k->scale(p->y + (token + t) * p->y_stride + s->first_row, y,
                         p->out_scale + s->first_row, p->bias ? p->bias + s->first_row : NULL,
                         min_int(s->rows, p->outputs - s->first_row));
            }
    }
}

/* `first` and `last` count tiles, or a filter's segments. */
static void run_part(const product_job *job, const sign_product *p, int block, int first, int last,
                     int thread) {
    const kernels *k = job->runner->kernels;
    int token = first_token_of(job, block), tokens = first_token_of(job, block + 1) - token;
    size_t begin = p->filter ? p->filter->segments[first].first_sign / TILE : first;
    size_t end = p->filter ? end_of(&p->filter->segments[last - 1]) / TILE : last;
    for (size_t ahead = 0; ahead < PREFETCH_BYTES; ahead += 64) {
        prefetch(p->matrix.signs, begin * tile_bytes_of(&p->matrix) + ahead);
        prefetch(p->matrix.signs, (begin + end + 1) / 2 * tile_bytes_of(&p->matrix) + ahead);
    }
    float *unfiltered = scratch_of(job->runner, thread), *sums = unfiltered + job->unfiltered;
    input_tables inputs = job->table_tasks ? job->shared[p - job->products]
                                           : input_tables_in(sums + tokens * MOST_PAIRS * PAIR, k,
                                                             p->matrix.columns, tokens);
    tile_pairs pairs = {
        .inputs = &inputs, .first_token = job->table_tasks ? token : 0, .tokens = tokens};
    held_tables *held = &job->held[thread];
    int input = job->input_of[p - job->products];
    if (!job->table_tasks && !(held->tokens && held->input == input && held->block == block)) {
        *held = (held_tables){input, block, tokens};
        for (int column = 0; p->in_scale && column < p->matrix.columns; column += TILE)
            prefetch(p->in_scale + column, 0);
        for (int t = 0; t < tokens; t++)
            for (int group = 0; group < inputs.groups; group++)
                tabulate(job, p, &inputs, group, t, token + t);
    }
    for (int t = 0; first == 0 && p->found_outliers && t < tokens; t++)
        p->found_outliers[token + t] = (uint8_t)has_remainders(&inputs, pairs.first_token + t);
    if (p->filter) multiply_segments(k, p, pairs, token, first, last, sums, unfiltered);
    else multiply_rows(k, p, pairs, token, first, last, sums);
}

/* Where a cut at so many bytes falls in a product: at which tile, or at which segment. */
static int cut_at(const sign_product *p, int64_t bytes) {
    int64_t each = pair_bytes_of(p);
    if (bytes <= 0) return 0;
    if (p->filter) return segments_before(p->filter, bytes * PAIR / each);
    int64_t tile = (bytes + each / 2) / each * 2;
    return tile < tiles_of(&p->matrix) ? (int)tile : tiles_of(&p->matrix);
}

/* The pairs of tiles of every token block and product lie in a line; a task takes a stretch. */
static void run_task(void *argument, int task, int thread) {
    const product_job *job = argument;
    int64_t begin = job->work * task / job->tasks, end = job->work * (task + 1) / job->tasks;
    for (int block = 0; block < job->blocks && end > 0; block++)
        for (int i = 0; i < job->count; i++) {
            const sign_product *p = &job->products[i];
            int64_t all = pair_bytes_of(p) * pairs_of(p);
            int first = cut_at(p, begin), last = cut_at(p, end);
            if (first < last) run_part(job, p, block, first, last, thread);
            begin -= all;
            end -= all;
        }
}

sign_product filtered_product(const sq_linear *layer, int expert) {
    const sq_filter *filter = &layer->filter[expert];
    return (sign_product){.matrix = {filter->signs, filter->sign_rows, layer->columns, 1},
                          .filter = filter,
                          .outputs = layer->rows,
                          .in_scale = layer->s2 + (size_t)expert * layer->columns,
                          .out_scale = layer->s1 + (size_t)expert * layer->rows,
                          .bias = layer->bias ? layer->bias + (size_t)expert * layer->rows : NULL};
}

/* How many tasks should share the reading of so many bytes of signs. */
static int tasks_for(int64_t bytes, int threads) {
    if (bytes < (int64_t)threads * SMALLEST_TASK) return max_int(1, (int)(bytes / SMALLEST_TASK));
    int64_t each = bytes / threads / USUAL_TASK;
    if (threads == 1 || each < 1) return threads;
    return threads * (each > TASKS_PER_THREAD ? TASKS_PER_THREAD : (int)each);
}

/* Every cut between two threads makes one input's tables a second time. Sharing them instead costs
 * a meeting of the threads and a trip between their caches, which two threads never win back. */
static int should_share(const product_job *job, int64_t rows) {
    int64_t repeated = (int64_t)(min_int(job->tasks, job->runner->threads) - 1) * TABLE_ROWS;
    return job->runner->threads > 2 && 100 * repeated > MOST_REPEATED * rows * job->blocks;
}

static int share_tables(product_job *job) {
    sq_runner *runner = job->runner;
    size_t offsets[MOST_PRODUCTS], size = 0;
    for (int i = 0; i < job->count; i++) {
        int columns = job->products[i].matrix.columns;
        offsets[i] = job->input_of[i] != i ? offsets[i - 1] : size;
        if (job->input_of[i] != i) continue;
        size += input_tables_size(runner->kernels, columns, job->tokens);
        job->tables += ceil_div(columns, GROUP_COLUMNS) * job->tokens;
    }
    if (reserve(&runner->tables, size)) return -1;
    for (int i = 0; i < job->count; i++)
        job->shared[i] =
            input_tables_in((uint8_t *)runner->tables.data + offsets[i], runner->kernels,
                            job->products[i].matrix.columns, job->tokens);
    job->table_tasks = min_int(runner->threads, ceil_div(job->tables, SMALLEST_TABLE_TASK));
    run_job(runner, job->table_tasks, tabulate_shared, job);
    return 0;
}

int run_products(sq_runner *runner, const sign_product *products, int count, int tokens) {
    input_tables shared[MOST_PRODUCTS];
    held_tables held[runner->threads];
    memset(held, 0, sizeof held);
    product_job job = {.runner = runner,
                       .shared = shared,
                       .held = held,
                       .products = products,
                       .count = count,
                       .tokens = tokens,
                       .blocks = ceil_div(tokens, TOKEN_BLOCK)};
    int64_t rows = 0;
    int widest = 0, block_tokens = ceil_div(tokens, job.blocks);
    for (const sign_product *p = products; p < products + count; p++) {
        job.work += pair_bytes_of(p) * pairs_of(p) * job.blocks;
        rows += (int64_t)p->matrix.rows * p->matrix.planes;
        widest = max_int(widest, p->matrix.columns);
        int repeats = p > products && have_the_same_input(p - 1, p);
        int i = (int)(p - products);
        job.input_of[i] = repeats ? job.input_of[i - 1] : (uint8_t)i;
        if (p->filter) job.unfiltered = UNFILTERED_SUMS + TOKEN_BLOCK * MOST_TAPS;
        if (!runner->tally) continue;
        runner->tally->signs +=
            (int64_t)tokens * p->matrix.rows * p->matrix.planes * p->matrix.columns;
        runner->tally->columns += repeats ? 0 : (int64_t)tokens * p->matrix.columns;
    }
    job.tasks = tasks_for(job.work, runner->threads);
    size_t scratch = (job.unfiltered + block_tokens * MOST_PAIRS * PAIR) * sizeof(float);
    int shares = should_share(&job, rows);
    if (!shares) scratch += input_tables_size(runner->kernels, widest, block_tokens);
    if (reserve_scratch(runner, scratch) || (shares && share_tables(&job))) return -1;
    run_job(runner, job.tasks, run_task, &job);
    return 0;
}
