/* The highest logits of a head of bit planes, from a part of its bytes.
 *
 * Every tile is estimated from its top planes. The planes left out add a sum of random signs, whose
 * spread is known. A tile that could still reach the best rows is taken one stage further, until
 * all such tiles are exact. */
#include "grid_shortlist.h"

#include <float.h>

#include "finalists.h"
#include "table.h"

enum { ROUGH, CLOSER, WHOLE, EXACT }; /* a tile's stages; the last has the sums' remainders too */
enum { FREQUENT, ALL, GRIDS };

typedef struct {
    float (*sums)[TILE];
    tile_rating *ratings;
    int *due; /* tiles to take one stage further */
    uint8_t *stages;
    int due_count;
    float threshold;
    const sq_shortlist *wanted;
    float size, shared; /* of the input; what the mean row adds */
    float *y;
} token_state;

/* Tiles are numbered through both grids, the frequent one first. */
typedef struct {
    sq_runner *runner;
    const sq_table *table;
    const uint32_t *own_rows;
    const sq_grid *grids[GRIDS];
    sign_matrix matrices[GRIDS];
    int first_tiles[GRIDS + 1];
    input_tables inputs;
    token_state states[SHORTLISTS_AT_ONCE];
    int tokens, slices;
} shortlist_job;

static int frequent_rows(const sq_table *table) {
    return table->is_tiered ? 0 : table->grids[1].rows;
}

uint32_t *find_own_rows(const sq_table *table) {
    size_t size = (size_t)ceil_div(table->rows, TILE) * sizeof(uint32_t);
    uint32_t *rows = malloc(size);
    if (!rows) return NULL;
    memset(rows, 255, size);
    for (int i = 0; i < frequent_rows(table); i++)
        rows[table->frequent_ids[i] / TILE] &= ~(1u << table->frequent_ids[i] % TILE);
    return rows;
}

static int grid_of(const shortlist_job *job, int tile) {
    return tile < job->first_tiles[ALL] ? FREQUENT : ALL;
}

/* An 8-bit grid reaches out to its largest value, so its top planes say less. */
static int first_plane_of(const sq_grid *grid, int stage) {
    return stage >= WHOLE ? 0 : max_int(0, grid->bits - 2 - stage - (grid->bits == 8));
}

static int last_plane_of(const sq_grid *grid, int stage) {
    return stage == ROUGH || stage == EXACT ? grid->bits : first_plane_of(grid, stage - 1);
}

static uint32_t rows_below(int limit, int tile) {
    int rows = limit - tile * TILE;
    return rows >= TILE ? UINT32_MAX : rows > 0 ? (1u << rows) - 1 : 0;
}

static uint32_t rows_that_count(const shortlist_job *job, const token_state *state, int tile) {
    const uint32_t *allowed = state->wanted->allowed;
    int among = state->wanted->among;
    if (grid_of(job, tile) == ALL) {
        tile -= job->first_tiles[ALL];
        return job->own_rows[tile] & rows_below(among, tile) &
               (allowed ? allowed[tile] : UINT32_MAX);
    }
    const int32_t *ids = job->table->frequent_ids + tile * TILE;
    int count = min_int(TILE, frequent_rows(job->table) - tile * TILE);
    while (count && ids[count - 1] >= among) count--;
    uint32_t rows = rows_below(count, 0);
    for (int row = 0; allowed && row < count; row++)
        rows ^= (~allowed[ids[row] / TILE] >> ids[row] % TILE & 1) << row;
    return rows;
}

/* The last tile's scales are padded. */
static const sq_half *scales_of(const shortlist_job *job, int tile, sq_half spare[TILE]) {
    int grid = grid_of(job, tile), row = (tile - job->first_tiles[grid]) * TILE;
    int left = job->grids[grid]->rows - row;
    if (left >= TILE) return job->grids[grid]->scale + row;
    memset(spare, 0, TILE * sizeof *spare);
    return memcpy(spare, job->grids[grid]->scale + row, left * sizeof *spare);
}

static void scale_tile(const shortlist_job *job, const token_state *state, int tile,
                       float *logits) {
    sq_half spare[TILE];
    job->runner->kernels->scale(logits, state->sums[tile], scales_of(job, tile, spare), NULL, TILE);
}

/* Plane p adds ±2^p for each column. The margin is for an input of size 1. */
static float margin_of(const sq_grid *grid, int stage) {
    float left_out = (float)(1 << 2 * first_plane_of(grid, stage)) - 1;
    float rounding = TABLE_ERROR * TABLE_ERROR * (float)(1 << 2 * grid->bits);
    return stage == EXACT ? 0 : MARGIN * sqrtf((left_out + rounding) / 3);
}

static void rate_sums(const shortlist_job *job, const token_state *state, int tile, int stage,
                      float margin, const float *sums) {
    sq_half spare[TILE];
    float *own = state->sums[tile];
    if (stage == CLOSER || stage == WHOLE) job->runner->kernels->blend(own, 1, sums, 1, TILE);
    else memcpy(own, sums, TILE * sizeof *sums);
    state->stages[tile] = (uint8_t)stage;
    state->ratings[tile] = job->runner->kernels->rate_tile(
        own, scales_of(job, tile, spare), margin * state->size, rows_that_count(job, state, tile));
}

