/* Latent attention. Every head's key and value are linear in one latent vector, so only that is
 * cached. The keys' matrix is applied to the queries instead, and the values' matrix to the
 * attention's outputs. What lies between is plain attention with one KV head, whose key is the part
 * that RoPE turns, followed by the latent. */
#include "latent.h"

#include "attention.h"

typedef struct {
    sq_session *session;
    const float *queries; /* [tokens][heads][plain_size + turned] */
    size_t query_stride;
} absorbing_job;

static const sq_latent *latent_of(const sq_session *s) { return &s->block->attention.latent; }
static int turned_size(const sq_session *s) {
    return s->block->attention.head_size - latent_of(s)->rank;
}

static void swap(float **a, float **b) {
    float *first = *a;
    *a = *b;
    *b = first;
}

/* Our RoPE turns value i with value half + i. */
static void copy_turned(const sq_session *s, float *y, const float *x) {
    const int half = turned_size(s) / 2;
    if (!latent_of(s)->is_interleaved) {
        memcpy(y, x, 2 * half * sizeof *y);
        return;
    }
    for (int i = 0; i < half; i++) {
        y[i] = x[2 * i];
        y[half + i] = x[2 * i + 1];
    }
}

static float *head_in_spare(const sq_session *s, int token, int head) {
    const sq_attention *a = &s->block->attention;
    return s->spare + ((size_t)token * (a->heads + 1) + head) * a->head_size;
}

static void norm_latents(void *argument, int token, int thread) {
    const sq_session *s = argument;
    const sq_latent *l = latent_of(s);
    const kernels *k = s->runner->kernels;
    float *row = s->projected + token * s->projected_size;
    const float *compressed = row + s->block->in[0].rows;
    float *key = head_in_spare(s, token, s->block->attention.heads);
    copy_turned(s, key, compressed + l->rank);
    k->normalize(key + turned_size(s), compressed, l->norm, 0, l->epsilon, l->rank);
    if (l->query_up.rows) k->normalize(row, row, l->query_norm, 0, l->epsilon, l->query_up.columns);
    (void)thread;
}

/* Apply one head's part of a stack of matrices to each token. The rows may lie anywhere. */
static void apply_to_head(const sq_session *s, sq_dense stack, int head, const float *x,
                          size_t x_stride, float *y, size_t y_stride, float *scratch) {
    sq_dense matrix = stack;
    matrix.rows /= s->block->attention.heads;
    matrix.weights += (size_t)head * matrix.rows * matrix.columns;
    float *inputs = scratch;
    float *outputs = inputs + (size_t)s->tokens * matrix.columns;
    for (size_t t = 0; t < (size_t)s->tokens; t++)
        memcpy(inputs + t * matrix.columns, x + t * x_stride, matrix.columns * sizeof *x);
    s->runner->kernels->dense_rows(&matrix, 0, matrix.rows, inputs, s->tokens, outputs);
    for (size_t t = 0; t < (size_t)s->tokens; t++)
        memcpy(y + t * y_stride, outputs + t * matrix.rows, matrix.rows * sizeof *y);
}

static void absorb_head(void *argument, int head, int thread) {
    const absorbing_job *job = argument;
    const sq_session *s = job->session;
    const sq_attention *a = &s->block->attention;
    const int plain_size = a->latent.keys.columns;
    const float *query = job->queries + (size_t)head * (plain_size + turned_size(s));
    for (int token = 0; token < s->tokens; token++)
        copy_turned(s, head_in_spare(s, token, head),
                    query + token * job->query_stride + plain_size);
    apply_to_head(s, a->latent.keys, head, query, job->query_stride,
                  head_in_spare(s, 0, head) + turned_size(s), (size_t)(a->heads + 1) * a->head_size,
                  scratch_of(s->runner, thread));
}

static void expand_head(void *argument, int head, int thread) {
    const sq_session *s = argument;
    const sq_attention *a = &s->block->attention;
    const sq_dense values = a->latent.values;
    apply_to_head(s, values, head, s->mixed + (size_t)head * a->head_size + turned_size(s),
                  (size_t)a->heads * a->head_size, s->spare + (size_t)head * values.rows / a->heads,
                  values.rows, scratch_of(s->runner, thread));
}

int attend_to_latents(sq_session *s) {
    const sq_attention *a = &s->block->attention;
    const sq_latent *l = &a->latent;
    absorbing_job job = {s, s->projected, s->projected_size};
    run_job(s->runner, s->tokens, norm_latents, s);
    if (l->query_up.rows) {
        if (run_layers(s, SQ_QKV, &l->query_up, 1, s->projected, s->projected_size, s->mixed))
            return -1;
        job = (absorbing_job){s, s->mixed, l->query_up.rows};
    }
    begin_phase(s, SQ_ATTENTION);
    const size_t widths = (size_t)l->rank + max_int(l->keys.columns, l->values.rows / a->heads);
    if (reserve_scratch(s->runner, s->tokens * widths * sizeof(float))) return -1;
    run_job(s->runner, a->heads, absorb_head, &job);
    swap(&s->projected, &s->spare);
    s->projected_size = (size_t)(a->heads + 1) * a->head_size;
    if (attend(s)) return -1;
    run_job(s->runner, a->heads, expand_head, s);
    swap(&s->mixed, &s->spare);
    return 0;
}
