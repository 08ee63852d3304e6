/* Causal attention over an FP16 cache. Keys are stored transposed in blocks, so that scores and
 * outputs are the same kind of product, with no sum across the lanes of a vector. */
#include "session.h"

static size_t cache_head(const sq_session *s, int kv_head) {
    return ((size_t)s->block * s->model->kv_heads + kv_head) * s->capacity;
}

static sq_half *keys_at(const sq_session *s, int kv_head, int block_start) {
    return s->keys + (cache_head(s, kv_head) + block_start) * s->model->head_size;
}

static sq_half *values_at(const sq_session *s, int kv_head, int position) {
    return s->values + (cache_head(s, kv_head) + position) * s->value_size;
}

static float *head_at(const sq_session *s, int token, int head) {
    return s->qkv + token * s->qkv_size + (size_t)head * s->model->head_size;
}

/* Norm and rotate one head of a query or key, in place. */
static void place(const sq_session *s, float *restrict x, sq_norm norm, int token) {
    const sq_model *m = s->model;
    int rope = m->blocks[s->block].rope, half = m->head_size / 2;
    if (norm.weight)
        s->runner->kernels->normalize(x, x, norm, m->centered_norm, m->norm_epsilon, m->head_size);
    if (!m->ropes[rope].frequencies) return;
    const float *cosine = s->turns + ((size_t)token * SQ_ROPES + rope) * m->head_size;
    const float *sine = cosine + half;
    for (int i = 0; i < half; i++) {
        float first = x[i], second = x[half + i];
        x[i] = first * cosine[i] - second * sine[i];
        x[half + i] = second * cosine[i] + first * sine[i];
    }
}

static void extend_cache(void *argument, int kv_head, int thread) {
    const sq_session *s = argument;
    const sq_model *m = s->model;
    const kernels *k = s->runner->kernels;
    sq_half *halves = scratch_of(s->runner, thread);
    for (int token = 0; token < s->tokens; token++) {
        int position = s->start + token, slot = position % CACHE_BLOCK;
        float *key = head_at(s, token, m->heads + kv_head);
        place(s, key, m->blocks[s->block].k_norm, token);
        k->to_halves(halves, key, m->head_size);
        sq_half *column = keys_at(s, kv_head, position - slot) + slot;
        for (int i = 0; i < m->head_size; i++) column[i * CACHE_BLOCK] = halves[i];
        float *value = head_at(s, token, m->heads + m->kv_heads + kv_head);
        k->to_halves(values_at(s, kv_head, position), value, m->head_size);
    }
}

static int first_visible(const sq_session *s, int token) {
    int window = s->model->blocks[s->block].window;
    return window ? max_int(0, s->start + token + 1 - window) : 0;
}

static int query_blocks(const sq_session *s) {
    return ceil_div(s->tokens * (s->model->heads / s->model->kv_heads), QUERY_BLOCK);
}

/* The queries of one KV head, token by token, are cut into blocks; a task takes one block. */
static void attend_block(void *argument, int task, int thread) {
    const sq_session *s = argument;
    const sq_model *m = s->model;
    const sq_block *block = &m->blocks[s->block];
    const kernels *k = s->runner->kernels;
    int group = m->heads / m->kv_heads, size = m->head_size;
    int kv_head = task / query_blocks(s), query = task % query_blocks(s) * QUERY_BLOCK;
    int count = min_int(QUERY_BLOCK, s->tokens * group - query), rows = count == 3 ? 4 : count;
    int begin = first_visible(s, query / group) / CACHE_BLOCK * CACHE_BLOCK;
    int end = s->start + (query + count - 1) / group + 1, span = round_up(end - begin, CACHE_BLOCK);

    float *scores = scratch_of(s->runner, thread);   /* [rows][span] */
    float *outputs = scores + (size_t)rows * span;   /* [rows][value_size] */
    float *queries = outputs + rows * s->value_size; /* [rows][size] */
    memset(scores, 0, (size_t)rows * (span + s->value_size + size) * sizeof *scores);
    for (int r = 0; r < count; r++) {
        int token = (query + r) / group;
        const float *source = head_at(s, token, kv_head * group + (query + r) % group);
        float *own = memcpy(queries + r * size, source, size * sizeof *source);
        place(s, own, block->q_norm, token);
        for (int i = 0; i < size; i++) own[i] *= block->attention_scale;
    }

    for (int at = begin; at < end; at += CACHE_BLOCK)
        k->half_multiply(&(half_product){queries, keys_at(s, kv_head, at), scores + (at - begin),
                                         size, span, rows, size, CACHE_BLOCK});
    float totals[QUERY_BLOCK];
    for (int r = 0; r < count; r++) {
        int token = (query + r) / group;
        int from = first_visible(s, token) - begin, to = s->start + token + 1 - begin;
        float *row = scores + (size_t)r * span;
        totals[r] = k->exponentiate(row + from, to - from);
        memset(row, 0, from * sizeof *row);
        memset(row + to, 0, (span - to) * sizeof *row);
    }
    for (int at = begin; at < end; at += CACHE_BLOCK)
        k->half_multiply(&(half_product){scores + (at - begin), values_at(s, kv_head, at), outputs,
                                         span, s->value_size, rows, min_int(CACHE_BLOCK, end - at),
                                         s->value_size});

    for (int r = 0; r < count; r++) {
        size_t head =
            (size_t)((query + r) / group) * m->heads + kv_head * group + (query + r) % group;
        float *y = s->attended + head * size, share = 1 / totals[r];
        for (int i = 0; i < size; i++) y[i] = outputs[r * s->value_size + i] * share;
    }
}

/* In decode a KV head has one block of queries, so one task can do both steps. */
static void extend_and_attend(void *session, int kv_head, int thread) {
    extend_cache(session, kv_head, thread);
    attend_block(session, kv_head, thread);
}

int attend(sq_session *s) {
    int kv_heads = s->model->kv_heads;
    size_t row = (size_t)round_up(s->start + s->tokens, CACHE_BLOCK) + 2 * s->value_size;
    if (reserve_scratch(s->runner, QUERY_BLOCK * row * sizeof(float))) return -1;
    if (query_blocks(s) == 1) {
        pool_run(s->runner->pool, kv_heads, extend_and_attend, s);
    } else {
        pool_run(s->runner->pool, kv_heads, extend_cache, s);
        pool_run(s->runner->pool, kv_heads * query_blocks(s), attend_block, s);
    }
    return 0;
}