/* What rate_sums touches. */
static void prefetch_tile(const shortlist_job *job, int grid, size_t tile) {
    prefetch(job->grids[grid]->scale, (tile + 1) * TILE * sizeof(sq_half));
    for (int t = 0; t < job->tokens; t++)
        for (size_t line = 0; line < TILE * sizeof(float); line += 64)
            prefetch(job->states[t].sums,
                     (job->first_tiles[grid] + tile) * TILE * sizeof(float) + line);
}

static void estimate_task(void *argument, int task, int thread) {
    const shortlist_job *job = argument;
    _Alignas(64) float sums[SHORTLISTS_AT_ONCE][PAIR];
    for (int grid = 0; grid < GRIDS; grid++) {
        int64_t tiles = tiles_of(&job->matrices[grid]);
        int first = (int)(tiles * task / job->slices),
            last = (int)(tiles * (task + 1) / job->slices);
        int half = ceil_div(last - first, 2), offset = job->first_tiles[grid];
        float margin = margin_of(job->grids[grid], ROUGH);
        tile_pairs pairs = {.matrix = &job->matrices[grid],
                            .inputs = &job->inputs,
                            .tokens = job->tokens,
                            .pairs = 1,
                            .first_plane = first_plane_of(job->grids[grid], ROUGH),
                            .last_plane = job->grids[grid]->bits,
                            .skips_remainders = 1};
        for (pairs.a = first; pairs.a < first + half; pairs.a++) {
            pairs.b = pairs.a + half;
            pairs.next_a = pairs.a + 1;
            pairs.next_b = pairs.b + 1;
            prefetch_tile(job, grid, pairs.a);
            prefetch_tile(job, grid, pairs.b);
            multiply_tiles(&pairs, sums[0]);
            for (int t = 0; t < job->tokens; t++) {
                rate_sums(job, &job->states[t], offset + pairs.a, ROUGH, margin, sums[t]);
                if (pairs.b < last)
                    rate_sums(job, &job->states[t], offset + pairs.b, ROUGH, margin,
                              sums[t] + TILE);
            }
        }
    }
    (void)thread;
}

static int next_stage(const shortlist_job *job, const token_state *state, int tile) {
    int stage = state->stages[tile];
    return first_plane_of(job->grids[grid_of(job, tile)], stage) ? stage + 1 : EXACT;
}

static void refine_task(void *argument, int task, int thread) {
    const shortlist_job *job = argument;
    const token_state *state = &job->states[task / job->slices];
    int64_t count = state->due_count, slice = task % job->slices;
    const int *due = state->due + count * slice / job->slices,
              *end = state->due + count * (slice + 1) / job->slices;
    _Alignas(64) float sums[PAIR];
    while (due < end) {
        int a = *due++, grid = grid_of(job, a), stage = next_stage(job, state, a),
            offset = job->first_tiles[grid];
        int b = due < end && grid_of(job, *due) == grid && next_stage(job, state, *due) == stage
                    ? *due++
                    : a;
        const sq_grid *own = job->grids[grid];
        multiply_tiles(&(tile_pairs){.matrix = &job->matrices[grid],
                                     .inputs = &job->inputs,
                                     .first_token = task / job->slices,
                                     .tokens = 1,
                                     .a = a - offset,
                                     .b = b - offset,
                                     .pairs = 1,
                                     .next_a = (due < end ? due[0] : a) - offset,
                                     .next_b = (due + 1 < end ? due[1] : b) - offset,
                                     .first_plane = first_plane_of(own, stage),
                                     .last_plane = last_plane_of(own, stage),
                                     .skips_remainders = stage != EXACT},
                       sums);
        rate_sums(job, state, a, stage, margin_of(own, stage), sums);
        if (b != a) rate_sums(job, state, b, stage, margin_of(own, stage), sums + TILE);
    }
    (void)thread;
}

/* The least of the best rows, as far as they are known. */
static float find_threshold(const shortlist_job *job, const token_state *state, int best) {
    float heap[MOST_BEST], logits[TILE];
    heap[0] = -INFINITY;
    for (int i = 1; i < best; i++) heap[i] = -INFINITY;
    for (int tile = 0; tile < job->first_tiles[GRIDS]; tile++) {
        if (!(state->ratings[tile].estimate > heap[0])) continue;
        uint32_t rows = rows_that_count(job, state, tile);
        scale_tile(job, state, tile, logits);
        for (int row = 0; row < TILE; row++)
            if (logits[row] > heap[0] && rows >> row & 1) replace_least(heap, best, logits[row]);
    }
    return fmaxf(heap[0], -FLT_MAX); /* a tile with no row that counts must stay below it */
}

static void choose_task(void *argument, int token, int thread) {
    shortlist_job *job = argument;
    token_state *state = &job->states[token];
    if (!state->due_count) return;
    float threshold = state->threshold =
        find_threshold(job, state, max_int(state->wanted->best, FEWEST_BEST));
    int count = 0;
    for (int tile = 0; tile < job->first_tiles[GRIDS]; tile++) {
        state->due[count] = tile;
        count += (state->stages[tile] != EXACT) & (state->ratings[tile].hope >= threshold);
    }
    state->due_count = count;
    (void)thread;
}

