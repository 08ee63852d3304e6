/* The forward pass of a pre-norm decoder, for any model that an sq_model describes. */
#include <stdlib.h>

#include "product.h"
#include "session.h"

static float *floats(size_t tokens, size_t each) { return calloc(tokens * each, sizeof(float)); }

sq_session *sq_session_new(sq_runner *runner, const sq_model *m, int32_t context,
                           int32_t most_tokens) {
    sq_session *s = calloc(1, sizeof *s);
    if (!s) return NULL;
    s->runner = runner;
    s->model = m;
    s->capacity = round_up(context, CACHE_BLOCK);
    s->value_size = round_up(m->head_size, 64);
    s->qkv_size = (size_t)(m->heads + 2 * m->kv_heads) * m->head_size;
    s->up_size = (size_t)m->inner * (m->gated ? 2 : 1);
    size_t slots = (size_t)m->block_count * m->kv_heads * s->capacity;
    /* calloc maps large blocks lazily, so the cache takes memory only as the context fills. */
    if ((s->stream = floats(most_tokens, m->hidden)) &&
        (s->normed = floats(most_tokens, m->hidden)) &&
        (s->update = floats(most_tokens, m->hidden)) &&
        (s->qkv = floats(most_tokens, s->qkv_size)) &&
        (s->attended = floats(most_tokens, (size_t)m->heads * m->head_size)) &&
        (s->up = floats(most_tokens, s->up_size)) &&
        (s->turns = floats(most_tokens, (size_t)SQ_ROPES * m->head_size)) &&
        (s->keys = calloc(slots, m->head_size * sizeof(sq_half))) &&
        (s->values = calloc(slots, s->value_size * sizeof(sq_half))))
        return s;
    sq_session_free(s);
    return NULL;
}

void sq_session_free(sq_session *s) {
    void *owned[] = {s->stream, s->normed, s->update, s->qkv,    s->attended,
                     s->up,     s->turns,  s->keys,   s->values, s};
    for (size_t i = 0; i < sizeof owned / sizeof *owned; i++) free(owned[i]);
}

typedef struct {
    sq_session *session;
    const int32_t *ids;
    sq_norm of_update, of_stream;
} token_job;

static void embed_token(void *argument, int token, int thread) {
    const token_job *job = argument;
    const sq_session *s = job->session;
    const sq_model *m = s->model;
    size_t hidden = m->hidden, position = s->start + token;
    float *stream = s->stream + token * hidden, *update = s->update + token * hidden;
    sq_table_lookup(&m->embedding, job->ids + token, 1, update);
    for (size_t i = 0; i < hidden; i++) {
        update[i] *= m->embedding_scale;
        stream[i] = m->positions ? m->positions[position * hidden + i] : 0;
    }
    int half = m->head_size / 2;
    for (int rope = 0; rope < SQ_ROPES; rope++) {
        float *turns = s->turns + ((size_t)token * SQ_ROPES + rope) * m->head_size;
        for (int i = 0; m->ropes[rope].frequencies && i < half; i++) {
            float angle = (float)position * m->ropes[rope].frequencies[i];
            turns[i] = m->ropes[rope].gain * cosf(angle);
            turns[half + i] = m->ropes[rope].gain * sinf(angle);
        }
    }
    (void)thread;
}

static void settle_token(void *argument, int token, int thread) {
    const token_job *job = argument;
    const sq_session *s = job->session;
    const sq_model *m = s->model;
    const kernels *k = s->runner->kernels;
    size_t at = (size_t)token * m->hidden;
    float *stream = s->stream + at, *update = s->update + at;
    if (job->of_update.weight)
        k->normalize(update, update, job->of_update, m->centered_norm, m->norm_epsilon, m->hidden);
    for (int i = 0; i < m->hidden; i++) stream[i] += update[i];
    k->normalize(s->normed + at, stream, job->of_stream, m->centered_norm, m->norm_epsilon,
                 m->hidden);
    (void)thread;
}

/* Add the waiting update to the stream, and norm the stream for the next layers. */
static void settle(sq_session *s, sq_norm of_update, sq_norm of_stream) {
    token_job job = {.session = s, .of_update = of_update, .of_stream = of_stream};
    pool_run(s->runner->pool, s->tokens, settle_token, &job);
}

static void activate_token(void *argument, int token, int thread) {
    const sq_session *s = argument;
    const sq_model *m = s->model;
    float *x = s->up + token * s->up_size;
    s->runner->kernels->activate(x, m->gated ? x + m->inner : NULL, m->activation, m->inner);
    (void)thread;
}

static int run_block(sq_session *s, const sq_block *b) {
    sq_runner *runner = s->runner;
    size_t hidden = s->model->hidden;
    if (run_linears(runner, b->qkv, b->qkv_count, s->normed, hidden, s->tokens, s->qkv) ||
        attend(s) ||
        run_linears(runner, &b->out, 1, s->attended, b->out.columns, s->tokens, s->update))
        return -1;
    settle(s, b->attention_out_norm, b->mlp_norm);
    if (run_linears(runner, b->up, b->up_count, s->normed, hidden, s->tokens, s->up)) return -1;
    pool_run(runner->pool, s->tokens, activate_token, s);
    return run_linears(runner, &b->down, 1, s->up, s->up_size, s->tokens, s->update);
}

int32_t sq_forward(sq_session *s, const int32_t *ids, int32_t tokens, int32_t start, int32_t scored,
                   float *logits) {
    const sq_model *m = s->model;
    s->tokens = tokens;
    s->start = start;
    pool_run(s->runner->pool, tokens, embed_token, &(token_job){.session = s, .ids = ids});
    sq_norm of_update = {NULL, NULL};
    for (s->block = 0; s->block < m->block_count; s->block++) {
        const sq_block *block = &m->blocks[s->block];
        settle(s, of_update, block->attention_norm);
        if (run_block(s, block)) return -1;
        of_update = block->mlp_out_norm;
    }
    if (!scored) return 0;
    settle(s, of_update, m->final_norm);
    const float *last = s->normed + (size_t)(tokens - scored) * m->hidden;
    return sq_table_apply(s->runner, &m->head, last, scored, logits);
}