static void write_task(void *argument, int token, int thread) {
    const shortlist_job *job = argument;
    const token_state *state = &job->states[token];
    int best = state->wanted->best;
    finalist list[MOST_BEST];
    float logits[TILE];
    for (int i = 0; i < best; i++) list[i] = (finalist){0, -INFINITY};
    for (int tile = 0; tile < job->first_tiles[GRIDS]; tile++) {
        if (state->stages[tile] != EXACT) continue;
        int grid = grid_of(job, tile), first = (tile - job->first_tiles[grid]) * TILE;
        uint32_t rows = rows_that_count(job, state, tile);
        scale_tile(job, state, tile, logits);
        for (int row = 0; row < TILE; row++)
            if (logits[row] >= state->threshold && rows >> row & 1)
                enter(list, best,
                      (finalist){grid == ALL ? first + row : job->table->frequent_ids[first + row],
                                 logits[row] + state->shared});
    }
    write_finalists(list, state->wanted, state->y);
    (void)thread;
}

static void count_signs(const shortlist_job *job, int tile, int stage) {
    const sq_grid *grid = job->grids[grid_of(job, tile)];
    int planes = last_plane_of(grid, stage) - first_plane_of(grid, stage);
    job->runner->tally->signs += (int64_t)planes * TILE * job->table->columns;
}

static int prepare(shortlist_job *job, const float *x, const sq_shortlist *wanted, float *y) {
    sq_runner *runner = job->runner;
    size_t tiles = job->first_tiles[GRIDS], columns = job->table->columns;
    size_t each = (tiles * (TILE * sizeof(float) + sizeof(tile_rating) + sizeof(int) + 1) +
                   sizeof(int) + 63) /
                  64 * 64;
    if (reserve(&runner->intermediate, each * job->tokens + columns * sizeof *x) ||
        reserve(&runner->tables, input_tables_size(runner->kernels, (int)columns, job->tokens)))
        return -1;
    job->inputs = input_tables_in(runner->tables.data, runner->kernels, (int)columns, job->tokens);
    char *memory = runner->intermediate.data;
    float *scaled = (void *)(memory + each * job->tokens);
    for (int t = 0; t < job->tokens; t++) {
        token_state *state = &job->states[t];
        *state = (token_state){.sums = (void *)(memory + each * t),
                               .due_count = (int)tiles,
                               .wanted = wanted + t,
                               .y = y + (size_t)t * job->table->rows};
        state->ratings = (void *)(state->sums + tiles);
        state->due = (void *)(state->ratings + tiles);
        state->stages = (void *)(state->due + tiles + 1);
        state->shared = prepare_head_input(job->table, x + t * columns, scaled);
        for (size_t i = 0; i < columns; i++) state->size += scaled[i] * scaled[i];
        state->size = sqrtf(state->size);
        for (int group = 0; group < job->inputs.groups; group++)
            tabulate_group(&job->inputs, group, t, scaled, NULL, 0, 1);
    }
    return 0;
}

static void narrow_down(shortlist_job *job) {
    sq_runner *runner = job->runner;
    int64_t tile_bytes = 2 * (int64_t)plane_bytes_of(&job->matrices[ALL]);
    job->slices = tasks_for(job->first_tiles[GRIDS] * tile_bytes, runner->threads);
    for (int tile = 0; runner->tally && tile < job->tokens * job->first_tiles[GRIDS]; tile++)
        count_signs(job, tile % job->first_tiles[GRIDS], ROUGH);
    run_job(runner, job->slices, estimate_task, job);
    for (;;) {
        run_job(runner, job->tokens, choose_task, job);
        int most_due = 0;
        for (const token_state *state = job->states; state < job->states + job->tokens; state++) {
            most_due = max_int(most_due, state->due_count);
            for (int i = 0; runner->tally && i < state->due_count; i++)
                count_signs(job, state->due[i], next_stage(job, state, state->due[i]));
        }
        if (!most_due) break;
        job->slices = tasks_for(most_due * tile_bytes, runner->threads);
        run_job(runner, job->tokens * job->slices, refine_task, job);
    }
    run_job(runner, job->tokens, write_task, job);
}

int grid_shortlist(sq_runner *runner, const sq_table *table, const uint32_t *own_rows,
                   const float *x, const sq_shortlist *wanted, int tokens, float *y) {
    shortlist_job job = {.runner = runner,
                         .table = table,
                         .own_rows = own_rows,
                         .grids = {&table->grids[1], &table->grids[0]},
                         .tokens = tokens};
    for (int grid = 0; grid < GRIDS; grid++) {
        job.matrices[grid] = matrix_of(table, job.grids[grid]);
        job.first_tiles[grid + 1] = job.first_tiles[grid] + tiles_of(&job.matrices[grid]);
    }
    if (prepare(&job, x, wanted, y)) return -1;
    narrow_down(&job);
    return 0;
}
